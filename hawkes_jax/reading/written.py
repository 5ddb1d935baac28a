"""Whole columns of written dates and times, as nanoseconds on the wall clock."""

import contextlib
import re
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import DAY, NANOSECONDS
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.workers import in_threads
from hawkes_jax.reading.columns import Column, factorised
from hawkes_jax.reading.options import DATE_CODES, ORDERS
from hawkes_jax.reading.spelling import REWRITES, STAMP, Moment, moment_by, moment_of, offset_of

NO_OFFSET = np.iinfo(np.int64).min
SECOND, HOUR = NANOSECONDS["s"], NANOSECONDS["h"]
PATTERN = "If they are written in another way, give a pattern, as in --time-format '%d/%m/%Y %H:%M'"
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


def nanoseconds(counts: Array, tick: int = 1) -> Array:
    """Counts of ticks as nanoseconds: in Python's integers if a difference could pass 64 bits."""
    far = len(counts) and max(-int(counts.min()), int(counts.max())) * tick > 2**62 - 10 * DAY
    counts = counts.astype(object if far else np.int64, copy=False)
    return counts if tick == 1 else counts * tick


def parse_written(column: Column, order: str | None, zone: Any) -> Written:
    """Read dates, with or without times, or else times of day; whichever most cells are."""
    example = "".join(column.examples[:1])
    text = pa.types.is_string(column.cells.type) or pa.types.is_large_string(column.cells.type)
    if text and (column.kind == "clock" or re.match(r"\d{4}-\d\d-\d\d", example)):
        with contextlib.suppress(pa.ArrowInvalid):
            return _iso(column.cells, column.kind == "clock", bool(re.search(":.*[-+Z]", example)))
    return _any_spelling(column, order, zone)


def _iso(cells: pa.ChunkedArray, clock: bool, aware: bool) -> Written:
    """The fast path: Arrow's parser on blocks side by side, if every cell is strictly ISO."""
    values = np.empty(len(cells), np.int64)

    def fill(low: int) -> None:
        block = cells.slice(low, _BLOCK)
        block = pc.binary_replace_slice(block, 0, 0, "1970-01-01T") if clock else block
        if block.null_count or pc.any(pc.equal(pc.binary_length(block), 13)).as_py():
            raise pa.ArrowInvalid("a timestamp is missing, or ends after its hour")
        stamps = block.cast(pa.timestamp("ns", "UTC" if aware and not clock else None))
        values[low : low + _BLOCK] = stamps.cast(pa.int64()).to_numpy()

    list(in_threads(fill, range(0, len(cells), _BLOCK)))
    if not aware:
        return Written(nanoseconds(values), None, "times of day" if clock else "ISO timestamps")
    last = pc.utf8_slice_codeunits(cells[0], -6).as_py()
    endings, codes = [last := re.sub(r"^.*(?=[-+Z])", "", last)], cast(Array, np.zeros(1, int))
    if not pc.all(pc.ends_with(cells, last)).as_py():
        codes, found = factorised(
            pc.if_else(pc.ends_with(cells, "Z"), "Z", pc.utf8_slice_codeunits(cells, -6))
        )
        endings = [re.sub(r"^.*(?=[-+Z])", "", x) for x in found.to_pylist()]
    if None in (seconds := list(map(offset_of, endings))):
        raise pa.ArrowInvalid("an offset is out of range")
    offsets = np.broadcast_to(np.array(seconds)[codes] * SECOND, values.shape)
    values += offsets
    form = "ISO timestamps " + ("with offsets" if any(seconds) else "in UTC")
    return Written(nanoseconds(values), offsets, form)


def _each_distinct(texts: Any, read: Callable[[str], Moment | None]) -> tuple[Array, Array]:
    """Each text's microseconds and its offset in nanoseconds; `NO_OFFSET` for what is not read."""
    codes, distinct = factorised(texts)
    found = [read(x) or Moment(NO_OFFSET, None) for x in distinct.to_pylist()]
    offsets = [NO_OFFSET if x.offset is None else x.offset * SECOND for x in found]
    return np.array([x.wall for x in found], np.int64)[codes], np.array(offsets, np.int64)[codes]


def _written(wall: Array, offsets: Array, form: str, order: str | None = None) -> Written:
    if (offsets == NO_OFFSET).all():
        return Written(wall, None, form, order)
    return Written(wall, offsets, f"{form} with offsets", order)


