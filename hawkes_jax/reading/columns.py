"""A table of named columns, and its cells as numbers and as labels."""

import collections
import dataclasses
import functools
import re
import shlex
import sys
import unicodedata
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hawkes_jax.archive import from_cell
from hawkes_jax.errors import InputError, options
from hawkes_jax.events.events import sorted_labels
from hawkes_jax.limits import DEFAULTS, how_to_raise, limit, require_within
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.reading.spelling import SPACES, WITH_COMMA, WITH_POINT, key_of, kind_of

# --------------------------------------------------------------------------------------------------
# Numbers as people write them: decimal commas, marks between thousands, and every digit.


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
                    f"{cite(int(grouping.argmax()))}, which is ambiguous: its punctuation may "
                    'separate decimals or thousands. Give the decimal mark, decimal="." or "," '
                    "(--decimal)."
                )
    text = pc.if_else(pa.array(commaed if decimal == "," else pointed), text, None)
    text = pc.replace_substring_regex(text, f"[{'.' if decimal == ',' else ','}{SPACES}]", "")
    return pc.replace_substring(pc.replace_substring(text, ",", "."), "−", "-")


def scaled(cells: pa.ChunkedArray, digits: int, fits: bool) -> Array:
    """Numbers times 10^digits, as int64 if that `fits`. Further digits are cut off."""
    if pa.types.is_integer(cells.type) and fits:
        return cells.cast(pa.int64()).to_numpy() * 10**digits
    if not pa.types.is_large_string(cells.type):
        cells = cells.cast(pa.string())  # the shortest digits of a float are those that were meant
    if not fits or (pc.max(pc.binary_length(cells)).as_py() or 0) > 28:  # too long for Arrow
        found = [int(Decimal(x).scaleb(digits)) for x in cells.to_pylist()]
        return np.array(found, np.int64 if fits else object)
    decimals = cells.cast(pa.decimal128(38, digits), safe=False).combine_chunks()
    words = np.frombuffer(decimals.buffers()[1] or b"", np.int64, 2 * len(decimals))
    return words[int(sys.byteorder == "big") :: 2].copy()


# --------------------------------------------------------------------------------------------------
# A table of named columns that remembers where each row came from.

