"""Forecasts of counts, by simulating many futures from the end of some events."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, warn
from hawkes_jax.events.events import Clock, Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.summary import Shown, Summary, chance, number
from hawkes_jax.forecasting.arguments import (
    as_levels,
    central,
    drawn_models,
    model_of,
    prepared,
    type_number,
    unit_of,
    unlike,
)
from hawkes_jax.forecasting.catalogues import Catalogues
from hawkes_jax.forecasting.extrapolation import extrapolation_warnings
from hawkes_jax.forecasting.futures import STEPS, Ahead, futures
from hawkes_jax.limits import require_within
from hawkes_jax.maps import plot_cells
from hawkes_jax.models.base import Model
from hawkes_jax.models.mark_laws import MarkLaw
from hawkes_jax.numerics.arrays import Array, as_count, as_number, is_traced
from hawkes_jax.numerics.modules import is_ours
from hawkes_jax.numerics.random import as_key, fold_in, seed_words
from hawkes_jax.numerics.workers import progress_bar
from hawkes_jax.plots.series import plot_fan
from hawkes_jax.plots.time_axis import TimeAxis

# --------------------------------------------------------------------------------------------------
# What `forecast` returns.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast(Shown):
    """The number of events over a horizon, as simulated paths.

    Methods take `type=`, a label or a number; without it they count all types together.

    Attributes:
        running: [paths, steps, M] events so far, at even steps up to the horizon.
        largest_marks: [paths, M], −inf where there was no event; None without a law of marks.
        highest_mark: The largest mark that the law allows.
        complete: [paths] False where a path was stopped at `max_events`.
        start, horizon: Where the forecast begins, and its length, in the events' unit.
        uncertain: Whether each path drew its own parameters.
        warnings: Every reason not to trust it.
        law: Of the marks, if it is a built-in one.
        catalogues: With locations, the events themselves: `counts` for each path, and their
            `times`, `marks` and `locations` end to end. All counts are then of those in the region.
        history: [K, 1 + M] for `plot`: at most 258 times up to `start`, each followed by every
            type's running count. None in files from before it was kept.

    Example:
        >>> result = hj.forecast(hj.Poisson(2.0), hj.Events([]), horizon=10.0)
        >>> result.counts.shape, round(result.mean)
        ((2000,), 20)
    """

    running: Array
    largest_marks: Array | None
    highest_mark: float
    complete: Array
    start: float
    horizon: float
    title: str
    labels: tuple[str, ...] | None
    unit: str | None
    origin: int | None
    uncertain: bool
    warnings: tuple[str, ...]
    law: Any = None
    catalogues: Catalogues | None = None
    history: Array | None = None
    time_axis: dict[str, Any] | None = None  # the fields of a `TimeAxis`

    @property
    def counts(self) -> Array:
        """[paths] the number of events over the horizon, of all types."""
        return self.counts_by_type.sum(1)

    @property
    def counts_by_type(self) -> Array:
        """[paths, M] the same for each type."""
        return self.running[:, -1].astype(np.int64)

    @property
    def mean(self) -> float:
        """The expected number of events, of all types."""
        return float(self.counts.mean())

    def expected(self, mark: float) -> float:
        """The expected number of events with `mark` or more, such as a magnitude.

        It is `mean` times the law's chance of such a mark, so it serves for rare marks too.

        Example:
            >>> law = hj.GutenbergRichter(threshold=3.0, b=1.0)
            >>> round(hj.forecast(hj.Poisson(2.0), hj.Events([]), 10.0, marks=law).expected(5.0), 2)
            0.2
        """
        return self.mean * self._chance_of(mark)

    def _chance_of(self, mark: Any) -> float:
        if self.law is None:
            raise InputError(
                "This needs a Gutenberg–Richter or resampled law of marks. Fit a model with "
                "hj.Marks, or give the forecast marks=hj.GutenbergRichter()."
            )
        self._warn_if_impossible(mark := as_number(mark, "mark"))
        return float(self.law.survivor(mark))

    def _in_space(self) -> Catalogues:
        if self.catalogues is None:
            raise InputError(
                f"A {self.title} model has no locations. To get a map or catalogues, forecast "
                "from an hj.ETAS model that was fitted to events with locations."
            )
        return self.catalogues

    def map(self, *, cell: float | None = None, mark: Any = None) -> tuple[Array, Array, Array]:
        """The edges of square cells in x and in y, and the [X, Y] expected numbers of events.

        Args:
            cell: Their side, in degrees or the locations' unit. The default gives about 40 across.
            mark: Count only events with this mark or more.

        Example:
            >>> square = hj.Region("0,0 1,0 1,1 0,1")
            >>> kernels = hj.Exponential(0.5, 1.0), hj.SpatialGaussian(d=1e-4)
            >>> model = hj.ETAS(2.0, *kernels, marks=None, region=square)
            >>> hj.forecast(model, hj.Events([]), 1.0, paths=16).map(cell=0.25)[2].shape
            (4, 4)
        """
        x, y, counts = self._in_space().grid(cell)
        return x, y, counts * (1.0 if mark is None else self._chance_of(mark))

    def plot_map(self, *, cell: float | None = None, mark: Any = None, ax: Any = None) -> Any:
        """Draw that `map`, and return the axes. A cell that no path reached is blank."""
        region, title = self._in_space().region, "expected events"
        title += "" if mark is None else f" of {mark:g} or more"
        outline = region.rings, bool(region.geographic)
        return plot_cells(*self.map(cell=cell, mark=mark), f"{title} in a cell", outline, ax)

    def write_catalogues(self, path: Any) -> None:
        """Write each path as a catalogue, in pyCSEP's CSV form. Every depth is 0."""
        self._in_space().write(path, Clock(self.unit, self.origin))

    def _picked(self, values: Array, type: Any) -> Array:
        if type is None:
            return values
        return values[..., [type_number(type, self.labels, values.shape[-1])]]

    def quantile(self, level: Any, *, type: Any = None) -> Array:
        """The smallest count that is not passed with chance `level`.

        Example:
            >>> int(hj.forecast(hj.Poisson(2.0), hj.Events([]), horizon=1.0).quantile(0.5))
            2
        """
        counts = self._picked(self.counts_by_type, type).sum(1)
        return np.quantile(counts, as_levels(level), method="inverted_cdf")

    def interval(self, level: Any = 0.95, *, type: Any = None) -> tuple[Array, Array]:
        """A central interval, ends included. Counts are whole, so it covers at least `level`.

        Example:
            >>> low, high = hj.forecast(hj.Poisson(2.0), hj.Events([]), 1.0).interval(0.5)
            >>> int(low), int(high)
            (1, 3)
        """
        low, high = central(level)
        return self.quantile(low, type=type), self.quantile(high, type=type)

    def probability(self, at_least: int = 1, *, mark: Any = None, type: Any = None) -> float:
        """The chance of at least so many events, or of at least one with `mark` or more.

        It is a share of the paths. If no path shows it, a warning gives its upper bound.

        Example:
            >>> round(hj.forecast(hj.Poisson(2.0), hj.Events([]), horizon=1.0).probability(), 1)
            0.9
        """
        share = self._share(as_count(at_least, "at_least", 0), mark, type)
        if share == 0 and (mark is None or mark <= self.highest_mark + 1e-9):
            what = f"{at_least:,} or more events" if mark is None else f"a mark of {mark:g} or more"
            warn(
                f"None of the {len(self.running):,} paths has {what}, which shows only that the "
                f"chance is {chance(0.0, len(self.running))}, at 95% confidence. Raise paths."
            )
        return share

    def _share(self, at_least: int, mark: Any, type: Any) -> float:
        if mark is None:
            return float(np.mean(self._picked(self.counts_by_type, type).sum(1) >= at_least))
        if self.largest_marks is None:
            raise InputError(
                "The model has no marks. Give the forecast their law, as in "
                "marks=hj.GutenbergRichter(), or fit a model with hj.Marks."
            )
        if at_least != 1:
            raise InputError("Only each path's largest mark is kept, so leave at_least at 1.")
        self._warn_if_impossible(mark := as_number(mark, "mark"))
        return float(np.mean(self._picked(self.largest_marks, type).max(1) >= mark - 1e-9))

    def _warn_if_impossible(self, mark: float) -> None:
        if mark > self.highest_mark + 1e-9:
            warn(
                f"The law of the marks stops at {self.highest_mark:.4g}, so it gives {mark:g} no "
                "chance whatever the data. Give hj.GutenbergRichter a higher maximum= "
                "(--max-magnitude)."
            )

    def plot(self, *, type: Any = None, ax: Any = None) -> Any:
        """Draw a fan chart of the running count after its history, and return the axes.

        The history goes back two horizons, or to the start of the events. The ticks show dates
        and clock times if the events had them, but to draw on the axes, count both time and events
        from the forecast's start.

        Example:
            >>> hj.forecast(hj.Poisson(2.0), hj.Events([0.5]), horizon=1.0).plot().get_ylabel()
            'events to come'
        """
        running, past = self._picked(self.running, type).sum(-1), None
        if self.history is not None:
            past = self.history[:, 0] - self.start, self._picked(self.history[:, 1:], type).sum(1)
        time = TimeAxis.on(Clock(self.unit, self.origin), self.start)
        time = time if self.time_axis is None else TimeAxis(**self.time_axis)
        return plot_fan(self.horizon, running, past, time.shifted(self.start), ax)

    def summary(self, level: float = 0.95) -> Summary:
        """The forecast as text, which a notebook shows as a table.

        Example:
            >>> print(hj.forecast(hj.Poisson(2.0), hj.Events([]), 1.0).summary().splitlines()[0])
            Events to come under Poisson
        """
        clock, (paths, size) = Clock(self.unit, self.origin), self.counts_by_type.shape
        drawn = "drawn anew for each path" if self.uncertain else "taken as known"
        error = self.counts.std() / paths**0.5
        facts = [
            ("Horizon", f"{clock.show_span(self.horizon, 7)} from {clock.show(self.start)}"),
            *([("Region", repr(self.catalogues.region)[7:-1])] if self.catalogues else []),
            ("Parameters", drawn),
            ("Paths", f"{paths:,} simulated; the mean's standard error is {error:.2g}"),
        ]
        table = [["type", "mean", "median", f"{100 * level:g}% low", "high", "P(any)", ""]]
        for kind in [None, *range(size if size > 1 else 0)]:
            name = "all" if kind is None else str((self.labels or range(size))[kind])
            mean = self._picked(self.counts_by_type, kind).sum(1).mean()
            counts = self.quantile(0.5, type=kind), *self.interval(level, type=kind)
            likely = chance(self._share(1, None, kind), paths)
            table.append([name, number(mean, 5), *(f"{x:,}" for x in counts), likely, ""])
        remarks = [f"Warning: {text}" for text in self.warnings]
        return Summary.of(f"Events to come under {self.title}", facts, table, remarks)


