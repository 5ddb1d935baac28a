"""Warnings of columns that look like types or magnitudes, but that no flag names."""

import argparse
import collections
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hawkes_jax.events.events import Events, reading_of
from hawkes_jax.reading.options import Options
from hawkes_jax.reading.spelling import words_of

if TYPE_CHECKING:
    from hawkes_jax.reading.columns import Column, Columns

# Each pattern is matched against the last word of a name, so "order_side" is a side.
_TYPES = (
    r"side|symbol|sym|ticker|exchange|venue|neuron|unit|channel|cluster|type|kind|category|class"
    r"|label|region|direction|dim|dimension|node|instrument|asset"
)
_TYPES_BY_NUMBER = r"neuron|unit|channel|cluster|type|category|class|node|instrument|asset"
_NOT_TYPES = (
    r"id|no|year|month|day|weekday|dow|date|time|zone|tz|session|split|status|source|net|currency"
    r"|condition|conditions|cond|correction|flag|flags|quality|note|notes|comment|price|size"
    r"|volume|properties"
)
_MAGNITUDES = r"(preferred)?(mag|magnitude)(\(?m[wlbsdj]\)?)?|m[wlj]"
_LEAST_ROWS, _MOST_LABELS, _MOST_SHOWN = 10, 30, 4


def unused_column_warnings(options: argparse.Namespace, events: Sequence[Events]) -> list[str]:
    """The flags to try on further columns. `events` are those of `source.read(options)`.

    Only the rows from which the reader judged the first file's form are looked at.
    """
    head, given = getattr(options, "first_rows", None), reading_of(events[0])
    if head is None or given is None or len(head) < _LEAST_ROWS or not head.named:
        return []
    model = getattr(options, "model", None) or "exp"
    columns = _unused(head, options.time_columns, Options(**given))
    if "acd" in model:  # these models have one type and no marks
        return []
    magnitudes = [k for k, x in columns.items() if _holds_magnitudes(x)]
    labels = {k: found for k, x in columns.items() if (found := _labels(x))}
    if magnitudes or "mark" in given:  # a catalogue's other text is about how it was made
        labels = {k: x for k, x in labels.items() if _names_types(columns[k])}
    found = []
    if labels and "type" not in given:
        first = min(labels, key=lambda k: not _names_types(columns[k]))
        shown = ", ".join(repr(x[:20]) for x in labels[first][:_MOST_SHOWN])
        shown += ", ..." * (len(labels[first]) > _MOST_SHOWN)
        found.append(
            f"The column {columns[first].name!r} looks like types ({shown}), but all rows were "
            f"treated as one type. To tell them apart, try {head.flag('--type', [first])}."
        )
    if magnitudes and "mark" not in given and model != "poisson":
        found.append(
            f"The column {columns[magnitudes[0]].name!r} looks like magnitudes, but large and "
            "small events were assumed to trigger equally. Try "
            f"{head.flag('--mark', magnitudes[:1])} --model etas."
        )
    return found


def _unused(head: "Columns", times: list[int], options: Options) -> dict[int, "Column"]:
    """The columns that play no part, by position. A filter on magnitudes does not use them."""
    from hawkes_jax.reading import rows

    by = head.positions(options.by) if options.by not in ("day", "none") else head.matches("day")
    tested = [head.position(rows.filtered_column(x)) for x in rows.parse_filters(options.where)]
    used = {*times, *by, *head.positions(options.type)}
    used |= {k for k in tested if not _holds_magnitudes(head.at(k))}
    used |= {*head.positions(options.mark), *map(head.position, options.coordinates)}
    return {k: head.at(k) for k in head.cells if k not in used}


def _names_types(column: "Column") -> bool:
    *before, last = words_of(column.name)
    if before and last in ("id", "no", "str", "name", "code"):
        return bool(re.fullmatch(_TYPES_BY_NUMBER if last in ("id", "no") else _TYPES, before[-1]))
    return bool(re.fullmatch(_TYPES, last))


def _labels(column: "Column") -> list[str]:
    """The labels, commonest first, if there are a few and at least two are common."""
    words, named = words_of(column.name), _names_types(column)
    if words[0] in ("mag", "magnitude") or (not named and re.fullmatch(_NOT_TYPES, words[-1])):
        return []
    if column.kind is not None and not (named and column.kind == "number"):
        return []
    counts = collections.Counter(column.text.to_pylist())
    most = len(column) // 2 if named else min(_MOST_LABELS, len(column) // 5)
    if "" in counts or not 2 <= len(counts) <= most:  # --type refuses an empty label
        return []
    if column.kind == "number" and not all(re.fullmatch(r"[+-]?\d+(\.0)?", x) for x in counts):
        return []
    ranked = counts.most_common()
    return [label for label, _ in ranked] if ranked[0][1] <= 0.95 * len(column) else []


def _holds_magnitudes(column: "Column") -> bool:
    if column.kind != "number" or not re.fullmatch(_MAGNITUDES, "".join(words_of(column.name))):
        return False
    cells = [x.replace(",", ".") for x in column.examples]
    values = [float(x) for x in cells if re.fullmatch(r"[+-]?\d*\.?\d+", x)]
    return len(set(values)) > 1 and bool(-3 <= np.median(values) <= 10)
