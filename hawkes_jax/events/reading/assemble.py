"""From columns to events, with a note of everything that was done to the rows."""

import re
import unicodedata
import warnings
from typing import Any

import numpy as np

from hawkes_jax.errors import HawkesWarning, InputError
from hawkes_jax.events.events import Events, sorted_labels
from hawkes_jax.events.labels import from_cell
from hawkes_jax.events.reading.columns import Column, Columns
from hawkes_jax.events.reading.stamps import Stamps, is_time_of_day, parse_stamps
from hawkes_jax.events.reading.windows import Calendar, groups
from hawkes_jax.numerics.arrays import Array

_MOST_TYPES = 1000
_TIME_NAMES = r"t|ts|time|times|timestamp|stamp|datetime", r".*(time|stamp|unix|epoch).*", r"date"


def read_stamps(columns: Columns, time: Any, date: Any) -> tuple[Stamps, str]:
    """Find and parse the times. Returns them with a note of how they were read."""
    column = columns[_time_column(columns) if time is None else time]
    if date is None and is_time_of_day(column) and columns.matches("date"):
        date = "date"
    stamps = parse_stamps(column, None if date is None else columns[date])
    used = ", used as given" * (stamps.kind == "plain")
    return stamps, f"The times in {column.name!r} were read as {stamps.form}{used}."


def _time_column(columns: Columns) -> str:
    found = columns.names
    for pattern in _TIME_NAMES if len(found) > 1 else ():
        found = [name for name in columns.names if re.fullmatch(pattern, name.casefold())]
        if found:
            break
    if len(found) != 1:
        cause = "Several columns may hold" if found else "No column's name says that it holds"
        listed = ", ".join(repr(name[:40]) for name in (found or columns.names)[:24])
        raise InputError(
            f"{cause} the times. Name one with time= (--time): {listed}. "
            "The header must be the first line."
        )
    return found[0]


def _numbered(column: Column) -> tuple[Array, tuple[str, ...]]:
    codes, names = column.labels()
    names = [from_cell(name) for name in names]
    labels = sorted_labels(set(names))
    number = {label: k for k, label in enumerate(labels)}
    return np.array([number[name] for name in names], np.int32)[codes], labels


def _lookalikes(labels: tuple[str, ...]) -> list[str]:
    spellings: dict[str, list[str]] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", label).casefold().rstrip(". ")
        spellings.setdefault(plain, []).append(label)
    return [
        f"The labels {' and '.join(map(ascii, alike))} look alike, but are different types."
        for alike in spellings.values()
        if len(alike) > 1
    ]


def assemble(
    columns: Columns,
    stamps: Stamps,
    notes: list[str],
    *,
    type: Any,
    mark: Any,
    start: Any,
    end: Any,
    unit: str | None,
    hours: str | None,
    by: Any,
) -> list[Events]:
    """Sort the rows, cut them into realisations, and attach their types and marks."""
    calendar = Calendar(stamps, unit, hours)
    start, end = (
        None if x is None else stamps.locate(k, x) for k, x in (("start", start), ("end", end))
    )
    if start is not None and end is not None and end < start:
        raise InputError("end is before start. Give a window with start <= end.")
    kept = calendar.is_open
    if not kept.all():
        notes.append(f"{np.count_nonzero(~kept):,} row(s) outside the hours {hours} were left out.")
    if end is not None and (late := kept & (stamps.values > end)).any():
        notes.append(f"{np.count_nonzero(late):,} row(s) after the end were left out.")
        kept &= ~late
    columns, calendar = columns.kept(kept), Calendar(stamps.taken(kept), unit, hours)
    types, labels = (None, ()) if type is None else _numbered(columns[type])
    if len(labels) > _MOST_TYPES:
        raise InputError(
            f"{type!r} has {len(labels):,} distinct values, and at most {_MOST_TYPES:,} types are "
            "read. Is it an identifier? Choose a column of categories."
        )
    for text in _lookalikes(labels):
        notes.append(text)
        warnings.warn(text, HawkesWarning, stacklevel=3)
    marks = None if mark is None else columns[mark].numbers()
    by_calendar = by == "day" and (stamps.kind == "dated" or not columns.matches("day"))
    daily = by_calendar or (hours is not None and by != "none")
    group, group_names = (
        (None, ()) if by in (None, "none") or by_calendar else _numbered(columns[by])
    )
    keys = [key for key in (group, calendar.days if daily else None) if key is not None]
    order = np.argsort(calendar.stamps.values, kind="stable")
    cuts = [x for rows in groups(order, keys) if (x := calendar.cut(rows, start, end, daily))]
    if any((np.diff(cut.rows) < 0).any() for cut in cuts):
        notes.append("The rows were not in order of time, and were sorted.")
    if early := len(order) - sum(len(cut.rows) for cut in cuts):
        if not cuts:
            raise InputError("start is after the last row. Give an earlier start, or an end too.")
        notes.append(f"{early:,} row(s) of realisations that end before the start were left out.")
    found = []
    for rows, times, low, high, clock, day in cuts:
        names = [group_names[group[rows[0]]] if group is not None and len(rows) else None, day]
        own_types, own_marks = (None if x is None else x[rows] for x in (types, marks))
        about: dict[str, Any] = {"labels": labels or None, "clock": clock, "notes": notes}
        name = ", ".join(x for x in names if x) or None
        found.append(Events(times, own_types, own_marks, low, high, name=name, **about))
    return found
