"""The wait for the next event, and its type."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.forecasting import questions
from hawkes_jax.forecasting.arguments import as_levels, central, model_of, prepared
from hawkes_jax.forecasting.states import ask, last_state
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, as_floats, is_traced, namespace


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
        return self._answer(questions.survivor, _as_waits(wait))

    def intensity(self, wait: Any = 0.0) -> Array:
        """Events per unit of time after `wait`, if none comes meanwhile.

        An event at the very end counts. With several types there is a last axis of M.

        Example:
            >>> model = hj.Hawkes(baseline=1.0, kernel=hj.Exponential(weight=0.5, decay=2.0))
            >>> float(hj.next_event(model, hj.Events([3.0])).intensity())
            2.0
        """
        rates = self._answer(questions.intensity, _as_waits(wait))
        return rates if self.model.n_types > 1 else rates[..., 0][()]

    def quantile(self, level: Any) -> Array:
        """The wait within which an event comes with chance `level`; `inf` if it is never that sure.

        Example:
            >>> round(float(hj.next_event(hj.Poisson(2.0), hj.Events([])).quantile(0.5)), 4)
            0.3466
        """
        return self._answer(questions.quantile, as_levels(level))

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
        return self._answer(questions.mean, np.zeros(()))

    @property
    def type_probabilities(self) -> Array:
        """[M] the chance that the next event is of each type. The rest is the chance of none."""
        return self._answer(questions.type_probabilities, np.zeros(()))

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
    items, model = prepared(model, events), model_of(model)
    states = tuple(last_state(model.rebuilt(labels=None), item) for item in items)
    return NextEvent(model, states, not isinstance(events, Events))
