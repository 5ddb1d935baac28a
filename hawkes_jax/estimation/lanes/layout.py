"""Where the free variables sit among the baselines, weights and decays."""

from typing import NamedTuple

import numpy as np

from hawkes_jax.estimation.free import FreeVector
from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.parameters import flatten, numbered

MOST_CHANNELS = 4
"""Parts times types. The work for each event grows as the cube of this."""

_ALMOST_ONE = 1 - 1e-6


class Layout(NamedTuple):
    """Each of M receivers has K = 1 + 2C cells: a baseline, C weights and C decays.

    A *channel* is one (part, source type). Values are [V, lanes], and cells are [M, K, lanes].
    """

    variable: Array  # [M, K]; −1 where the cell is fixed
    constants: Array  # [M, K]
    is_decay: Array  # [V]
    ceiling: Array  # [V] on the weights

    def cells(self, values: Array) -> tuple[Array, Array, Array]:
        """The [M, lanes] baselines, and the [M, C, lanes] weights and decays."""
        fixed = (self.variable < 0)[..., None]
        found = namespace(self, values).where(
            fixed, self.constants[..., None], values[self.variable]
        )
        return split(found)


def split(cells: Array) -> tuple[Array, Array, Array]:
    """Cut the second axis into the baseline, the weights and the decays."""
    channels = cells.shape[1] // 2
    return cells[:, 0], cells[:, 1 : 1 + channels], cells[:, 1 + channels :]


def layout_of(free: FreeVector, stationary: bool) -> Layout:
    """A single weight is kept stationary by a ceiling. Several are left to the caller."""
    baseline, *kernel = numbered(free.model).exponentials()
    size, numbers = len(baseline), np.arange(len(free.first))
    # With no kernel, one stands in whose weights and decays are fixed at 0 and 1.
    kernel = [x if x.size else np.full((1, size, size), k - 2) for k, x in enumerate(kernel)]
    columns = (x.swapaxes(0, 1).reshape(size, -1) for x in kernel)
    positions = np.hstack([baseline[:, None], *columns]).astype(int)
    variable = np.append(free.variable, [-1, -1])[positions]
    constants = np.append(flatten(free.model), [0.0, 1.0])[positions]
    _, weights, decays = split(variable)
    capped = np.isin(numbers, weights) & stationary & (weights.size == 1)
    ceiling = np.where(capped, _ALMOST_ONE, np.inf)
    return Layout(variable, constants, np.isin(numbers, decays), ceiling)
