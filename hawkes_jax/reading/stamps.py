"""Columns of time stamps and their zones, as whole nanoseconds."""

import contextlib
import dataclasses
import datetime
import functools
import re
import zoneinfo
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import DAY, NANOSECONDS
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.workers import in_threads
from hawkes_jax.reading.columns import Column, factorised, single
from hawkes_jax.reading.options import ELAPSED, ORDERS, UNIX, Options
from hawkes_jax.reading.spelling import REWRITES, STAMP, days_of, ending_of

# --------------------------------------------------------------------------------------------------
# Whole columns of written dates and times, as nanoseconds.

NO_OFFSET = np.iinfo(np.int64).min
DAYS = -106_650, 106_650  # from 1678 to 2261, which nanoseconds in 64 bits can span
OUT_OF_RANGE = "between 1678 and 2261", "Give such times as numbers of days"
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_BLOCK = 2**18


class Written(NamedTuple):
    """What a clock on the wall showed, and how far that is ahead of UTC.

    `offsets` is None if no cell says, and `NO_OFFSET` for a cell that does not. `order` is that
    of day and month, where the spelling leaves it open.
    """

    wall: Array
    offsets: Array | None = None
    form: str = "dates"
    order: str | None = None


def _converted(cells: Any, convert: Any) -> Array:
    """Apply a function of Arrow's, which frees the interpreter, to blocks of cells side by side."""
    result = np.empty(len(cells), np.int64)

    def fill(low: int) -> None:
        result[low : low + _BLOCK] = convert(cells.slice(low, _BLOCK)).cast(pa.int64()).to_numpy()

    list(in_threads(fill, range(0, len(cells) or 1, _BLOCK)))
    return result


@functools.cache
def _wraps_round() -> bool:
    """Whether this release of Arrow lets a year out of range overflow without an error."""
    try:
        pa.array(["1500-01-01"]).cast(pa.timestamp("ns"))
    except pa.ArrowInvalid:
        return False
    return True


def _strict_iso(cells: pa.ChunkedArray, aware: bool) -> Written:
    if _wraps_round() and not "1678" < pc.min(cells).as_py() <= pc.max(cells).as_py() < "2262":
        raise pa.ArrowInvalid("a stamp is out of range")

    def convert(block: pa.ChunkedArray) -> pa.ChunkedArray:
        if block.null_count or pc.any(pc.equal(pc.binary_length(block), 13)).as_py():
            raise pa.ArrowInvalid("a stamp is missing, or ends after its hour")
        return block.cast(pa.timestamp("ns", "UTC" if aware else None))

    values = _converted(cells, convert)
    if len(values) and not DAYS[0] * DAY <= values.min() <= values.max() <= DAYS[1] * DAY:
        raise pa.ArrowInvalid("a stamp is out of range")
    if not aware:
        return Written(values, None, "ISO stamps")
    first = _tail(cells[0].as_py())
    if pc.all(pc.ends_with(cells, first)).as_py():
        offsets = np.broadcast_to(np.int64(_offset(first)), values.shape)
    else:
        ends = pc.if_else(pc.ends_with(cells, "Z"), "Z", pc.utf8_slice_codeunits(cells, -6))
        codes, tails = factorised(ends)
        offsets = np.array([_offset(_tail(x)) for x in tails.to_pylist()], np.int64)[codes]
    values += offsets
    return Written(values, offsets, "ISO stamps " + ("with offsets" if offsets.any() else "in UTC"))


def _tail(stamp: str) -> str:
    return re.sub(r"^.*(?=[-+Z])", "", stamp)


def _offset(tail: str) -> int:
    _, offset = ending_of(tail) or (None, None)
    if offset is None:
        raise pa.ArrowInvalid("an offset is out of range")
    return offset


def _strict_clock(cells: pa.ChunkedArray) -> Written:
    def convert(block: pa.ChunkedArray) -> pa.ChunkedArray:
        if block.null_count or pc.any(pc.less(pc.binary_length(block), 5)).as_py():
            raise pa.ArrowInvalid("a time is missing, or ends after its hour")
        return pc.binary_replace_slice(block, 0, 0, "1970-01-01T").cast(pa.timestamp("ns"))

    return Written(_converted(cells, convert), None, "times of day")


def parse_written(column: Column, order: str | None) -> Written:
    """Read dates, with or without times, or else times of day; whichever most cells are."""
    cells, example = column.cells, "".join(column.examples[:1])
    try:
        if pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type):
            if _ISO.match(example) and column.kind != "clock":
                return _strict_iso(cells, bool(re.search(r":.*[-+Z]", example)))
            if column.kind == "clock":
                return _strict_clock(cells)
    except pa.ArrowInvalid:
        pass
    return _any_spelling(column, order)


