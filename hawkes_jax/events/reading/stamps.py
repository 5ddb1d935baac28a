"""Time stamps, parsed to whole nanoseconds so that no digit is lost."""

import dataclasses
import re
from typing import Any, Self

import numpy as np
import pyarrow as pa

from hawkes_jax.errors import InputError
from hawkes_jax.events.clock import DAY, NANOSECONDS
from hawkes_jax.events.reading import zones
from hawkes_jax.events.reading.columns import Column, single
from hawkes_jax.events.reading.options import ELAPSED, ORDERS, UNIX, Options
from hawkes_jax.events.reading.spelling import days_of
from hawkes_jax.events.reading.written import DAYS, OUT_OF_RANGE, parse_written
from hawkes_jax.numerics.arrays import Array

_UNITS = {9: "seconds", 6: "milliseconds", 3: "microseconds", 0: "nanoseconds"}
UNIX_RANGE = 3e8, 4.2e9  # 1979 to 2103: smaller numbers are more likely to be plain times
_EXCEL_1970 = 25569
_PACKED = re.compile(r"\d{8}(([01]\d|2[0-3])[0-5]\d([0-5]\d(\d{3}|\.\d+)?)?)?")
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

    def likewise(self, name: str, value: Any) -> "Stamps":
        """Read a time that a user gave."""
        plain: dict[str, Any] = {"time_format": "plain"} if self.kind == "plain" else {}
        return parse_stamps(single(name, value), dataclasses.replace(self.options, **plain))

    def locate(self, name: str, value: Any) -> Any:
        """Read a user's time on the scale of `values`. One with no offset is on the wall clock."""
        given = self.likewise(name, value)
        if not len(self.values):
            return given.values[0]
        if (given.kind, self.kind) == ("clock", "dated") and not np.ptp(self.wall // DAY):
            given = Stamps(given.values + self.wall[0] // DAY * DAY, "dated", given.form)
        if given.kind != self.kind:
            examples = {"dated": "2024-05-17 09:30:00", "clock": "09:30:00", "plain": "12.5"}
            raise InputError(
                f"{name} is {value!r}, but the times are {self.form}. Write it likewise, as in "
                f"{examples[self.kind]}; for a time on every day, use hours= (--hours)."
            )
        if self.offsets is None and given.offsets is not None and given.offsets[0]:
            raise InputError(
                f"{name} is {value!r}, but the times have no offset from UTC. Leave it out, or "
                "give their zone= (--zone)."
            )
        if self.offsets is None or given.offsets is not None:
            return given.values[0]
        return given.values[0] - self.offsets[np.argmin(np.abs(self.wall - given.values[0]))]


def parse_stamps(column: Column, options: Options = _USUAL) -> Stamps:
    """Read a column in the form that most of its cells have."""
    return in_zone(as_written(column, options), column, options)


def as_written(column: Column, options: Options) -> Stamps:
    """Like `parse_stamps`, but `values` are still on the wall clock; see `written.Written`."""
    kind = column.cells.type
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        return _of_arrow(column)
    packed = options.time_format in (None, *ORDERS) and is_packed_date(column)
    if column.kind in (None, "number") and not packed:
        return _of_numbers(column, options.time_format)
    order = options.time_format if options.time_format in ORDERS else None
    wall, offsets, form, order = parse_written(column, order)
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
    written = zones.offsets_of(wall, offsets, column, options)
    instants = wall - written if written.any() else wall
    if options.zone is not None and stamps.kind == "dated":
        offsets, form = zones.offsets_at(instants, options.zone), f"{form}, on {options.zone} time"
    elif (offsets := zones.one_clock(instants, written)) is not written:
        form = f"{form} of several zones, and are shown at {zones.show_offset(offsets[0])}"
    if stamps.kind == "clock":
        return Stamps(instants + offsets, "clock", form, None, usual)
    return Stamps(instants, stamps.kind, form, offsets, usual)


def is_packed_date(column: Column) -> bool:
    """Whether the cells are numbers such as 20240517 or 20240517093001."""
    dates = [x for x in column.examples if _PACKED.fullmatch(x) and days_of(x[:8])[0] is not None]
    return bool(dates) and len(dates) >= 0.9 * len(column.examples)


def _of_arrow(column: Column) -> Stamps:
    cells, dated = column.cells, pa.types.is_timestamp(column.cells.type)
    if cells.null_count:
        column.refuse(cells.is_null().to_numpy(), "a time")
    tick = 10 ** ELAPSED[cells.type.unit]
    ticks = cells.cast(pa.int64()).to_numpy()
    if (wrong := np.abs(ticks) > DAYS[1] * DAY // tick).any():
        column.refuse(wrong, *OUT_OF_RANGE)
    values = ticks * tick
    if not dated or cells.type.tz is None:
        return Stamps(values, *(("dated", "dates") if dated else ("clock", "times of day")))
    offsets = zones.offsets_at(values, cells.type.tz)
    return Stamps(values + offsets, "dated", f"dates in {cells.type.tz}", offsets)


def _of_numbers(column: Column, form: str | None) -> Stamps:
    numbers = column.numbers("a time: a finite number, a date or a time of day")
    if form in (None, *ORDERS):
        form = _unix_form(column, numbers)
        if form is None and is_hhmmss(numbers, surely=True):
            raise InputError(
                f"{column.cite(0)}, and every number in that column could be a time of day such as "
                "93001 for 09:30:01. Give time_format= (--time-format): hhmmss or plain."
            )
        serial = len(numbers) and 20_000 < numbers.min() <= numbers.max() < 60_000
        if form is None and serial and "date" in column.name.casefold():
            raise InputError(
                f"{column.cite(0)}, which may be a spreadsheet's serial number of a date. Give "
                "time_format= (--time-format): excel or plain."
            )
    usual = Options(time_format=form)
    if form in UNIX:
        offsets = np.broadcast_to(np.int64(0), numbers.shape)
        words = f"Unix {_UNITS[UNIX[form]]} (UTC)"
        return Stamps(column.scaled(UNIX[form]), "dated", words, offsets, usual)
    if form in ELAPSED:
        words = f"{_UNITS[ELAPSED[form]]} after midnight"
        return Stamps(column.scaled(ELAPSED[form]), "clock", words, None, usual)
    if form == "hhmmss":
        return Stamps(_of_hhmmss(column), "clock", "times of day (hhmmss)", None, usual)
    if form == "excel":
        if (wrong := (numbers < 61) | (numbers > _EXCEL_1970 + DAYS[1])).any():
            column.refuse(wrong, "a spreadsheet's date between March 1900 and 2261")
        values = of_serial_days(numbers - _EXCEL_1970)
        return Stamps(values, "dated", "spreadsheet dates", None, usual)
    if form != "plain" and (large := np.abs(numbers) > 2**53).any():
        raise InputError(
            f"{column.cite(int(large.argmax()))}, which has more digits than a float keeps. Give "
            "time_format= (--time-format), such as ns or unix-ns; plain rounds it."
        )
    return Stamps(numbers, "plain", "plain numbers", None, usual)


def of_serial_days(days: Array) -> Array:
    """A spreadsheet's days as nanoseconds, rounded to the millisecond that it keeps."""
    return np.round(days * 86_400_000).astype(np.int64) * 10**6


def _unix_form(column: Column, numbers: Array) -> str | None:
    for form, digits in UNIX.items() if len(numbers) else ():
        low, high = (x * 10.0 ** (9 - digits) for x in UNIX_RANGE)
        inside = (numbers >= low) & (numbers <= high)
        if inside.all():
            return form
        # Plain numbers may run through that range, but do not keep to one corner of it.
        if inside.mean() > 0.5 and np.ptp(numbers[inside]) < 0.1 * numbers[inside].min():
            cure = "Give time_format= (--time-format) if they are something else; or mend it"
            column.refuse(~inside, f"in Unix {_UNITS[digits]}, as most of the stamps are", cure)
    return None


def is_hhmmss(numbers: Array, surely: bool) -> bool:
    """Whether all could be times such as 93001; `surely`, if that is hardly by chance."""
    for some in (numbers[:: len(numbers) // 1000 + 1], numbers):
        valid = (some >= 0) & (some <= 240_000) & (some % 100 < 60) & (some % 10_000 < 6000)
        if not len(some) or not valid.all():
            return False
    if not surely:
        return True
    whole = numbers.astype(np.int64)
    varied = len(np.unique(whole % 100)) >= 25 and len(np.unique(whole // 100)) >= 25
    return bool(varied and numbers.max() >= 10_000)


def _of_hhmmss(column: Column) -> Array:
    whole, fraction = np.divmod(column.scaled(9), NANOSECONDS["s"])
    hour, minute, second = whole // 10_000, whole // 100 % 100, whole % 100
    if (wrong := (whole < 0) | (hour > 24) | (minute > 59) | (second > 60)).any():
        column.refuse(wrong, "a time of day such as 93001 for 09:30:01")
    return ((hour * 60 + minute) * 60 + second) * NANOSECONDS["s"] + fraction
