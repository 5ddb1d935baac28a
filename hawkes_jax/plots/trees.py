"""Family trees along a time axis."""

from typing import Any

import numpy as np

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.plots.axes import axes_or_new


def plot_trees(times: Array, parents: Array, generations: Array, roots: Array, ax: Any) -> Any:
    """Each cluster has a colour, and an event with no relative is grey."""
    from matplotlib import colormaps
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator

    ax, points = axes_or_new(ax), np.stack([times, generations], 1)
    related = np.bincount(roots, minlength=1) > 1
    colours = colormaps["tab10"](np.cumsum(related)[roots] % 7)
    colours[~related[roots]] = 0.6, 0.6, 0.6, 1.0
    children = parents >= 0
    lines = np.stack([points[parents[children]], points[children]], 1)
    ax.add_collection(LineCollection(list(lines), colors=colours[children], linewidths=0.8))
    ax.scatter(*points.T, s=12, c=colours, zorder=2)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="time", ylabel="generation")
    return ax
