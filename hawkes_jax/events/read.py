"""`read_events`, and the bundled sample."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hawkes_jax.errors import require_choice
from hawkes_jax.events.clock import NANOSECONDS
from hawkes_jax.events.events import Events

SAMPLE = Path(__file__).parents[1] / "data" / "simulated.csv"
SAMPLE_NOTE = "These events are simulated, with baseline 1, weight 0.5 and decay 2."


def read_events(
    source: Any,
    *,
    time: str | None = None,
    date: str | None = None,
    type: str | None = None,
    mark: str | None = None,
    start: Any = None,
    end: Any = None,
    unit: str | None = None,
    where: str | Sequence[str] | None = None,
    hours: str | None = None,
    by: str | None = None,
) -> Any:
    """Read a row an event, in any order. Returns `Events`, or a list with `by` or `hours`.

    Times with dates count from the midnight before a realisation's first event, and
    `events.notes` says how they were read and which rows were left out.

    Args:
        source: The path of a CSV file (gzip too), or a pandas, polars or pyarrow frame.
        time: The column of plain numbers, Unix stamps (seconds to nanoseconds), ISO stamps or
            times of day. The default is the one whose name says so.
        date: The column of dates that go with times of day. The default is one named "date".
        type, mark: The columns of labels and of numeric marks.
        start, end: The window, written as the times are; by default the first and last event.
            Earlier rows are history, and later rows are left out.
        unit: "s", "min", "h" or "d". Stamps are converted to it, by default to seconds. Plain
            numbers are used as given, and it only names their unit.
        where: Comparisons joined by "and", such as "size >= 100 and venue in (N, P)".
        hours: Such as "09:30-16:00", both ends included. Each day with an event becomes a
            realisation with that window.
        by: "day", or a column: a realisation for each. "none" keeps one window despite `hours`.

    Example:
        >>> import pandas as pd
        >>> stamps = ["2024-05-17 09:30:01.5", "2024-05-17 09:30:04", "2024-05-20 09:31:00"]
        >>> frame = pd.DataFrame({"time": stamps, "side": ["buy", "sell", "buy"]})
        >>> days = hj.read_events(frame, type="side", hours="09:30-16:00")
        >>> [day.name for day in days], (days[0].times - days[0].start).tolist()
        (['2024-05-17', '2024-05-20'], [1.5, 4.0])
    """
    from hawkes_jax.events.reading.assemble import assemble, read_stamps
    from hawkes_jax.events.reading.sources import open_columns
    from hawkes_jax.events.reading.where import filtered

    if unit is not None:
        require_choice("unit", unit, NANOSECONDS)
    columns, notes = open_columns(source), []
    if where is not None:
        total, columns = len(columns), filtered(columns, where)
        notes.append(f"The filter kept {len(columns):,} of {total:,} rows.")
    stamps, how = read_stamps(columns, time, date)
    window = {"start": start, "end": end, "unit": unit, "hours": hours, "by": by}
    found = assemble(columns, stamps, [how, *notes], type=type, mark=mark, **window)
    return found[0] if by == "none" or (by is None and hours is None) else found


def sample_events() -> Events:
    """A simulated path to try things on: baseline 1, weight 0.5 and decay 2, on [0, 1000].

    Example:
        >>> float(hj.sample_events().end)
        1000.0
    """
    return Events(
        [float(x) for x in SAMPLE.read_text().split()[1:]], end=1000.0, notes=[SAMPLE_NOTE]
    )
