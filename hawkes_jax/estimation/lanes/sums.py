"""The log-likelihood of each lane with its derivatives, from the decayed moments."""

import jax.numpy as jnp
from jax import lax

from hawkes_jax.estimation.lanes.layout import Layout
from hawkes_jax.estimation.lanes.rows import Rows, by_run, by_set, scan_rows
from hawkes_jax.models.piece import Curvature
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.moments import advanced

_PAIRS = (0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2)


def decayed(moments: list[Array], decays: Array, gaps: Array, arrivals: Array) -> tuple:
    """The moments after a chunk, and at each of its rows."""

    def step(moments: list[Array], row: tuple) -> tuple:
        moments = advanced([moments[0] + row[2], *moments[1:]], *row[:2])
        return moments, moments

    return lax.scan(step, moments, (jnp.exp(-decays[None] * gaps), gaps, arrivals))


def curvature(layout: Layout, rows: Rows, values: Array) -> Curvature:
    """In the [V, lanes] variables. The value is −inf where an event has no intensity."""
    baseline, weights, decays = layout.cells(by_run(values, rows))
    size, channels, lanes = weights.shape
    # Relative to the rate after an event, a product of four intensities is far from overflow.
    unit = jnp.maximum(baseline + (weights * decays).sum(1), 1e-300)
    level, jumps = baseline / unit, weights * decays / unit[:, None]

    def terms(moments: list[Array], scored: Array) -> list[Array]:
        rates = jnp.where(scored, level[None] + sum(_channels(jumps[None] * moments[0])), 1.0)
        inverse = (scored / rates)[:, :, None]
        columns = inverse, inverse * moments[0], inverse * moments[1]
        a, b, c, d = rates.reshape(4, -1, size, lanes)
        logs = jnp.log((a * b) * (c * d))
        outer = [columns[j][:, :, :, None] * columns[k][:, :, None] for j, k in _PAIRS]
        return [x.sum(0) for x in (logs, *columns, inverse * moments[2], *outer)]

    def step(carry: tuple, gaps: Array, arrivals: Array, scored: Array) -> tuple:
        last, moments = decayed(carry[0], decays, gaps, arrivals)
        return last, [x + y for x, y in zip(carry[1], terms(moments, scored), strict=True)]

    sizes = 1, channels, channels
    shapes = [(), *((k,) for k in (*sizes, channels)), *((sizes[j], sizes[k]) for j, k in _PAIRS)]
    empty = [jnp.zeros_like(decays)] * 3, [jnp.zeros((size, *x, lanes)) for x in shapes]
    last, (logs, *sums) = scan_rows(step, empty, rows, channels // size)
    linear = [x / unit[:, None] for x in sums[:4]]
    spent = jnp.tile(rows.arrived, (channels // size, 1))[None] - last[0]
    spent, left, later = (rows.signs[None, None] * x for x in (spent, last[1], last[2]))
    value = (
        logs + rows.counts * jnp.log(unit) - baseline * rows.spans[None] - (weights * spent).sum(1)
    )
    mixed = linear[1] - decays * linear[2] - left  # the derivative in both a weight and its decay
    slopes = linear[0] - rows.spans[None, None], decays * linear[1] - spent, weights * mixed
    twice = 2 * weights * (decays * linear[3] - linear[2] + later)
    information = _information(sums[4:], weights, decays) / unit[:, None, None] ** 2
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


def _channels(terms: Array) -> list[Array]:
    return [terms[:, :, k] for k in range(terms.shape[2])]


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
