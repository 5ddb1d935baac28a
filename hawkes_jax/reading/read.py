"""`read_events`, and the bundled sample."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hawkes_jax.events.events import Events
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.reading.options import Log, Options

SAMPLE = Path(__file__).parents[1] / "data" / "simulated.csv"
SAMPLE_NOTE = "These events are simulated, with baseline 1, weight 0.5 and decay 2."


def read_events(
    source: Any,
    *,
    time: str | int | Sequence[str | int] | None = None,
    date: str | int | Sequence[str | int] | None = None,
    type: str | int | Sequence[str | int] | None = None,
    mark: str | int | None = None,
    log_mark: bool | str = False,
    min_magnitude: float | None = None,
    longitude: str | int | None = None,
    latitude: str | int | None = None,
    x: str | int | None = None,
    y: str | int | None = None,
    region: Any = None,
    start: Any = None,
    end: Any = None,
    unit: str | None = None,
    where: str | Sequence[str] | None = None,
    hours: str | None = None,
    by: str | int | Sequence[str | int] | None = None,
    time_format: str | None = None,
    zone: str | None = None,
    repeated_hour: str | None = None,
    skip_bad: bool = False,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    records: str | None = None,
) -> Any:
    """Read a row an event, in any order. Returns `Events`, or a list of realisations.

    It is a list for a list of sources, `by`, `hours`, or several records that hold sequences. The
    form of a file is found from its contents, and what is ambiguous is refused with the name of
    the argument that settles it. Times with dates count from the midnight before a
    realisation's first event. `events.notes` says how they were read and which rows were left
    out. A column is given by its name, or by its position counted from 1.

    Args:
        source: The path of a file (CSV, TSV, aligned text, a log, JSON, Parquet, Feather, .npy or
            xlsx, perhaps compressed), "-" for standard input, an open file, or a pandas, polars
            or pyarrow frame. A list of them is several realisations.
        time: The column of plain numbers, Unix stamps (seconds to nanoseconds), dates or times
            of day; or the columns of its parts, from the year or the hour down. By default it is
            found, if no other column could be it or a part of it.
        date: The column of dates that go with times of day, or those of the year, month and day.
            "none" leaves the dates out.
        type: The column of labels, or several, whose labels are joined by "/". "file", "line" or
            "record" makes a type of each, where each holds a whole sequence.
        mark: The column of numeric marks.
        log_mark: True takes their natural logarithm, as suits sizes and counts. "1+x" takes
            log(1 + x), for a column with zeros.
        min_magnitude: Leave out the rows whose mark, as written, is lower. See `hj.completeness`.
        longitude, latitude: The columns of the locations, in degrees.
        x, y: Instead, those of locations on a plane.
        region: What `Region` takes, in the same coordinates. Rows outside it are kept: they
            excite, but are not scored. The default is the rectangle around all rows.
        start, end: The window, written as the times are; by default the first and last event.
            Earlier rows are history, and later rows are left out.
        unit: "s", "min", "h" or "d". Stamps are converted to it, by default to seconds. Plain
            numbers are used as given, and it only names their unit.
        where: Comparisons joined by "and", such as "size >= 100 and venue in (N, P)".
        hours: Such as "09:30-16:00", both ends included. Each day with an event becomes a
            realisation with that window.
        by: "day", a column, "line" or "record": a realisation for each. "none" keeps one window
            despite `hours`.
        time_format: A `strptime` pattern, such as "%d/%m/%Y %H:%M". For dates, "day-first",
            "month-first" or "year-first". For numbers, "plain"; "unix-s", "unix-ms", "unix-us" or
            "unix-ns"; "s", "ms", "us" or "ns" after midnight; "hhmm" or "hhmmss"; "excel" or
            "excel-1904".
        zone: Such as "America/New_York": the zone of stamps with no offset, and the clock by
            which `hours`, days and results are told.
        repeated_hour: "earlier" or "later", for stamps in the hour that daylight saving repeats.
        skip_bad: Leave out and count the rows that cannot be read, instead of refusing them.
        separator, decimal, encoding: Such as ";", "," and "cp1251", where they are not found.
        header: The line of the header, counted from 1, or "none".
        sheet: The name of a workbook's sheet.
        records: The path to the list of records in nested JSON, such as "result.list".

    Notes:
        The time column is judged from the names and the first 200 rows. A column that another
        argument uses is not a candidate, nor is one named like "depth", "price" or "updated". A
        pattern must match the whole cell, or the cells of several columns joined by spaces, and its
        %f takes up to six digits. In parts of a time, hour 24, minute 60 and seconds up to 62 carry
        over, and the year may be a decimal one. Plain numbers are taken to count from a midnight,
        and for them `by="day"` uses a column named "day" if there is one. Files that are types must
        have the same columns, and a real column named "file", "line" or "record" takes precedence.
        In JSON Lines, `records` applies to each line.

    Example:
        >>> import pandas as pd
        >>> stamps = ["2024-05-17 09:30:01.5", "2024-05-17 09:30:04", "2024-05-20 09:31:00"]
        >>> frame = pd.DataFrame({"time": stamps, "side": ["buy", "sell", "buy"]})
        >>> days = hj.read_events(frame, type="side", hours="09:30-16:00")
        >>> [day.name for day in days], (days[0].times - days[0].start).tolist()
        (['2024-05-17', '2024-05-20'], [1.5, 4.0])
    """
    given = {name: value for name, value in locals().items() if name != "source"}
    from hawkes_jax.reading.assemble import read_realisations

    found, _ = read_realisations(source, Options(**given), ())
    return found if gives_list(found, by, hours) else found[0]


def gives_list(found: list[Events], by: Any, hours: Any) -> bool:
    """Whether a list was asked for, however many were found; or the source had named ones."""
    split = by != "none" and (by is not None or hours is not None)
    return split or found[0].name is not None


def read_with_columns(
    source: Any, names: Sequence[Any], **options: Any
) -> tuple[list[Events], list[dict[Any, Array]]]:
    """The realisations of `read_events`, and for each the numbers in further columns, by event."""
    from hawkes_jax.reading.assemble import read_realisations

    return read_realisations(source, Options(**options), names)


def read_numbers(
    source: Any, names: Sequence[Any], *, log: Log, **options: Any
) -> list[dict[Any, Array]]:
    """Columns of numbers in the file's order, for each file or value of `by`. No times are read.

    `log` is told what was done to the rows.
    """
    from hawkes_jax.reading.assemble import read_tables

    return read_tables(source, Options(**options), names, log)


def sample_events() -> Events:
    """A simulated path to try things on: baseline 1, weight 0.5 and decay 2, on [0, 1000].

    Example:
        >>> float(hj.sample_events().end)
        1000.0
    """
    return Events(
        [float(x) for x in SAMPLE.read_text().split()[1:]], end=1000.0, notes=[SAMPLE_NOTE]
    )
