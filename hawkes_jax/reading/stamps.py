"""A column of times of any kind, as whole nanoseconds so that no digit is lost."""

import contextlib
import dataclasses
import re
from typing import Any, NoReturn, Self

import numpy as np
import pyarrow as pa

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import DAY, Clock
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.reading.columns import Column, single
from hawkes_jax.reading.options import (
    DATE_CODES,
    ELAPSED,
    ORDERS,
    PACKED,
    SERIAL,
    UNIX,
    Options,
)
from hawkes_jax.reading.spelling import moment_by, moment_of
from hawkes_jax.reading.written import (
    PATTERN,
    SECOND,
    nanoseconds,
    parse_by_pattern,
    parse_written,
)
from hawkes_jax.reading.zones import offsets_at, offsets_of, one_clock, show_offset, zone_named

_UNITS = {9: "seconds", 6: "milliseconds", 3: "microseconds", 0: "nanoseconds"}
UNIX_RANGE = 3e8, 4.2e9  # 1979 to 2103: smaller numbers are more likely to be plain times
_PACKED_DATE = re.compile(r"\d{8}(([01]\d|2[0-3])[0-5]\d([0-5]\d(\d{3}|\.\d+)?)?)?")
_USUAL = Options()


@dataclasses.dataclass(frozen=True)
class Stamps:
    """Times as they were read.

    `kind` is "dated" for nanoseconds since 1970, "clock" for nanoseconds since midnight, and
    "plain" for floats in an unknown unit. `offsets` lead from instants to the wall clock.
    `options` say how to read another time that is written likewise.
    """

    values: Array
    kind: str
    form: str
    offsets: Array | None = None
    options: Options = _USUAL

    @property
    def wall(self) -> Array:
        """What a clock on the wall showed."""
        return self.values if self.offsets is None else self.values + self.offsets

    def taken(self, index: Any) -> Self:
        offsets = None if self.offsets is None else self.offsets[index]
        return dataclasses.replace(self, values=self.values[index], offsets=offsets)

    def show(self, row: int) -> str:
        """One of the times, as a date, a time of day or a number."""
        if self.kind == "plain":
            return f"the number {self.values[row]:.15g}"
        text = Clock("s", int(self.wall[row])).show(0)
        return text if self.kind == "dated" else text[11:]

    def likewise(self, name: str, value: Any) -> "Stamps":
        """Read a time that a user gave."""
        plain: dict[str, Any] = {"time_format": "plain"} if self.kind == "plain" else {}
        column = single(name, value)
        return parse_stamps(column, suited(dataclasses.replace(self.options, **plain), column))

    def locate(self, name: str, value: Any) -> Any:
        """Read a user's time on the scale of `values`. One with no offset is on the wall clock."""
        given = self.likewise(name, value)
        if not len(self.values):
            return given.values.item(0)
        if (given.kind, self.kind) == ("clock", "dated") and not np.ptp(self.wall // DAY):
            given = Stamps(given.values + self.wall[:1] // DAY * DAY, "dated", given.form)
        if given.kind != self.kind:
            examples = {"dated": "2024-05-17 09:30:00", "clock": "09:30:00", "plain": "12.5"}
            raise InputError(
                f"{name} is {value!r}, but the times are {self.form}. Write it in the same form, "
                f"as in {examples[self.kind]}; for a time on every day, use hours= (--hours)."
            )
        if self.offsets is None and given.offsets is not None and given.offsets[0]:
            raise InputError(
                f"{name} is {value!r}, but the times have no offset from UTC. Leave it out, or "
                "give their zone= (--zone)."
            )
        if self.offsets is None or given.offsets is not None:
            return given.values.item(0)
        nearest = int(np.argmin(np.abs(self.wall - float(given.values[0]))))
        return given.values.item(0) - self.offsets.item(nearest)


def suited(options: Options, column: Column) -> Options:
    """The options without a pattern that is meant for other cells than these."""
    unfit = options.pattern and not any(moment_by(options.pattern, x) for x in column.examples)
    return dataclasses.replace(options, time_format=None) if unfit else options


def parse_stamps(column: Column, options: Options = _USUAL) -> Stamps:
    """Read a column in the form that most of its cells have."""
    return in_zone(as_written(column, options), column, options)


def as_written(column: Column, options: Options) -> Stamps:
    """Like `parse_stamps`, but `values` are still on the wall clock; see `written.Written`."""
    kind = column.cells.type
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        return _of_arrow(column)
    if pattern := options.pattern:
        wall, offsets, form, _ = parse_by_pattern(column, pattern)
        kind = "dated" if re.search(DATE_CODES, pattern) else "clock"
        return Stamps(wall, kind, form, offsets, Options(time_format=pattern))
    packed = options.time_format in (None, *ORDERS) and is_packed_date(column)
    if column.kind in (None, "number") and not packed:
        return _of_numbers(column, options.time_format)
    order = options.time_format if options.time_format in ORDERS else None
    zone = None if options.zone is None else zone_named(options.zone)
    wall, offsets, form, order = parse_written(column, order, zone)
    usual = Options(time_format=order or options.time_format)
    return Stamps(wall, "clock" if column.kind == "clock" else "dated", form, offsets, usual)


def in_zone(stamps: Stamps, column: Column, options: Options) -> Stamps:
    """From the wall clock to instants, with the offsets by which days and hours are counted."""
    wall, offsets, form = stamps.values, stamps.offsets, stamps.form
    usual = dataclasses.replace(options, time_format=stamps.options.time_format)
    if options.zone is not None and stamps.kind != "dated" and len(wall) and column.place:
        raise InputError(f"zone needs dates, but {column.name!r} holds {form}. Give date= too.")
    if offsets is None and (options.zone is None or stamps.kind != "dated"):
        return dataclasses.replace(stamps, options=usual)
    written = offsets_of(wall, offsets, column, options)
    instants = wall - written if written.any() else wall
    if options.zone is not None and stamps.kind == "dated":
        offsets, form = offsets_at(instants, options.zone), f"{form}, on {options.zone} time"
    elif (offsets := one_clock(instants, written)) is not written:
        form = f"{form} of several zones, and are shown at {show_offset(offsets[0])}"
    if stamps.kind == "clock":
        return Stamps(instants + offsets, "clock", form, None, usual)
    return Stamps(instants, stamps.kind, form, offsets, usual)


def is_packed_date(column: Column) -> bool:
    """Whether the cells are numbers such as 20240517 or 20240517093001."""
    dates = [x for x in column.examples if _PACKED_DATE.fullmatch(x) and moment_of(x[:8])]
    return bool(dates) and len(dates) >= 0.9 * len(column.examples)


def _of_arrow(column: Column) -> Stamps:
    cells, dated = column.cells, pa.types.is_timestamp(column.cells.type)
    if cells.null_count:
        column.refuse(cells.is_null().to_numpy(), "a time")
    values = nanoseconds(cells.cast(pa.int64()).to_numpy(), 10 ** ELAPSED[cells.type.unit])
    if values.dtype == object and (wrong := np.abs(values) > 7 * 10**7 * DAY).any():
        column.refuse(wrong, "within 190,000 years of today")
    if not dated or cells.type.tz is None:
        return Stamps(values, *(("dated", "dates") if dated else ("clock", "times of day")))
    offsets = offsets_at(values, cells.type.tz)
    return Stamps(values + offsets, "dated", f"dates in {cells.type.tz}", offsets)


def _of_numbers(column: Column, form: str | None) -> Stamps:
    if column.kind is None and column.examples and np.isnan(column.numbers_or_nan()).all():
        column.refuse(np.ones(len(column), bool), "a number, a date or a time of day", PATTERN)
    numbers = column.numbers("a time: a finite number, a date or a time of day")
    if form in (None, *ORDERS):
        form = _unix_form(column, numbers) or _packed_form(column)
        serial = len(numbers) and 20_000 < numbers.min() <= numbers.max() < 60_000
        if form is None and serial and "date" in column.name.casefold():
            ask_format(column, "a spreadsheet's serial number of a date", ["excel", "plain"])
        short = all(len(x) == 6 and moment_by("%y%m%d", x) for x in column.examples)
        if form is None and short and len(numbers) and re.search("(?i)date|day", column.name):
            ask_format(column, "a date without its century", ["%y%m%d", "plain"])
    usual = Options(time_format=form)
    if form in UNIX:
        offsets = np.broadcast_to(np.int64(0), numbers.shape)
        words = f"Unix {_UNITS[UNIX[form]]} (UTC)"
        return Stamps(nanoseconds(column.scaled(UNIX[form])), "dated", words, offsets, usual)
    if form in ELAPSED:
        words = f"{_UNITS[ELAPSED[form]]} after midnight"
        return Stamps(column.scaled(ELAPSED[form]), "clock", words, None, usual)
    if form in PACKED:
        return Stamps(_of_packed(column, form), "clock", f"times of day ({form})", None, usual)
    if form in SERIAL:
        if (wrong := (numbers < 61 * (form == "excel")) | (numbers > 130_000)).any():
            column.refuse(wrong, "a spreadsheet's date between March 1900 and 2255")
        words = "spreadsheet dates" + " from 1904" * (form != "excel")
        return Stamps(of_serial_days(numbers - SERIAL[form]), "dated", words, None, usual)
    if form != "plain" and (large := np.abs(numbers) > 2**53).any():
        raise InputError(
            f"{column.cite(int(large.argmax()))}, which has more digits than a float keeps. Give "
            "time_format= (--time-format), such as ns or unix-ns; with plain, it is rounded."
        )
    return Stamps(numbers, "plain", "plain numbers", None, usual)


def ask_format(column: Column, doubt: str, forms: list[str]) -> NoReturn:
    """Refuse numbers that several forms could read, and show what each makes of the largest."""
    row = int(column.numbers().argmax())
    cell, found = dataclasses.replace(column, cells=column.cells.slice(row, 1)), {}
    for form in forms:
        with contextlib.suppress(InputError):
            shown = as_written(cell, Options(time_format=form)).show(0)
            found[form] = f"\n  --time-format {form}  reads it as {shown}"
    raise InputError(
        f"{column.cite(row)}, which may be {doubt}. Give time_format= (--time-format): "
        f"{' or '.join(found) or 'a pattern'}.{''.join(found.values())}"
    )


def of_serial_days(days: Array) -> Array:
    """A spreadsheet's days as nanoseconds, rounded to the millisecond that it keeps."""
    return nanoseconds(np.round(days * 86_400_000).astype(np.int64), 10**6)


def _unix_form(column: Column, numbers: Array) -> str | None:
    for form, digits in UNIX.items() if len(numbers) else ():
        low, high = (x * 10.0 ** (9 - digits) for x in UNIX_RANGE)
        inside = (numbers >= low) & (numbers <= high)
        if inside.all():
            return form
        # Plain numbers may run through that range, but do not keep to one corner of it.
        if inside.mean() > 0.5 and np.ptp(numbers[inside]) < 0.1 * numbers[inside].min():
            cure = "Give time_format= (--time-format) if they are something else; or correct it"
            column.refuse(~inside, f"in Unix {_UNITS[digits]}, as most of the timestamps are", cure)
    return None


def _fraction_digits(column: Column) -> int:
    """Daily TAQ writes 3, 6 or 9 digits of a second after hhmmss, with no point."""
    width = max((len(re.split("[.,]", x)[0]) for x in column.examples), default=0)
    return min(max(width - 4, 0) // 3 * 3, 9)


def packed_forms(column: Column) -> list[str]:
    """Those of hhmm and hhmmss in which nine numbers of ten would be times of day."""
    numbers = column.numbers_or_nan()
    numbers = numbers[:: len(numbers) // 1000 + 1]
    numbers = numbers[np.isfinite(numbers)]
    tried = {"hhmm": np.where(numbers % 1, -1, numbers * 100)}
    tried["hhmmss"] = numbers / 10 ** _fraction_digits(column)
    return [
        form
        for form, x in tried.items()
        if np.sum((x >= 0) & (x <= 240_000) & (x % 100 < 60) & (x % 10_000 < 6000)) > 0.9 * len(x)
    ]


def is_surely_hhmmss(column: Column) -> bool:
    """Whether so many different minutes and seconds are all under 60 that it is hardly chance."""
    if "hhmmss" not in packed_forms(column):
        return False
    whole = (column.numbers() / 10 ** _fraction_digits(column)).astype(np.int64)
    varied = len(np.unique(whole % 100)) >= 25 and len(np.unique(whole // 100)) >= 25
    return bool(varied and whole.max() >= 10_000)


def _packed_form(column: Column) -> str | None:
    """Daily TAQ's form, or None for plain numbers. Other packed times of day are a question."""
    if not (forms := packed_forms(column)):
        return None
    padded = any(re.match(r"0\d{3}", x) for x in column.examples)
    long = all(len(x) == 15 for x in column.examples)  # more than the nanoseconds of a day
    if padded and long:
        return "hhmmss"
    if padded or long or is_surely_hhmmss(column):
        ask_format(column, "a time of day without its colons", [forms[0], "plain"])
    return None


def _of_packed(column: Column, form: str) -> Array:
    ticks = column.scaled(9 - _fraction_digits(column) if form == "hhmmss" else 9)
    whole, fraction = ticks // SECOND * (100 if form == "hhmm" else 1), ticks % SECOND
    hour, minute, second = whole // 10_000, whole // 100 % 100, whole % 100
    wrong = (whole < 0) | (hour > 24) | (minute > 59) | (second > 60 * (form != "hhmm"))
    if (wrong := wrong | (fraction > 0) & (form == "hhmm")).any():
        column.refuse(wrong, f"a time of day in the form {form}")
    return ((hour * 60 + minute) * 60 + second) * SECOND + fraction
