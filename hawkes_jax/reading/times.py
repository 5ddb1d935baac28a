"""Times that span several columns: a date beside a time of day, or their parts."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import DAY
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.reading import stamps as one
from hawkes_jax.reading.columns import Column, Columns
from hawkes_jax.reading.options import (
    CLOCK_CODES,
    DATE_CODES,
    ELAPSED,
    ORDERS,
    SERIAL,
    Options,
)
from hawkes_jax.reading.spelling import full_year, key_of, words_of
from hawkes_jax.reading.stamps import Stamps, as_written
from hawkes_jax.reading.written import SECOND, nanoseconds
from hawkes_jax.reading.zones import refuse_repeated_hour

FRACTIONS = {  # the names of fractions of a second, by the digits short of nanoseconds
    6: r"ms|msecs?|millis?|millisec(ond)?s?",
    3: r"us|usecs?|micros?|microsec(ond)?s?",
    0: r"ns|nsecs?|nanos?|nanosec(ond)?s?",
}
HOURS = r"hours?|hrs?|ho|hh|h"


class TimeColumns(NamedTuple):
    """The positions of a date or its parts, and of a time or its parts."""

    date: list[int]
    time: list[int]


def _joined(parts: list[Column]) -> Column:
    if len(parts) == 1:
        return parts[0]
    cells = pc.binary_join_element_wise(*(x.text.cast(pa.string()) for x in parts), " ")
    return Column(" ".join(x.name for x in parts), cells, parts[0].place)


def _are_numbers(parts: list[Column]) -> bool:
    return all(x.kind == "number" or not x.examples for x in parts)


def _within(column: Column, low: int, high: int, what: str, whole: bool = True) -> Array:
    values = column.numbers(what)
    if (wrong := (values < low) | (values >= high + 1) | (whole & (values % 1 != 0))).any():
        column.refuse(wrong, f"{what} from {low} to {high}")
    return values.astype(np.int64)


def _years(column: Column, months: Array, options: Options) -> Array:
    values = column.numbers("a year")
    years = _within(column, -190_000, 190_000, "a year", whole=False)
    if (values % 1).any():  # decimal years, which may have been rounded up to the next
        years = np.round(middle := values - (months - 0.5) / 12).astype(np.int64)
        if (wrong := (np.abs(middle - years) > 0.1) & (values % 1 > 0)).any():
            column.refuse(wrong, "a decimal year in that row's month")
        return years if (values % 1 > 0).mean() > 0.5 else np.floor(values).astype(np.int64)
    short = (years >= 0) & (years < 100)
    if options.time_format == "year-first":
        return np.where(short, full_year(years), years)
    if short.any() and options.time_format != "plain" and not (~short & (years < 1900)).any():
        raise InputError(
            f"{column.cite(int(short.argmax()))}, which may lack its century. Give time_format= "
            "(--time-format): year-first for 1969 to 2068, or plain for the years as they are."
        )
    return years


def _midnights(parts: list[Column], options: Options) -> Stamps:
    if len(parts) != 3 or options.pattern or not _are_numbers(parts):
        column, own = _joined(parts), options.time_format in (*ORDERS, *SERIAL) or options.pattern
        days = as_written(column, Options(time_format=options.time_format if own else None))
        if len(days.values) and days.kind != "dated":
            cure = "Check date= (--date), or give --time-format: excel, or a pattern such as %y%m%d"
            column.refuse(np.ones(len(days.values), bool), "a date", cure)
        if (days.values % DAY).any():
            column.refuse(days.values % DAY != 0, "a date alone", "Give it as the time column")
        return days
    month = _within(parts[1], 1, 12, "a month")
    months = ((_years(parts[0], month, options) - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (_within(parts[2], 1, 31, "a day") - 1)
    if (wrong := dates.astype("datetime64[M]") != months).any():
        parts[2].refuse(wrong, "a day of that month")
    return Stamps(nanoseconds(dates.astype(np.int64), DAY), "dated", "dates")


def _of_parts(parts: list[Column]) -> Stamps:
    """Hours, minutes and seconds. Catalogues round up to minute 60 and second 61, which carry."""
    values, carried = np.zeros(len(parts[0]), np.int64), np.zeros(len(parts[0]), bool)
    about = ("an hour", 24, 3600), ("a minute", 60, 60), ("a second", 61, 1)
    for column, (what, high, seconds) in zip(parts, about, strict=False):
        whole = _within(column, 0, high, what, whole=column is not parts[-1])
        carried |= whole * seconds >= {3600: 86_400, 60: 3600, 1: 60}[seconds]
        values += column.scaled(9) * seconds
    more = f" ({carried.sum():,} carried over from 24 h, 60 min or 60 s)" if carried.any() else ""
    return Stamps(values, "clock", "times of day" + more)


def fraction_digits(column: Column) -> int | None:
    """The digits short of nanoseconds, if the name is that of a fraction of a second."""
    last = words_of(column.name)[-1]
    return next((k for k, pattern in FRACTIONS.items() if re.fullmatch(pattern, last)), None)


def _times(parts: list[Column], options: Options, of_day: bool) -> Stamps:
    """Read one column, or a time with its finer parts. `of_day` says that a date goes with it."""
    *before, last = parts
    if len(parts) > 4 and not options.pattern and _are_numbers(parts):
        raise InputError(
            "Give time= (--time) one column, or the parts of the time in order: the year, month "
            "and day, then the hour, minute and second, and perhaps milliseconds."
        )
    if options.pattern or not _are_numbers(parts[1:]) or parts[0].kind is None:
        return as_written(_joined(parts), options)
    digits = 6 if len(parts) == 4 and fraction_digits(last) is None else fraction_digits(last)
    whole = parts[0].kind != "number" or options.time_format == "hhmm"
    if before and (digits is not None or (whole and len(parts) == 2)):
        digits = 9 if digits is None else digits
        stamps = _times(before, options, of_day)
        _within(last, 0, 61 if digits == 9 else 10 ** (9 - digits) - 1, "a part of a time", False)
        more = last.scaled(digits)
        values = stamps.values + (more / SECOND if stamps.kind == "plain" else more)
        return dataclasses.replace(stamps, values=values)
    if whole and before:
        return as_written(_joined(parts), options)
    hours = of_day and not whole and re.fullmatch(HOURS, key_of(last.name))
    if before or (hours and options.time_format in (None, *ORDERS) and last.numbers().max() <= 24):
        return _of_parts(parts)
    return _time_of_day(last, options) if of_day else as_written(last, options)


def _time_of_day(column: Column, options: Options) -> Stamps:
    form = options.time_format
    if column.kind == "number" and form in (None, *ORDERS):
        most, packed = column.numbers("a time of day").max(), one.packed_forms(column)
        if key_of(column.name) in packed:
            form = key_of(column.name)
        elif packed == ["hhmmss"] and (86_400 < most <= 240_000 or one.is_surely_hhmmss(column)):
            form = "hhmmss"
        elif packed or not 1 < most <= 2 * 86_400:
            elapsed = [x for x, k in ELAPSED.items() if most * 10**k <= 2 * DAY][:2]
            forms = ["excel"] * bool(most <= 1) + packed[:1] + elapsed
            one.ask_format(column, "a time of day in more ways than one", forms)
        else:
            form = "s"
    if column.kind == "number" and form in SERIAL:
        return Stamps(one.of_serial_days(column.numbers() % 1), "clock", "fractions of a day")
    stamps = as_written(column, Options(time_format=form, zone=options.zone))
    if stamps.kind == "dated" and has_no_real_date(column):
        return dataclasses.replace(stamps, values=stamps.values % DAY, kind="clock")
    return stamps


def has_no_real_date(column: Column) -> bool:
    """Whether times of day were saved as stamps on the first day of some program's calendar."""
    pattern = r"1899-12-3\d|19(00|04|70)-01-01|12/30/1899|0?1/0?[01]/19(00|70)"
    return bool(column.examples) and all(re.match(pattern, x) for x in column.examples)


