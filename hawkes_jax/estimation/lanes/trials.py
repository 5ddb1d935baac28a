"""The score test of `estimation/atoms.py`, for every lane: what one more exponential would gain."""

import jax
import jax.numpy as jnp
from jax import lax

from hawkes_jax.estimation.lanes.layout import Layout
from hawkes_jax.estimation.lanes.rows import Records, as_rows, by_run, by_set, scan_rows
from hawkes_jax.estimation.lanes.sums import decayed
from hawkes_jax.numerics.arrays import Array


@jax.jit
def probe(layout: Layout, records: Records, values: Array, grid: Array) -> tuple[Array, ...]:
    """Try [G, lanes] decays on each source. The sums only pick starts, so 32 bits will do.

    Returns, for each receiver: the [M, M, G] gradient in a trial's weight, its Σ (trial / λ)², the
    [M, 1 + C, M, G] products with the present columns, the [M, 1 + C, 1 + C] products of those,
    and the [M, G] exposure; each with a last axis of lanes.
    """
    rows = as_rows(records)
    baseline, weights, decays = layout.cells(by_run(values, rows))
    (size, channels, lanes), trials = weights.shape, by_run(grid, rows)
    unit = 1 / jnp.sqrt(trials[0] * trials[-1])  # of time, so that 32 bits have the range
    quick = (trials * unit[None]).astype(jnp.float32)[None]

    def row(carry: tuple, own: tuple) -> tuple:
        (sums, score, square, one, cross), (gap, arrivals, inverse, shares) = carry, own
        sums = (sums + arrivals[:, None]) * jnp.exp(-quick * gap[None, None])
        scaled = inverse[:, None, None] * sums[None]
        one += inverse[:, None, None] * scaled
        cross += shares[:, :, None, None] * scaled[:, None]
        return (sums, score + scaled, square + scaled**2, one, cross), None

    def step(carry: tuple, gaps: Array, arrivals: Array, scored: Array) -> tuple:
        last, (sums,) = decayed(carry[0], decays, gaps, arrivals)
        basis = decays[None] * sums
        rates = baseline[None] + sum(weights[None, :, k] * basis[:, :, k] for k in range(channels))
        inverse = jnp.where(scored, 1 / rates, 0.0)
        present = jnp.concatenate([inverse[:, :, None], inverse[:, :, None] * basis], 2)
        own = gaps[:, 0, 0] / unit[None], arrivals[:, 0, :size], inverse / unit[None, None]
        short = [x.astype(jnp.float32) for x in (*own, present[:, :, 1:])]
        products = sum(x[:, :, None] * x[:, None] for x in present)
        return last, carry[1] + products, lax.scan(row, carry[2], short)[0]  # type: ignore[arg-type]

    shapes = (), (size,), (size,), (size,), (size, channels)
    zeros = tuple(jnp.zeros((*x, size, *trials.shape), jnp.float32) for x in shapes)
    empty = [jnp.zeros_like(decays)], jnp.zeros((size, 1 + channels, 1 + channels, lanes)), zeros
    _, present, found = scan_rows(step, empty, rows, channels // size)
    left, score, square, one, cross = (x.astype(float) for x in found)
    exposure = rows.signs[None, None] * (rows.arrived[:, None] - left)
    cross = jnp.hstack([(one * unit[None, None, None])[:, None], cross]) * quick[None, None]
    sums = score * quick[None] - exposure[None], square * quick[None] ** 2, cross, present, exposure
    return tuple(by_set(x, values.shape[1]) for x in sums)
