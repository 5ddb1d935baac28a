"""Forecasts of counts, by simulating many futures from the end of some events."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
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
from hawkes_jax.forecasting.extrapolation import extrapolation_warnings
from hawkes_jax.limits import require_within
from hawkes_jax.models.base import Model
from hawkes_jax.models.mark_laws import MarkLaw
from hawkes_jax.numerics.arrays import Array, as_count, as_number, is_traced
from hawkes_jax.numerics.random import as_key, seed_words
from hawkes_jax.numerics.workers import progress_bar
from hawkes_jax.plots import plot_fan
from hawkes_jax.simulation.simulate import simulate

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
        if (mark := as_number(mark, "mark")) > self.highest_mark + 1e-9:
            warn(
                f"The law of the marks stops at {self.highest_mark:.4g}, so it gives {mark:g} no "
                "chance whatever the data. Give hj.GutenbergRichter a higher maximum= "
                "(--max-magnitude)."
            )
        return float(np.mean(self._picked(self.largest_marks, type).max(1) >= mark - 1e-9))

    def plot(self, *, type: Any = None, ax: Any = None) -> Any:
        """Draw a fan chart of the running count, and return the axes.

        Example:
            >>> hj.forecast(hj.Poisson(2.0), hj.Events([]), horizon=1.0).plot().get_ylabel()
            'events so far'
        """
        running = self._picked(self.running, type).sum(-1)
        return plot_fan(self.horizon, running, self.unit, ax)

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
# Simulated futures, reduced to running counts and largest marks a batch at a time.

STEPS = 32


class Ahead(NamedTuple):
    """What is to be forecast. `cap` is the caller's limit on the events of one path."""

    model: Model
    past: Events
    horizon: float
    cap: int | None


def futures(
    ahead: Ahead, models: list[Model] | None, paths: int, key: Array, tick: Callable
) -> tuple[Array, Array | None, Array]:
    """[paths, steps, M] running counts, [paths, M] largest marks, and which paths are whole."""
    model, past, horizon, _ = ahead
    end, size = float(past.end) + horizon, model.n_types
    direct = np.diff(model.compensator(past.replace(end=end), [past.end, end]), axis=0).sum()
    cause = f"Even without further triggering, the paths would hold {direct * paths:,.0f} events"
    require_within("simulated_events", direct * paths, cause, "Lower horizon or paths.")
    cap = ahead.cap or int(10_000 + 30 * direct)
    running, complete = np.zeros((paths, STEPS, size), np.int32), np.ones(paths, bool)
    largest = np.full((paths, size), -np.inf) if model.has_marks else None
    # Stopping at a count is slow for some methods, so it is kept for the models that need it.
    stacked = jax.tree.map(lambda *x: np.array(x), *(models or [model])).rebuilt(labels=None)
    risky = np.asarray(_may_explode(stacked, horizon)) | (ahead.cap is not None)
    batch = int(np.clip(2**25 // cap, 1, 2048))
    for capped in (False, True):
        chosen = np.flatnonzero(np.broadcast_to(risky, paths) == capped)
        for first in range(0, len(chosen), batch):
            own, seed = chosen[first : first + batch], jax.random.fold_in(key, 2 * first + capped)
            which: Any = model if models is None else [models[k] for k in own]
            given = {"history": past, "paths": len(own), "seed": seed}
            found, complete[own] = _simulated(which, end, given, cap, capped)
            for k, path in enumerate(own):
                times, types, marks, *_ = found.new_columns(k)
                types = np.zeros(len(times), int) if types is None else types
                steps = np.minimum(((times - past.end) / horizon * STEPS).astype(int), STEPS - 1)
                cells = np.bincount(steps * size + types, minlength=STEPS * size)
                running[path] = cells.reshape(STEPS, size).cumsum(0)
                if largest is not None:
                    np.maximum.at(largest[path], types, marks)
            tick(len(own))
    return running, largest, complete


@jax.jit
def _may_explode(stacked: Model, horizon: float) -> Array:
    def ratio(model: Any) -> Array:
        return model.branching_ratio_within(horizon) if model.branches else model.branching_ratio

    return ~(jax.vmap(ratio)(stacked) < 1)


def _simulated(
    model: Any, end: float, given: dict, cap: int, capped: bool
) -> tuple[Any, Array | bool]:
    """The paths, and which reached the end."""
    if not capped:
        try:
            return simulate(model, end, max_events=cap * max(given["paths"], 32), **given), True
        except InputError:  # too many events after all; any other cause is raised again below
            pass
    found = simulate(model, end, count=cap, **given)
    return found, found.counts < cap


# --------------------------------------------------------------------------------------------------
# The verb: simulate many futures from the end of some events.

_TOP = 1 - 2.0**-53  # the highest level that a law of marks is asked for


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
            running, largest, complete = futures(ahead, models, paths, own, bar.update)
            if law is not None:
                largest = _largest_of(law, running[:, -1], own)
            tallies = running, largest, _highest_mark(model, law), complete
            names = model.title, item.labels, item.clock.unit or unit_of(source), item.clock.origin
            beyond = extrapolation_warnings(source, item, horizon, running[:, -1])
            warnings = (*beyond, *found, *_runaways(running, complete))
            results.append(
                Forecast(*tallies, float(item.end), horizon, *names, models is not None, warnings)
            )
    warn(*dict.fromkeys(text for result in results for text in result.warnings))
    return results[0] if isinstance(events, Events) else results


def _keys(key: Array, count: int) -> list[Array]:
    return [jax.random.fold_in(key, k) for k in range(count)]


def _law(model: Model, law: Any, items: list[Events]) -> MarkLaw | None:
    """The caller's law of the marks, completed from the events."""
    if law is None:
        return None
    if not isinstance(law, MarkLaw):
        raise InputError(
            f"marks must be hj.GutenbergRichter(...), hj.Resampled(...) or a MarkLaw: {law!r}."
        )
    if model.has_marks:
        raise InputError("The model has its own law of marks. Leave out marks=.")
    if law.complete:
        return law
    sample = Sample(items)
    if sample.marks is None or not sample.counts.sum():
        raise InputError("The events have no marks to estimate the law from. Give its values.")
    return law.completed(sample.marks[sample.scored], sample.marks)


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