HEAD = 200  # rows from which the form of a table is judged
MOST_COLUMNS = 20_000
SKIP = "or leave such rows out with skip_bad=True (--skip-bad)."
_MIDNIGHT = re.compile(r"(?i)[ T](0?0:00(:00)?(\.0+)?(?![\d:.,]| ?p)|12:00(:00)? ?a)")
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

    def refuse(self, wrong: Any, problem: str, cure: str = "Correct it") -> NoReturn:
        """Raise an error that shows the first of the `wrong` cells."""
        wrong = np.asarray(wrong)
        first, count = int(np.argmax(wrong)), int(wrong.sum())
        reason = f"{self.cite(first)}, which is not {problem}."
        if self.place is None or wrong.all():
            raise InputError(f"{reason}{' Nor is any other cell.' * (count > 1)} {cure}.")
        more = f" {count - 1:,} more row(s) are like it." if count > 1 else ""
        advice = f"{cure}, {SKIP}"
        if count > max(len(wrong) / 2, 1):
            advice = f"That is most rows, so check that this is the right column. {cure}."
        error = BadRows(f"{reason}{more} {advice}")
        error.wrong, error.reason = wrong, reason
        raise error

    @functools.cached_property
    def text(self) -> pa.ChunkedArray:
        """The cells as text without outer spaces; "" where one is missing."""
        return as_text(self.cells)

    @functools.cached_property
    def examples(self) -> list[str]:
        """The text of a few cells from all over the column, less the empty ones."""
        few = self.cells
        if len(self) > HEAD:  # `take` would first join all the chunks
            places = range(0, len(self), len(self) // 40 + 1)
            few = pa.chunked_array([x for k in places for x in few.slice(k, 1).chunks], few.type)
        return [x for x in as_text(few[:: len(few) // 50 + 1]).to_pylist() if x]

    @functools.cached_property
    def kind(self) -> str | None:
        """What most cells are, in the terms of `spelling.kind_of`."""
        if pa.types.is_duration(self.cells.type):
            return "clock"
        if pa.types.is_timestamp(self.cells.type):
            kind = "stamp"
        else:
            counts = collections.Counter(filter(None, map(kind_of, self.examples)))
            kind = counts.most_common(1)[0][0] if counts else ""
        midnights = kind == "stamp" and all(map(_MIDNIGHT.search, self.examples))
        return "date" if midnights else kind or None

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
        digits = with_points(self.text, self.decimal, self.comma, self.cite)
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
        numbers, most = self.numbers(), 9.2e18 / 10**digits
        if (wrong := (numbers >= most) | (numbers < -40 * most)).any():
            self.refuse(
                wrong, "a time of the last 11,000 years or the next 200", "Check the time format"
            )
        return scaled(self.numerals[0], digits, numbers.min(initial=0) > -most)

    def distinct(self) -> tuple[Array, list[str]]:
        """Each cell's number among the distinct texts, and those texts. Some may repeat."""
        codes, found = factorised(self.cells)
        return codes, as_text(found).to_pylist()


def is_list(cells: Any) -> bool:
    """Whether each cell is a list."""
    kinds = pa.ListType, pa.LargeListType, pa.FixedSizeListType
    return isinstance(cells.type, kinds)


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
    return pa.chunked_array([pa.array(list(cells), pa.string())])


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

    def word(self, position: int) -> str:
        """What to call a column in a flag: its name, or its position if that would not find it."""
        name = self.names[position]
        plain = name.isprintable() and name[:1] not in ("", "-") and "," not in name
        return name if plain and self.matches(name) == [position] else str(position + 1)

    def flag(self, flag: str, positions: list[int]) -> str:
        """A flag that names some columns, ready to be pasted into a shell."""
        return f"{flag} {shlex.quote(','.join(map(self.word, positions)))}"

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

    def only(self, positions: Iterable[int]) -> Self:
        """The same rows with fewer columns."""
        return dataclasses.replace(self, cells={k: self.cells[k] for k in positions})

    def kept(self, wanted: Array) -> Self:
        """The rows where `wanted` is true."""
        rows = np.flatnonzero(wanted) if self.rows is None else self.rows[wanted]
        mask = pa.array(wanted)
        cells = {k: cells.filter(mask) for k, cells in self.cells.items()}
        return dataclasses.replace(self, cells=cells, rows=rows, whole=self.whole or self.cells)


class Source(NamedTuple):
    """The first rows of every column, and the function that reads some columns whole.

    `implied` are the options that the file itself settles, such as a workbook's epoch.
    """

    head: Columns
    load: Callable[[list[int]], Columns]
    implied: tuple[tuple[str, Any], ...] = ()


def source_of(names: Any, column: Callable[[int, int | None], Any], **about: Any) -> Source:
    """`column(position, count)` gives the first `count` cells of a column, or all for None."""
    names = [str(name).strip() for name in names]
    require_few_columns(len(names))

    def load(positions: Any, count: int | None = None) -> Columns:
        own = about | {"rows": about["rows"][:count]} if "rows" in about else about
        return Columns(names, {k: column(k, count) for k in positions}, **own)

    return Source(load(range(len(names)), HEAD), load)


def require_few_columns(count: int) -> None:
    """Refuse a table with no columns, or with more than any spreadsheet has."""
    if not 0 < count <= MOST_COLUMNS:
        raise InputError(
            f"The table has {count:,} columns, and may have from 1 to {MOST_COLUMNS:,}. Give a "
            "table with one row for each event."
        )


# --------------------------------------------------------------------------------------------------
# Columns of labels: the types of events, and the groups that make realisations.


def require_few_types(count: int, what: str) -> None:
    """Refuse more types than the limit."""
    cause = f"{what} has {count:,} distinct values or more"
    require_within("types", count, cause, "Is it an identifier? Choose a column of categories.")


def _labels(column: Column) -> tuple[Array, list[str]]:
    codes, cells = column.distinct()
    if "" in cells:
        empty = np.array([not cell for cell in cells])
        column.refuse(empty[codes], "a label", "Fill it in")
    names = [from_cell(cell) for cell in cells]
    known = set(names)  # an accent may be a character of its own in some cells only
    return codes, [x if (x := unicodedata.normalize("NFC", y)) in known else y for y in names]


def numbered(columns: list[Column], types: bool) -> tuple[Array, tuple[str, ...]]:
    """Each row's number among the sorted labels. Labels of several columns are joined by "/"."""
    what = " with ".join(repr(column.name) for column in columns)
    codes: Array
    names: list[str] = []
    for position, column in enumerate(columns):
        if types:  # before a long column of identifiers is gone through
            early = pc.unique(column.cells.slice(0, 20 * limit("types")))
            require_few_types(len(early), what)
        own, words = _labels(column)
        if types:
            require_few_types(len(set(words)), what)
        if position == 0:
            codes, names = own, words
            continue
        pairs, codes = np.unique(codes.astype(np.int64) * len(words) + own, return_inverse=True)
        parts = [(names[k // len(words)], words[k % len(words)]) for k in pairs.tolist()]
        names = ["/".join(pair) for pair in parts]
        if len(set(names)) < len(set(parts)):
            raise InputError(
                f'Different pairs in {what} are the same once joined by "/". Rename the labels '
                "that contain it."
            )
    labels = sorted_labels(set(names))
    if types:
        require_few_types(len(labels), what)
        if len(labels) > max(100, 0.9 * len(codes)) and limit("types") <= DEFAULTS["types"]:
            raise InputError(
                f"{what} has {len(labels):,} distinct values in {len(codes):,} rows, as an "
                f"identifier would. Choose a column of categories. {how_to_raise('types')}"
            )
    number = {label: k for k, label in enumerate(labels)}
    return np.array([number[name] for name in names], np.int32)[codes], labels


def lookalikes(labels: tuple[str, ...]) -> list[str]:
    """Warnings of labels that differ only as typing does."""
    spellings: dict[str, list[str]] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", label).casefold().removesuffix(".0").rstrip(". ")
        spellings.setdefault(plain, []).append(label)
    return [
        f"The labels {' and '.join(map(ascii, alike))} look alike, but are different types."
        for alike in spellings.values()
        if len(alike) > 1
    ]
