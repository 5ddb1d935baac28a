"""Data sets as the rows of a scan, with the lanes last."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.fusing import one_kernel


class Rows(NamedTuple):
    """A row for each event and one for the end. Lane b × R + r is run r of data set b."""

    times: Array  # [lanes, N]; from a lane's length on, anything
    types: Array  # the same; None for one type
    lengths: Array  # [lanes]
    starts: Array
    ends: Array
    signs: Array


def scan_rows(step: Callable, carry: Any, rows: Rows, n_types: int) -> tuple[Any, Array]:
    """Fold `step(carry, gap, arrivals, scored)`, which is elementwise, over the rows.

    The [M, lanes] arrivals are the events at the start of the gap, if it is not zero, and `scored`
    marks the row's own type inside the window. Returns the carry, and the sum of the arrivals.
    """
    count, kinds = rows.lengths.max() + 1, np.arange(n_types)[:, None]

    def read(number: Array) -> tuple:
        """It is done a step ahead, which keeps the strided loads out of the vector arithmetic."""
        time, kind = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, number, 1, False), rows[:2])
        return jnp.where(number < rows.lengths, time, rows.ends), kind

    def row(number: Array, state: tuple) -> tuple:
        carry, arrived, waiting, before, (time, kind) = state
        present = (number < rows.lengths[None]) & (True if kind is None else kind[None] == kinds)
        gap, scored = (time - before)[None], present & (time >= rows.starts)[None]
        arrivals = jnp.where(gap > 0, waiting, 0.0)
        carry = step(carry, gap, arrivals, scored)
        return carry, arrived + arrivals, waiting - arrivals + present, time, read(number + 1)

    none = jnp.zeros((n_types, len(rows.signs)))
    loop = one_kernel(lambda state: lax.fori_loop(0, count, row, state)[:2])
    return loop((carry, none, none, read(0)[0], read(0)))


def by_run(values: Array, rows: Rows) -> Array:
    """Repeat each data set's values for each of its runs."""
    return jnp.repeat(values, len(rows.signs) // values.shape[-1], -1)


def by_set(values: Array, count: int) -> Array:
    """Add up the runs of each of `count` data sets."""
    return values.reshape(*values.shape[:-1], count, -1).sum(-1)
