"""From one source to events, with a note of everything that was done to the rows."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.reading import times, where
from hawkes_jax.events.reading.categories import numbered
from hawkes_jax.events.reading.columns import Column, Columns
from hawkes_jax.events.reading.options import Log, Options
from hawkes_jax.events.reading.rows import Rows
from hawkes_jax.events.reading.sources import open_source
from hawkes_jax.events.reading.stamps import Stamps
from hawkes_jax.events.reading.windows import Calendar, Cut, groups
from hawkes_jax.numerics.arrays import Array

Numbers = dict[Any, Array]


def _opened(source: Any, options: Options, names: Sequence[Any], log: Log) -> tuple[Rows, dict]:
    """The filtered rows with their stamps, and the positions of the columns that play a part."""
    clauses = where.clauses(options.where)
    head, load = open_source(source, options, log)
    chosen = times.choose(head, options)
    grouped = options.by not in (None, "none") and (options.by != "day" or head.matches("day"))
    parts = {
        "type": head.positions(options.type),
        "by": head.positions(options.by) if grouped else [],
        "mark": [] if options.mark is None else [head.position(options.mark)],
        "further": [head.position(name) for name in names],
    }
    tested = [head.position(where.name_in(clause)) for clause in clauses]
    wanted = [*chosen.time, *chosen.date, *tested, *(k for x in parts.values() for k in x)]
    rows = Rows(load(list(dict.fromkeys(wanted))), options, log)
    del load  # and with it the file's bytes
    rows.filter(clauses)
    rows.stamps, how = rows.read(lambda columns: times.read_times(columns, chosen, options))
    log.notes.insert(0, how)
    if rows.stamps.kind == "dated" and options.by == "day":
        parts["by"] = []
    if len(chosen.time) == 1:
        log.warnings += _lost_digits(rows.columns.at(chosen.time[0]), rows.stamps)
    return rows, parts


def _lost_digits(column: Column, stamps: Stamps) -> list[str]:
    if pa.types.is_float32(column.cells.type):
        return [f"{column.name!r} is in 32-bit floats, which keep 7 digits and merge near times."]
    short = [x for x in column.examples if re.fullmatch(r"\d[.,]\d{1,5}E\+\d\d", x)]
    if stamps.kind == "dated" and short:
        return [
            f"{column.name!r} has stamps such as {short[0]}, whose other digits a spreadsheet has "
            "dropped. Export them again, as text."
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
    if not 0 < len(back) <= len(values) / 10 or np.median(steps[back]) > -np.ptp(values) / 2:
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
        f"{lost:,} distinct stamp(s) became ties, since a float cannot keep nanoseconds over so "
        'long a window. Split it, with by="day" (--by day).'
    ]


def assemble(
    source: Any, options: Options, names: Sequence[Any], log: Log
) -> tuple[list[Events], list[Numbers]]:
    """The realisations of one source, and for each the numbers in further columns, row by row."""
    rows, parts = _opened(source, options, names, log)
    start, end = _window(rows)

    def attributes(columns: Columns) -> tuple:
        own = {role: [columns.at(k) for k in positions] for role, positions in parts.items()}
        kinds = [numbered(own[x], x == "type") if own[x] else (None, ()) for x in ("type", "by")]
        return *kinds, *([column.numbers() for column in own[x]] for x in ("mark", "further"))

    (types, labels), (group, group_names), marks, further = rows.read(attributes)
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
    del rows, calendar
    found = []
    for own, values, low, high, clock, day, _ in cuts:
        words = [group_names[group[own][0]] if group is not None and len(values) else None, day]
        about: dict[str, Any] = {"labels": labels or None, "clock": clock}
        about["name"] = ", ".join(x for x in words if x) or None
        own_types = None if types is None else types[own]
        found.append(
            Events(values, own_types, marks[0][own] if marks else None, low, high, **about)
        )
    return found, [{k: x[cut.rows] for k, x in zip(names, further, strict=True)} for cut in cuts]


def numbers_of(source: Any, options: Options, names: Sequence[Any], log: Log) -> list[Numbers]:
    """Columns of numbers from a table that need have no times, in the file's order, by group."""
    clauses = where.clauses(options.where)
    head, load = open_source(source, options, log)
    positions = [head.position(name) for name in names]
    by = [] if options.by == "none" else head.positions(options.by)
    tested = [head.position(where.name_in(clause)) for clause in clauses]
    rows = Rows(load(list(dict.fromkeys([*positions, *by, *tested]))), options, log)
    rows.filter(clauses)

    def parse(columns: Columns) -> tuple[list[Array], list[Array]]:
        keys = [numbered([columns.at(k) for k in by], False)[0]] if by else []
        return keys, [columns.at(k).numbers() for k in positions]

    keys, found = rows.read(parse)
    runs = groups(len(rows.columns), keys)
    return [{name: x[own] for name, x in zip(names, found, strict=True)} for own in runs]
