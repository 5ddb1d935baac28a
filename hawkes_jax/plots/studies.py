"""Plots of the results of a Monte Carlo study."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hawkes_jax.plots.axes import axes_or_new, literal_legend


def plot_measure(series: Mapping[str, Sequence[tuple]], ideal: float, title: str, ax: Any) -> Any:
    """Each series is (horizon, value, standard error) points."""
    ax, handles, ends = axes_or_new(ax), [], set()
    for points in series.values():
        horizons, values, errors = np.array(sorted(points)).T
        handles.append(ax.errorbar(horizons, values, 2 * errors, marker="o", ms=4, capsize=3))
        ends |= set(horizons)
    ax.axhline(ideal, color="0.5", lw=0.8)
    ax.set(xscale="log", xlabel="end of the window")
    ax.set_xticks(sorted(ends), [f"{end:g}" for end in sorted(ends)])
    ax.set_xticks([], minor=True)
    ax.set_ylabel(title, parse_math=False)
    if len(series) > 1:
        literal_legend(ax, handles, list(series))
    return ax


def plot_estimates(samples: Sequence[tuple], title: str, ax: Any) -> Any:
    """Each sample is (label, true value, estimates, converged, boundary). Dashes mark the truth."""
    ax, handles, labels = axes_or_new(ax), [], []
    kept = [values[used & np.isfinite(values)] for _, _, values, used, _ in samples]
    pooled = np.concatenate(kept)
    low, high = np.quantile(pooled, [0.25, 0.75]) if len(pooled) else (0.0, 0.0)
    edges = np.histogram_bin_edges(pooled[np.abs(pooled - low) <= 8 * (high - low)], 50)
    for (label, true, values, used, boundary), own in zip(samples, kept, strict=True):
        shown = np.histogram(own, edges)[0]
        handles.append(ax.stairs(shown / len(values), edges))
        ax.axvline(true, color="black", lw=0.8, ls="--")
        counts = (
            f"{(~used).sum():,} failed, {(boundary & used).sum():,} boundary or not identified,\n"
            f"{used.sum() - shown.sum():,} off the plot"
        )
        labels.append(f"{label}: {counts}" if label else counts)
    ax.set(ylabel="share of the paths", ylim=(0, ax.get_ylim()[1] * (1.05 + 0.2 * len(samples))))
    ax.set_xlabel(title, parse_math=False)
    literal_legend(ax, handles, labels)
    for text in ax.get_legend().texts:
        text.set_fontsize("small")
    return ax
