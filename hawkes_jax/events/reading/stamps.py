"""Time stamps, parsed to whole nanoseconds so that no digit is lost."""

import dataclasses
import re
from typing import Any, Self

import numpy as np
import pandas as pd

from hawkes_jax.errors import InputError
from hawkes_jax.events.clock import DAY, NANOSECONDS
from hawkes_jax.events.reading.columns import Column, single
from hawkes_jax.numerics.arrays import Array

TIME_OF_DAY = r"\d{1,2}:[0-5]\d(?::[0-5]\d(?:[.,]\d+)?)?"
DATE = r"\d{4}[-/]\d\d?[-/]\d\d?"
_OFFSET = r":\d\d(?:[.,]\d+)?\s*(Z|[+-]\d\d(?::?\d\d)?)$"
_UNIX = {"seconds": 9, "milliseconds": 6, "microseconds": 3, "nanoseconds": 0}  # digits to go
_EPOCH = 3e8, 4.2e9  # 1979 to 2103: smaller numbers are more likely to be plain times


@dataclasses.dataclass(frozen=True)
class Stamps:
    """Times as they were read.

    `kind` is "dated" for nanoseconds since 1970, "clock" for nanoseconds since midnight, and
    "plain" for floats in an unknown unit. `offsets` lead from instants to the wall clock.
    """

    values: Array
    kind: str
    form: str
    offsets: Array | None = None

    @property
    def wall(self) -> Array:
        """What a clock on the wall showed."""
        return self.values if self.offsets is None else self.values + self.offsets

    def taken(self, index: Array) -> Self:
        offsets = None if self.offsets is None else self.offsets[index]
        return dataclasses.replace(self, values=self.values[index], offsets=offsets)

    def locate(self, name: str, value: Any) -> Any:
        """Read a user's time on the scale of `values`. One with no offset is on the wall clock."""
        given = parse_stamps(single(name, value), unix=self.kind == "dated")
        if given.kind != self.kind and len(self.values):
            examples = {"dated": "2024-05-17 09:30:00", "clock": "09:30:00", "plain": "12.5"}
            raise InputError(
                f"{name} is {value!r}, but the times are {self.form}. Write it likewise, as in "
                f"{examples[self.kind]}; for a time on every day, use hours= (--hours)."
            )
        if self.offsets is None or given.offsets is not None or not len(self.values):
            return given.values[0]
        return given.values[0] - self.offsets[np.argmin(np.abs(self.wall - given.values[0]))]


def is_time_of_day(column: Column) -> bool:
    """Whether the first cell is a clock time with no date."""
    first = "".join(map(str, column.cells.iloc[:1])).strip()
    return column.cells.dtype.kind == "m" or bool(re.fullmatch(TIME_OF_DAY, first))


def parse_stamps(column: Column, date: Column | None = None, unix: bool = True) -> Stamps:
    """Read a column in the form of its first cell, on the days in `date` if that is given."""
    first = "".join(map(str, column.cells.iloc[:1])).strip()
    if column.cells.dtype.kind == "M":
        stamps = _of_datetimes(column, column.cells)
    elif is_time_of_day(column):
        stamps = _of_clock(column)
    elif re.match(DATE + r"|\d{8}T", first):
        stamps = _of_iso(column)
    elif re.match(r"\d\d?[./-]\d\d?[./-]\d{2,4}\b", first):
        cure = "Write the year first, as in 2024-05-17 09:30:00."
        column.refuse([True], "an ISO date, so the order of day and month is unknown", cure)
    else:
        stamps = _of_numbers(column, unix and date is None)
    return stamps if date is None else _on_days(stamps, column, date)


def _on_days(stamps: Stamps, column: Column, date: Column) -> Stamps:
    days = _of_datetimes(date, date.cells) if date.cells.dtype.kind == "M" else _of_iso(date)
    if stamps.kind == "dated":
        raise InputError(f"{column.name!r} has dates of its own. Leave out date= (--date).")
    if (days.wall % DAY).any():
        date.refuse(days.wall % DAY != 0, "a date alone", "Give it as the time column instead.")
    since = stamps.values
    if stamps.kind == "plain":
        if (wrong := (since < 0) | (since > 2 * 86400)).any():
            column.refuse(wrong, "a time of day, or seconds after midnight")
        since = np.round(since * NANOSECONDS["s"]).astype(np.int64)
    return Stamps(days.wall + since, "dated", f"times of day on the dates in {date.name!r}")


