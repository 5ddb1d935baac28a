"""The candidates that thinning tried."""

from collections.abc import Sequence
from typing import Any

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.plots.axes import axes_or_new, literal_legend, with_unit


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
    ax.set(xlabel=with_unit("time", unit), ylabel="intensity" + f", per {unit}" * bool(unit))
    return ax
