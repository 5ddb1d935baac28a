"""A table of named columns that remembers where each row came from."""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hawkes_jax.errors import InputError, options
from hawkes_jax.events.reading import numerals
from hawkes_jax.events.reading.spelling import key_of, kind_of
from hawkes_jax.numerics.arrays import Array

HEAD = 200  # rows from which the form of a table is judged
SKIP = "or leave such rows out with skip_bad=True (--skip-bad)."
_BLANKS = " \t\r\n\0\xa0\u202f\u200b\u3000\ufeff"


class BadRows(InputError):
    """Some rows cannot be read. `skip_bad` leaves out those that are `wrong`, and tries again."""

    wrong: Array
    reason: str


@dataclasses.dataclass(frozen=True)
class Column:
    """Cells as text, or as a frame had them.

    Attributes:
        place: From a cell's index to words such as "line 7". None for a value that a user gave.
        decimal: The decimal mark that the user named.
        comma: Whether other cells of the file have a decimal comma; None if they well may.
        whole: The cells before any row was left out, if one was.
    """

    name: str
    cells: pa.ChunkedArray
    place: Callable[[int], str] | None = None
    decimal: str | None = None
    comma: bool | None = False
    whole: pa.ChunkedArray | None = None

    def __len__(self) -> int:
        return len(self.cells)

    def cite(self, index: int) -> str:
        """Where a cell is and what it holds."""
        cell = as_text(self.cells.slice(index, 1))[0].as_py()
        where = f"{self.name!r} on {self.place(index)}" if self.place else self.name
        return f"{where} is {cell[:60]!r}" if cell else f"{where} is empty"

    def refuse(self, wrong: Any, problem: str, cure: str = "Mend it") -> NoReturn:
        """Raise an error that shows the first of the `wrong` cells."""
        wrong = np.asarray(wrong)
        first, count = int(np.argmax(wrong)), int(wrong.sum())
        reason = f"{self.cite(first)}, which is not {problem}."
        if self.place is None or wrong.all():
            raise InputError(f"{reason}{' Nor is any other cell.' * (count > 1)} {cure}.")
        more = f" {count - 1:,} more row(s) are like it." if count > 1 else ""
        error = BadRows(f"{reason}{more} {cure}, {SKIP}")
        error.wrong, error.reason = wrong, reason
        raise error

    @functools.cached_property
    def text(self) -> pa.ChunkedArray:
        """The cells as text without outer spaces; "" where one is missing."""
        return as_text(self.cells)

    @functools.cached_property
    def examples(self) -> list[str]:
        """The text of a few cells from all over the column, less the empty ones."""
        places = range(0, len(self), len(self) // 40 + 1)
        few = [chunk for k in places for chunk in self.cells.slice(k, 1).chunks]
        return [x for x in as_text(pa.chunked_array(few, self.cells.type)).to_pylist() if x]

    @functools.cached_property
    def kind(self) -> str | None:
        """What most cells are, in the terms of `spelling.kind_of`."""
        if pa.types.is_duration(self.cells.type):
            return "clock"
        if pa.types.is_timestamp(self.cells.type):
            midnights = all(x[11:19] == "00:00:00" for x in self.examples)
            return "date" if midnights else "stamp"
        counts = collections.Counter(filter(None, map(kind_of, self.examples)))
        return counts.most_common(1)[0][0] if counts else None

    @functools.cached_property
    def numerals(self) -> tuple[pa.ChunkedArray, Array]:
        """The cells as digits with a decimal point, and as floats; NaN if they are not numbers."""
        kind = self.cells.type
        if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
            return self.cells, self.cells.cast(pa.float64(), safe=False).to_numpy()
        cells = self.cells if pa.types.is_string(kind) else self.text
        if self.decimal != "," and self.comma is False:
            try:
                return cells, cells.cast(pa.float64()).to_numpy()
            except pa.ArrowInvalid:
                pass
        digits = numerals.with_points(self.text, self.decimal, self.comma, self.cite)
        return digits, digits.cast(pa.float64()).to_numpy()

    def numbers_or_nan(self) -> Array:
        """The cells as floats; NaN for any that is not a number."""
        return self.numerals[1]

    def numbers(self, problem: str = "a finite number") -> Array:
        """The cells as finite floats."""
        values = self.numbers_or_nan()
        if not np.isfinite(values).all():
            self.refuse(~np.isfinite(values), problem)
        return values

    def scaled(self, digits: int) -> Array:
        """The numbers times 10^digits as integers, from their digits rather than from floats."""
        if (wrong := np.abs(self.numbers()) >= 9.2e18 / 10**digits).any():
            self.refuse(wrong, "a time within 292 years of zero", "Check time_format=")
        return numerals.scaled(self.numerals[0], digits)

    def distinct(self) -> tuple[Array, list[str]]:
        """Each cell's number among the distinct texts, and those texts. Some may repeat."""
        codes, found = factorised(self.cells)
        return codes, as_text(found).to_pylist()


def as_text(cells: Any) -> Any:
    """Cells of any type as text without outer spaces."""
    if pa.types.is_boolean(cells.type):
        cells = pc.if_else(cells, "True", "False")
    cells = cells if pa.types.is_large_string(cells.type) else cells.cast(pa.string())
    return pc.utf8_trim(cells.fill_null(""), _BLANKS)


def factorised(cells: pa.ChunkedArray) -> tuple[Array, pa.Array]:
    """Each cell's number among the distinct cells, and those cells."""
    chunks = pc.dictionary_encode(cells, null_encoding="encode").chunks
    if not chunks:
        return np.zeros(0, np.int32), pa.array([], cells.type)
    return np.concatenate([x.indices.to_numpy() for x in chunks]), chunks[-1].dictionary


def texts(cells: Any) -> pa.ChunkedArray:
    """A column of strings."""
    return pa.chunked_array([pa.array(cells, pa.string())])


def single(name: str, value: Any) -> Column:
    """One value that a user gave, to be read as a cell would be."""
    return Column(name, texts([str(value)]))


@dataclasses.dataclass(frozen=True)
class Columns:
    """The names of all the columns of a file or a frame, and the cells of some.

    Attributes:
        cells: By the column's position.
        place: From a row's number in the source to words such as "line 7".
        rows: Those numbers, once some rows are gone.
        named: Whether there was a header.
        whole: The cells before any row was left out, if one was.
    """

    names: list[str]
    cells: dict[int, pa.ChunkedArray]
    place: Callable[[int], str] = lambda row: f"row {row}"
    rows: Array | None = None
    decimal: str | None = None
    comma: bool | None = False
    named: bool = True
    whole: dict[int, pa.ChunkedArray] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.cells.values()), ()))

    def matches(self, name: Any) -> list[int]:
        """The columns of this name; else of this name however it is spaced; else at this place."""
        text = str(name).strip()
        found = [k for k, own in enumerate(self.names) if own == text]
        found = found or [k for k, own in enumerate(self.names) if key_of(own) == key_of(text)]
        return found or [k for k in range(len(self.names)) if str(k + 1) == text]

    def position(self, name: Any) -> int:
        """Where one column is, counted from 0."""
        found = self.matches(name)
        if not found:
            bare = "" if self.named else " No header was found; header= (--header) gives its line."
            raise InputError(f"There is no column {name!r}. {options(name, self.names)}{bare}")
        if len(found) > 1:
            places = " or ".join(str(k + 1) for k in found)
            raise InputError(f"{len(found)} columns are named {name!r}. Give a position: {places}.")
        return found[0]

    def positions(self, names: Any) -> list[int]:
        """Where several columns are, given as a list or joined by commas. None gives none."""
        if names is None:
            return []
        if not isinstance(names, list | tuple):
            names = [names] if self.matches(names) else str(names).split(",")
        return [self.position(name) for name in names]

    def place_of(self, index: int) -> str:
        """Where one of the remaining rows is in the source, such as "line 7"."""
        return self.place(index if self.rows is None else int(self.rows[index]))

    def at(self, position: int) -> Column:
        """The column at a position."""
        name = self.names[position] or str(position + 1)
        about = self.place_of, self.decimal, self.comma, self.whole.get(position)
        return Column(name, self.cells[position], *about)

    def __getitem__(self, name: Any) -> Column:
        return self.at(self.position(name))

    def kept(self, wanted: Array) -> Self:
        """The rows where `wanted` is true."""
        rows = np.flatnonzero(wanted) if self.rows is None else self.rows[wanted]
        mask = pa.array(wanted)
        cells = {k: cells.filter(mask) for k, cells in self.cells.items()}
        return dataclasses.replace(self, cells=cells, rows=rows, whole=self.whole or self.cells)


class Source(NamedTuple):
    """The first rows of every column, and the function that reads some columns whole."""

    head: Columns
    load: Callable[[list[int]], Columns]