# --------------------------------------------------------------------------------------------------
# The verb: simulate many futures from the end of some events.

_TOP = 1 - 2.0**-53  # the highest level that a law of marks is asked for
_HORIZONS_BACK, _HISTORY = 2, 256  # the length of a fan chart's history, and its most events


def forecast(
    model: Any,
    events: Events | Sequence[Events],
    horizon: float,
    *,
    paths: int = 2000,
    seed: Any = 0,
    marks: MarkLaw | None = None,
    max_events: int | None = None,
    progress: bool = False,
) -> Any:
    """The distribution of the number of events in the `horizon` after `events.end`.

    Args:
        model: A fit or a posterior, from which each path draws its own parameters; or a complete
            model, such as `fit.model`, whose values are taken as known.
        events: What has happened so far. A list gives a list of forecasts.
        horizon: A length of time, in the events' unit.
        paths: How many futures to simulate. A chance p has the error √(p (1 − p) / paths).
        seed: An integer or a JAX key.
        marks: For a model without marks, their law, such as `hj.GutenbergRichter()`. Values left
            out are estimated from the events.
        max_events: A path stops at this many, and the result warns that it ran away. By default
            only a model that may explode is stopped: at 10,000 events, plus 30 times the number
            expected without further triggering.
        progress: Show a bar on a terminal, once the work has taken a second.

    Example:
        >>> events = hj.sample_events()
        >>> result = hj.forecast(hj.fit(hj.Hawkes(), events), events, horizon=60.0, paths=200)
        >>> low, high = result.interval(0.9)
        >>> result.counts.shape, bool(low < result.mean < high)
        ((200,), True)
    """
    if is_traced(model, events, horizon, seed):
        raise InputError("forecast cannot run inside jit, grad or vmap. Use hj.next_event there.")
    source, items, model = model, prepared(model, events), model_of(model)
    horizon, paths, key = as_number(horizon, "horizon"), as_count(paths, "paths"), as_key(seed)
    if not all(item.end + horizon > item.end for item in items):
        raise InputError(f"horizon must be a positive length of time, not {horizon}.")
    cells = paths * STEPS * model.n_types * len(items)
    require_within(
        "simulated_events", cells, f"The result would hold {cells:,} counts", "Lower paths."
    )
    cap = None if max_events is None else as_count(max_events, "max_events")
    law, (drawing, *keys) = _law(model, marks, items), _keys(key, 1 + len(items))
    models, found = drawn_models(source, Sample(items), paths, drawing)
    found += [x for x in unlike(source, Sample(items)) if f"In the estimate: {x}" not in found]
    results = []
    with progress_bar(progress, "Forecasting", "paths", paths * len(items)) as bar:
        for item, own in zip(items, keys, strict=True):
            ahead = Ahead(model, item, horizon, cap)
            running, largest, complete, places = futures(ahead, models, paths, own, bar.update)
            if law is not None:
                largest = _largest_of(law, running[:, -1], own)
            tallies = running, largest, _highest_mark(model, law), complete
            names = model.title, item.labels, item.clock.unit or unit_of(source), item.clock.origin
            beyond = extrapolation_warnings(source, item, horizon, running[:, -1])
            warnings = (*beyond, *found, *_runaways(running, complete))
            about: tuple = *tallies, float(item.end), horizon, *names, models is not None, warnings
            time = TimeAxis.of(item)._replace(unit=names[2])
            about += _built_in(law, model), places, _history(item, horizon), time._asdict()
            results.append(Forecast(*about))
    warn(*dict.fromkeys(text for result in results for text in result.warnings))
    return results[0] if isinstance(events, Events) else results


