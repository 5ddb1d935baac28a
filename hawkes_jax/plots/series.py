"""Plots against time: events beside a model, rolling estimates, forecasts, and thinning."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.plots.axes import (
    BAND,
    GUIDE,
    LITERAL,
    axes_or_new,
    label_times,
    legend,
    literal_legend,
    log_axis,
    size_in_points,
)
from hawkes_jax.plots.time_axis import TimeAxis

# --------------------------------------------------------------------------------------------------
# Observed events beside what a model predicts.

_TICKS = 1000


def per_unit(unit: str | None) -> str:
    """The unit of a rate."""
    return f"per {unit or 'unit of time'}"


def plot_intensity(
    times: Array, grid: Array, rates: Array, averaged: bool, time: TimeAxis, ax: Any
) -> Any:
    """The intensity on a grid, the events as ticks, and their running count on a second axis.

    Args:
        averaged: Whether `rates` are means between the grid's points, and so one fewer.
    """
    ax, stride = axes_or_new(ax), max(-(-len(times) // _TICKS), 1)
    if averaged:
        ax.stairs(rates, grid, baseline=None, lw=0.8, color="C0")
    else:
        ax.plot(grid, rates, lw=0.8, color="C0")
    if stride == 1:
        ax.vlines(times, 0, 0.04, transform=ax.get_xaxis_transform(), color="k", lw=0.5)
    top = np.max(rates, where=np.isfinite(rates), initial=0.0) or 1.0
    if top > 100 * np.quantile(rates, 0.1) and rates.min() > 0:
        ax.set_ylim(rates.min() * (rates.min() / top) ** 0.07, top * (top / rates.min()) ** 0.05)
        log_axis(ax, "y")
    else:
        ax.set_ylim(-0.06 * top, 1.05 * top)
    ax.set_xlim(grid[0], grid[-1])
    ax.set_ylabel("mean " * averaged + f"intensity, {per_unit(time.unit)}", color="C0")
    counting, counts = ax.twinx(), np.arange(1, len(times) + 1)[::stride]
    steps = np.r_[grid[0], times[::stride], grid[-1]], np.r_[0, counts, len(times)]
    counting.step(*steps, where="post", color="C1", lw=1.2)
    counting.set_ylabel("events so far", color="C1")
    counting.set_ylim(-0.06 * max(len(times), 1), 1.05 * max(len(times), 1))
    _count_in_whole_numbers(counting.yaxis)
    label_times(ax.xaxis, time)
    return ax


def _count_in_whole_numbers(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    axis.set_major_formatter(lambda count, _: f"{round(count):,}" * bool(count >= 0))


def _poisson_quantile(level: float, means: Array) -> Array:
    from scipy.special import pdtr, pdtrik  # scipy.stats takes most of a second to import

    above = np.ceil(pdtrik(level, means))
    below = np.maximum(above - 1, 0)
    return np.where(pdtr(below, means) >= level, below, above)


def plot_counts(edges: Array, observed: Array, predicted: Array, time: TimeAxis, ax: Any) -> Any:
    """Counts in even bins, beside the integral of the intensity and its Poisson 95% range."""
    ax, means = axes_or_new(ax), np.maximum(predicted, 1e-9)
    ax.use_sticky_edges = False  # leave a margin below the counts of 0
    low, high = _poisson_quantile(0.025, means), _poisson_quantile(0.975, means)
    ax.stairs(high, edges, baseline=low, fill=True, label="95%, bin by bin", **BAND)
    ax.stairs(predicted, edges, baseline=None, color="C0", label="predicted")
    ax.plot((edges[1:] + edges[:-1]) / 2, observed, ".", color="k", ms=4, label="observed")
    width = f"{float(f'{edges[1] - edges[0]:.3g}'):,g} {time.unit or ''}".strip()
    ax.set(ylabel=f"events in a bin of {width}", xlim=(edges[0], edges[-1]))
    _count_in_whole_numbers(ax.yaxis)
    label_times(ax.xaxis, time)
    legend(ax)
    return ax


# --------------------------------------------------------------------------------------------------
# Estimates in rolling windows.

_MOST_BARS = 60


def plot_estimates_in_time(
    times: Array, series: Sequence[Array], level: float, ceiling: float, ax: Any
) -> Any:
    """Estimates with their intervals: as bars if they are few, and otherwise as a band.

    Args:
        series: The estimates, and the low and high ends. NaN breaks the line.
        ceiling: An estimate above this is drawn as a triangle on it.
    """
    ax, few = axes_or_new(ax), len(times) <= _MOST_BARS
    value, low, high = (np.minimum(x, ceiling) for x in series)
    known = np.isfinite(low) & np.isfinite(high)
    style = {"marker": "o", "ms": 4, "lw": 1.0} if few else {"lw": 1.2}
    (line,) = ax.plot(times, value, label="estimate", **style)
    colour, label = line.get_color(), f"{100 * level:g}% interval"
    if few:
        ax.vlines(times[known], low[known], high[known], colour, alpha=0.6, lw=1.5, label=label)
    else:
        ax.fill_between(times, low, high, known, color=colour, alpha=0.25, lw=0, label=label)
        alone = known & ~np.r_[False, known[:-1]] & ~np.r_[known[1:], False]  # a band needs two
        ax.vlines(times[alone], low[alone], high[alone], colour, alpha=0.25, lw=1.5)
        ax.scatter(times[alone], value[alone], 4, color=colour)
    wild = series[0] > ceiling
    for shown, marker, name in (
        (np.isfinite(value) & ~known & ~wild, "o", "no interval"),
        (wild, "^", f"above {ceiling:g}"),
    ):
        if shown.any():
            style = {"marker": marker, "facecolors": "white", "edgecolors": "C3", "zorder": 3}
            ax.scatter(times[shown], value[shown], 24 if few else 10, label=name, **style)
    return ax


def label_sessions(
    ax: Any, windows: Array, axes: Sequence[TimeAxis], names: Sequence[str | None]
) -> None:
    """Label the x axis of realisations whose [R, 2] windows are laid end to end from 0.

    A few get clock times or dates within each. Many get a name at the start of some.
    """
    from hawkes_jax.plots.date_ticks import DateLabels, round_times

    edges, room = np.cumsum([0.0, *np.diff(windows)[:, 0]]), size_in_points(ax)[0]
    if len(windows) <= _MOST_BARS:
        ax.xaxis.remove_overlapping_locs = False
        ax.set_xticks(edges[1:-1], minor=True)
        ax.grid(axis="x", which="minor", color="0.8", lw=0.6)
    places: list[float] = []
    labels, gap = [], edges[-1] * 65 / room  # a date needs 65 points, or 6.5 ems
    for k, (edge, (start, end), time) in enumerate(zip(edges, windows, axes, strict=False)):
        dated = time.dated and time.has_dates(start)
        own, texts = [start], [time.show(start)[:10] if dated else names[k] or str(k)]
        if time.has_dates(start, end) and end - start > 1.5 * gap:
            found = round_times(time, start, end, 6.5 * (end - start) / gap)
            own = [x for x in found if not places or edge + x - start >= places[-1] + 0.7 * gap]
            texts = DateLabels(time).format_ticks(own)
        elif places and edge < places[-1] + gap:
            continue
        places += [edge + x - start for x in own]
        labels += texts
    ax.set_xticks(places, labels, **LITERAL)
    ax.set_xlim(0, edges[-1])
    zone = f", {axes[0].zone}" * bool(axes[0].zone)
    ax.set_xlabel(f"time observed{zone}: {len(windows):,} realisations, end to end", **LITERAL)


# --------------------------------------------------------------------------------------------------
# A fan chart of counts.

_BANDS = (0.5, "#6baed6"), (0.8, "#9ecae1"), (0.95, "#deebf7")


def plot_fan(
    horizon: float, running: Array, history: tuple[Array, Array] | None, time: TimeAxis, ax: Any
) -> Any:
    """The median and central bands of [paths, steps] counts, at even steps to the horizon.

    Args:
        history: Times up to 0, and the running count at each. Both axes have their 0 at the
            forecast's start, so the history is drawn below and to the left of it.
    """
    from matplotlib.ticker import MaxNLocator

    ax, times = axes_or_new(ax), np.linspace(0, horizon, running.shape[1] + 1)

    def curve(level: float) -> Array:
        return np.append(0, np.quantile(running, level, axis=0, method="inverted_cdf"))

    ax.plot(times, curve(0.5), color="#08306b", label="median", zorder=3)
    for order, (level, colour) in enumerate(_BANDS):
        low, high = curve((1 - level) / 2), curve((1 + level) / 2)
        ax.fill_between(times, low, high, color=colour, lw=0, label=f"{level:.0%}", zorder=-order)
    ax.set(ylabel="events to come", xlim=(0, horizon))
    _count_in_whole_numbers(ax.yaxis)
    lowest = 0.0
    if history is not None:
        past, total = history[0], history[1][-1]
        lowest = float(history[1][0] - total)
        every = np.diff(history[1]).max() <= 1  # a sample of the events is joined by straight lines
        style = {"color": "k", "lw": 1.2, "drawstyle": "steps-post" if every else "default"}
        ax.plot(past, history[1] - total, label="observed", **style)
        ax.plot([0, 0], [lowest, 0], ls=":", **GUIDE)
        ax.set_xlim(past[0], horizon)
        ax.yaxis.set(ticks_position="right", label_position="right")
        left = ax.secondary_yaxis("left", (lambda x: x + total, lambda x: x - total))
        left.set_ylabel("events so far")
        _count_in_whole_numbers(left.yaxis)
    ax.set_ylim(lowest, max(ax.get_ylim()[1], 1))
    label_times(ax.xaxis, time, "time ahead")
    legend(ax)
    if lowest:  # the forecast's own scale has ticks only beside the fan
        top = ax.get_ylim()[1]
        spaces = max(round(8 * top / (top - lowest)), 1)
        ticks = MaxNLocator(spaces, steps=[1, 2, 5, 10], integer=True).tick_values(0, top)
        ax.set_yticks([x for x in ticks if 0 <= x <= top])
    return ax


# --------------------------------------------------------------------------------------------------
# The candidates that thinning tried.


def plot_thinning(
    grid: Array, rates: Array, candidates: Any, names: Sequence[str], time: TimeAxis, ax: Any
) -> Any:
    """[Q, M] intensities stacked, so that the band a candidate falls in is its type."""
    ax, (times, heights, bounds, accepted) = axes_or_new(ax), candidates
    size = float(np.clip(50 / (len(times) + 1) ** 0.5, 1.5, 4))
    handles = [
        *ax.stackplot(grid, rates.T, alpha=0.35, lw=0),
        *ax.step(times, bounds, where="pre", color="0.5", lw=0.8),
        *ax.plot(times[accepted], heights[accepted], "o", color="black", ms=size),
        *ax.plot(times[~accepted], heights[~accepted], "x", color="C3", ms=size + 1),
    ]
    ax.set(ylabel=f"intensity, {per_unit(time.unit)}", xlim=(grid[0], grid[-1]))
    label_times(ax.xaxis, time)
    names = names if len(names) > 1 else ["intensity"]
    shown = slice(0 if len(names) <= 8 else -3, None)
    literal_legend(ax, handles[shown], [*names, "bound", "accepted", "rejected"][shown])
    return ax
