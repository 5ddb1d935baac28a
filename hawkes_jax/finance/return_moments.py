"""Bounded moments of one asset's returns, from their characteristic function.

Powers of returns are ruled by the few largest jumps, and those up to the fourth cannot tell many
small jumps from few large ones. Sines and cosines can. Here the unit of time is one step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.numerics.arrays import Array

FASTEST = 8.0
"""The highest decay, per step. Faster clusters end within their step."""

_SUBSTEPS = 12
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


class Probes(NamedTuple):
    """Which moments are taken."""

    singles: Array  # [U] frequencies of the mean cosine and sine of one return
    paired: Array  # the frequency of the autocovariances of the cosine, and of the sine
    bands: Array  # [B, L] each row averages those over some of the lags 1 to L


def probes(diffusion: float, jump: float, lags: int) -> Probes:
    """Frequencies that span the two sizes, and bands of lags that double in width."""
    highest = 1.3 / diffusion
    singles = np.geomspace(min(0.4 / jump, highest / 4), highest, 5)
    edges = np.unique([0, *np.minimum(2 ** np.arange(lags.bit_length() + 1), lags)])
    inside = (np.arange(lags) >= edges[:-1, None]) & (np.arange(lags) < edges[1:, None])
    return Probes(singles, np.float64(1.5 / jump), inside / np.diff(edges)[:, None])


def contributions(returns: Array, chosen: Probes, blocks: int) -> Array:
    """[blocks, moments] the sample moments in consecutive blocks of the returns."""
    size, found = len(returns) - chosen.bands.shape[1], []
    cuts = np.linspace(0, size, blocks + 1).astype(int)

    def add(series: Array) -> None:
        found.append(np.add.reduceat(series[:size], cuts[:-1]) * (blocks / size))

    for wave in (np.cos, np.sin):
        for frequency in chosen.singles:
            add(wave(frequency * returns))
    for wave in (np.cos, np.sin):
        centred = wave(chosen.paired * returns)
        sums = np.cumsum(centred := centred - centred.mean())
        for band in chosen.bands:
            low, high = np.flatnonzero(band)[[0, -1]] + [0, 1]
            add(centred[:size] * (sums[high : high + size] - sums[low : low + size]) / (high - low))
    return np.transpose(found)


def _back_one_step(point: Array, factor: Array, state: Array) -> Array:
    """Take E[factor^jumps × exp(a + w × excitation / jump)] back over a step; state is (w, a).

    `jump` is the rise of the intensity at an event. These Riccati equations get Runge–Kutta steps.
    """
    baseline, weight, decay = point[4:]

    def slope(state: Array) -> Array:
        gain = factor * jnp.exp(state[0]) - 1
        return jnp.stack([decay * (weight * gain - state[0]), baseline * gain]) / _SUBSTEPS

    def substep(_: Array, state: Array) -> Array:
        first = slope(state)
        second = slope(state + first / 2)
        third = slope(state + second / 2)
        return state + (first + 2 * (second + third) + slope(state + third)) / 6

    return lax.fori_loop(0, _SUBSTEPS, substep, state)


def _stationary(point: Array, state: Array) -> Array:
    """That expectation under the stationary excitation: the same equations, run for ever."""
    baseline, weight, decay = point[4:]
    roots = (_NODES + 1) / 2
    w = state[0][:, None] * roots[None] ** 2
    growth = jnp.expm1(w) / w
    return jnp.exp(
        state[1]
        + baseline / decay * state[0] * ((growth / (1 - weight * growth)) @ (_WEIGHTS * roots))
    )


@jax.jit
def expected(point: Array, chosen: Probes) -> Array:
    """The model's moments, at (drift, volatility, jump_mean, jump_sd, baseline, weight, decay)."""
    drift, volatility, jump_mean, jump_sd = point[:4]
    every, lags = jnp.append(chosen.singles, chosen.paired), chosen.bands.shape[1]
    smooth = jnp.exp(1j * every * drift - (every * volatility) ** 2 / 2)
    factors = jnp.exp(1j * every * jump_mean - (every * jump_sd) ** 2 / 2)
    states = _back_one_step(point, factors, jnp.zeros((2, len(every)), complex))
    singles = smooth * _stationary(point, states)

    def earlier(state: Array, _: None) -> tuple[Array, Array]:
        return _back_one_step(point, 1.0, state), state

    later = lax.scan(earlier, states[:, -1], length=lags)[1].T
    signs = jnp.repeat(jnp.stack([factors[-1], factors[-1].conj()]), lags)
    joint = _stationary(point, _back_one_step(point, signs, jnp.tile(later, (1, 2))))
    same = (smooth[-1] ** 2 * joint[:lags] - singles[-1] ** 2).real
    opposite = (jnp.abs(smooth[-1]) ** 2 * joint[lags:]).real - jnp.abs(singles[-1]) ** 2
    pairs = (chosen.bands @ (opposite + sign * same) / 2 for sign in (1, -1))
    return jnp.concatenate([singles[:-1].real, singles[:-1].imag, *pairs])


slopes = jax.jit(jax.jacfwd(expected))
"""[moments, 7] their derivatives."""
