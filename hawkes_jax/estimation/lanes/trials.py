"""The score test of `estimation/atoms.py`, for every lane: what one more exponential would gain."""

import jax.numpy as jnp

from hawkes_jax.estimation.lanes.layout import Layout
from hawkes_jax.estimation.lanes.rows import Rows, by_run, by_set, scan_rows
from hawkes_jax.estimation.lanes.sums import decayed, inverse_rates
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.compiling import tuned_jit


@tuned_jit
def probe(layout: Layout, rows: Rows, values: Array, grid: Array) -> tuple[Array, ...]:
    """Try [G, lanes] decays on each source. The sums only pick starts, so 32 bits will do.

    Returns, for each receiver: the [M, M, G] gradient in a trial's weight, its Σ (trial / λ)², the
    [M, 1 + C, M, G] products with the present columns, the [M, 1 + C, 1 + C] products of those,
    and the [M, G] exposure; each with a last axis of lanes.
    """
    baseline, weights, decays = layout.cells(by_run(values, rows))
    (size, channels, lanes), trials = weights.shape, by_run(grid, rows)
    unit = 1 / jnp.sqrt(trials[0] * trials[-1])  # of time, so that 32 bits have the range
    quick, jumps = (trials * unit[None]).astype(jnp.float32)[None], weights * decays

    def step(carry: tuple, gap: Array, arrivals: Array, scored: Array) -> tuple:
        moments, products, (sums, score, square, one, cross) = carry
        moments = decayed(moments, decays, gap, arrivals)
        inverse = inverse_rates(baseline, jumps, moments[0], scored)[1][:, None]
        shares = inverse * decays * moments[0]
        present = jnp.concatenate([inverse, shares], 1)
        products += present[:, :, None] * present[:, None]
        own = gap / unit[None], arrivals, inverse / unit[None, None], shares
        gap, arrivals, inverse, shares = (x.astype(jnp.float32) for x in own)
        sums = (sums + arrivals[:, None]) * jnp.exp(-quick * gap[None])
        scaled = inverse[:, None] * sums[None]
        one += inverse[:, None] * scaled
        cross += shares[:, :, None, None] * scaled[:, None]
        return moments, products, (sums, score + scaled, square + scaled**2, one, cross)

    shapes = (), (size,), (size,), (size,), (size, channels)
    zeros = tuple(jnp.zeros((*x, size, *trials.shape), jnp.float32) for x in shapes)
    empty = [jnp.zeros_like(decays)], jnp.zeros((size, 1 + channels, 1 + channels, lanes)), zeros
    (_, present, found), arrived = scan_rows(step, empty, rows, size)
    left, score, square, one, cross = (x.astype(float) for x in found)
    exposure = rows.signs[None, None] * (arrived[:, None] - left)
    cross = jnp.hstack([(one * unit[None, None, None])[:, None], cross]) * quick[None, None]
    sums = score * quick[None] - exposure[None], square * quick[None] ** 2, cross, present, exposure
    return tuple(by_set(x, values.shape[1]) for x in sums)
