"""The renewal equation E N = B + φ ∗ E N, where B counts the events that need no new parent.

E N is taken as linear between the points of a grid, and the kernel is integrated exactly against
that. So the step need follow only E N, however sharp the kernel is. The grid is refined until the
answers settle; in a trace it is fixed.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.numerics.arrays import Array, is_traced, just_after, namespace, pad
from hawkes_jax.numerics.quadrature import expand, gauss_rule, geometric_edges, roughness
from hawkes_jax.numerics.special import spectral_radius
from hawkes_jax.theory.arguments import mark_mean

_FIRST, _MOST_CELLS, _SETTLED = 1024, 2**19, 1e-5


@jax.jit
def _background(model: Any, start: Array, times: Array) -> tuple[Array, Array]:
    both = model.of_backgrounds(lambda b: (b.rate(times, start), b.integral(times, start)))
    return both[0].T, both[1].T


def _after(past: Events, waits: Array, function: Callable, size: int) -> Array:
    """[Q, M] a function of times, in calls of one shape. An event at the very end counts."""
    times = np.maximum(past.end + waits, just_after(past.end))
    chunks = pad(times, len(times) // size * size + size, past.end).reshape(-1, size)
    return np.concatenate([np.reshape(function(x), (size, -1)) for x in chunks])[: len(times)]


def _unprovoked(model: Any, past: Events, longest: Array | float, cumulative: bool) -> Callable:
    """From waits to the [Q, M] rate or count of immigrants and of the children of the past."""

    def since(function: Callable, size: int) -> Callable:
        before = _after(past, np.zeros(1), function, size) if cumulative else 0.0
        return lambda waits: _after(past, waits, function, size) - before

    immigrants = since(lambda x: _background(model, past.start, x)[cumulative], 4096)
    if not (len(past) and model.parts):
        return immigrants
    both = since(lambda x: (model.compensator if cumulative else model.intensity)(past, x), 512)
    if not (cumulative and longest > 0):
        return both
    # A pass over the history for each point of a fine grid would be slow.
    size = both(np.array([longest])).max() + 1e-300
    edges = geometric_edges(longest / 2**30, longest)
    curve = expand(
        lambda x: both(x) - immigrants(x), edges, lambda x: roughness(x.values) / (1e-9 * size), 128
    )
    return lambda waits: immigrants(waits) + curve(waits) * (waits > 0)[:, None]


def _growth(weights: Array) -> Array:
    """By how much the logarithm of the solution rises in a step, at most; NaN if it overflows."""
    xp, steps, most = namespace(weights), np.arange(len(weights)), 600 / len(weights)

    def explodes(tilt: Array | float) -> Array:
        return spectral_radius(xp.tensordot(xp.exp(-tilt * steps), weights, 1)) > 1

    def halved(number: int, low: Array) -> Array:
        middle = low + most / 2.0 ** (number + 1)
        return xp.where(explodes(middle), middle, low)

    low = lax.fori_loop(0, 14, halved, 0.0) if xp is jnp else np.zeros(())
    for number in range(14 * (xp is np and bool(explodes(0.0)))):
        low = halved(number, low)
    return xp.where(explodes(most), np.nan, low)


def _provoked(levels: Array, unprovoked: Array) -> Array:
    """E N − B on the grid, by one damped Fourier transform.

    Args:
        levels: [G, M, M] the mean of the kernel's integral over the step after each point.
    """
    xp, count = namespace(levels, unprovoked), len(levels)
    weights, size = xp.diff(levels, axis=0, prepend=0.0), 4 * (count - 1)
    growth = _growth(lax.stop_gradient(weights) if is_traced(weights) else weights)
    if xp is np and np.isnan(growth):
        raise InputError("The process is explosive, and its mean overflows. Ask for earlier times.")
    damping = xp.exp(-(growth + 28 / size) * np.arange(count))[:, None]
    kernel = xp.fft.rfft(weights * damping[..., None], size, 0)
    first = kernel @ xp.fft.rfft(unprovoked * damping, size, 0)[..., None]
    system = np.eye(kernel.shape[-1]) - kernel
    solved = first / system if system.shape[-1] == 1 else xp.linalg.solve(system, first)
    return xp.fft.irfft(solved[..., 0], size, 0)[:count] / damping


def means(
    model: Any, twice: Callable | None, past: Events, waits: Array, cumulative: bool
) -> tuple[Array, float]:
    """[Q, M] mean counts or intensities, and their relative error.

    Args:
        twice: The kernel, integrated twice from 0; None if there is no kernel.
    """
    from scipy.interpolate import CubicSpline

    counts, left, worst = _unprovoked(model, past, waits.max(initial=0.0), True), waits > 0, 0.0
    values = (counts if cumulative else _unprovoked(model, past, 0.0, False))(waits)
    while twice is not None and left.any():
        own = left & (waits >= waits[left].max() / 32)  # the times that one grid can serve
        cells, found, error = _FIRST, np.inf, np.inf
        while error > _SETTLED and (cells <= 4 * _FIRST or cells * model.n_types <= _MOST_CELLS):
            grid = np.linspace(0, waits[own].max(), cells + 1)
            levels = np.diff(twice(np.append(grid, grid[-1] + grid[1])), axis=0) / grid[1]
            curve = CubicSpline(grid, _provoked(levels, counts(grid)))
            coarser, found = found, values[own] + curve(waits[own], 0 if cumulative else 1)
            size = np.abs(found).max(1, keepdims=True) + 1e-6 * np.abs(found).max() + 1e-300
            cells, error = 4 * cells, float(np.max(np.abs(found - coarser) / size))
        values[own], left, worst = found, left & ~own, max(worst, error)
    return values, worst


# --------------------------------------------------------------------------------------------------
# The same in a trace. Each wait ends a grid of its own, so nothing is interpolated.

_CELLS, _NEAR_ZERO = 4096, 16  # steps in a grid; of those, how many get a finer quadrature
_DOUBTFUL = 1e-3


def _levels(model: Any, step: Array, count: int) -> Array:
    """The argument of `_provoked`, by quadrature."""

    def averaged(first: int, last: int, rule: tuple) -> Array:
        lags = step * (np.arange(first, last)[:, None] + rule[0])
        values = model.kernel.integral(lags.reshape(-1, 1, 1)) + jnp.zeros((model.n_types,) * 2)
        return jnp.einsum("gqij,q->gij", values.reshape(*lags.shape, *values.shape[1:]), rule[1])

    ranges = (0, 1, gauss_rule(64, 6)), (1, _NEAR_ZERO, gauss_rule(16))
    found = [averaged(*x) for x in (*ranges, (_NEAR_ZERO, count, gauss_rule(3)))]
    return jnp.concatenate(found) * mark_mean(model)


@functools.partial(jax.jit, static_argnames="cumulative")
def traced_means(model: Any, past: Events, waits: Array, cumulative: bool) -> Array:
    """[Q, M] mean counts or intensities. They are NaN where a coarser grid disagrees by 0.1%."""

    def unprovoked(waits: Array, cumulative: bool) -> Array:
        times = past.end + jnp.maximum(waits, lax.stop_gradient(just_after(past.end) - past.end))
        if len(past) and model.parts:
            return model.traced_along("compensator" if cumulative else "intensity", past, times)
        return _background(model, past.start, times)[cumulative]

    def count(wait: Array) -> Array:
        """[2, M] E N − B, by the whole grid and by every other point of it."""
        found = unprovoked(wait * np.linspace(0, 1, _CELLS + 1), True)
        levels = _levels(model, wait / _CELLS, _CELLS + 2)
        fine = _provoked(levels[:-1], found - found[0])
        coarse = _provoked((levels[::2] + levels[1::2]) / 2, found[::2] - found[0])
        return jnp.stack([fine[-1], coarse[-1]])

    def at(wait: Array) -> Array:
        first, own = unprovoked(jnp.stack([0 * wait, wait]), cumulative)
        own -= first * cumulative
        if not model.parts:
            return own
        safe = jnp.where(wait > 0, wait, 1.0)
        both = count(safe) if cumulative else jax.jvp(count, (safe,), (jnp.ones(()),))[1]
        fine, coarse = own + jnp.where(wait > 0, both, 0.0)
        settled = jnp.abs(fine - coarse).max() <= _DOUBTFUL * jnp.abs(fine).max()
        return (fine + (fine - coarse) / 3) * jnp.where(settled, 1.0, jnp.nan)

    return lax.map(jax.checkpoint(at), waits)
