"""A matrix of effects as a heat map."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.plots.axes import axes_or_new


def plot_matrix(matrix: Array, labels: Sequence[str], title: str, ax: Any) -> Any:
    """Exact zeros are white, excitation is red, and inhibition is blue."""
    ax, top = axes_or_new(ax), np.abs(matrix).max() or 1.0
    colours, bottom = ("coolwarm", -top) if matrix.min() < 0 else ("YlOrRd", 0.0)
    cells = np.ma.masked_equal(matrix, 0.0)
    image = ax.imshow(cells, cmap=colours, vmin=bottom, vmax=top, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=title)
    shown = range(0, len(labels), -(-len(labels) // 20))
    names, literal = [labels[k] for k in shown], {"parse_math": False, "usetex": False}
    ax.set_xticks(shown, names, rotation=90 if max(map(len, names)) > 2 else 0, **literal)
    ax.set_yticks(shown, names, **literal)
    ax.set(xlabel="source", ylabel="receiver")
    return ax
