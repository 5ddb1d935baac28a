"""From the columns of one source or several to realisations with their windows."""

import dataclasses
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from hawkes_jax.errors import InputError, warn
from hawkes_jax.events.breaks import event_warnings
from hawkes_jax.events.events import (
    DAY,
    NANOSECONDS,
    Clock,
    Events,
    annotated,
    as_read,
    sorted_labels,
)
from hawkes_jax.events.region import Region
from hawkes_jax.events.sample import Sample
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.reading import choosing, times
from hawkes_jax.reading.columns import (
    Column,
    Columns,
    Source,
    lookalikes,
    numbered,
    require_few_types,
    single,
)
from hawkes_jax.reading.options import YEARLESS, Log, Options, logarithm
from hawkes_jax.reading.rows import Rows, filtered_column, parse_filters
from hawkes_jax.reading.sequences import stacked
from hawkes_jax.reading.sources import open_source
from hawkes_jax.reading.stamps import Stamps, parse_stamps

# --------------------------------------------------------------------------------------------------
# Cutting sorted rows into realisations, each with its window and its origin.

_TIME_OF_DAY = r"\d{1,2}:[0-5]\d(?::[0-5]\d(?:[.,]\d+)?)?"


class Cut(NamedTuple):
    """One realisation: its rows, and their times and window in the unit of the results."""

    rows: Any  # indices, or a slice
    times: Array
    start: float
    end: float
    clock: Clock
    day: str | None
    scale: int  # of the stamps, in a unit of the results