def _history(events: Events, horizon: float) -> Array | None:
    """`Forecast.history`: the running counts at each recent event, or at every kth of many."""
    inside, end = Sample([events]).inside, float(events.end)
    times, types = events.times[inside], events.types[inside]
    start = max(end - _HORIZONS_BACK * horizon, times[:1].min(initial=float(events.start)))
    if not start < end:
        return None
    recent = times[times.searchsorted(start) :]
    at = np.r_[start, recent[:: -(-len(recent) // _HISTORY) or 1], end]
    cells = at[1:].searchsorted(recent) * events.n_types + types[len(times) - len(recent) :]
    added = np.bincount(cells, minlength=(len(at) - 1) * events.n_types).reshape(len(at) - 1, -1)
    earlier = np.bincount(types[: len(times) - len(recent)], minlength=events.n_types)
    return np.c_[at, np.vstack([earlier, added]).cumsum(0)]


def _keys(key: Array, count: int) -> list[Array]:
    return [fold_in(key, k) for k in range(count)]


def _law(model: Model, law: Any, items: list[Events]) -> MarkLaw | None:
    """The caller's law of the marks, completed from the events."""
    if law is None:
        return None
    if not isinstance(law, MarkLaw):
        raise InputError(
            f"marks must be hj.GutenbergRichter(...), hj.Resampled(...) or a MarkLaw, not {law!r}."
        )
    if model.has_marks:
        raise InputError("The model has its own law of marks. Leave out marks=.")
    if law.complete:
        return law
    sample = Sample(items)
    if sample.marks is None or not sample.counts.sum():
        raise InputError("The events have no marks to estimate the law from. Give its values.")
    return law.completed(sample.marks[sample.scored], sample.marks)


def _built_in(law: MarkLaw | None, model: Model) -> MarkLaw | None:
    """The law that draws the marks, unless saving it would need a user's class."""
    law = law or getattr(model.mark_effect, "law", None)
    return law if is_ours(type(law)) else None


def _highest_mark(model: Model, law: MarkLaw | None) -> float:
    """The largest that can be drawn; `inf` if that depends on the state, and NaN with no marks."""
    if law is None and model.mark_effect is not None:
        law = model.mark_effect.complete_law
    if law is None:
        return np.inf if model.has_marks else np.nan
    return float(law.quantile(_TOP))


def _largest_of(law: MarkLaw, counts: Array, key: Array) -> Array:
    """The largest of so many independent marks."""
    uniforms = np.random.default_rng(seed_words(key)).random(counts.shape)
    levels = np.minimum(uniforms ** (1 / np.maximum(counts, 1)), _TOP)
    return np.where(counts > 0, np.asarray(law.quantile(levels)), -np.inf)


def _runaways(running: Array, complete: Array) -> list[str]:
    if complete.all():
        return []
    return [
        f"{np.sum(~complete):,} of {len(complete):,} paths ran away, and were stopped at "
        f"{running[~complete, -1].sum(1).max():,} events. The mean, and quantiles above "
        f"{complete.mean():.1%}, are only lower bounds. Raise max_events (--max-events), shorten "
        "the horizon, or fit with stationary=True."
    ]
