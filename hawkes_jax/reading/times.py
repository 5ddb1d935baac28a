"""Which columns hold the times, and times that span several columns."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import DAY, NANOSECONDS
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.reading.columns import Column, Columns
from hawkes_jax.reading.options import ELAPSED, ORDERS, Options
from hawkes_jax.reading.spelling import key_of, names_a_time
from hawkes_jax.reading.stamps import (
    OUT_OF_RANGE,
    UNIX_RANGE,
    Stamps,
    as_written,
    in_zone,
    is_hhmmss,
    is_packed_date,
    of_serial_days,
    refuse_repeated_hour,
)

_PLAINLY = r"t|ts|time|times|timestamp|stamp|datetime"
_LOOSELY = r".*(time|stamp|unix|epoch|zeit).*|ts(event|recv|utc|ms|us|ns)|t[(\[].*"
_DATE_PARTS = r"years?|yr|yyyy", r"months?|mon?|mth", r"days?|dy|da|dd"
_CLOCK_PARTS = (
    r"hours?|hr|ho|hh",
    r"minutes?|mins?|mi|mn|mm",
    r"seconds?|secs?|se|ss",
    r"milliseconds?|millis|msec|ms",
)


class TimeColumns(NamedTuple):
    """The positions of a date (none, one or its three parts) and of a time or its parts."""

    date: list[int]
    time: list[int]


def _named(head: Columns, pattern: str) -> list[int]:
    return [k for k, name in enumerate(head.names) if re.fullmatch(pattern, key_of(name))]


def _parts(head: Columns, patterns: tuple[str, ...]) -> list[int]:
    found = []
    for pattern in patterns:
        if len(matches := _named(head, pattern)) != 1:
            break
        found += matches
    return found


def _is_date(column: Column) -> bool:
    return column.kind == "date" or (is_packed_date(column) and len(column.examples[0]) == 8)


def _one(head: Columns, found: list[int], what: str) -> list[int]:
    if len(found) != 1:
        cause = "Several columns may hold" if found else "No column's name says that it holds"
        names = [head.at(k).name for k in found or head.cells]
        listed = ", ".join(repr(name[:40]) for name in names[:24])
        raise InputError(f"{cause} the {what}s. Name one with {what}= (--{what}): {listed}.")
    return found


def _runs_like_time(column: Column) -> bool:
    if column.kind != "number":
        return False
    values = column.numbers_or_nan()
    steps = np.diff(values)
    telling = (values % 1).any() or values.min() > UNIX_RANGE[0]
    return bool(((steps >= 0).all() or (steps <= 0).all()) and steps.any() and telling)


def _guessed(head: Columns) -> list[int]:
    columns = {k: head.at(k) for k in head.cells}
    if len(columns) == 1:
        return [0]
    filled = [k for k, x in columns.items() if x.kind or not len(head)]
    plainly, loosely = _named(head, _PLAINLY), _named(head, _LOOSELY)
    stamps = [k for k, x in columns.items() if x.kind in ("stamp", "clock")]
    if found := [k for k in plainly if k in filled] or (not stamps and plainly):
        return _one(head, found, "time")
    if found := [k for k in filled if k in loosely or k in stamps]:
        return _one(head, found, "time")
    if len(found := _parts(head, _CLOCK_PARTS)) >= 2:
        return found
    dates = [k for k in filled if _is_date(columns[k]) or k in _named(head, "date")]
    seconds = _named(head, _CLOCK_PARTS[2])
    if not dates and not seconds and len(found := _parts(head, _DATE_PARTS)) == 3:
        return found
    if head.named:
        return _one(
            head, seconds or dates + _named(head, _CLOCK_PARTS[0]) or _named(head, "days?"), "time"
        )
    return _one(head, dates + [k for k in filled if _runs_like_time(columns[k])], "time")


def _date_beside(head: Columns, time: list[int]) -> list[int]:
    """The dates that go with times of day, if any column has them."""
    others = [k for k in head.cells if k not in time]
    if found := [k for k in _named(head, "date") if k in others]:
        return _one(head, found, "date")
    dates = [k for k in others if _is_date(head.at(k))]
    found = [k for k in dates if names_a_time(head.names[k]) or abs(k - time[0]) == 1]
    if found or dates:
        return _one(head, found or dates, "date")
    return found if len(found := _parts(head, _DATE_PARTS)) == 3 else []


def choose(head: Columns, options: Options) -> TimeColumns:
    """The columns that the user named, or else the only plausible ones."""
    date, time = head.positions(options.date), head.positions(options.time) or _guessed(head)
    if len(time) > 1 and not date:
        first = head.at(time[0])
        if _is_date(first):
            date, time = time[:1], time[1:]
        elif len(time) >= 5 or all(len(x) == 4 for x in first.examples):
            date, time = time[:3], time[3:]
    if len(date) not in (0, 1, 3) or len(time) > 4:
        raise InputError(
            "Give time= (--time) one column, or those of the hour, minute and second; and date= "
            "(--date) one column, or those of the year, month and day."
        )
    if time and not date and options.time_format != "plain":
        column = head.at(time[0])
        of_day = len(time) > 1 or column.kind == "clock"
        if of_day or options.time_format in (*ELAPSED, "hhmmss"):
            date = _date_beside(head, time)
        elif column.kind == "number" and (np.abs(column.numbers_or_nan()) < UNIX_RANGE[0]).any():
            beside = [
                k for k in _named(head, ".*date.*|day") if _is_date(head.at(k)) and k != time[0]
            ]
            if beside:
                raise InputError(
                    f"{column.name!r} holds numbers, and {head.names[beside[0]]!r} dates. If the "
                    "numbers are times of day, name the dates with date= (--date); if they are "
                    "the whole time, give time_format='plain' (--time-format)."
                )
    return TimeColumns(date, time)


def _whole(column: Column, low: int, high: int, what: str) -> Array:
    values = column.numbers()
    if (wrong := (values < low) | (values > high) | (values % 1 != 0)).any():
        column.refuse(wrong, f"{what} from {low} to {high}")
    return values.astype(np.int64)


def _midnights(parts: list[Column], options: Options) -> Stamps:
    if len(parts) == 1:
        form = options.time_format if options.time_format in (*ORDERS, "excel") else None
        days = as_written(parts[0], Options(time_format=form))
        if len(days.values) and days.kind != "dated":
            cure = "Check date= (--date), or for serial numbers give --time-format excel"
            parts[0].refuse(np.ones(len(days.values), bool), "a date", cure)
        if (days.values % DAY).any():
            parts[0].refuse(days.values % DAY != 0, "a date alone", "Give it as the time column")
        return days
    year, month, day = parts
    years = _whole(year, 1, 9999, "a year")
    if (wrong := (years < 1678) | (years > 2261)).any():
        year.refuse(wrong, *OUT_OF_RANGE)
    months = ((years - 1970) * 12 + _whole(month, 1, 12, "a month") - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (_whole(day, 1, 31, "a day") - 1)
    if (wrong := dates.astype("datetime64[M]") != months).any():
        day.refuse(wrong, "a day of that month")
    return Stamps(dates.astype(np.int64) * DAY, "dated", "dates")


def _of_parts(parts: list[Column]) -> Stamps:
    values = _whole(parts[0], 0, 24, "an hour") * NANOSECONDS["h"]
    values += _whole(parts[1], 0, 59, "a minute") * NANOSECONDS["min"]
    for column, digits, high in zip(parts[2:], (9, 6), (61, 1000), strict=False):
        if (wrong := (column.numbers() < 0) | (column.numbers() >= high)).any():
            column.refuse(wrong, f"from 0 to {high - 1}")
        values += column.scaled(digits)
    return Stamps(values, "clock", "times of day")


def _time_of_day(column: Column, options: Options) -> Stamps:
    form = options.time_format
    if column.kind in ("number", None) and form in (None, *ORDERS):
        numbers = column.numbers("a time of day")
        packed = is_hhmmss(numbers, surely=False)
        form = "hhmmss" if packed else "s"
        unsure = packed and numbers.max() <= 86_400 and not is_hhmmss(numbers, surely=True)
        if unsure or numbers.max(initial=0) > (240_000 if packed else 2 * 86_400):
            raise InputError(
                f"{column.cite(int(numbers.argmax()))}, which is a time of day in more ways than "
                "one. Give time_format= (--time-format): s, ms, us or ns after midnight, or hhmmss."
            )
    if column.kind == "number" and form == "excel":
        return Stamps(of_serial_days(column.numbers() % 1), "clock", "fractions of a day")
    stamps = as_written(column, Options(time_format=form))
    if stamps.kind != "clock" and len(column):
        raise InputError(f"{column.name!r} has no times of day. Leave out date= (--date).")
    return stamps


def read_times(columns: Columns, chosen: TimeColumns, options: Options) -> tuple[Stamps, str]:
    """Parse the times. Returns them with a note of how they were read."""
    date, time = ([columns.at(k) for k in part] for part in chosen)
    if len(time) > 1:
        stamps = _of_parts(time)
    elif time:
        stamps = _time_of_day(time[0], options) if date else as_written(time[0], options)
    if date and time:
        days = _midnights(date, options)
        on = f"the {days.options.time_format or ''} dates".replace("  ", " ")
        form = f"{stamps.form} on {on} in {_listed(date)}"
        usual = days.options if days.options.time_format else stamps.options
        stamps = Stamps(days.values + stamps.values, "dated", form, stamps.offsets, usual)
    elif date:
        stamps = _midnights(date, options)
    column = (time or date)[0]
    if stamps.kind == "dated" and stamps.offsets is None and options.zone is None:
        refuse_repeated_hour(stamps.values, column)
    stamps = in_zone(stamps, column, options)
    if stamps.kind == "plain":
        stamps = dataclasses.replace(stamps, form="plain numbers, used as given")
    return stamps, f"The times in {_listed(time or date)} were read as {stamps.form}."


def _listed(columns: list[Column]) -> str:
    return ", ".join(repr(column.name) for column in columns)
