"""Filters such as "size >= 100 and venue in (N, P)". They are parsed, never evaluated as code."""

import operator
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.clock import DAY
from hawkes_jax.events.reading.columns import Column, Columns, single
from hawkes_jax.events.reading.stamps import DATE, TIME_OF_DAY, parse_stamps
from hawkes_jax.numerics.arrays import Array

_QUOTED = r"""(?:"[^"]*"|'[^']*'|`[^`]*`)"""
_BARE = r"""(?:(?!\s(?:and|or|not|in)\s)[^"'`<>=!&|(),\[\]])+"""
_WORD = rf"\s*(?:{_QUOTED}\s*|{_BARE})"
_CLAUSE = re.compile(
    rf"(?P<name>{_WORD})(?:\s*(?P<sign>==|!=|<=|>=|<|>|=)(?P<value>{_WORD})"
    rf"|\s*\b(?P<negated>not\s+)?in\s*[(\[](?P<values>{_WORD}(?:,{_WORD})*)[)\]])"
    r"\s*(?:$|(?:and\s|&&?)(?=\s*\S))",
    re.IGNORECASE,
)
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def filtered(columns: Columns, where: str | Sequence[str]) -> Columns:
    """Keep the rows that pass every comparison, taking the comparisons from left to right."""
    texts = [where] if isinstance(where, str) else where
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise InputError(f'where must be text such as "size >= 100", not {where!r}.')
    for clause in [clause for text in texts for clause in _clauses(text)]:
        column = columns[_unquoted(clause["name"])]
        if clause["sign"] in _ORDERS:
            rows = _compare(column, clause["value"], _ORDERS[clause["sign"]])
        else:
            words = [clause["value"]] if clause["sign"] else re.findall(_WORD, clause["values"])
            rows = np.any([_compare(column, word, operator.eq) for word in words], axis=0)
            rows ^= clause["sign"] == "!=" or bool(clause["negated"])
        columns = columns.kept(rows)
    return columns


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


def _compare(column: Column, word: str, test: Any) -> Array:
    """Compare as stamps, as numbers or as text, whichever the value is."""
    value, ordered = _unquoted(word), test is not operator.eq
    given = single("The value in where", value)
    if not len(column.cells):
        return np.zeros(0, bool)
    if re.fullmatch(TIME_OF_DAY, value) or re.match(DATE, value):
        stamps, wanted = parse_stamps(column), parse_stamps(given)
        if stamps.kind == "dated" and wanted.kind == "clock":
            return test(stamps.wall % DAY, wanted.values[0])
        if stamps.kind == "dated" and re.fullmatch(DATE, value):  # a date stands for its whole day
            return test(stamps.wall // DAY, wanted.values[0] // DAY)
        return test(stamps.values, stamps.locate(given.name, value))
    number = np.nan if "," in value else given.numbers_or_nan()[0]
    if ordered and np.isnan(number):
        raise InputError(
            f"where orders {column.name!r} by {value!r}, which is not a number or a time."
        )
    if np.isnan(number) or not (ordered or value == word.strip()):
        return (column.text == value).to_numpy()
    if abs(number) > 2**53 and value.isdigit() and column.text.str.fullmatch(r"\d+").all():
        return np.array([test(int(cell), int(value)) for cell in column.text])
    numbers = column.numbers_or_nan()
    if ordered and np.isnan(numbers).any():
        cure = f"Mend it, or leave such rows out first, as in: {column.name} != '' and ..."
        column.refuse(np.isnan(numbers), "a number that where can compare", cure)
    return test(numbers, number)
