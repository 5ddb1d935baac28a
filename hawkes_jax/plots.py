"""Arrays in, figure out. matplotlib is imported on first use."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hawkes_jax.numerics.arrays import Array

# --------------------------------------------------------------------------------------------------
# What all plots share.

BAND = {"color": "0.87", "lw": 0, "zorder": 0}
GUIDE = {"color": "0.35", "lw": 0.8, "zorder": 1}


def axes_or_new(ax: Any) -> Any:
    """The caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def with_unit(title: str, unit: str | None) -> str:
    """The title of an axis of time, with its unit if that is known."""
    return f"{title}, {unit}" if unit else title


def literal_legend(ax: Any, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """A legend in which users' labels stay text, dollar signs and leading underscores included."""
    texts = ax.legend(handles, [" "] * len(labels)).get_texts()
    for text, label in zip(texts, labels, strict=True):
        text.set(text=label, parse_math=False, usetex=False)


# --------------------------------------------------------------------------------------------------
# Observed events beside what a model predicts, in the events' own time.

_TICKS = 1000


def plot_intensity(
    times: Array, grid: Array, rates: Array, averaged: bool, titles: tuple[str, str], ax: Any
) -> Any:
    """The intensity on a grid, the events as ticks, and their running count on a second axis.

    Args:
        averaged: Whether `rates` are means between the grid's points, and so one fewer.
        titles: Of time and of a rate, with their units.
    """
    ax, stride = axes_or_new(ax), max(-(-len(times) // _TICKS), 1)
    if averaged:
        ax.stairs(rates, grid, baseline=None, lw=0.8, color="C0")
    else:
        ax.plot(grid, rates, lw=0.8, color="C0")
    if stride == 1:
        ax.vlines(times, 0, 0.04, transform=ax.get_xaxis_transform(), color="k", lw=0.5)
    top = np.max(rates, where=np.isfinite(rates), initial=0.0) or 1.0
    if top > 200 * np.median(rates) and rates.min() > 0:
        ax.set_yscale("log")
    else:
        ax.set_ylim(-0.06 * top, 1.05 * top)
    ax.set(xlabel=titles[0], xlim=(grid[0], grid[-1]))
    ax.set_ylabel("mean " * averaged + f"intensity, {titles[1]}", color="C0")
    counting, counts = ax.twinx(), np.arange(1, len(times) + 1)[::stride]
    steps = np.r_[grid[0], times[::stride], grid[-1]], np.r_[0, counts, len(times)]
    counting.step(*steps, where="post", color="C1", lw=1.2)
    counting.set_ylabel("events so far", color="C1")
    counting.set_ylim(-0.06 * max(len(times), 1), 1.05 * max(len(times), 1))
    return ax


def plot_counts(
    edges: Array, observed: Array, predicted: Array, time: str, span: str, ax: Any
) -> Any:
    """Counts in even bins, beside the integral of the intensity and its Poisson 95% range."""
    from scipy.stats import poisson

    ax, (low, high) = axes_or_new(ax), poisson.interval(0.95, np.maximum(predicted, 1e-300))
    ax.stairs(high, edges, baseline=low, fill=True, label="95%, bin by bin", **BAND)
    ax.stairs(predicted, edges, baseline=None, color="C0", label="predicted")
    ax.plot((edges[1:] + edges[:-1]) / 2, observed, ".", color="k", ms=4, label="observed")
    ax.set(xlabel=time, ylabel=f"events in {span}", xlim=(edges[0], edges[-1]))
    ax.use_sticky_edges = False
    ax.legend()
    return ax


def plot_spectrum(
    frequencies: Array, observed: Array, sizes: Array, predicted: Array | None, per: str, ax: Any
) -> Any:
    """Means of `sizes` periodogram ordinates, beside the spectrum and the range of such means."""
    from scipy.special import gammaincinv

    ax = axes_or_new(ax)
    if predicted is not None:
        low, high = (predicted * gammaincinv(sizes, x) / sizes for x in (0.025, 0.975))
        ax.fill_between(frequencies, low, high, label="95%, point by point", **BAND)
        ax.plot(frequencies, predicted, color="C0", label="model")
    name = "periodogram" + " (the model has no spectrum)" * (predicted is None)
    ax.plot(frequencies, observed, ".", color="k", ms=4, label=name)
    ax.set(xscale="log", yscale="log", xlabel=f"frequency, radians {per}", ylabel=f"power, {per}")
    ax.legend()
    return ax


# --------------------------------------------------------------------------------------------------
# Functions of the lag, one curve for each pair of types.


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


# --------------------------------------------------------------------------------------------------
# A fan chart of counts.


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


# --------------------------------------------------------------------------------------------------
# A matrix of effects as a heat map.


def mark_cells(ax: Any, marked: Array, meaning: str) -> None:
    """Put a dot on some cells of a heat map."""
    rows, columns = np.nonzero(marked)
    size = min(30, 4000 / len(marked) ** 2 + 1)
    ax.scatter(columns, rows, s=size, c="black", edgecolors="white", linewidths=size / 40)
    ax.set_title(f"• {meaning}", loc="right", fontsize="small")


def plot_matrix(parts: Array, labels: Sequence[str], title: str, ax: Any) -> Any:
    """The sum of [P, M, M] weights. Zeros are white, excitation is red, and inhibition is blue.

    A cell that has both shows its excitation in the upper left half, and its inhibition below.
    """
    from matplotlib.patches import Polygon

    positive, negative = np.maximum(parts, 0).sum(0), np.minimum(parts, 0).sum(0)
    ax, top = axes_or_new(ax), max(positive.max(), -negative.min()) or 1.0
    colours, bottom = ("coolwarm", -top) if negative.any() else ("YlOrRd", 0.0)
    cells = np.ma.masked_equal(np.where(positive > 0, positive, negative), 0.0)
    image = ax.imshow(cells, cmap=colours, vmin=bottom, vmax=top, interpolation="nearest")
    for row, column in np.argwhere((positive > 0) & (negative < 0)):
        corners = np.array([(0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)]) + np.array([column, row])
        ax.add_patch(Polygon(corners, facecolor=image.to_rgba(negative[row, column])))
    ax.figure.colorbar(image, ax=ax, label=title)
    shown = range(0, len(labels), -(-len(labels) // 20))
    names, literal = [labels[k] for k in shown], {"parse_math": False, "usetex": False}
    ax.set_xticks(shown, names, rotation=90 if max(map(len, names)) > 2 else 0, **literal)
    ax.set_yticks(shown, names, **literal)
    ax.set(xlabel="source", ylabel="receiver")
    return ax


# --------------------------------------------------------------------------------------------------
# Plots of rescaled residuals. Each draws a bounded number of points, however many there are.

KOLMOGOROV_95, NORMAL_95 = 1.3581, 1.96
_FEW, _COLUMNS = 1000, 600


def extremes(values: Array) -> Array:
    """The indices that keep a long curve's outline: the lowest and highest of each stretch."""
    if len(values) <= 4 * _COLUMNS:
        return np.arange(len(values))
    width = -(-len(values) // _COLUMNS)
    rows = np.pad(values, (0, -len(values) % width), "edge").reshape(-1, width)
    found = np.stack([rows.argmin(1), rows.argmax(1)]) + width * np.arange(len(rows))
    return np.unique([0, *np.minimum(found.ravel(), len(values) - 1), len(values) - 1])


def plot_qq(ordered: Array, ax: Any) -> Any:
    """Sorted residuals against unit exponentials, with each one's exact 95% range."""
    from scipy.special import betaincinv

    ax, count = axes_or_new(ax), len(ordered)
    ranks = np.arange(1, count + 1)
    if count > _FEW:  # even along the axis, which keeps all of the tail
        ranks = np.unique(count + 1 - np.geomspace(1, count, 400).round().astype(int))
    expected = -np.log1p(-(ranks - 0.5) / count)
    low, high = (-np.log(betaincinv(count + 1 - ranks, ranks, x)) for x in (0.975, 0.025))
    ax.fill_between(expected, low, high, label="95%, point by point", **BAND)
    ax.plot(expected, expected, **GUIDE)
    ax.plot(expected, ordered[ranks - 1], ".", ms=4)
    ax.set(xlabel="unit exponential quantile", ylabel="sorted residual")
    ax.legend(loc="upper left")
    return ax


def plot_uniform(points: Array, name: str, ax: Any) -> Any:
    """The distribution function of sorted points, in the band that holds 95% of uniform samples.

    With many points the band would be too thin to see, so the diagonal is then subtracted.
    """
    ax, count = axes_or_new(ax), len(points)
    x = np.concatenate([[0.0], np.repeat(points, 2), [1.0]])
    y, tilt = np.repeat(np.arange(count + 1) / count, 2), float(count > _FEW)
    shown, width, ends = extremes(y - x), KOLMOGOROV_95 / count**0.5, np.array([0.0, 1.0])
    middle = (1 - tilt) * ends
    ax.fill_between(ends, middle - width, middle + width, label="95%, whole curve", **BAND)
    ax.plot(ends, middle, **GUIDE)
    ax.plot(x[shown], y[shown] - tilt * x[shown], lw=1.2)
    ax.set(
        xlabel=name, xlim=(0, 1), ylabel="share of events below" + ", less expected" * bool(tilt)
    )
    if not tilt:
        ax.set_ylim(0, 1)
    ax.legend(loc="best" if tilt else "upper left")
    return ax


def plot_lag(levels: Array, ax: Any) -> Any:
    """Each uniform residual against the next; with many, their density as a heat map."""
    ax = axes_or_new(ax)
    if len(levels) <= 5 * _FEW:
        ax.plot(levels[:-1], levels[1:], ".", ms=3, alpha=0.6)
    else:
        size = int(min((len(levels) / 100) ** 0.5, 30))
        cells = np.minimum((levels * size).astype(int), size - 1)
        counts = np.bincount(cells[1:] * size + cells[:-1], minlength=size**2).reshape(size, size)
        from matplotlib.colors import TwoSlopeNorm

        edges, scale = np.linspace(0, 1, size + 1), TwoSlopeNorm(1.0, 0.0, 2.0)
        mesh = ax.pcolormesh(edges, edges, counts / counts.mean(), cmap="RdBu_r", norm=scale)
        ax.figure.colorbar(mesh, ax=ax, label="observed / expected", extend="max")
    ax.set(xlabel="1 − exp(−residual)", ylabel="the same for the next", xlim=(0, 1), ylim=(0, 1))
    return ax


def plot_autocorrelation(correlations: Array, count: int, ax: Any) -> Any:
    """Bars from lag 1, in their 95% band for `count` independent values."""
    ax, lags, width = axes_or_new(ax), np.arange(1, len(correlations) + 1), NORMAL_95 / count**0.5
    ax.axhspan(-width, width, label="95%, lag by lag", **BAND)
    ax.axhline(0, **GUIDE)
    ax.vlines(lags, 0, correlations, lw=2)
    ax.set(xlabel="lag, in events", ylabel="autocorrelation", xlim=(0, len(lags) + 1))
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend()
    return ax


def plot_brownian(points: Array, length: float, place: float, ax: Any) -> Any:
    """The count less the compensator, scaled to be a Brownian motion, with a peak marked."""
    ax, x = axes_or_new(ax), np.concatenate([[0.0], np.repeat(points, 2), [length]])
    y = (np.repeat(np.arange(len(points) + 1), 2) - x) / length**0.5
    shown, peak = extremes(y), np.searchsorted(x, place, "right") - 1
    grid = np.linspace(0, 1, 60) ** 2
    ax.fill_between(
        grid, *np.outer([-NORMAL_95, NORMAL_95], grid**0.5), label="95%, point by point", **BAND
    )
    ax.axhline(0, **GUIDE)
    ax.plot(x[shown] / length, y[shown], lw=1)
    ax.plot(x[peak] / length, y[peak], "o", color="C3", ms=5, label="peak", clip_on=False)
    ax.set(xlabel="share of rescaled time", ylabel="surplus of events / √predicted", xlim=(0, 1))
    ax.legend()
    return ax


# --------------------------------------------------------------------------------------------------
# The results of a Monte Carlo study.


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


# --------------------------------------------------------------------------------------------------
# The candidates that thinning tried.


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


# --------------------------------------------------------------------------------------------------
# Family trees along a time axis.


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
    types: Array | None = None,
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
