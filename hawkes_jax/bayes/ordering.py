"""Like parts of a sum, relabelled in each draw from the shortest time scale up."""

from typing import Any

import numpy as np

from hawkes_jax.bayes.space import flats
from hawkes_jax.estimation.free import FreeVector
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.parameters import entries, numbered


def relabelled(free: FreeVector, values: Array) -> Array:
    """Sort [S, D] draws, which leaves the kernel as it was. Fixed and tied values stay put."""
    if len(free.model.parts) < 2:
        return values
    flat = flats(free, values)
    kinds: dict[Any, list] = {}
    for part in numbered(free.model).parts:
        if part.scale_field is not None:
            table = {name: x.value for name, x in entries(part).items()}
            kinds.setdefault((type(part), *map(np.shape, table.values())), []).append(part)
    for like in (parts for parts in kinds.values() if len(parts) > 1):
        moved = _sorted(flat, like)
        again = flats(free, moved[:, free.first])
        flat = np.where((again == moved).all(1, keepdims=True), moved, flat)
    return flat[:, free.first]


def _sorted(flat: Array, like: list) -> Array:
    def places(field: str) -> Array:
        """[parts, receivers or 1, sources or 1, entries]"""
        lead = entries(like[0])[field].type_shape or (1, 1)
        return np.array([getattr(part, field) for part in like]).reshape(len(like), *lead, -1)

    fields, scale = entries(like[0]), like[0].scale_field
    keys = np.log(flat[:, places(scale)]) * fields[scale].spec.time
    shared = {axis + 1 for x in fields for axis in (1, 2) if places(x).shape[axis] == 1}
    ranks, moved = np.argsort(keys.mean(tuple(shared), keepdims=True), 1), flat.copy()
    for field in fields:
        moved[:, places(field)] = np.take_along_axis(flat[:, places(field)], ranks, 1)
    return moved
