"""Like parts of a sum, relabelled in each draw from the shortest time scale up."""

import numpy as np

from hawkes_jax.bayes.space import flats
from hawkes_jax.estimation.free import FreeVector
from hawkes_jax.estimation.ordering import like_parts, sorted_parts
from hawkes_jax.numerics.arrays import Array


def relabelled(free: FreeVector, values: Array) -> Array:
    """Sort [S, D] draws, which leaves the kernel as it was. Fixed and tied values stay put."""
    if len(free.model.parts) < 2:
        return values
    flat = flats(free, values)
    for like in like_parts(free.model):
        moved = sorted_parts(flat, like)
        again = flats(free, moved[:, free.first])
        flat = np.where((again == moved).all(1, keepdims=True), moved, flat)
    return flat[:, free.first]
