"""A fan chart of counts."""

from typing import Any

import numpy as np

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.plots.axes import axes_or_new, with_unit


def plot_fan(horizon: float, running: Array, unit: str | None, ax: Any) -> Any:
    """Draw the median and central bands of [paths, steps] counts, at even steps to the horizon."""
    ax, times = axes_or_new(ax), np.linspace(0, horizon, running.shape[1] + 1)

    def curve(level: float) -> Array:
        return np.append(0, np.quantile(running, level, axis=0, method="inverted_cdf"))

    ax.plot(times, curve(0.5), color="#08306b", label="median", zorder=3)
    for order, (level, colour) in enumerate(
        [(0.5, "#6baed6"), (0.8, "#9ecae1"), (0.95, "#deebf7")]
    ):
        low, high = curve((1 - level) / 2), curve((1 + level) / 2)
        ax.fill_between(times, low, high, color=colour, lw=0, label=f"{level:.0%}", zorder=-order)
    ax.set(xlabel=with_unit("time ahead", unit), ylabel="events so far", xlim=(0, horizon))
    ax.set_ylim(bottom=0)
    ax.legend(loc="upper left")
    return ax
