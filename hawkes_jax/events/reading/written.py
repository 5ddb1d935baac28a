"""Whole columns of written dates and times, as nanoseconds."""

import contextlib
import functools
import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hawkes_jax.errors import InputError
from hawkes_jax.events.clock import DAY, NANOSECONDS
from hawkes_jax.events.reading.columns import Column, factorised
from hawkes_jax.events.reading.options import ORDERS
from hawkes_jax.events.reading.spelling import REWRITES, STAMP, days_of, ending_of
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.workers import in_threads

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
