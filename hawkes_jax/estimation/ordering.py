"""Like parts of a sum, put in order from the shortest time scale up."""

from typing import Any

import numpy as np

from hawkes_jax.estimation.free import FreeVector, flats
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.parameters import entries, numbered


def relabelled(free: FreeVector, values: Array) -> Array:
    """Sort [S, D] variables, which leaves the kernel as it was. Fixed and tied values stay put."""
    if len(free.model.parts) < 2:
        return values
    flat = flats(free, values)
    for like in _like_parts(free.model):
        moved = _sorted_parts(flat, like)
        again = flats(free, moved[:, free.first])
        flat = np.where((again == moved).all(1, keepdims=True), moved, flat)
    return flat[:, free.first]


def _like_parts(model: Any) -> list[list]:
    """The groups of parts that can swap values. Each part holds its entries' flat positions."""
    kinds: dict[Any, list] = {}
    for part in numbered(model).parts:
        if part.scale_field is not None:
            shapes = (np.shape(entry.value) for entry in entries(part).values())
            kinds.setdefault((type(part), *shapes), []).append(part)
    return [parts for parts in kinds.values() if len(parts) > 1]


def _sorted_parts(flat: Array, like: list) -> Array:
    """Sort one group of like parts in each row of [S, entries] flattened models."""

    def places(field: str) -> Array:
        """[parts, receivers or 1, sources or 1, entries]"""
        lead = entries(like[0])[field].type_shape or (1, 1)
        return np.array([getattr(part, field) for part in like]).reshape(len(like), *lead, -1)

    fields, scale = entries(like[0]), like[0].scale_field
    keys = np.log(flat[:, places(scale)]) * fields[scale].spec.time
    shared = {axis + 1 for x in fields for axis in (1, 2) if places(x).shape[axis] == 1}
    keys = keys.mean(tuple(shared), keepdims=True)  # cells sort apart only along full axes
    ranks, moved = np.argsort(keys, 1, kind="stable"), flat.copy()
    for field in fields:
        moved[:, places(field)] = np.take_along_axis(flat[:, places(field)], ranks, 1)
    return moved