class Calendar:
    """Days and opening hours on the scale of some stamps. Plain numbers count from a midnight."""

    def __init__(self, stamps: Stamps, unit: str | None, hours: str | None) -> None:
        self.stamps, plain = stamps, stamps.kind == "plain"
        self.unit = unit or (None if plain else "s")
        self.day = Clock(unit).day if plain else DAY
        self.scale = 1 if plain else NANOSECONDS[unit or "s"]
        self.hours = None if hours is None else parse_hours(hours)
        if self.hours and plain:
            self.hours = tuple(x / NANOSECONDS[unit or "s"] for x in self.hours)

    @property
    def days(self) -> Array:
        """For each row, the day on which its hours began."""
        opening = self.hours[0] if self.hours else 0
        return ((self.stamps.wall - opening) // self.day).astype(np.int64)

    @property
    def is_open(self) -> Array:
        """For each row, whether it lies within the hours, both ends included."""
        if self.hours is None:
            return np.ones(len(self.stamps.values), bool)
        return self.stamps.wall - self.days * self.day <= self.hours[1]

    def cut(self, rows: Any, start: Any, end: Any, daily: bool) -> Cut | None:
        """The realisation of some rows; None if its day lies outside [start, end]."""
        stamps = self.stamps.taken(rows)
        count = len(stamps.values)
        ends: Any = stamps.values[[0, -1]].tolist() if count else [None, None]  # cannot overflow
        edges = [x for x in (ends[0], start, end, ends[1]) if x is not None]
        first, last = (edges[0], edges[-1]) if edges else (0, 0)
        offset = int(stamps.offsets[0]) if stamps.offsets is not None and count else 0
        opening = self.hours[0] if self.hours else 0
        number = int((first + offset - opening) // self.day)
        midnight = number * self.day - offset
        low, high = first if start is None else start, last if end is None else end
        if count and (daily or self.hours):
            low, high = ends
            if self.hours:
                late = 0 if stamps.offsets is None else int(stamps.offsets[-1])
                closing = (high + late - opening) // self.day * self.day - late + self.hours[1]
                low, high = min(midnight + opening, low), max(closing, high)
            low, high = (
                (low if start is None else max(low, start)),
                (high if end is None else min(high, end)),
            )
        if high < low or (count and start is not None and daily and high <= start):
            return None
        dated = stamps.kind == "dated"
        origin = midnight if dated or daily else 0
        clock = Clock(self.unit, int(origin + offset) if dated else None)
        name = (str(np.datetime64(number, "D")) if dated else f"day {number}") if daily else None
        low, high = (float(x - origin) / self.scale for x in (low, high))
        times = np.empty(count)  # the difference is exact, and then rounded
        np.subtract(stamps.values, origin if count else 0, out=times, casting="unsafe")
        times /= self.scale
        return Cut(rows, times, low, high, clock, name, self.scale)


def parse_hours(hours: Any) -> tuple[Any, ...]:
    """The opening and the close, in nanoseconds after the midnight before the opening."""
    pattern = rf"\s*({_TIME_OF_DAY})\s*[-–]\s*({_TIME_OF_DAY})\s*"
    match = re.fullmatch(pattern, hours) if isinstance(hours, str) else None
    edges = (
        [int(parse_stamps(single("hours", x)).values[0]) for x in match.groups()] if match else []
    )
    if not edges or edges[0] >= DAY or edges[1] > DAY or edges[0] == edges[1]:
        raise InputError(f"hours must be two different times, such as 09:30-16:00, not {hours!r}.")
    return edges[0], edges[1] + DAY * (edges[1] < edges[0])


def groups(count: int, keys: list[Array]) -> Iterator[Any]:
    """The rows that share all keys, each group in its given order."""
    if not keys or not count:
        yield slice(None)
        return
    rows = np.lexsort(keys[::-1])
    changes = np.any([np.diff(key[rows]) != 0 for key in keys], axis=0)
    yield from np.split(rows, np.flatnonzero(changes) + 1)


# --------------------------------------------------------------------------------------------------
# From one source to events, with a note of everything that was done to the rows.

Numbers = dict[Any, Array]


class _Files(dict):
    """Sources by their labels, of which each holds one type of a single realisation."""


def _table(source: Any, options: Options, log: Log) -> Source:
    """One source, or as one table those of a dictionary, with their names in a column."""
    if not isinstance(source, _Files):
        return open_source(source, options, log)
    return stacked([open_source(x, options, log) for x in source.values()], list(source))


def _opened(source: Any, options: Options, names: Sequence[Any], log: Log) -> tuple[Rows, dict]:
    """The filtered rows with their stamps, and the positions of the columns that play a part."""
    clauses = parse_filters(options.where)
    head, load, implied = _table(source, options, log)
    options = dataclasses.replace(options, **dict(implied))
    chosen, log.head = choosing.choose(head, options), head
    log.times = [*chosen.date, *chosen.time]
    grouped = options.by not in (None, "none") and (options.by != "day" or head.matches("day"))
    parts = {
        "type": head.positions(options.type),
        "by": head.positions(options.by) if grouped else [],
        "mark": [] if options.mark is None else [head.position(options.mark)],
        "place": [head.position(name) for name in options.coordinates],
        "every": [] if log.rows is None else list(head.cells),
        "further": [head.position(name) for name in names],
    }
    tested = [head.position(filtered_column(clause)) for clause in clauses]
    wanted = [*log.times, *tested, *(k for x in parts.values() for k in x)]
    rows = Rows(load(list(dict.fromkeys(wanted))), options, log)
    del load  # and with it the file's bytes
    if not len(rows.columns):
        log.warnings.append("The table has a header, but no rows. Check how it was exported.")
    rows.filter(clauses)
    if (least := options.min_magnitude) is not None:
        lost = rows.keep(rows.read(lambda x: x.at(parts["mark"][0]).numbers()) >= least - 1e-9)
        log.notes.append(f"{lost:,} row(s) below the magnitude {least:g} were left out.")
    rows.stamps, how = rows.read(lambda columns: times.read_times(columns, chosen, options))
    log.notes.insert(0, how)
    if re.fullmatch(YEARLESS, options.pattern or ""):
        log.warnings.append(
            "The time format has no year, so all dates were put in 1904 and then sorted."
        )
    if rows.stamps.kind == "dated" and options.by == "day":
        parts["by"] = []
    if len(chosen.time) == 1:
        log.warnings += _lost_digits(rows.columns.at(chosen.time[0]), rows.stamps)
    return rows, parts


def _lost_digits(column: Column, stamps: Stamps) -> list[str]:
    if pa.types.is_float32(column.cells.type):
        return [
            f"{column.name!r} is in 32-bit floats, which keep only 7 digits, so times that are "
            "close together become ties."
        ]
    short = [x for x in column.examples if re.fullmatch(r"\d[.,]\d{1,5}E\+\d\d", x)]
    if stamps.kind == "dated" and short:
        return [
            f"{column.name!r} has timestamps such as {short[0]}, whose other digits a spreadsheet "
            "has dropped. Export them again, as text."
        ]
    return []


def _window(rows: Rows) -> tuple[Any, Any]:
    """Leave out the rows outside the hours and after the end. Returns the start and the end."""
    options, notes = rows.options, rows.log.notes
    start, end = (
        None if x is None else rows.stamps.locate(name, x)
        for name, x in (("start", options.start), ("end", options.end))
    )
    if start is not None and end is not None and end < start:
        raise InputError("end is before start. Give a window with start <= end.")
    if lost := rows.keep(Calendar(rows.stamps, options.unit, options.hours).is_open):
        notes.append(f"{lost:,} row(s) outside the hours {options.hours} were left out.")
    if end is not None and (lost := rows.keep(rows.stamps.values <= end)):
        notes.append(f"{lost:,} row(s) after the end were left out.")
    return start, end


def _in_order(rows: Rows, keys: list[Array], types: Array | None) -> list[Any]:
    """The rows of each realisation in order of time, as indices or as a slice."""
    values, found = rows.stamps.values, []
    turned: set[bool] = set()
    for own in groups(len(values), keys):
        part = values[own]
        if (part[1:] < part[:-1]).any():
            own = np.arange(len(values))[own] if isinstance(own, slice) else own
            if newest_first := not (part[1:] > part[:-1]).any():
                own = own[::-1]  # which also turns tied rows round
            else:
                if rows.stamps.kind != "dated" and not turned:
                    rows.log.warnings += _restarts(rows.columns, own, part, types)
                own = own[np.argsort(part, kind="stable")]
            turned.add(newest_first)
        found.append(own)
    if turned:
        was = "newest first" if turned == {True} else "not in order of time"
        rows.log.notes.append(f"The rows were {was}, and were sorted.")
    return found


def _restarts(columns: Columns, own: Array, values: Array, types: Array | None) -> list[str]:
    """A warning if times with no dates begin again, as those of several days or paths do."""
    steps = np.diff(values)
    (back,) = np.nonzero(steps < 0)
    if types is not None:
        back = back[types[own[back]] == types[own[back + 1]]]
    most = max(len(values) / 10, values.dtype.kind == "i")  # a time of day may pass one midnight
    if not 0 < len(back) <= most or np.median(steps[back]) > -np.ptp(values) / 2:
        return []
    place = columns.place_of(int(own[back[0] + 1]))
    return [
        f"The times begin again {len(back):,} time(s), first on {place}, and sorting has mixed "
        "those runs. If they are days or paths, name their column with date= or by= (--date, --by)."
    ]


def _merged_by_floats(cuts: list[Cut], stamps: Stamps) -> list[str]:
    lost = 0
    for cut in cuts if stamps.kind != "plain" else ():
        if len(cut.times) and np.spacing(cut.times[-1]) * cut.scale > 0.5:
            exact = stamps.values[cut.rows]
            lost += int(((cut.times[1:] == cut.times[:-1]) & (exact[1:] != exact[:-1])).sum())
    if not lost:
        return []
    return [
        f"{lost:,} distinct timestamp(s) became ties, since a float cannot keep nanoseconds over "
        'so long a window. Split it, with by="day" (--by day).'
    ]


def _marks(column: Column, log_mark: bool | str | None) -> Array:
    values, floor = column.numbers(), -1 if log_mark == "1+x" else 0
    if log_mark and (values <= floor).any():
        shifted = 'Take log(1 + x) with log_mark="1+x" (--log-mark 1+x)'
        cure = shifted if values.min() > -1 else "Drop log_mark= (--log-mark)"
        column.refuse(values <= floor, f"above {floor}, as the logarithm needs", cure)
    return logarithm(values, log_mark)


def _places(columns: list[Column], geographic: bool) -> Array | None:
    found = [column.numbers() for column in columns]
    for column, values, limit in zip(columns, found, (360, 90) * geographic, strict=False):
        if (wrong := np.abs(values) > limit).any():
            cure = "Check that the columns are not swapped; on a plane, use x= and y= (--x, --y)"
            column.refuse(wrong, f"in degrees between -{limit} and {limit}", cure)
    return np.transpose(found) if found else None


def assemble(
    source: Any, options: Options, names: Sequence[Any], log: Log
) -> tuple[list[Events], list[Numbers]]:
    """The realisations of one source, and for each the numbers in further columns, row by row."""
    rows, parts = _opened(source, options, names, log)
    options, (start, end) = rows.options, _window(rows)

    def attributes(columns: Columns) -> tuple:
        own = {role: [columns.at(k) for k in positions] for role, positions in parts.items()}
        kinds = [numbered(own[x], x == "type") if own[x] else (None, ()) for x in ("type", "by")]
        marks = [_marks(column, options.log_mark) for column in own["mark"]]
        places = _places(own["place"], options.longitude is not None)
        return *kinds, marks, places, [column.numbers() for column in own["further"]]

    (types, labels), (group, group_names), marks, places, further = rows.read(attributes)
    if options.log_mark:
        name = "1 + " * (options.log_mark == "1+x") + repr(rows.columns.at(parts["mark"][0]).name)
        log.notes.append(f"The marks are the natural logarithms of {name}.")
    calendar = Calendar(rows.stamps, options.unit, options.hours)
    by_calendar = options.by == "day" and group is None
    daily = by_calendar or (options.hours is not None and options.by != "none")
    keys = [key for key in (group, calendar.days if daily else None) if key is not None]
    cuts = [
        x for own in _in_order(rows, keys, types) if (x := calendar.cut(own, start, end, daily))
    ]
    if early := len(rows.columns) - sum(len(cut.times) for cut in cuts):
        if not cuts:
            raise InputError("start is after the last row. Give an earlier start, or an end too.")
        log.notes.append(
            f"{early:,} row(s) of realisations that end before the start were left out."
        )
    log.warnings += _merged_by_floats(cuts, rows.stamps)
    if log.rows is not None:
        every = [(x.name, x.text.to_numpy()) for x in map(rows.columns.at, parts["every"])]
        log.rows += [[(name, cells[cut.rows]) for name, cells in every] for cut in cuts]
    del rows, calendar
    found = []
    for own, values, low, high, clock, day, _ in cuts:
        words = [group_names[group[own][0]] if group is not None and len(values) else None, day]
        about: dict[str, Any] = {"labels": labels or None, "clock": clock}
        about["name"] = ", ".join(x for x in words if x) or None
        about["locations"] = None if places is None else places[own]
        own_types = None if types is None else types[own]
        found.append(
            Events(values, own_types, marks[0][own] if marks else None, low, high, **about)
        )
    return found, [{k: x[cut.rows] for k, x in zip(names, further, strict=True)} for cut in cuts]


def numbers_of(source: Any, options: Options, names: Sequence[Any], log: Log) -> list[Numbers]:
    """Columns of numbers from a table that need have no times, in the file's order, by group."""
    clauses = parse_filters(options.where)
    head, load, _ = open_source(source, options, log)
    positions = [head.position(name) for name in names]
    by = [] if options.by == "none" else head.positions(options.by)
    tested = [head.position(filtered_column(clause)) for clause in clauses]
    rows = Rows(load(list(dict.fromkeys([*positions, *by, *tested]))), options, log)
    rows.filter(clauses)

    def parse(columns: Columns) -> tuple[list[Array], list[Array]]:
        keys = [numbered([columns.at(k) for k in by], False)[0]] if by else []
        return keys, [columns.at(k).numbers() for k in positions]

    keys, found = rows.read(parse)
    runs = groups(len(rows.columns), keys)
    return [{name: x[own] for name, x in zip(names, found, strict=True)} for own in runs]


# --------------------------------------------------------------------------------------------------
# Several sources as one set of realisations, which share their labels and their notes.


def _named(source: Any, options: Options) -> dict[str | None, Any]:
    """The sources by the names of their realisations; None for one that is not in a list."""
    if not isinstance(source, list | tuple):
        return {None: source}
    if not source:
        raise InputError("The list of files is empty. Check the pattern that made it.")
    paths = [x for x in source if isinstance(x, str | os.PathLike)]
    if len({os.path.realpath(x) for x in paths}) < len(paths):
        raise InputError(
            "One file is given twice, which would count its events twice. List it only once."
        )
    short = len({Path(x).name for x in paths}) == len(paths)
    found: dict[Any, Any] = {
        (Path(x).name if short else str(x)) if isinstance(x, str | os.PathLike) else f"table {k}": x
        for k, x in enumerate(source, 1)
    }
    types = options.type if isinstance(options.type, list | tuple) else str(options.type).split(",")
    if "file" not in types or open_source(source[0], options, Log()).head.matches("file"):
        return found
    stems = {Path(name).name.partition(".")[0]: x for name, x in found.items()}
    return {None: _Files(stems if len(stems) == len(found) else found)}


def _each(read: Any, source: Any, options: Options, names: Sequence[Any], log: Log) -> Any:
    for name, one in _named(source, options).items():
        own = Log(rows=log.rows)
        try:
            yield name, read(one, options, names, own)
        except InputError as error:
            anonymous = name is not None and name not in str(error)
            raise InputError(f"In {name}: {error}" if anonymous else str(error)) from None
        prefix = "" if name is None else f"{name}: "
        log.notes += [
            x if x.startswith(("The times in", "The marks are")) else prefix + x for x in own.notes
        ]
        log.warnings += [prefix + text for text in own.warnings]
        log.head, log.times = log.head or own.head, log.times if log.head else own.times


def read_realisations(
    source: Any, options: Options, names: Sequence[Any], log: Log | None = None
) -> tuple[list[Events], list[Numbers]]:
    """The realisations of a source or a list of them, and the numbers in further columns."""
    log, found, numbers = log or Log(), [], []
    for name, (items, further) in _each(assemble, source, options, names, log):
        found += [(", ".join(filter(None, (name, x.name))) or None, x) for x in items]
        numbers += further
    labels = sorted_labels({label for _, events in found for label in events.labels or ()})
    require_few_types(len(labels), "The column of types")
    log.warnings += lookalikes(labels)
    if len({(x.clock.unit, x.clock.origin is None) for _, x in found if len(x)}) > 1:
        log.warnings.append(
            "Only some of the files have dates, or a known unit. Check that all are in one unit."
        )
    arguments, region = vars(options), options.region
    if options.coordinates:
        if region is None:
            places = np.concatenate([events.locations for _, events in found])
            region = Region.around(places, options.longitude is not None)
            log.notes.append("No region was given, so it is the rectangle around the events.")
        found = [(name, events.replace(region=region)) for name, events in found]
        arguments = arguments | {"region": region.outline}
    about = {"notes": tuple(dict.fromkeys(log.notes)), "warnings": tuple(log.warnings)}
    items = [annotated(_relabelled(events, labels), name=name, **about) for name, events in found]
    items = [as_read(events, arguments) for events in items]
    warn(*event_warnings(Sample(items)))
    return items, numbers


def _relabelled(events: Events, labels: tuple[str, ...]) -> Events:
    if not labels or events.labels == labels:
        return events
    places = np.array([labels.index(label) for label in events.labels or ()], np.int32)
    return events.replace(types=places[events.types], labels=labels, n_types=None)


def read_tables(source: Any, options: Options, names: Sequence[Any], log: Log) -> list[Numbers]:
    """Columns of numbers from a source or a list of them."""
    found = [x for _, part in _each(numbers_of, source, options, names, log) for x in part]
    warn(*log.warnings)
    return found
