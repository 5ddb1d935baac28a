"""Names for single entries of parameters, such as "kernel.weight[0,1]" or "baseline[buy]"."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from hawkes_jax.errors import InputError, options
from hawkes_jax.numerics.arrays import Array


def usable_labels(labels: Sequence[str] | None) -> Sequence[str]:
    """The labels, if none could be mistaken for an index or would break the brackets."""
    plain = labels and not any(re.search(r"^[\s-]*\d*\s*$|[\[\],:]|^\s|\s$", x) for x in labels)
    return labels if labels and plain else ()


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
    """Look up "name", or "name[i, j]" where each index is a number, a type's label or ":"."""
    match = (
        re.fullmatch(r"\s*([^\[\]\s]+)\s*(?:\[(.*)\])?\s*", text) if isinstance(text, str) else None
    )
    if match is None or match[1] not in arrays:
        raise InputError(f"There is no parameter {text!r}. {options(text, arrays)}")
    array, named = np.asarray(arrays[match[1]]), usable_labels(labels)
    words = [] if match[2] is None else [word.strip() for word in match[2].split(",")]
    try:
        index = [
            slice(None) if x == ":" else named.index(x) if x in named else int(x) for x in words
        ]
        return array[tuple(index)]
    except (ValueError, IndexError):
        also = f", or the labels {list(named)}" if named else ""
        raise InputError(
            f"{text!r} is not an entry of {match[1]}, which has shape {array.shape}. "
            f"Use indices counted from 0{also}."
        ) from None
