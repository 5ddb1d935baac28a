"""Family trees: all of them along the axis of time, and the largest ones close up."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.genealogy import ancestry
from hawkes_jax.plots.axes import axes_or_new, label_times, literal_legend, with_unit
from hawkes_jax.plots.time_axis import TimeAxis

_FEW = 150  # events whose trees can all be followed along one axis
_CLOSE_UPS, _ACROSS = 6, 3
_GREY = 0.65, 0.65, 0.65, 1.0
_LETTERS = "ABCDEF"
_LETTER = {"weight": "bold", "bbox": {"color": "white", "alpha": 0.7, "pad": 0.5, "lw": 0}}


def plot_trees(
    times: Array,
    parents: Array,
    time: TimeAxis,
    ax: Any,
    *,
    types: Array | None = None,
    names: Sequence[str] = (),
) -> Any:
    """Each event at its time and generation, joined to its parent. Returns those axes.

    A few named types get a colour each, and otherwise families do. Among many events only the
    largest families are coloured, and a new figure draws each of them again in a panel below.
    """
    from matplotlib import colormaps
    from matplotlib.lines import Line2D

    roots, generations = ancestry(parents)
    sizes, many = np.bincount(roots, minlength=1), len(times) > _FEW
    largest = np.argsort(-sizes, kind="stable")[: _CLOSE_UPS * many]
    largest = np.sort(largest[sizes[largest] > max(sizes.max() / 20, 1)])
    coloured = np.isin(roots, largest) if many else sizes[roots] > 1
    if by_type := types is not None and 2 <= len(names) <= 12:
        palette = colormaps["tab10" if len(names) <= 10 else "Paired"](np.arange(len(names)))
        colours, coloured = palette[types], coloured | (not many)
    else:
        colours = colormaps["tab10"](np.searchsorted(np.unique(roots[coloured]), roots) % 7)
    colours[~coloured] = _GREY
    panels: list[Any] = []
    if ax is None and len(largest):
        ax, panels = _figure_with_panels(len(largest))
    ax = axes_or_new(ax)
    _draw_overview(ax, np.stack([times, generations], 1), parents, colours, coloured)
    label_times(ax.xaxis, time)
    for letter, root, panel in zip(_LETTERS, largest, panels, strict=False):
        own = np.flatnonzero(roots == root)
        tip = own[generations[own].argmax()]
        ax.text(
            times[tip],
            generations[tip] + 0.02 * generations.max(),
            letter,
            ha="center",
            va="bottom",
            **_LETTER,
        )
        ax.update_datalim([(times[tip], 1.12 * generations[tip] + 0.5)])
        within = np.where(parents[own] < 0, -1, np.searchsorted(own, parents[own]))
        _draw_close_up(panel, times[own] - times[root], within, colours[own], time.unit)
        began = "time " * (time.zero is None) + time.show(float(times[root]))
        panel.set_title(f"{letter}: {len(own):,} events from {began}", loc="left", size="small")
    ax.autoscale_view()
    if by_type:
        literal_legend(ax, [Line2D([], [], color=x, marker=".") for x in palette], names)
    return ax


def _figure_with_panels(count: int) -> tuple[Any, list[Any]]:
    """Wide axes, above a grid of this many."""
    import matplotlib.pyplot as plt

    rows, across = -(-count // _ACROSS), min(count, _ACROSS)
    figure = plt.figure(figsize=(11, 3.2 + 2.7 * rows), layout="constrained")
    grid = figure.add_gridspec(1 + rows, across, height_ratios=[1.15] + [1] * rows)
    top = figure.add_subplot(grid[0, :])
    return top, [figure.add_subplot(grid[across + k]) for k in range(count)]


def _draw_overview(ax: Any, points: Array, parents: Array, colours: Array, bold: Array) -> None:
    """The `bold` events lie on top, and the others are fainter the more there are."""
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator

    order, scale = (
        np.argsort(bold, kind="stable"),
        np.clip((_FEW / (len(bold) + 1)) ** 0.5, 0.25, 1),
    )
    children = order[parents[order] >= 0]
    lines: Any = np.stack([points[parents[children]], points[children]], 1)
    widths = np.where(bold, min(1.6 * scale, 0.8), 0.8 * scale)
    style: dict[str, Any] = {"rasterized": len(points) > 10_000, "zorder": 2}
    shades, lengths = colours[children], lines[:, 1, 0] - lines[:, 0, 0]
    if len(points) > _FEW:  # long branches are faint, or they would hide everything that they pass
        shades[lengths > 0.02 * np.ptp(points[:, 0]), 3] = 0.15
    ax.add_collection(LineCollection(lines, colors=shades, lw=widths[children], **style))
    ax.scatter(*points[order].T, s=(4.5 * widths[order]) ** 2, c=colours[order], lw=0, **style)
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.set_ylabel("generation")
    ax.margins(x=0.01)


def tree_rows(parents: Array) -> Array:
    """[N] a row for each event of one family, in order of time, such that no branches cross.

    An event's last child stays in its row. Each earlier child starts a row above the descendants
    of the later ones, all of which come after it.
    """
    above, leaves = parents.tolist(), [0] * len(parents)
    offsets, rows = [0] * len(parents), [0] * len(parents)
    for k in range(len(above) - 1, 0, -1):
        offsets[k] = leaves[above[k]]
        leaves[above[k]] += leaves[k] or 1
    for k in range(1, len(above)):
        rows[k] = rows[above[k]] + offsets[k]
    return np.array(rows)


def _draw_close_up(ax: Any, lags: Array, parents: Array, colours: Array, unit: str | None) -> None:
    """One family, with a right-angled branch from each parent to each child.

    Where most of its events are close together, as under a power law, they are spaced evenly.
    """
    from matplotlib.collections import LineCollection

    rows, size = tree_rows(parents), float(np.clip(30 / len(lags) ** 0.5, 1.5, 4))
    title, across = with_unit("time since its first event", unit), lags
    if np.ptp(np.quantile(lags, [0.25, 0.75])) < 0.2 * lags[-1]:  # most would be on one another
        title, across = f"{title} (events evenly spaced)", np.arange(len(lags))
        ticks = np.unique(np.linspace(0, len(lags) - 1, 5).round().astype(int))
        ax.set_xticks(ticks, [f"{x:,.4g}" if x < 1000 else f"{x:,.0f}" for x in lags[ticks]])
    points, corners = np.stack([across, rows], 1), np.stack([across[parents[1:]], rows[1:]], 1)
    branches: Any = np.stack([points[parents[1:]], corners, points[1:]], 1)
    style: dict[str, Any] = {"rasterized": len(points) > 10_000}
    ax.add_collection(LineCollection(branches, colors="0.55", lw=size / 5, zorder=1, **style))
    ax.scatter(across, rows, s=size**2, c=colours, lw=0, zorder=2, **style)
    ax.set_yticks([])
    ax.set_xlabel(title, size="small")
    ax.spines[["left", "top", "right"]].set_visible(False)
