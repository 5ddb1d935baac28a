"""A model fitted in rolling windows: how the branching ratio moves through time."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, require_choice, warn
from hawkes_jax.events.breaks import event_warnings
from hawkes_jax.events.events import Clock, Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import RULES
from hawkes_jax.fitting.estimates import Job
from hawkes_jax.fitting.estimators import Likelihood
from hawkes_jax.fitting.fit import samples_for
from hawkes_jax.fitting.fit_many import (
    MOST_ROWS,
    entries_of,
    estimate_columns,
    estimates_in_threads,
)
from hawkes_jax.fitting.free import Fixed, Tied, constrain, index_facts, printed_labels, select
from hawkes_jax.fitting.record import Data, Settings, describe
from hawkes_jax.fitting.result import critical_value
from hawkes_jax.fitting.search import as_search
from hawkes_jax.fitting.summary import Shown, Summary, data_facts, number
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, as_number
from hawkes_jax.numerics.random import seed_words
from hawkes_jax.parameters import unchecked
from hawkes_jax.plots.axes import LITERAL, label_times, legend
from hawkes_jax.plots.series import label_sessions, plot_estimates_in_time
from hawkes_jax.plots.time_axis import TimeAxis

# --------------------------------------------------------------------------------------------------
# What `rolling` returns.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rolling(Shown):
    """Estimates in W windows. Every array has a first axis over them.

    Attributes:
        estimates, low, high: The values and the ends of their intervals, by dotted name,
            "branching_ratio" included. NaN where there is none.
        converged, boundary: Whether a window has an estimate, and whether one of its values is on
            a boundary or not identified.
        starts, ends, realisations, counts: Each window's edges, which realisation it lies in, and
            its number of events.
        warnings: Every reason not to trust the result.
    """

    estimates: dict[str, Array]
    low: dict[str, Array]
    high: dict[str, Array]
    log_likelihood: Array
    converged: Array
    boundary: Array
    starts: Array
    ends: Array
    realisations: Array
    counts: Array
    title: str
    labels: tuple[str, ...] | None
    level: float
    ties: str
    data: Data
    warnings: tuple[str, ...]

    @property
    def _headline(self) -> str:
        """The branching ratio; without one, the first single number, or else the first entry."""
        if "branching_ratio" in self.estimates:
            return "branching_ratio"
        name = min(self.estimates, key=lambda x: self.estimates[x].ndim > 1)
        return entries_of(self, name, printed_labels)[0]

    def _series(self, name: str | None) -> tuple[str, list[Array]]:
        """One number's estimates and interval ends; by default the headline's."""
        missing = np.full(len(self.starts), np.nan)
        if not self.estimates:
            return "branching_ratio", [missing] * 3
        name, found = name or self._headline, []
        for table in (self.estimates, self.low, self.high):
            arrays = {
                k: np.moveaxis(table.get(k, x * np.nan), 0, -1)  # type: ignore[type-var]
                for k, x in self.estimates.items()
            }
            found.append(select(arrays, name, self.labels))
        if found[0].shape != missing.shape:
            raise InputError(f"{name} is not one number. Name an entry, as in {name}[0,0].")
        return name, found

    def columns(self) -> dict[str, Array]:
        """The columns of `table`, as arrays."""
        names = np.array([x or str(k) for k, x in enumerate(self.data.names)])
        found = {"realisation": names[self.realisations], "start": self.starts, "end": self.ends}
        found |= {"events": self.counts, "converged": self.converged, "boundary": self.boundary}
        found["log_likelihood"] = self.log_likelihood
        return found | estimate_columns(
            self, {"": self.estimates, " low": self.low, " high": self.high}
        )

    def table(self) -> Any:
        """A pandas frame with a row a window, and three columns for each estimate.

        Example:
            >>> table = hj.rolling(hj.Hawkes(), hj.sample_events(), window=500.0).table()
            >>> table[["start", "branching_ratio", "branching_ratio low"]].shape
            (2, 3)
        """
        import pandas as pd

        return pd.DataFrame(self.columns())

    def summary(self) -> Summary:
        """The result as text, which a notebook shows as a table."""
        name, series = self._series(None)
        total, data = len(self.starts), self.data
        width = data.clock.show_span(self.ends[0] - self.starts[0], 7)
        facts = data_facts(data, self.labels, self.ties)
        facts.append(
            ("Rolling", f"{total:,} windows of {width}; {self.converged.sum():,} converged")
        )
        facts += index_facts(len(data.counts), self.estimates)
        table = [["start", "events", name, f"{100 * self.level:g}% low", "high", ""]]
        for k in np.unique(np.linspace(0, total - 1, MOST_ROWS).round().astype(int)):
            owner = self.realisations[k]
            start = Clock(data.unit, data.origins[owner]).show(self.starts[k])
            if len(data.names) > 1 and not start.startswith(data.names[owner] or "?"):
                start = f"{data.names[owner] or owner}: {start}"
            remark = "boundary" * int(self.boundary[k]) if self.converged[k] else "no estimate"
            table.append([start, f"{self.counts[k]:,}", *(number(x[k], 4) for x in series), remark])
        remarks = [f"Warning: {x}" for x in self.warnings] + [f"Note: {x}" for x in data.notes]
        if total > MOST_ROWS:
            remarks.append(f"{MOST_ROWS} windows are shown. All are in table(), --json and --out.")
        return Summary.of(f"{self.title}, fitted in rolling windows", facts, table, remarks)

    def plot(self, name: str | None = None, *, ax: Any = None) -> Any:
        """Draw the branching ratio, or a named value, with its intervals. Returns the axes.

        Each window is drawn at its middle, under dates and clock times if the events had them.
        Several realisations are laid end to end. An estimate with no interval is ringed, and a
        branching ratio above 2 is a triangle at 2.

        Example:
            >>> hj.rolling(hj.Hawkes(), hj.sample_events(), window=500.0).plot().get_ylabel()
            'branching_ratio'
        """
        (name, series), data = self._series(name), self.data
        middles, windows = (self.starts + self.ends) / 2, data.windows
        if len(windows) > 1:
            before = np.cumsum([0.0, *np.diff(windows)[:-1, 0]])
            middles = middles + (before - windows[:, 0])[self.realisations]
        breaks = np.flatnonzero(np.diff(self.realisations)) + 1
        series = [np.where(self.converged, x, np.nan) for x in series]
        at, *broken = (np.insert(x, breaks, np.nan) for x in (middles, *series))
        ratio = name == "branching_ratio"  # a trend can give one window a ratio of hundreds
        ax = plot_estimates_in_time(at, broken, self.level, 2.0 if ratio else np.inf, ax)
        if ratio:
            ax.set_ylim(0, max(ax.get_ylim()[1], 1.0))
        ax.set_ylabel(name, **LITERAL)
        axes = [
            TimeAxis.on(Clock(data.unit, origin), start, data.reading, data.notes)
            for origin, start in zip(data.origins, windows[:, 0], strict=True)
        ]
        if len(windows) > 1:
            label_sessions(ax, windows, axes, data.names)
        else:
            ax.set_xlim(*windows[0])
            label_times(ax.xaxis, axes[0])
        legend(ax)
        return ax

    def __repr__(self) -> str:
        return f"Rolling({self.title}, {len(self.starts)} windows, {len(self.warnings)} warning(s))"


# --------------------------------------------------------------------------------------------------
# A model fitted in rolling windows: how the branching ratio moves through time.

_MOST_WINDOWS = 1_000_000
_FEW = 200  # events; below this the branching ratio is biased down by several hundredths


def rolling(
    model: Model,
    events: Events | Sequence[Events],
    *,
    window: Any,
    step: Any = None,
    level: float = 0.95,
    fixed: Fixed = None,
    tied: Tied = None,
    ties: str = "keep",
    seed: Any = 0,
    stationary: bool = False,
    search: bool | str = "auto",
    progress: bool = False,
) -> Rolling:
    """Fit a template in each of many windows, as one batch. Its branching ratio is the reflexivity.

    Each window is fitted alone, with no history, and none spans two realisations.

    Args:
        window: The length of each, in the events' unit.
        step: From one window's start to the next. The default is `window`, so that none overlap.
        level: Of the intervals.
        fixed, tied, ties, seed, stationary, search, progress: As for `fit`.

    Example:
        >>> found = hj.rolling(hj.Hawkes(), hj.sample_events(), window=500.0, step=250.0)
        >>> found.starts.tolist(), bool((found.low["branching_ratio"] < 0.5).all())
        ([0.0, 250.0, 500.0], True)
    """
    require_choice("ties", ties, RULES)
    critical_value(level)
    window = as_number(window, "window")
    step = window if step is None else as_number(step, "step")
    if not (window > 0 and step > 0):
        raise InputError(f"window and step must be positive, not {window:g} and {step:g}.")
    given, sample = samples_for(model, events, Settings(ties, seed_words(seed), "hessian", False))
    constrain(model, model.completed(sample), fixed, tied)  # refuses bad names once, not in silence
    owners, starts, parts = _windows(sample, window, step)
    job = Job(model, fixed, tied, stationary, level, search=as_search(search, True))
    counts = np.array([Sample([x]).counts[0] if model.sums_pairs else len(x) for x in parts])
    if not counts.any():
        raise InputError("No window holds an event. Give a longer window, or a shorter step.")
    found = estimates_in_threads(Likelihood("mle"), job, parts, progress)
    data = describe(given, sample)
    kept = "low", "high", "log_likelihood", "converged", "boundary"
    result = Rolling(
        estimates=found.values,
        **{name: getattr(found, name) for name in kept},
        starts=starts,
        ends=starts + window,
        realisations=owners,
        counts=counts,
        title=model.title,
        labels=sample.labels,
        level=level,
        ties=ties,
        data=data,
        warnings=(),
    )
    warnings = [*_warnings(result, bool(model.parts)), *event_warnings(given)]
    warn(*warnings)
    return dataclasses.replace(result, warnings=tuple(warnings))


def _windows(sample: Sample, window: float, step: float) -> tuple[Array, Array, list[Events]]:
    """Each window's realisation, its start, and its events, which share the sample's memory."""
    lengths = sample.ends - sample.starts
    sizes = np.maximum(np.floor((lengths - window) / step + 1e-9) + 1, 0)
    if not sizes.any():
        raise InputError(
            f"window is {window:g}, but the longest realisation lasts {lengths.max():g}. "
            "Give a shorter window, in the events' unit."
        )
    if sizes.sum() > _MOST_WINDOWS:
        raise InputError(f"There would be over {_MOST_WINDOWS:,} windows. Give a longer step.")
    starts, parts = [], []
    for events, size in zip(sample.realisations, sizes, strict=True):
        starts.append(events.start + step * np.arange(size))
        ends = starts[-1] + window
        # An event on the edge between two windows belongs to the later one.
        lows, highs = events.times.searchsorted(np.array([starts[-1], ends]))
        highs[ends >= events.end] = len(events)
        ends = np.where(ends >= events.end, events.end, ends)
        columns = {name: getattr(events, name) for name in ("times", "codes", "marks", "locations")}
        for low, high, start, end in zip(lows, highs, starts[-1], ends, strict=True):
            own = {name: x if x is None else x[low:high] for name, x in columns.items()}
            parts.append(unchecked(Events, **events.__dict__ | own | {"start": start, "end": end}))
    return np.repeat(np.arange(len(sizes)), sizes.astype(int)), np.concatenate(starts), parts


def _warnings(result: Rolling, excites: bool) -> list[str]:
    data, total = result.data, len(result.starts)
    ratio = result.estimates.get("branching_ratio", np.zeros(total))
    reasons = {
        "have no estimate: they are empty, or their fit did not converge. Lengthen the window.": (
            ~result.converged
        ),
        "have a value on a boundary or not identified, and may lack an interval.": result.boundary,
        f"hold under {_FEW} events, which biases the branching ratio down. Lengthen the window.": (
            result.converged & (result.counts < _FEW) & excites
        ),
        "have a branching ratio of 1 or more. A moving baseline has this effect too.": ratio >= 1,
    }
    found = [f"{x.sum():,} of {total:,} windows {text}" for text, x in reasons.items() if x.any()]
    if excites and result.ties != "merge" and data.n_ties > 0.05 * data.counts.sum():
        found.append(
            f"The clock is coarse: {data.n_ties:,} events repeat a stamp. Keeping them lowers the "
            'branching ratio, and jitter can raise it. Compare ties="keep", "merge" and "jitter".'
        )
    return found