def _fields(column: Column) -> dict[str, pa.ChunkedArray]:
    """The groups of `STAMP`, all null for a cell with no time of day, which is then the date."""
    text = column.text
    for pattern, layout in REWRITES:
        if any(re.match(pattern, x) for x in column.examples):
            text = pc.replace_substring_regex(text, pattern, layout)
    groups = pc.extract_regex(text, STAMP)
    fields = {name: pc.struct_field(groups, name) for name in re.compile(STAMP).groupindex}
    return fields | {"date": pc.coalesce(fields["date"], text)}


def _digits(cells: pa.ChunkedArray, width: int) -> Array:
    padded = pc.utf8_rpad(cells.fill_null(""), width, "0")
    return pc.utf8_slice_codeunits(padded, 0, max(width, 2)).cast(pa.int64()).to_numpy()


def _any_spelling(column: Column, order: str | None) -> Written:
    fields, dated = _fields(column), column.kind != "clock"
    hour, minute, second = (_digits(fields[name], 1) for name in ("hour", "minute", "second"))
    codes, rests = factorised(fields["rest"].fill_null(""))
    endings = [ending_of(x) or ("?", None) for x in rests.to_pylist()]
    half = np.array([x or "" for x, _ in endings], "U1")[codes]
    offsets = np.array([NO_OFFSET if x is None else x for _, x in endings], np.int64)[codes]
    wrong = (half == "?") | (minute > 59) | (second > 60) | ((half != "") & (hour > 12))
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    wall = ((hour * 60 + minute) * 60 + second) * NANOSECONDS["s"] + _digits(fields["fraction"], 9)
    form, example = "times of day", "a time of day, such as 09:30:00.25"
    if dated:
        days, order = _days(column, fields["date"], order)
        wrong |= np.isnan(days) | ((hour > 23) & (wall > DAY))
        form = f"{order} dates" if order else "dates"
        example = f"a {order} date" if order else "a date, such as 2024-05-17 09:30:00.25"
    else:
        wrong |= fields["hour"].is_null().to_numpy() | pc.not_equal(fields["date"], "").to_numpy()
    if wrong.any():
        column.refuse(wrong, example)
    if dated:
        if (wrong := (days < DAYS[0]) | (days > DAYS[1])).any():
            column.refuse(wrong, *OUT_OF_RANGE)
        wall += days.astype(np.int64) * DAY
    if (offsets == NO_OFFSET).all():
        return Written(wall, None, form, order)
    return Written(wall, offsets, f"{form} with offsets", order)


def _days(column: Column, dates: pa.ChunkedArray, order: str | None) -> tuple[Array, str | None]:
    """Days since 1970, or NaN; and the order of day and month, if it matters."""
    codes, found = factorised(dates)
    readings = np.array([days_of(x) for x in found.to_pylist()], float).reshape(-1, len(ORDERS)).T
    if all(np.array_equal(x, readings[0], equal_nan=True) for x in readings):
        return readings[0][codes], None
    if order is None and column.whole is not None:  # a row that was left out may settle it
        whole = Column(column.name, column.whole)
        with contextlib.suppress(InputError):
            _, order = _days(whole, _fields(whole)["date"], None)
    if order is None:
        valid = ~np.isnan(readings)
        best, *rivals = np.flatnonzero(valid.sum(1) == valid.sum(1).max())
        for rival in rivals:
            differs = (readings[rival] != readings[best]) & (valid[rival] | valid[best])
            if differs.any():
                doubt = "the order of day and month" if rival == 1 else "the place of the year"
                raise InputError(
                    f"{column.cite(int(differs[codes].argmax()))}, and no row settles {doubt}. "
                    f"Give time_format= (--time-format): {ORDERS[best]} or {ORDERS[rival]}."
                )
        order = ORDERS[best]
    return readings[ORDERS.index(order)][codes], order


# --------------------------------------------------------------------------------------------------
# Time zones, and the hours that daylight saving repeats or skips.

_HOUR = NANOSECONDS["h"]
_FALL_BACK = 3, 4, 9, 10, 11  # the months in which clocks go back, in either hemisphere


