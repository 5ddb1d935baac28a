"""Which rows of a source are kept, and the filters that choose them."""

import dataclasses
import operator
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from hawkes_jax.archive import from_cell
from hawkes_jax.errors import InputError
from hawkes_jax.events.events import DAY
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.reading.columns import BadRows, Column, Columns, single
from hawkes_jax.reading.options import ORDERS, Log, Options
from hawkes_jax.reading.spelling import kind_of
from hawkes_jax.reading.stamps import Stamps, parse_stamps, suited

# --------------------------------------------------------------------------------------------------
# Filters such as "size >= 100 and venue in (N, P)". They are parsed, never evaluated as code.

_QUOTED = r"""(?:"[^"]*"|'[^']*'|`[^`]*`)"""
_BARE = r"""(?:(?!\s(?:and|or|not|in)\s)[^"'`<>=!&|(),\[\]])+"""
# Only one of the two takes leading spaces, or a list that fails would be tried in every way.
_WORD = rf"(?:\s*+{_QUOTED}\s*|\s*+{_BARE}|\s++)"
_CLAUSE = re.compile(
    rf"(?P<name>{_WORD})(?:\s*(?P<sign>==|!=|<=|>=|<|>|=)(?P<value>{_WORD})"
    rf"|\s*\b(?P<negated>not\s+)?in\s*[(\[](?P<values>{_WORD}(?:,{_WORD})*)[)\]])"
    r"\s*(?:$|(?:and\s|&&?)(?=\s*\S))",
    re.IGNORECASE,
)
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def parse_filters(where: str | Sequence[str] | None) -> list[re.Match]:
    """The comparisons in a filter, or in a list of filters."""
    texts = [] if where is None else [where] if isinstance(where, str) else where
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise InputError(f'where must be text such as "size >= 100", not {where!r}.')
    return [clause for text in texts for clause in _clauses(text)]


def filtered_column(clause: re.Match) -> str:
    """The column that a comparison tests."""
    return _unquoted(clause["name"])


def passing(columns: Columns, clause: re.Match, options: Options) -> Array:
    """Which rows pass a comparison."""
    column = columns[filtered_column(clause)]
    if clause["sign"] in _ORDERS:
        return _compare(column, clause["value"], _ORDERS[clause["sign"]], options)
    words = [clause["value"]] if clause["sign"] else re.findall(_WORD, clause["values"])
    rows = np.any([_compare(column, word, operator.eq, options) for word in words], axis=0)
    return rows ^ (clause["sign"] == "!=" or bool(clause["negated"]))


def _clauses(text: str) -> list[re.Match]:
    found: list[re.Match] = []
    position = 0
    while position < len(text) or not found:
        clause = _CLAUSE.match(text, position)
        if clause is None or (clause["value"] or "").isspace():
            raise InputError(
                f"Cannot read {text[position:]!r} in where. Write COLUMN, then one of == != < <= > "
                '>=, then a value; or COLUMN in (A, B). Join comparisons with "and".'
            )
        found.append(clause)
        position = clause.end()
    return found


def _unquoted(word: str) -> str:
    word = word.strip()
    return word[1:-1] if re.fullmatch(_QUOTED, word) else word


def _compare_times(column: Column, value: str, test: Any, options: Options) -> Array:
    options = suited(options, column)
    if column.kind != "number" and options.time_format not in ORDERS and not options.pattern:
        options = dataclasses.replace(options, time_format=None)
    if column.kind == "clock":
        options = dataclasses.replace(options, zone=None, repeated_hour=None)
    name, stamps = "The value in where", parse_stamps(column, options)
    if stamps.kind == "dated" and kind_of(value) == "clock":
        return test(stamps.wall % DAY, stamps.likewise(name, value).wall[0])
    if stamps.kind == "dated" and kind_of(value) == "date":  # a date stands for its whole day
        return test(stamps.wall // DAY, stamps.likewise(name, value).wall[0] // DAY)
    return test(stamps.values, stamps.locate(name, value))


def _compare(column: Column, word: str, test: Any, options: Options) -> Array:
    """Compare as stamps, as numbers or as text, whichever the value is."""
    value, ordered = _unquoted(word), test is not operator.eq
    if not len(column):
        return np.zeros(0, bool)
    if kind_of(value) in ("stamp", "date", "clock") and (ordered or column.kind):
        return _compare_times(column, value, test, options)
    number = np.nan if "," in value else single("where", value).numbers_or_nan()[0]
    if ordered and np.isnan(number):
        raise InputError(
            f"The where filter compares {column.name!r} with {value!r}, which is not a number or "
            "a time. Text can be compared only with ==, != or in."
        )
    if np.isnan(number) or not (ordered or value == word.strip()):
        codes, cells = column.distinct()
        wanted, *texts = (unicodedata.normalize("NFC", from_cell(x)) for x in (value, *cells))
        return np.array([text == wanted for text in texts])[codes]
    if abs(number) > 2**53 and value.isdecimal():  # identifiers and nanoseconds, beyond a float
        codes, cells = column.distinct()
        if all(cell.isdecimal() and len(cell) < 100 for cell in cells):
            return np.array([test(int(cell), int(value)) for cell in cells])[codes]
    numbers = column.numbers_or_nan()
    if ordered and np.isnan(numbers).any():
        cure = f"Correct it, filter first with \"{column.name} != '' and ...\""
        column.refuse(np.isnan(numbers), "a number that the where filter can compare", cure)
    return test(numbers, number)


# --------------------------------------------------------------------------------------------------
# The rows of a source that are still wanted, with a count of each kind that is left out.

_Result = TypeVar("_Result")


class Rows:
    """Columns, and their stamps once those are read, which lose rows together."""

    stamps: Stamps

    def __init__(self, columns: Columns, options: Options, log: Log) -> None:
        self.columns, self.options, self.log = columns, options, log

    def keep(self, wanted: Array) -> int:
        """Keep the rows where `wanted` is true, and return the number of the others."""
        if lost := len(wanted) - int(np.count_nonzero(wanted)):
            self.columns = self.columns.kept(wanted)
            if hasattr(self, "stamps"):
                self.stamps = self.stamps.taken(wanted)
        return lost

    def read(self, parse: Callable[[Columns], _Result]) -> _Result:
        """Parse the columns. If the user asked, rows that cannot be parsed are left out first."""
        while True:
            try:
                return parse(self.columns)
            except BadRows as error:
                if not self.options.skip_bad:
                    raise
                self.log.skipped(self.keep(~error.wrong), len(error.wrong), error.reason)

    def filter(self, clauses: list) -> None:
        """Keep the rows that pass every comparison, taking the comparisons from left to right."""
        total = len(self.columns)
        for clause in clauses:
            self.keep(self.read(lambda columns, x=clause: passing(columns, x, self.options)))  # type: ignore[misc]
        if clauses:
            self.log.notes.append(f"The filter kept {len(self.columns):,} of {total:,} rows.")
