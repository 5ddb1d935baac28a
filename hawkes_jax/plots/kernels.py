"""Plots of a kernel: a curve for each pair of types, and their weights as a heat map."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.plots.axes import (
    GUIDE,
    LITERAL,
    axes_or_new,
    clear_the_legend,
    literal_legend,
    log_axis,
    size_in_points,
    with_unit,
)

# --------------------------------------------------------------------------------------------------
# Functions of the lag, one curve for each pair of types.

_DASHES = "-", "--", ":", "-."
_DECADES = 10  # the most that a logarithmic axis of heights shows


def plot_curves(
    lags: Array,
    curves: Array,
    labels: Sequence[Any],
    ax: Any,
    what: str = "kernel",
    unit: str | None = None,
    band: tuple[Array, Array] | None = None,
    level: float = 0.95,
) -> Any:
    """Draw [Q, M²] curves. An axis is logarithmic where its values span many decades.

    With two to four types, a colour is a receiver and a style of line is a source.

    Args:
        band: The [Q, M²] low and high ends of pointwise intervals, at this `level`.
    """
    ax, names = axes_or_new(ax), [f"{source} → {to}" for to in labels for source in labels]
    lines, size = ax.plot(lags, curves), len(labels)
    for k, line in enumerate(lines):
        if 1 < size <= len(_DASHES):
            line.set(color=f"C{k // size}", linestyle=_DASHES[k % size])
        if band is not None:
            ends = band[0][:, k], band[1][:, k]
            ax.fill_between(lags, *ends, color=line.get_color(), alpha=0.2 / size**0.5, lw=0)
    if (curves < 0).any():
        ax.axhline(0, **GUIDE)
    if lags.min() > 0 and lags.max() > 50 * np.median(lags):
        log_axis(ax, "x")
        peaks = np.max(curves, 0, where=np.isfinite(curves), initial=0.0)
        if peaks.max() > 1000 * np.nanmin(curves) >= 0:
            # Each curve is followed for two decades, but not an exponential's fall without end.
            least = min(peaks[peaks > 0].min() / 100, peaks.max() / 10**_DECADES)
            ax.set_ylim(max(np.nanmin(curves), least, 1e-14 * peaks.max()) / 2, 2 * peaks.max())
            log_axis(ax, "y")
    ax.set(xlabel=with_unit("lag", unit), ylabel=what + f", per {unit}" * bool(unit))
    if 1 < size <= len(_DASHES):
        literal_legend(ax, lines, names)
    elif size == 1 and band is not None:
        literal_legend(
            ax, [*lines, ax.collections[-1]], ["estimate", f"{100 * level:g}%, lag by lag"]
        )
    elif ax.get_legend() is not None:  # these curves were added to an earlier plot
        clear_the_legend(ax)
    return ax


# --------------------------------------------------------------------------------------------------
# A matrix of effects as a heat map.

_SMALLEST_FONT, _MOST_LABELS = 6.0, 20  # points; and along one side


def _cell_size(ax: Any, count: int) -> float:
    """The side of a cell in points."""
    return min(size_in_points(ax)) / count


def _cell_text(value: float) -> str:
    """Two decimals; or two digits, where decimals would hide a small value or crowd a large one."""
    text = f"{value:.2f}" if 0.0095 <= abs(value) < 10 else f"{float(f'{value:.2g}'):,g}"
    if 0 < abs(value) < 0.0095:
        text = f"{value:.3f}" if abs(value) >= 0.0005 else f"{value:.0e}".replace("e-0", "e-")
    return text.replace("-", "−")


def _write_in_cell(ax: Any, x: float, y: float, value: float, font: float) -> None:
    red, green, blue, _ = ax.images[-1].to_rgba(value)
    dark = value != 0 and 0.3 * red + 0.59 * green + 0.11 * blue < 0.45
    colour = "white" if dark else "black" if value else "0.5"
    ax.text(x, y, _cell_text(value), ha="center", va="center", size=font, color=colour)


def mark_cells(ax: Any, marked: Array, meaning: str) -> None:
    """Put a dot on some cells of a heat map: in a corner, if their numbers are written in them."""
    from matplotlib.transforms import Affine2D

    (rows, columns), shift = np.nonzero(marked), 0.33 * bool(ax.texts)
    size = np.clip(_cell_size(ax, len(marked)) * (0.18 if shift else 0.4), 1, 6) ** 2
    style = {"c": "black", "edgecolors": "white", "linewidths": size / 50, "zorder": 3}
    moved, limits = Affine2D().translate(shift, -shift) + ax.transData, ax.axis()
    ax.scatter(columns, rows, s=size, transform=moved, **style)
    ax.axis(limits)
    bar = ax.images[-1].colorbar
    bar.set_label(f"{bar.ax.get_ylabel()} (a dot marks {meaning})")


def plot_matrix(
    parts: Array, labels: Sequence[str], title: str, ax: Any, top: float | None = None
) -> Any:
    """The sum of [P, M, M] weights. Zeros are white, excitation is red, and inhibition is blue.

    A cell that has both shows its excitation in the upper left half, and its inhibition below.
    The numbers are written in the cells while those are large enough.

    Args:
        top: The end of the colour scale. The default is the largest size of a value.
    """
    from matplotlib.patches import Polygon

    positive, negative = np.maximum(parts, 0).sum(0), np.minimum(parts, 0).sum(0)
    ax, top = axes_or_new(ax), top or max(positive.max(), -negative.min()) or 1.0
    colours, bottom = ("coolwarm", -top) if negative.any() else ("YlOrRd", 0.0)
    cells, both = np.where(positive > 0, positive, negative), (positive > 0) & (negative < 0)
    style = {"cmap": colours, "vmin": bottom, "vmax": top, "interpolation": "nearest"}
    image = ax.imshow(np.ma.masked_equal(cells, 0.0), **style)
    for row, column in np.argwhere(both):
        corners = np.array([(0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)]) + np.array([column, row])
        ax.add_patch(Polygon(corners, facecolor=image.to_rgba(negative[row, column])))
    ax.figure.colorbar(image, ax=ax, label=title)
    font = min(_cell_size(ax, len(labels)) / (5.5 if both.any() else 3.3), 11.0)
    for (row, column), value in np.ndenumerate(cells) if font >= _SMALLEST_FONT else ():
        shift = 0.2 * both[row, column]
        _write_in_cell(ax, column - shift, row - shift, value, font)
        if shift:
            _write_in_cell(ax, column + shift, row + shift, negative[row, column], font)
    shown = range(0, len(labels), -(-len(labels) // _MOST_LABELS))
    names = [labels[k] for k in shown]
    crowded = 7 * max(map(len, names)) > _cell_size(ax, len(names))  # a letter is about 7 points
    ax.set_xticks(shown, names, rotation=90 * crowded, **LITERAL)
    ax.set_yticks(shown, names, **LITERAL)
    ax.set(xlabel="source", ylabel="receiver")
    return ax
