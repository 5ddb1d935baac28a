"""The pictures of a catalogue: maps, and magnitudes. Arrays in, figure out."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.plots.axes import BAND, GUIDE, axes_or_new, label_times, legend, log_axis, with_unit
from hawkes_jax.plots.time_axis import TimeAxis


def _as_a_map(ax: Any, rings: Sequence[Array], geographic: bool) -> Any:
    """Draw the region's edge, with equal distances equally long."""
    for ring in rings:
        ax.plot(*ring.T, color="k", lw=0.9)
    corners = np.concatenate(rings)
    low, high, margin = corners.min(0), corners.max(0), 0.06 * np.ptp(corners, axis=0)
    ax.set(xlim=(low[0] - margin[0], high[0] + margin[0]))
    ax.set(ylim=(low[1] - margin[1], high[1] + margin[1]))
    ax.set(xlabel="longitude" if geographic else "x", ylabel="latitude" if geographic else "y")
    ax.set_aspect(1 / np.cos(np.radians((low[1] + high[1]) / 2)) if geographic else 1.0)
    ax.locator_params(nbins=5)
    return ax


def _areas(marks: Array | None, count: int) -> Array | float:
    """Of the dots, which grow with the mark."""
    least = 6.0 if count < 3000 else 1.5
    return (
        least if marks is None else least + 90 * ((marks - marks.min()) / (np.ptp(marks) or 1)) ** 3
    )


def plot_events(
    locations: Array,
    marks: Array | None,
    shades: Array,
    title: str | TimeAxis,
    outline: tuple,
    ax: Any,
) -> Any:
    """Events, coloured by `shades` and grey where that is NaN.

    Args:
        title: What the shades are, or their axis if they are times.
        outline: The region's rings, and whether they are geographic.
    """
    from matplotlib import colormaps

    ax, colours = axes_or_new(ax), colormaps["viridis"].with_extremes(bad="0.75")
    order = np.argsort(~np.isnan(shades), kind="stable")
    areas = _areas(None if marks is None else marks[order], len(order))
    style = {"cmap": colours, "plotnonfinite": True, "lw": 0, "alpha": 0.75, "rasterized": True}
    bar = ax.figure.colorbar(ax.scatter(*locations[order].T, areas, shades[order], **style))
    if isinstance(title, TimeAxis):
        label_times(bar.ax.yaxis, title)
    else:
        bar.set_label(title)
    return _as_a_map(ax, *outline)


def plot_cells(x: Array, y: Array, values: Array, title: str, outline: tuple, ax: Any) -> Any:
    """[X, Y] values: about 0 if any is negative, and otherwise on a logarithmic scale."""
    from matplotlib.colors import LogNorm

    ax, style = axes_or_new(ax), dict[str, Any](cmap="RdBu_r", vmin=-4, vmax=4)
    ends = "both" if (values < 0).any() else "neither"
    if ends == "neither":
        top = np.nanmax(values, initial=0.0) or 1.0
        least = np.min(values, where=values > 0, initial=top / 10)
        style, values = (
            {"cmap": "YlOrRd", "norm": LogNorm(least, top)},
            np.ma.masked_equal(values, 0),
        )
    bar = ax.figure.colorbar(ax.pcolormesh(x, y, values.T, **style), label=title, extend=ends)
    if "norm" in style:
        log_axis(bar.ax, "y")
    return _as_a_map(ax, *outline)


def plot_frequencies(marks: Array, line: tuple[Array, Array], b: float, ax: Any) -> Any:
    """The number of events of at least each magnitude, beside the law's, which begins at its
    threshold."""
    ax, cells = axes_or_new(ax), np.floor(marks * 10 + 1e-6) / 10
    levels, counts = np.unique(cells, return_counts=True)
    ax.plot(levels, counts[::-1].cumsum()[::-1], "s", color="k", ms=3.5, label="at least")
    ax.plot(levels, counts, "^", color="0.6", ms=3.5, label="in each 0.1")
    ax.plot(*line, color="C3", label=f"b = {b:.2f}, from {line[0][0]:.3g}")
    ax.vlines(line[0][0], 0.5, len(marks), ls=":", **GUIDE)
    log_axis(ax, "y")
    ax.set(xlabel="magnitude", ylabel="events")
    ax.set_ylim(bottom=0.5)
    legend(ax)
    return ax


def plot_magnitudes(
    times: Array, marks: Array, steps: tuple[Array, Array], time: TimeAxis, ax: Any
) -> Any:
    """Magnitudes against time, over the threshold, which steps at some times."""
    ax = axes_or_new(ax)
    ax.scatter(times, marks, _areas(marks, len(marks)), "C0", lw=0, alpha=0.6, rasterized=True)
    ax.step(*steps, where="post", color="C3", lw=0.8)
    ax.set_ylabel("magnitude")
    label_times(ax.xaxis, time)
    return ax


def plot_decay(edges: Array, observed: Array, predicted: Array, unit: str | None, ax: Any) -> Any:
    """Counts in bins of the time since a shock, as rates on logarithmic axes."""
    ax, widths, middles = axes_or_new(ax), np.diff(edges), np.sqrt(edges[1:] * edges[:-1])
    seen = observed > 0
    rates, errors = (x[seen] / widths[seen] for x in (observed, np.sqrt(observed)))
    ax.errorbar(middles[seen], rates, errors, fmt=".", color="k", lw=0.6, label="observed")
    ax.stairs(predicted / widths, edges, baseline=None, color="C0", label="predicted")
    log_axis(ax, "x")
    log_axis(ax, "y")
    ax.set_xlabel(with_unit("time since the largest shock", unit))
    ax.set_ylabel(f"events per {unit or 'unit of time'}")
    legend(ax)
    return ax


def plot_distances(observed: Array, predicted: Array, ax: Any) -> Any:
    """Children by the level of their distance from their parent, over the number predicted."""
    ax, edges = axes_or_new(ax), np.linspace(0, 1, len(observed) + 1)
    predicted = np.where(predicted > 0, predicted, np.nan)
    band = 1 + 1.96 / np.sqrt(predicted) * np.array([[-1], [1]])
    ax.fill_between(edges, *np.c_[band, band[:, -1]], step="post", label="95%, bin by bin", **BAND)
    ax.plot((edges[1:] + edges[:-1]) / 2, observed / predicted, "o", color="k", ms=4)
    ax.axhline(1, **GUIDE)
    ax.set(xlabel="the kernel's mass nearer to the parent", ylabel="observed / predicted")
    legend(ax)
    return ax
