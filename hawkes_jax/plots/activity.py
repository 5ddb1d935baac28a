"""Observed events beside what a model predicts, in the events' own time."""

from typing import Any

import numpy as np

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.plots.axes import BAND, axes_or_new

_TICKS = 1000


def plot_intensity(
    times: Array, grid: Array, rates: Array, averaged: bool, titles: tuple[str, str], ax: Any
) -> Any:
    """The intensity on a grid, the events as ticks, and their running count on a second axis.

    Args:
        averaged: Whether `rates` are means between the grid's points, and so one fewer.
        titles: Of time and of a rate, with their units.
    """
    ax, stride = axes_or_new(ax), max(-(-len(times) // _TICKS), 1)
    if averaged:
        ax.stairs(rates, grid, baseline=None, lw=0.8, color="C0")
    else:
        ax.plot(grid, rates, lw=0.8, color="C0")
    if stride == 1:
        ax.vlines(times, 0, 0.04, transform=ax.get_xaxis_transform(), color="k", lw=0.5)
    top = np.max(rates, where=np.isfinite(rates), initial=0.0) or 1.0
    if top > 200 * np.median(rates) and rates.min() > 0:
        ax.set_yscale("log")
    else:
        ax.set_ylim(-0.06 * top, 1.05 * top)
    ax.set(xlabel=titles[0], xlim=(grid[0], grid[-1]))
    ax.set_ylabel("mean " * averaged + f"intensity, {titles[1]}", color="C0")
    counting, counts = ax.twinx(), np.arange(1, len(times) + 1)[::stride]
    steps = np.r_[grid[0], times[::stride], grid[-1]], np.r_[0, counts, len(times)]
    counting.step(*steps, where="post", color="C1", lw=1.2)
    counting.set_ylabel("events so far", color="C1")
    counting.set_ylim(-0.06 * max(len(times), 1), 1.05 * max(len(times), 1))
    return ax


def plot_counts(
    edges: Array, observed: Array, predicted: Array, time: str, span: str, ax: Any
) -> Any:
    """Counts in even bins, beside the integral of the intensity and its Poisson 95% range."""
    from scipy.stats import poisson

    ax, (low, high) = axes_or_new(ax), poisson.interval(0.95, np.maximum(predicted, 1e-300))
    ax.stairs(high, edges, baseline=low, fill=True, label="95%, bin by bin", **BAND)
    ax.stairs(predicted, edges, baseline=None, color="C0", label="predicted")
    ax.plot((edges[1:] + edges[:-1]) / 2, observed, ".", color="k", ms=4, label="observed")
    ax.set(xlabel=time, ylabel=f"events in {span}", xlim=(edges[0], edges[-1]))
    ax.use_sticky_edges = False
    ax.legend()
    return ax


def plot_spectrum(
    frequencies: Array, observed: Array, sizes: Array, predicted: Array | None, per: str, ax: Any
) -> Any:
    """Means of `sizes` periodogram ordinates, beside the spectrum and the range of such means."""
    from scipy.special import gammaincinv

    ax = axes_or_new(ax)
    if predicted is not None:
        low, high = (predicted * gammaincinv(sizes, x) / sizes for x in (0.025, 0.975))
        ax.fill_between(frequencies, low, high, label="95%, point by point", **BAND)
        ax.plot(frequencies, predicted, color="C0", label="model")
    name = "periodogram" + " (the model has no spectrum)" * (predicted is None)
    ax.plot(frequencies, observed, ".", color="k", ms=4, label=name)
    ax.set(xscale="log", yscale="log", xlabel=f"frequency, radians {per}", ylabel=f"power, {per}")
    ax.legend()
    return ax