def _zone(name: Any) -> datetime.tzinfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, TypeError, OSError):
        half, offset = ending_of(str(name)) or (None, None)
    if half or offset is None:
        raise InputError(
            f"zone={name!r} is not known. Give a name such as America/New_York or UTC, or an "
            "offset such as +05:30."
        )
    return datetime.timezone(datetime.timedelta(microseconds=offset // 1000))


def _index(values: Array) -> Any:
    import pandas as pd

    return pd.DatetimeIndex(values.view("datetime64[ns]"))


def offsets_at(instants: Array, zone: str) -> Array:
    """How far a zone's clock is ahead of UTC at some instants, all in nanoseconds."""
    local = _index(instants).tz_localize("UTC").tz_convert(_zone(zone))
    return local.tz_localize(None).asi8 - instants


def offsets_of(wall: Array, offsets: Array | None, column: Column, options: Options) -> Array:
    """Complete the written offsets with those of the user's zone."""
    bare = np.ones(len(wall), bool) if offsets is None else offsets == NO_OFFSET
    if not bare.any():
        return np.zeros(0, np.int64) if offsets is None else offsets
    if options.zone is None:
        odd = bare if bare.mean() <= 0.5 else ~bare
        raise InputError(
            f"{column.cite(int(odd.argmax()))}, but only some stamps have an offset from UTC. "
            "Give the zone of those with none, as in zone='Europe/Berlin' (--zone)."
        )
    index, zone = _index(wall), _zone(options.zone)
    both = [index.tz_localize(zone, np.full(len(wall), x), "NaT").asi8 for x in (True, False)]
    earlier, later = np.minimum(*both), np.maximum(*both)
    if (skipped := bare & (earlier == NO_OFFSET)).any():
        column.refuse(skipped, f"a time in {options.zone}, whose clocks skip it", "Check zone=")
    repeated = np.flatnonzero(bare & (earlier != later))
    for day in np.unique(earlier[repeated] // DAY):
        rows = repeated[earlier[repeated] // DAY == day]
        second = rows[_second_pass(wall, rows, column, options)]
        earlier[second] = later[second]
    return wall - earlier if offsets is None else np.where(bare, wall - earlier, offsets)


def _second_pass(wall: Array, rows: Array, column: Column, options: Options) -> Array:
    """Which rows of a repeated hour came after the clocks went back."""
    if options.repeated_hour is not None:
        return np.full(len(rows), options.repeated_hour == "later")
    for direction in (1, -1):
        steps = np.diff(wall[rows][::direction]) < 0
        elsewhere = np.diff(np.delete(wall, rows)[::direction]) < 0
        if steps.sum() == 1 and not elsewhere.any():
            return np.append(False, steps.cumsum() > 0)[::direction]
    raise InputError(
        f"{column.cite(int(rows[0]))}, in the hour that daylight saving repeats in {options.zone}, "
        "and the order of the rows does not say which is meant. Give repeated_hour= "
        "(--repeated-hour): earlier or later."
    )


def refuse_repeated_hour(wall: Array, column: Column) -> None:
    """Refuse stamps with no zone that step back as clocks do when daylight saving ends."""
    back = wall[1:] < wall[:-1]
    newest_first = np.count_nonzero(back) > np.count_nonzero(wall[1:] > wall[:-1])
    (steps,) = np.nonzero(wall[1:] > wall[:-1] if newest_first else back)
    if len(steps) > 100 + len(wall) // 100:  # the rows are in no order
        return
    high, low = np.maximum(wall[steps], wall[steps + 1]), np.minimum(wall[steps], wall[steps + 1])
    month = low.view("datetime64[ns]").astype("datetime64[M]").astype(int) % 12 + 1
    night = (low + _HOUR) % (7 * DAY) - 3 * DAY  # since 23:00 on Saturday; 1970 began on a Thursday
    likely = (high // _HOUR == low // _HOUR) & (night >= 0) & (night < 5 * _HOUR)
    likely &= np.isin(month, _FALL_BACK)
    if not likely.all():  # among other steps back, only a long one stands out
        likely &= (high - low > _HOUR // 2) & (len(steps) <= len(wall) // 10)
    if likely.any():
        raise InputError(
            f"{column.cite(int(steps[likely][0]) + 1)}, where the clock seems to go back and "
            "repeat an hour, as when daylight saving ends. Give the clock's zone, as in "
            "zone='Europe/Berlin' (--zone); UTC takes the times as they are written."
        )


def one_clock(instants: Array, offsets: Array) -> Array:
    """Offsets by which days and hours make sense: as written, unless they mix several zones."""
    if not len(offsets) or offsets.min() == offsets.max():
        return offsets
    order = np.argsort(instants, kind="stable")
    changes = instants[order[np.flatnonzero(np.diff(offsets[order])) + 1]]
    if np.ptp(offsets) <= _HOUR and (np.diff(changes) > 20 * DAY).all():
        return offsets
    return np.broadcast_to(offsets[order[0]], offsets.shape)


def show_offset(offset: Array | int) -> str:
    """Such as "UTC+02:00"."""
    return str(datetime.timezone(datetime.timedelta(microseconds=int(offset) // 1000)))


# --------------------------------------------------------------------------------------------------
# Time stamps, parsed to whole nanoseconds so that no digit is lost.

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
    offsets = offsets_at(values, cells.type.tz)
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
