"""How a path was drawn: thinning's candidates, and family trees."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.plots.axes import axes_or_new, literal_legend


def plot_thinning(
    grid: Array, rates: Array, candidates: Any, names: Sequence[str], unit: str | None, ax: Any
) -> Any:
    """[Q, M] intensities stacked, so that the band a candidate falls in is its type."""
    ax, (times, heights, bounds, accepted) = axes_or_new(ax), candidates
    handles = [
        *ax.stackplot(grid, rates.T, alpha=0.35, lw=0),
        *ax.step(times, bounds, where="pre", color="0.5", lw=0.8),
        *ax.plot(times[accepted], heights[accepted], "o", color="black", ms=4),
        *ax.plot(times[~accepted], heights[~accepted], "x", color="C3", ms=5),
    ]
    names = names if len(names) > 1 else ["intensity"]
    shown = slice(0 if len(names) <= 8 else -3, None)
    literal_legend(ax, handles[shown], [*names, "bound", "accepted", "rejected"][shown])
    ax.set(
        xlabel="time" + f", {unit}" * bool(unit), ylabel="intensity" + f", per {unit}" * bool(unit)
    )
    return ax


def plot_families(
    times: Array, types: Array, parents: Array, names: Sequence[str], unit: str | None, ax: Any
) -> Any:
    """Each event one row above its parent, which comes before it; −1 stands for none."""
    from matplotlib.collections import LineCollection

    ax, depths = axes_or_new(ax), np.zeros(len(times), int)
    (young,) = np.nonzero(parents >= 0)
    for k in young:
        depths[k] = depths[parents[k]] + 1
    points = np.stack([times, depths], 1)
    edges: Any = np.stack([points[parents[young]], points[young]], 1)
    ax.add_collection(LineCollection(edges, colors="0.6", linewidths=0.8, zorder=1))
    handles = [ax.plot(*points[types == k].T, "o", ms=4)[0] for k in range(len(names))]
    if 1 < len(names) <= 12:
        literal_legend(ax, handles, names)
    ax.yaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="time" + f", {unit}" * bool(unit), ylabel="generation")
    return ax