def read_times(columns: Columns, chosen: TimeColumns, options: Options) -> tuple[Stamps, str]:
    """Parse the times. Returns them with a note of how they were read."""
    date, time = ([columns.at(k) for k in part] for part in chosen)
    names, pattern = _listed(time or date), options.pattern or ""
    has_date, has_clock = (bool(re.search(x, pattern)) for x in (DATE_CODES, CLOCK_CODES))
    unformatted = dataclasses.replace(options, time_format=None)
    if has_date and (has_clock or not date):  # one pattern for all the columns
        date, time = [], date + time
    if not time:
        stamps = _midnights(date, options)
    elif not date:
        stamps = _times(time, options, False)
    else:
        stamps = _times(time, unformatted if has_date else options, True)
        if stamps.kind != "clock" and len(stamps.values):
            raise InputError(f"{names} has no times of day. Leave out date= (--date).")
        days = _midnights(date, unformatted if has_clock else options)
        on = f"the {days.options.time_format or ''} dates".replace("  ", " ")
        form = f"{stamps.form} on {on} in {_listed(date)}"
        usual = days.options if days.options.time_format else stamps.options
        stamps = Stamps(days.values + stamps.values, "dated", form, stamps.offsets, usual)
    column = (time or date)[0]
    if stamps.kind == "dated" and stamps.offsets is None and options.zone is None:
        refuse_repeated_hour(stamps.values, column)
    stamps = one.in_zone(stamps, column, options)
    if stamps.kind == "plain":
        stamps = dataclasses.replace(stamps, form="plain numbers and used as given")
    return stamps, f"The times in {names} were read as {stamps.form}."


def _listed(columns: list[Column]) -> str:
    return ", ".join(repr(column.name) for column in columns)
