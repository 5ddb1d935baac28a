"""Columns of labels: the types of events, and the groups that make realisations."""

import unicodedata

import numpy as np
import pyarrow.compute as pc

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import sorted_labels
from hawkes_jax.events.labels import from_cell
from hawkes_jax.events.reading.columns import Column
from hawkes_jax.limits import DEFAULTS, how_to_raise, limit, require_within
from hawkes_jax.numerics.arrays import Array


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
    codes: Array = None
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
            raise InputError(f'Different pairs in {what} are the same once joined by "/". Rename.')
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
