"""Family trees, held as the position of each event's parent. −1 is no parent."""

import numpy as np

from hawkes_jax.numerics.arrays import Array


def ancestry(parents: Array) -> tuple[Array, Array]:
    """[N] each event's earliest ancestor, and [N] its number of ancestors."""
    above, steps = np.where(parents < 0, np.arange(len(parents)), parents), 1 * (parents >= 0)
    while (above[above] != above).any():  # each round doubles the reach
        above, steps = above[above], steps + steps[above]
    return above, steps
