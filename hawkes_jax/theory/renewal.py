"""The renewal equation E N = B + φ ∗ E N, where B counts the events that need no new parent.

E N is taken as linear between the points of a grid, and the kernel is integrated exactly against
that. So the step need follow only E N, however sharp the kernel is. The grid is refined until the
answers settle.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.numerics.arrays import Array, just_after, pad
from hawkes_jax.numerics.panels import expand, geometric_edges, roughness
from hawkes_jax.numerics.reductions import spectral_radius

_FIRST, _MOST_CELLS, _SETTLED = 1024, 2**19, 1e-5


@jax.jit
def _background(model: Any, start: Array, times: Array) -> Array:
    both = model.of_backgrounds(lambda b: (b.rate(times, start), b.integral(times, start)))
    return both[0].T, both[1].T


def _after(past: Events, waits: Array, function: Callable, size: int) -> Array:
    """[Q, M] a function of times, in calls of one shape. An event at the very end counts."""
    times = np.maximum(past.end + waits, just_after(past.end))
    chunks = pad(times, len(times) // size * size + size, past.end).reshape(-1, size)
    return np.concatenate([np.reshape(function(x), (size, -1)) for x in chunks])[: len(times)]


def _unprovoked(model: Any, past: Events, longest: float, cumulative: bool) -> Callable:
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


def _growth(weights: Array) -> float:
    """By how much the logarithm of the solution rises in a step, at most."""
    from scipy.optimize import brentq

    steps, most = np.arange(len(weights)), 600 / len(weights)

    def surplus(tilt: float) -> float:
        return spectral_radius(np.tensordot(np.exp(-tilt * steps), weights, 1)) - 1

    if surplus(most) > 0:
        raise InputError("The process is explosive, and its mean overflows. Ask for earlier times.")
    return brentq(surplus, 0.0, most, xtol=1e-4 * most) if surplus(0.0) > 0 else 0.0


def _provoked(twice: Callable, unprovoked: Array, grid: Array) -> Array:
    """E N − B on the grid, by one damped Fourier transform."""
    step, size = grid[1], 4 * (len(grid) - 1)
    levels = np.diff(twice(np.append(grid, grid[-1] + step)), axis=0) / step
    weights = np.diff(levels, axis=0, prepend=0.0)
    damping = np.exp(-(_growth(weights) + 28 / size) * np.arange(len(grid)))[:, None]
    kernel = np.fft.rfft(weights * damping[..., None], size, 0)
    first = kernel @ np.fft.rfft(unprovoked * damping, size, 0)[..., None]
    system = np.eye(kernel.shape[-1]) - kernel
    solved = first / system if system.shape[-1] == 1 else np.linalg.solve(system, first)
    return np.fft.irfft(solved[..., 0], size, 0)[: len(grid)] / damping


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
            curve = CubicSpline(grid, _provoked(twice, counts(grid), grid))
            coarser, found = found, values[own] + curve(waits[own], 0 if cumulative else 1)
            size = np.abs(found).max(1, keepdims=True) + 1e-6 * np.abs(found).max() + 1e-300
            cells, error = 4 * cells, float(np.max(np.abs(found - coarser) / size))
        values[own], left, worst = found, left & ~own, max(worst, error)
    return values, worst
