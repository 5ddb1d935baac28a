"""The law of the next event: from the end of some events, or from each event of a series."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.errors import InputError, warn
from hawkes_jax.events.events import Events
from hawkes_jax.forecasting.arguments import as_levels, central, model_of, prepared
from hawkes_jax.forecasting.states import ask, ask_along, cut, last_state, opening, roomy_state
from hawkes_jax.models.base import Model
from hawkes_jax.models.waits import NEVER, wait_for
from hawkes_jax.numerics.arrays import Array, as_floats, is_traced, namespace
from hawkes_jax.numerics.quadrature import Nodes, integrate

# --------------------------------------------------------------------------------------------------
# The law of the next event, from one state of a running process and one number.

_PANELS, _STRICTER = 8, 100.0  # the quadrature's absolute tolerance is divided by the latter
_MASSES = 1e-6, 0.5, 200.0  # where the quadrature begins, a typical wait, and where it ends
_IMPOSSIBLE = 40.0  # with this much mass spent, the chance of no event counts as zero


def _survivor(model: Model, state: Any, wait: Array) -> Array:
    """The chance of no event during the wait."""
    return jnp.exp(-model.total_mass(state, jnp.minimum(wait, NEVER)))


def _intensity(model: Model, state: Any, wait: Array) -> Array:
    """[M] after a wait with no event."""
    return model.rate(state, wait)


def _quantile(model: Model, state: Any, level: Array) -> Array:
    """The wait within which an event comes with this chance."""
    return wait_for(model, state, -jnp.log1p(-level))


def _mean_wait(model: Model, state: Any, _: Array) -> Array:
    """∫ survivor; `inf` if there may be no further event."""
    low, typical, high = _landmarks(model, state)
    rest = _integral(lambda wait: _survivor(model, state, wait)[None] / typical, low, high, 1)
    endless = _survivor(model, state, high) > jnp.exp(-_IMPOSSIBLE)
    return jnp.where(endless, jnp.inf, low + typical * rest[0])


def _type_probabilities(model: Model, state: Any, _: Array) -> Array:
    """[M] ∫ intensity × survivor."""
    if model.n_types == 1:
        return -jnp.expm1(-model.total_mass(state, jnp.asarray(NEVER)))[None]
    low, _, high = _landmarks(model, state)

    def density(wait: Array) -> Array:
        return model.rate(state, wait) * _survivor(model, state, wait)

    return model.mass(state, low) + _integral(density, low, high, model.n_types)


def _landmarks(model: Model, state: Any) -> Array:
    held = lax.stop_gradient((model, state))
    waits = lax.map(lambda mass: wait_for(*held, mass), jnp.array(_MASSES))
    return jnp.clip(waits, 1e-300, NEVER)


def _integral(function: Any, low: Array, high: Array, size: int) -> Array:
    """[size] integral over the wait, taken in its logarithm, since it spans many decades."""
    width = (jnp.log(high) - jnp.log(low)) / _PANELS

    def values(panels: Array, offsets: Array) -> Array:
        waits = low * jnp.exp(panels[:, None] * width + offsets)
        return jax.vmap(jax.vmap(function))(waits) * waits[..., None]

    def look(panels: Array, offsets: Array) -> tuple[Array, Array, Array]:
        found = values(panels, offsets)
        total = _STRICTER * found.sum(-1)
        return total, total, found @ jnp.linspace(0.0, 1.0, size)

    def add(total: Array, nodes: Nodes) -> Array:
        return total + (nodes.weights[..., None] * values(nodes.rows, nodes.waits)).sum((0, 1))

    return integrate(jnp.full(_PANELS, width), look, add, jnp.zeros(size), False, True)


# --------------------------------------------------------------------------------------------------
# The wait for the next event, and its type.


class NextEvent(eqx.Module):
    """The law of the next event. Waits are in the events' unit, counted from `events.end`.

    Results have the shape of their argument, after a first axis over realisations if a list was
    given. It is a pytree, and every result can be differentiated in the model's values.

    Example:
        >>> model = hj.Hawkes(baseline=0.7, kernel=hj.Exponential(weight=0.6, decay=1.5))
        >>> wait = hj.next_event(model, hj.Events([0.5, 1.2, 1.3, 2.9, 4.0]))
        >>> wait.quantile([0.1, 0.5, 0.9]).round(4).tolist()
        [0.0599, 0.4627, 2.2703]
    """

    model: Model
    states: tuple
    several: bool = eqx.field(static=True)

    def _rows(self, question: Callable, arguments: Array) -> list[Array]:
        """For each realisation, [forecasts, Q, ...] answers to [Q] arguments."""
        bare = self.model.rebuilt(labels=None)
        answers = [ask(question, bare, state, arguments) for state in self.states]
        return [namespace(x).asarray(x)[None] for x in answers]

    def _answer(self, question: Callable, arguments: Array) -> Array:
        rows = self._rows(question, arguments.ravel())
        joined = namespace(rows).concatenate(rows)
        shaped = joined.reshape(len(joined), *arguments.shape, *joined.shape[2:])
        return shaped if self.several else shaped[0]

    def survivor(self, wait: Any) -> Array:
        """The chance that no event comes within `wait`.

        Example:
            >>> round(float(hj.next_event(hj.Poisson(2.0), hj.Events([])).survivor(0.5)), 4)
            0.3679
        """
        return self._answer(_survivor, _as_waits(wait))

    def intensity(self, wait: Any = 0.0) -> Array:
        """Events per unit of time after `wait`, if none comes meanwhile.

        An event at the very end counts. With several types there is a last axis of M.

        Example:
            >>> model = hj.Hawkes(baseline=1.0, kernel=hj.Exponential(weight=0.5, decay=2.0))
            >>> float(hj.next_event(model, hj.Events([3.0])).intensity())
            2.0
        """
        rates = self._answer(_intensity, _as_waits(wait))
        return rates if self.model.n_types > 1 else rates[..., 0][()]

    def quantile(self, level: Any) -> Array:
        """The wait within which an event comes with chance `level`; `inf` if it is never that sure.

        Example:
            >>> round(float(hj.next_event(hj.Poisson(2.0), hj.Events([])).quantile(0.5)), 4)
            0.3466
        """
        return self._answer(_quantile, as_levels(level))

    def interval(self, level: Any = 0.95) -> tuple[Array, Array]:
        """The ends of the central interval that holds the wait with chance `level`.

        Example:
            >>> low, high = hj.next_event(hj.Poisson(2.0), hj.Events([])).interval(0.5)
            >>> round(float(low), 4), round(float(high), 4)
            (0.1438, 0.6931)
        """
        low, high = central(level)
        return self.quantile(low), self.quantile(high)

    @property
    def mean(self) -> Array:
        """The expected wait; `inf` if there may be no further event."""
        return self._answer(_mean_wait, np.zeros(()))

    @property
    def type_probabilities(self) -> Array:
        """[M] the chance that the next event is of each type. The rest is the chance of none."""
        return self._answer(_type_probabilities, np.zeros(()))

    def __repr__(self) -> str:
        if is_traced(self) or self.several:
            return f"NextEvent({self.model.title}, {len(self.states)} realisation(s))"
        low, median, high = self.quantile([0.025, 0.5, 0.975])
        return f"NextEvent(median wait {median:.4g}, 95% between {low:.4g} and {high:.4g})"


def _as_waits(wait: Any) -> Array:
    waits = as_floats(wait, "wait")
    if not is_traced(waits) and not np.all(waits >= 0):
        raise InputError(f"wait is a length of time from now, 0 or more, not {wait!r}.")
    return waits


def next_event(model: Any, events: Events | Sequence[Events]) -> NextEvent:
    """Forecast the first event after `events.end`, with no simulation.

    Args:
        model: A complete model; or a fit or a posterior, whose point estimate and rule for ties
            are used. `forecast` carries their uncertainty too.
        events: What has happened so far: one realisation, or a list for a forecast from each.

    Example:
        >>> model = hj.Hawkes(baseline=0.7, kernel=hj.Exponential(weight=0.6, decay=1.5))
        >>> round(float(hj.next_event(model, hj.Events([0.5, 1.2, 1.3, 2.9, 4.0])).mean), 6)
        0.885764
    """
    model_of(model).require_state("next_event", "Use hj.forecast.")
    items, model = prepared(model, events), model_of(model)
    states = tuple(last_state(model.rebuilt(labels=None), item) for item in items)
    return NextEvent(model, states, not isinstance(events, Events))


# --------------------------------------------------------------------------------------------------
# The forecast of every event of a series, each from the moment of the one before.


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
    model_of(model).require_state("backtest", "Use hj.diagnose(held_out=0.2).")
    items, model = prepared(model, events), model_of(model)
    items = [item for item in items if len(item) > opening(item)]
    if not items:
        raise InputError(
            "There are no events after the window's start, so there is nothing to forecast."
        )
    columns = zip(*(_outcomes(model, item) for item in items), strict=True)
    waits, types, levels, scores = (namespace(x).concatenate(x) for x in columns)
    found = []
    if zeros := np.count_nonzero(waits == 0):
        found.append(
            f"{zeros:,} wait(s) are zero because timestamps are tied, and fall below every "
            'interval. Use ties="jitter" or "merge".'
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
