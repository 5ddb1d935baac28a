"""The forecast of every event of a series, each from the moment of the one before."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from hawkes_jax.errors import InputError, warn
from hawkes_jax.events.events import Events
from hawkes_jax.forecasting.arguments import central, model_of, prepared
from hawkes_jax.forecasting.next_event import NextEvent
from hawkes_jax.forecasting.states import ask_along, cut, opening, roomy_state
from hawkes_jax.numerics.arrays import Array, is_traced, namespace


class Backtest(NextEvent):
    """A `NextEvent` with a first axis over N events, beside what then happened.

    Attributes:
        waits, types: [N] each event's wait since the one before, of any type, and its type.
        levels: [N] the chance of a shorter wait. They are uniform if the model is true.
        log_scores: [N] the log density of each wait and type. Higher is better.
        warnings: Every reason not to trust these.

    Example:
        >>> result = hj.backtest(hj.Poisson(2.0), hj.Events([0.5, 1.5, 1.6], end=2.0))
        >>> result.levels.round(3).tolist(), result.quantile(0.5).shape
        ([0.632, 0.865, 0.181], (3,))
    """

    waits: Array
    types: Array
    levels: Array
    log_scores: Array
    warnings: tuple[str, ...] = eqx.field(static=True)
    counts: tuple[int, ...] = eqx.field(static=True)

    def _rows(self, question: Callable, arguments: Array) -> list[Array]:
        bare, rows = self.model.rebuilt(labels=None), []
        for (head, steps), count in zip(self.states, self.counts, strict=True):
            answers = ask_along(question, bare, roomy_state(bare, head, steps), steps, arguments)
            rows.append(namespace(answers).asarray(answers)[:count])
        return rows

    @property
    def log_score(self) -> Array:
        """The mean of `log_scores`. Only differences between models are free of the unit."""
        return self.log_scores.mean()

    def coverage(self, level: Any = 0.95) -> Array:
        """The share of waits that fell inside `interval(level)`.

        Example:
            >>> float(hj.backtest(hj.Poisson(2.0), hj.Events([0.5, 1.5])).coverage(0.5))
            0.5
        """
        low, high = (x[..., None] for x in central(level))
        return ((self.levels >= low) & (self.levels <= high)).mean(-1)

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Backtest({len(self.waits)} events)"
        return (
            f"Backtest({len(self.waits):,} events, log-score {self.log_score:.4f}, "
            f"95% intervals cover {self.coverage():.1%}, {len(self.warnings)} warning(s))"
        )


def backtest(model: Any, events: Events | Sequence[Events]) -> Backtest:
    """`next_event` for every event after the window's start at once, in one pass.

    Args:
        model: A complete model, which may be traced; or a fit or a posterior, as for `next_event`.
        events: One realisation, or a list whose events are laid end to end. For an honest score,
            give events that the model was not fitted to; see `hold_out`.

    Example:
        >>> truth = hj.Hawkes(baseline=1.0, kernel=hj.Exponential(weight=0.5, decay=2.0))
        >>> events = hj.simulate(truth, end=500.0)
        >>> good, poor = hj.backtest(truth, events), hj.backtest(hj.Poisson(2.0), events)
        >>> bool(good.log_score > poor.log_score)
        True
    """
    if is_traced(events):
        raise InputError(
            "backtest must see the events' values. Under jit or grad, close over the events, "
            "and pass only the model."
        )
    items, model = prepared(model, events), model_of(model)
    items = [item for item in items if len(item) > opening(item)]
    if not items:
        raise InputError("There are no events after the window's start, so none to forecast.")
    columns = zip(*(_outcomes(model, item) for item in items), strict=True)
    waits, types, levels, scores = (namespace(x).concatenate(x) for x in columns)
    found = []
    if zeros := np.count_nonzero(waits == 0):
        found.append(
            f"{zeros:,} wait(s) are zero because stamps are tied, and fall below every interval. "
            'See ties="jitter".'
        )
        warn(found[0])
    runs = tuple(cut(item, opening(item)) for item in items)
    counts = tuple(len(item) - opening(item) for item in items)
    return Backtest(model, runs, True, waits, types, levels, scores, tuple(found), counts)


def _outcomes(model: Any, events: Events) -> tuple[Array, Array, Array, Array]:
    """The waits, types, levels and log-scores, which need no states and so take linear time."""
    times, types = events.times[opening(events) :], events.types[opening(events) :]
    masses = model.compensator(events, times).reshape(len(times), -1).sum(1)
    rates = model.intensity(events, times).reshape(len(times), -1)[np.arange(len(times)), types]
    xp = namespace(masses)
    spent = xp.maximum(xp.diff(masses, prepend=0.0), 0.0)
    with np.errstate(divide="ignore"):
        scores = xp.log(rates) - spent
    return np.diff(times, prepend=events.start), types, -xp.expm1(-spent), scores