def parse_by_pattern(column: Column, pattern: str) -> Written:
    """Read every cell, whole, by a `strptime` pattern."""
    micros, offsets = _each_distinct(column.text, lambda x: moment_by(pattern, x))
    if (micros == NO_OFFSET).any():
        column.refuse(micros == NO_OFFSET, f"a time in the form {pattern!r}", "Check time_format=")
    wall = nanoseconds(micros, 1000)
    if re.search(DATE_CODES, pattern):
        return _written(wall, offsets, f"dates in the form {pattern!r}")
    return _written(wall % DAY, offsets, f"times of day in the form {pattern!r}")


def _fields(column: Column) -> tuple[Any, Array, Array]:
    """Each cell with a whole hour for its time of day; the nanoseconds after that; the bad cells.

    Few of those texts differ, so dateutil is seldom called. The hour is 01:00, or 12:00, since
    "am" and "pm" act on that one in their own way.
    """
    text = column.text.cast(pa.string())
    for pattern, layout in REWRITES:
        if any(re.match(pattern, x) for x in column.examples):
            text = pc.replace_substring_regex(text, pattern, layout)
    groups = pc.extract_regex(text, STAMP)
    date, *clock, digits, rest = (pc.struct_field(groups, k).fill_null("") for k in range(6))
    hour, minute, second = (_integers(pc.utf8_lpad(pc.utf8_ltrim(x, " "), 1, "0")) for x in clock)
    fraction = _integers(pc.utf8_slice_codeunits(pc.utf8_rpad(digits, 9, "0"), 0, 9))
    timed = groups.is_valid().to_numpy()
    noon = (hour == 12) & pc.match_substring(rest, "m", ignore_case=True).to_numpy()
    whole = np.where(noon, 12, timed)
    wrong = (minute > 59) | (second > 60)
    wrong |= (pc.binary_length(clock[1]).to_numpy() == 1) & pc.equal(clock[2], "").to_numpy()
    wrong |= ~timed & pc.match_substring(text, ":").to_numpy()
    if column.kind == "clock":
        wrong |= ~timed | pc.not_equal(date, "").to_numpy()
        date = "1970-01-01"
    shown = pc.binary_join_element_wise(date, pc.if_else(noon, " 12:00", " 01:00"), rest, "")
    after = (((hour - whole) * 60 + minute) * 60 + second) * SECOND + fraction
    return pc.if_else(timed, shown, text), after, wrong


def _integers(cells: pa.ChunkedArray) -> Array:
    return cells.cast(pa.int64()).to_numpy()


def _any_spelling(column: Column, order: str | None, zone: Any) -> Written:
    texts, after, wrong = _fields(column)
    if not pc.any(pc.match_substring_regex(texts, r"^\d\d?[-/.] ?\d\d?[-/.]")).as_py():
        order = None
    elif order is None:
        order = _order(column, texts)
    micros, offsets = _each_distinct(texts, lambda x: moment_of(x, order or ORDERS[0], zone))
    hours = micros % (DAY // 1000) * 1000
    wrong |= (micros == NO_OFFSET) | ((hours > 12 * HOUR) & (after >= 12 * HOUR))  # 13:00 pm
    if column.kind == "clock":
        form, example = "times of day", "a time of day, such as 09:30:00.25"
    else:
        wrong |= (after >= 23 * HOUR) & (hours + after > DAY)
        form = f"{order} dates" if order else "dates"
        example = f"a {order} date" if order else "a date, such as 2024-05-17 09:30:00.25"
    if wrong.any():
        column.refuse(wrong, example, PATTERN if wrong.mean() > 0.5 else "Correct it")
    return _written(nanoseconds(micros, 1000) + after, offsets, form, order)


def _order(column: Column, texts: Any) -> str:
    """The order of day, month and year by which most cells are dates, if it leaves no doubt."""
    if column.whole is not None:  # a row that was left out may settle it
        whole = Column(column.name, column.whole)
        with contextlib.suppress(InputError):
            return _order(whole, _fields(whole)[0])
    if len(texts) > 500:  # a few rows usually settle it
        with contextlib.suppress(InputError):
            return _order(column, texts[:: len(texts) // 400 + 1])
    readings = [_each_distinct(texts, lambda x, y=y: moment_of(x, y))[0] for y in ORDERS]  # type: ignore[misc]
    counts = np.array([np.count_nonzero(x != NO_OFFSET) for x in readings])
    best, *rivals = np.flatnonzero(counts == counts.max())
    for rival in rivals:
        if (differs := readings[rival] != readings[best]).any():
            doubt = "the order of day and month" if rival == 1 else "the place of the year"
            raise InputError(
                f"{column.cite(int(differs.argmax()))}, and no row determines {doubt}. Give "
                f"time_format= (--time-format): {ORDERS[best]} or {ORDERS[rival]}."
            )
    return ORDERS[best]
