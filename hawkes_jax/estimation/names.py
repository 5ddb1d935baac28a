"""Names for single entries of parameters, such as "kernel.weight[0,1]" or "baseline[buy]"."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, options, warn_now
from hawkes_jax.numerics.arrays import Array

_INDEX = re.compile(r"""\s*("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[^,]*?)\s*,""")


def usable_labels(labels: Sequence[str] | None) -> Sequence[str]:
    """The labels, if none could be mistaken for an index or would break the brackets."""
    plain = labels and not any(re.search(r"^[\s-]*\d*\s*$|[\[\],:]|^\s|\s$", x) for x in labels)
    return labels if labels and plain else ()


def printed_labels(labels: Sequence[str] | None) -> Sequence[str]:
    """The labels as they stand, or else all in quotes."""
    return usable_labels(labels) or [repr(label) for label in labels or ()]


def with_entries(frame: Any, printed: Sequence[str]) -> Any:
    """A table by name, with a column of the printed names where those have labels in quotes."""
    return frame if list(frame.index) == list(printed) else frame.assign(entry=printed)


def index_facts(n_types: int, names: Iterable[str]) -> list[tuple[str, str]]:
    """For a summary: which index is the cause, if any of these names has two."""
    text = "in a kernel's [a,b], a is the type affected and b the cause: b → a"
    return [("Indices", text)] * (n_types > 1 and any("kernel." in name for name in names))


def entry_names(
    name: str, shape: tuple[int, ...], type_axes: int, labels: Sequence[str]
) -> list[str]:
    """The name of each entry of an array whose first `type_axes` axes run over types."""
    axes = [
        labels if axis < type_axes and size == len(labels) else [str(k) for k in range(size)]
        for axis, size in enumerate(shape)
    ]
    joined = (",".join(x[k] for x, k in zip(axes, at, strict=True)) for at in np.ndindex(shape))
    return [f"{name}[{index}]" for index in joined] if shape else [name]


def base_name(text: str) -> str:
    """The parameter's name, without any entry's index."""
    return text.split("[")[0].strip()


def listed(names: Sequence[str], chosen: Array) -> str:
    """The first few of the chosen names."""
    found = [names[k] for k in np.flatnonzero(chosen).tolist()]
    return ", ".join(found[:6]) + (f" and {len(found) - 6} more" if len(found) > 6 else "")


def select(arrays: Mapping[str, Array], text: str, labels: Sequence[str] | None) -> Array:
    """Look up "name", or "name[i, j]".

    Each index is a position, ":", or a type's label, which may always be put in quotes.
    """
    match = (
        re.fullmatch(r"\s*([^\[\]\s]+)\s*(?:\[(.*)\])?\s*", text) if isinstance(text, str) else None
    )
    if match is None or match[1] not in arrays:
        raise InputError(f"There is no parameter {text!r}. {options(text, arrays)}")
    array, labels = np.asarray(arrays[match[1]]), labels or ()
    places = {
        word: k
        for k, label in enumerate(labels)
        for word in (repr(label), f'"{label}"', f"'{label}'")
    } | {label: k for k, label in enumerate(usable_labels(labels))}
    words = [] if match[2] is None else _INDEX.findall(match[2] + ",")
    try:
        found = array[tuple(slice(None) if x == ":" else int(places.get(x, x)) for x in words)]
    except (ValueError, IndexError):
        also = f", or the labels {list(labels)}" if labels else ""
        also += " in quotes" * bool(labels and not usable_labels(labels))
        raise InputError(
            f"{text!r} is not an entry of {match[1]}, which has shape {array.shape}. "
            f"Use indices counted from 0{also}."
        ) from None
    for word, size in zip(words, array.shape, strict=False):
        bare = word in labels and word not in places and word != ":" and size == len(labels)
        if bare and labels[int(word)] != word:
            warn_now(
                f"In {text}, {word} is a position counted from 0, and so means the type labelled "
                f"{labels[int(word)]!r}. For the type labelled {word!r}, put it in quotes."
            )
            break
    return found
