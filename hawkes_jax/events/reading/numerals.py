"""Numbers as people write them: decimal commas, marks between thousands, and every digit."""

import re
import sys
from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hawkes_jax.errors import InputError
from hawkes_jax.events.reading.spelling import SPACES, WITH_COMMA, WITH_POINT
from hawkes_jax.numerics.arrays import Array


def suggests_comma(cells: Iterable[str], separator: str) -> bool | None:
    """Whether a file's cells have decimal commas. None if only its semicolons suggest so."""
    forms = {(bool(re.match(WITH_COMMA, x)), bool(re.match(WITH_POINT, x))) for x in cells}
    if (False, True) in forms:
        return False
    return (True, False) in forms or (None if separator == ";" else False)


def with_points(
    text: pa.ChunkedArray, decimal: str | None, comma: bool | None, cite: Callable[[int], str]
) -> pa.ChunkedArray:
    """Rewrite numbers as Python writes them, with null for other cells. Never guess at 1,234."""
    pointed, commaed = (
        pc.match_substring_regex(text, x).to_numpy() for x in (WITH_POINT, WITH_COMMA)
    )
    if decimal is None:
        points, commas = (pointed & ~commaed).sum(), (commaed & ~pointed).sum()
        decimal = "," if commas > points or (comma and not points) else "."
        if not points and not commas:
            marks = {True: "[.]", False: ",", None: "[.,]"}[comma]
            grouping = pc.match_substring_regex(text, marks).to_numpy() & pointed
            if grouping.any():
                raise InputError(
                    f"{cite(int(grouping.argmax()))}, which is ambiguous: its mark may part "
                    'decimals or thousands. Give the decimal mark, decimal="." or "," (--decimal).'
                )
    text = pc.if_else(pa.array(commaed if decimal == "," else pointed), text, None)
    text = pc.replace_substring_regex(text, f"[{'.' if decimal == ',' else ','}{SPACES}]", "")
    return pc.replace_substring(pc.replace_substring(text, ",", "."), "−", "-")


def scaled(cells: pa.ChunkedArray, digits: int) -> Array:
    """Numbers times 10^digits as int64, which they must fit. Further digits are cut off."""
    if pa.types.is_integer(cells.type):
        return cells.cast(pa.int64()).to_numpy() * 10**digits
    if not pa.types.is_large_string(cells.type):
        cells = cells.cast(pa.string())  # the shortest digits of a float are those that were meant
    try:
        decimals = cells.cast(pa.decimal128(38, digits), safe=False)
    except pa.ArrowInvalid:  # more digits than a decimal holds
        return np.round(cells.cast(pa.float64()).to_numpy() * 10**digits).astype(np.int64)
    low = int(sys.byteorder == "big")
    words = [
        np.frombuffer(x.buffers()[1], np.int64, 2 * len(x), 16 * x.offset)[low::2]
        for x in decimals.chunks
        if len(x)
    ]
    return np.concatenate([np.zeros(0, np.int64), *words])