def _of_datetimes(column: Column, parsed: pd.Series) -> Stamps:
    if parsed.isna().any():
        column.refuse(parsed.isna(), "a date like the first, such as 2024-05-17 09:30:00.25")
    if (wrong := (parsed.dt.year < 1678) | (parsed.dt.year > 2261)).any():
        column.refuse(wrong, "between 1678 and 2261", "Give such times as numbers of days.")

    def nanoseconds(naive: pd.Series) -> Array:
        return naive.to_numpy("datetime64[ns]").view(np.int64)

    if parsed.dt.tz is None:
        return Stamps(nanoseconds(parsed), "dated", "dates")
    instants = nanoseconds(parsed.dt.tz_convert(None))
    return Stamps(instants, "dated", "dates", nanoseconds(parsed.dt.tz_localize(None)) - instants)


def _of_iso(column: Column) -> Stamps:
    text = column.text.str.replace(",", ".", regex=False).str.removesuffix(" UTC")
    text = text.where(text.str.match(DATE + r"|\d{8}"), "")  # pandas would take "now" and "2024"
    parsed = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    stamps = _of_datetimes(column, parsed.dt.tz_convert(None))
    aware = text.str.contains(_OFFSET.replace("(Z", "(?:Z")).to_numpy()
    if not aware.any():
        return dataclasses.replace(stamps, form="ISO stamps")
    if not aware.all():
        cure = "Give every stamp an offset from UTC, or none."
        column.refuse(aware != aware[0], "in the time zone form of the first stamp", cure)
    codes, zones = pd.factorize(text.str.extract(_OFFSET, expand=False))
    offsets = np.array([pd.Timestamp(f"2000-01-01T00:00{x}").utcoffset() for x in zones], "m8[ns]")
    return Stamps(stamps.values, "dated", "ISO stamps with offsets", offsets.view(np.int64)[codes])


def _of_clock(column: Column) -> Stamps:
    spans = column.cells
    if spans.dtype.kind != "m":
        text = column.text.str.replace(",", ".", regex=False)
        text = text.where(text.str.fullmatch(TIME_OF_DAY), "")
        spans = pd.to_timedelta(text.where(text.str.len() > 5, text + ":00"), errors="coerce")
    if spans.isna().any():
        column.refuse(spans.isna(), "a time of day like the first, such as 09:30:00.25")
    return Stamps(spans.to_numpy("timedelta64[ns]").view(np.int64), "clock", "times of day")


def _of_numbers(column: Column, unix: bool) -> Stamps:
    numbers = column.numbers_or_nan()
    if not np.isfinite(numbers).all():
        column.refuse(~np.isfinite(numbers), "a time: a finite number, or an ISO stamp")
    for name, digits in _UNIX.items() if unix and len(numbers) else ():
        seconds = numbers * 10.0 ** (digits - 9)
        inside = (seconds >= _EPOCH[0]) & (seconds <= _EPOCH[1])
        if inside.all():
            return Stamps(
                _exactly(column, numbers, digits),
                "dated",
                f"Unix {name} (UTC)",
                np.zeros(len(numbers), np.int64),
            )
        # Plain numbers may run through that range, but do not keep to one corner of it.
        if inside.mean() > 0.5 and np.ptp(seconds[inside]) < 0.1 * seconds[inside].min():
            column.refuse(~inside, f"in Unix {name}, as most of the stamps are")
    return Stamps(numbers, "plain", "plain numbers")


def _exactly(column: Column, numbers: Array, digits: int) -> Array:
    """Decimal numbers times 10^digits, from their digits rather than from rounded floats."""
    if column.cells.dtype.kind in "iu":
        return column.cells.to_numpy(np.int64) * 10**digits
    text = column.decimal_text
    if (scientific := text.str.contains("[eE]").to_numpy()).any():
        text = text.copy()
        text[scientific] = [np.format_float_positional(x) for x in numbers[scientific]]
    whole, _, fraction = np.char.partition(text.to_numpy(dtype="S"), b".").T
    scaled = np.char.ljust(fraction, digits + 1, b"0").astype(f"S{digits + 1}").astype(np.int64)
    return whole.astype(np.int64) * 10**digits + (scaled + 5) // 10
