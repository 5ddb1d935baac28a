"""The log-likelihood of each lane with its derivatives, from the decayed moments."""

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.estimation.lanes.layout import Layout
from hawkes_jax.estimation.lanes.rows import Rows, by_run, by_set, scan_rows
from hawkes_jax.models.piece import Curvature
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.moments import stepped
from hawkes_jax.numerics.special import binary_parts

_PAIRS = (0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2)


def decayed(moments: list[Array], decays: Array, gap: Array, arrivals: Array) -> list[Array]:
    """The [M, C, lanes] moments at the next row."""
    arrivals = jnp.concatenate([arrivals] * (decays.shape[1] // len(arrivals)))
    return stepped(moments, jnp.exp(-decays * gap[None]), gap[None], arrivals[None])


def inverse_rates(baseline: Array, jumps: Array, sums: Array, scored: Array) -> tuple[Array, Array]:
    """The [M, lanes] intensities and their inverses; 1 and 0 where no event is scored."""
    rates = sum((jumps[:, k] * sums[:, k] for k in range(jumps.shape[1])), baseline)
    rates = jnp.where(scored, rates, 1.0)
    return rates, scored / rates


def curvature(layout: Layout, rows: Rows, values: Array) -> Curvature:
    """In the [V, lanes] variables. The value is −inf where an event has no intensity."""
    baseline, weights, decays = layout.cells(by_run(values, rows))
    (size, channels, lanes), jumps = weights.shape, weights * decays

    def step(carry: tuple, gap: Array, arrivals: Array, scored: Array) -> tuple:
        moments, (product, power), sums = carry
        moments = decayed(moments, decays, gap, arrivals)
        rates, inverse = inverse_rates(baseline, jumps, moments[0], scored)
        product, more = binary_parts(product * rates)  # so that one logarithm serves a whole path
        columns = [inverse[:, None], *(inverse[:, None] * x for x in moments)]
        outer = [columns[j][:, :, None] * columns[k][:, None] for j, k in _PAIRS]
        return moments, (product, power + more), jax.tree.map(jnp.add, sums, columns + outer)

    sizes = 1, channels, channels, channels
    shapes = [*((k,) for k in sizes), *((sizes[j], sizes[k]) for j, k in _PAIRS)]
    one = jnp.ones((size, lanes)), jnp.zeros((size, lanes), int)
    empty = [jnp.zeros_like(decays)] * 3, one, [jnp.zeros((size, *x, lanes)) for x in shapes]
    (last, (product, power), sums), arrived = scan_rows(step, empty, rows, size)
    linear, spans = sums[:4], rows.ends - rows.starts
    logs = jnp.where(linear[0][:, 0] < jnp.inf, jnp.log(product) + power * np.log(2), -jnp.inf)
    spent = jnp.tile(arrived, (channels // size, 1))[None] - last[0]
    spent, left, later = (rows.signs[None, None] * x for x in (spent, last[1], last[2]))
    value = logs - baseline * spans[None] - (weights * spent).sum(1)
    mixed = linear[1] - decays * linear[2] - left  # the derivative in both a weight and its decay
    slopes = linear[0] - spans[None, None], decays * linear[1] - spent, weights * mixed
    twice = 2 * weights * (decays * linear[3] - linear[2] + later)
    information = _information(sums[4:], weights, decays)
    eye = jnp.eye(channels)[None, :, :, None]
    blocks = [[0 * mixed, mixed], [mixed, twice]]
    bends = jnp.hstack([jnp.concatenate([eye * x[:, None] for x in row], 2) for row in blocks])
    hessian = jnp.pad(bends, ((0, 0), (1, 0), (1, 0), (0, 0))) - information
    fold = (layout.variable[..., None] == jnp.arange(len(values))[None, None]).astype(float)
    found = (
        value.sum(0),
        jnp.einsum("mkv,mkl->vl", fold, jnp.hstack(slopes)),
        *(jnp.einsum("mjv,mkw,mjkl->vwl", fold, fold, x) for x in (hessian, information)),
    )
    return Curvature(*(by_set(x, values.shape[1]) for x in found))


def _information(outer: list[Array], weights: Array, decays: Array) -> Array:
    """[M, K, K, lanes] in the cells, from the products of 1 and the first two moments."""
    known = dict(zip(_PAIRS, outer, strict=True))
    known |= {(k, j): x.swapaxes(1, 2) for (j, k), x in known.items() if j != k}
    matrix = jnp.hstack([jnp.concatenate([known[j, k] for k in range(3)], 2) for j in range(3)])
    weights, decays, channels = weights[:, :, None], decays[:, :, None], weights.shape[1]
    for _ in range(2):
        one, zeroth, first = jnp.split(matrix, [1, 1 + channels], 1)
        matrix = jnp.hstack([one, decays * zeroth, weights * (zeroth - decays * first)])
        matrix = matrix.swapaxes(1, 2)
    return matrix
