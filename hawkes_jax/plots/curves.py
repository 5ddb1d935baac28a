"""Functions of the lag, one curve for each pair of types."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.plots.axes import axes_or_new, literal_legend


def plot_curves(
    lags: Array,
    curves: Array,
    labels: Sequence[Any],
    ax: Any,
    what: str = "kernel",
    unit: str | None = None,
    band: tuple[Array, Array] | None = None,
) -> Any:
    """Draw [Q, M²] curves. An axis is logarithmic where its values span many decades."""
    ax, names = axes_or_new(ax), [f"{source} → {to}" for to in labels for source in labels]
    lines = ax.plot(lags, curves)
    for k, line in enumerate(lines if band is not None else ()):
        ax.fill_between(
            lags, *(x[:, k] for x in band or ()), color=line.get_color(), alpha=0.2, lw=0
        )
    if lags.min() > 0 and lags.max() > 50 * np.median(lags):
        ax.set_xscale("log")
        top = np.max(curves, where=np.isfinite(curves), initial=0.0)
        if top > 100 * np.nanmedian(curves) > 0 and not (curves < 0).any():
            ax.set_yscale("log")
            ax.set_ylim(max(np.nanmin(curves), 1e-14 * top) / 2, 2 * top)
    ax.set(xlabel="lag" + f", {unit}" * bool(unit), ylabel=what + f", per {unit}" * bool(unit))
    if 1 < len(names) <= 16:
        literal_legend(ax, lines, names)
    return ax
