"""Plots of rescaled residuals, and the periodogram.

Each draws a bounded number of points, however many events there are.
"""

from typing import Any

import numpy as np

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.plots.axes import BAND, GUIDE, axes_or_new, legend, log_axis

KOLMOGOROV_95, NORMAL_95 = 1.3581, 1.96
_FEW, _COLUMNS = 1000, 600


def extremes(values: Array) -> Array:
    """The indices that keep a long curve's outline: the lowest and highest of each stretch."""
    if len(values) <= 4 * _COLUMNS:
        return np.arange(len(values))
    width = -(-len(values) // _COLUMNS)
    rows = np.pad(values, (0, -len(values) % width), "edge").reshape(-1, width)
    found = np.stack([rows.argmin(1), rows.argmax(1)]) + width * np.arange(len(rows))
    return np.unique([0, *np.minimum(found.ravel(), len(values) - 1), len(values) - 1])


def plot_qq(ordered: Array, ax: Any) -> Any:
    """Sorted residuals against unit exponentials, with each one's exact 95% range."""
    from scipy.special import betaincinv

    ax, count = axes_or_new(ax), len(ordered)
    ranks = np.arange(1, count + 1)
    if count > _FEW:  # even along the axis, which keeps all of the tail
        ranks = np.unique(count + 1 - np.geomspace(1, count, 400).round().astype(int))
    expected = -np.log1p(-(ranks - 0.5) / count)
    low, high = (-np.log(betaincinv(count + 1 - ranks, ranks, x)) for x in (0.975, 0.025))
    ax.fill_between(expected, low, high, label="95%, point by point", **BAND)
    ax.plot(expected, expected, **GUIDE)
    ax.plot(expected, ordered[ranks - 1], ".", ms=4)
    ax.set(xlabel="unit exponential quantile", ylabel="sorted residual")
    legend(ax)
    return ax


def plot_uniform(points: Array, name: str, ax: Any) -> Any:
    """The distribution function of sorted points, in the band that holds 95% of uniform samples.

    With many points the band would be too thin to see, so the diagonal is then subtracted.
    """
    ax, count = axes_or_new(ax), len(points)
    x = np.concatenate([[0.0], np.repeat(points, 2), [1.0]])
    y, tilt = np.repeat(np.arange(count + 1) / count, 2), float(count > _FEW)
    shown, width, ends = extremes(y - x), KOLMOGOROV_95 / count**0.5, np.array([0.0, 1.0])
    middle = (1 - tilt) * ends
    ax.fill_between(ends, middle - width, middle + width, label="95%, whole curve", **BAND)
    ax.plot(ends, middle, **GUIDE)
    ax.plot(x[shown], y[shown] - tilt * x[shown], lw=1.2)
    ax.set(
        xlabel=name,
        xlim=(0, 1),
        ylabel="share below, less expected" if tilt else "share of events below",
    )
    if not tilt:
        ax.set(ylim=(0, 1), yticks=np.linspace(0, 1, 6))
    legend(ax)
    return ax


def plot_lag(levels: Array, ax: Any) -> Any:
    """Each uniform residual against the next; with many, their density as a heat map."""
    ax = axes_or_new(ax)
    if len(levels) <= 5 * _FEW:
        ax.plot(levels[:-1], levels[1:], ".", ms=3, alpha=0.6)
    else:
        size = int(min((len(levels) / 100) ** 0.5, 30))
        cells = np.minimum((levels * size).astype(int), size - 1)
        counts = np.bincount(cells[1:] * size + cells[:-1], minlength=size**2).reshape(size, size)
        from matplotlib.colors import TwoSlopeNorm

        edges, scale = np.linspace(0, 1, size + 1), TwoSlopeNorm(1.0, 0.0, 2.0)
        mesh = ax.pcolormesh(edges, edges, counts / counts.mean(), cmap="RdBu_r", norm=scale)
        ax.figure.colorbar(mesh, ax=ax, label="observed / expected", extend="max")
    ax.set(xlabel="1 − exp(−residual)", ylabel="the same for the next", xlim=(0, 1), ylim=(0, 1))
    return ax


def plot_autocorrelation(correlations: Array, count: int, ax: Any) -> Any:
    """Bars from lag 1, in their 95% band for `count` independent values."""
    ax, lags, width = axes_or_new(ax), np.arange(1, len(correlations) + 1), NORMAL_95 / count**0.5
    ax.axhspan(-width, width, label="95%, lag by lag", **BAND)
    ax.axhline(0, **GUIDE)
    ax.vlines(lags, 0, correlations, lw=2)
    ax.set(xlabel="lag, in events", ylabel="autocorrelation", xlim=(0, len(lags) + 1))
    ax.xaxis.get_major_locator().set_params(integer=True)
    legend(ax)
    return ax


def plot_brownian(points: Array, length: float, place: float, ax: Any) -> Any:
    """The count less the compensator, scaled to be a Brownian motion, with a peak marked."""
    ax, x = axes_or_new(ax), np.concatenate([[0.0], np.repeat(points, 2), [length]])
    y = (np.repeat(np.arange(len(points) + 1), 2) - x) / length**0.5
    shown, peak = extremes(y), np.searchsorted(x, place, "right") - 1
    grid = np.linspace(0, 1, 60) ** 2
    ax.fill_between(
        grid, *np.outer([-NORMAL_95, NORMAL_95], grid**0.5), label="95%, point by point", **BAND
    )
    ax.axhline(0, **GUIDE)
    ax.plot(x[shown] / length, y[shown], lw=1)
    ax.plot(x[peak] / length, y[peak], "o", color="C3", ms=5, label="peak", clip_on=False)
    ax.set(xlabel="share of rescaled time", ylabel="surplus of events / √predicted", xlim=(0, 1))
    legend(ax)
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
    log_axis(ax, "x")
    log_axis(ax, "y")
    ax.set(xlabel=f"frequency, radians {per}", ylabel=f"power, {per}")
    legend(ax)
    return ax
