"""Family trees along a time axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.plots.axes import axes_or_new, literal_legend, with_unit


def ancestry(parents: Array) -> tuple[Array, Array]:
    """Each event's earliest ancestor, and its number of ancestors. −1 is no parent."""
    above, steps = np.where(parents < 0, np.arange(len(parents)), parents), 1 * (parents >= 0)
    while (above[above] != above).any():  # each round doubles the reach
        above, steps = above[above], steps + steps[above]
    return above, steps


def plot_trees(
    times: Array,
    parents: Array,
    ax: Any,
    *,
    types: Array = None,
    names: Sequence[str] = (),
    unit: str | None = None,
) -> Any:
    """A few named types get a colour each. Otherwise clusters do, and lone events are grey."""
    from matplotlib import colormaps
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator

    ax, (roots, generations) = axes_or_new(ax), ancestry(parents)
    if types is not None and 2 <= len(names) <= 12:
        palette = colormaps["tab10" if len(names) <= 10 else "Paired"](np.arange(len(names)))
        colours = palette[types]
        literal_legend(ax, [Line2D([], [], color=x, marker=".") for x in palette], names)
    else:
        related = np.bincount(roots, minlength=1) > 1
        colours = colormaps["tab10"](np.cumsum(related)[roots] % 7)
        colours[~related[roots]] = 0.6, 0.6, 0.6, 1.0
    points, children = np.stack([times, generations], 1), parents >= 0
    lines = np.stack([points[parents[children]], points[children]], 1)
    ax.add_collection(LineCollection(list(lines), colors=colours[children], linewidths=0.8))
    ax.scatter(*points.T, s=12, c=colours, zorder=2)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=with_unit("time", unit), ylabel="generation")
    return ax
