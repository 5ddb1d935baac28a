"""A running process that takes events as they come."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.forecasting.arguments import model_of, prepared
from hawkes_jax.forecasting.next_event import NextEvent
from hawkes_jax.forecasting.states import advance, last_state, steps_of
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, as_floats, as_number, is_traced


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Live:
    """All that a model remembers at one moment. Its size does not grow with the events.

    Attributes:
        model: The complete model.
        time: The moment, on the events' own axis.

    Example:
        >>> model = hj.Hawkes(baseline=1.0, kernel=hj.Exponential(weight=0.5, decay=2.0))
        >>> state = hj.live(model).update(3.0)
        >>> state.time, float(state.intensity)
        (3.0, 2.0)
    """

    model: Model
    time: float
    memory: tuple[Array, ...]

    @functools.cached_property
    def _state(self) -> Any:
        blank = jax.eval_shape(lambda: self.model.state(Events([]), 1))
        if [x.shape for x in jax.tree.leaves(blank)] != [np.shape(x) for x in self.memory]:
            raise InputError("This state does not match its model. Make a new one with hj.live.")
        return jax.tree.unflatten(jax.tree.structure(blank), self.memory)

    @property
    def intensity(self) -> Array:
        """Events per unit of time, just after `time`: [M], or a number for one type."""
        return self.next_event().intensity()

    def next_event(self) -> NextEvent:
        """The law of the wait from `time`.

        Example:
            >>> round(float(hj.live(hj.Poisson(2.0)).next_event().quantile(0.5)), 4)
            0.3466
        """
        return NextEvent(self.model, (self._state,), False)

    def update(
        self, times: Any = (), types: Any = None, marks: Any = None, *, end: Any = None
    ) -> "Live":
        """Return the state after one or more further events. This one stays as it is.

        Args:
            times: A number or [N], sorted, and none before `time`.
            types, marks: One for each event. Types are labels or numbers.
            end: The moment up to which nothing else has happened. The default is the last event.

        Example:
            >>> hj.live(hj.Poisson(2.0)).update([0.5, 0.7], end=1.0).time
            1.0
        """
        if is_traced(times, types, marks, end):
            raise InputError("update cannot run inside jit, grad or vmap. Use hj.next_event there.")
        times, model = np.atleast_1d(as_floats(times, "times")), self.model
        end = None if end is None else as_number(end, "end")
        if (earliest := min([*times.ravel()[:1], self.time if end is None else end])) < self.time:
            raise InputError(
                f"{earliest} is before the state's own time, {self.time}. Give events in order, "
                "or start again from all of them with hj.live."
            )
        if len(times) and types is None and model.n_types > 1:
            raise InputError(
                f"The model has {model.n_types} types. Give each event's type in types=."
            )
        types, marks = (None if x is None else np.atleast_1d(x) for x in (types, marks))
        numbering: dict[str, Any] = {"labels": model.labels, "n_types": model.n_types}
        new = Events(times, types, marks, self.time, end, **numbering)
        if len(new) and marks is None and model.has_marks:
            raise InputError(
                "The model scales offspring by marks. Give each event's mark in marks=."
            )
        steps = steps_of(new.times, new.types, new.marks, self.time, float(new.end))
        return _at(model, float(new.end), advance(model.rebuilt(labels=None), self._state, steps))

    def __repr__(self) -> str:
        return f"Live({self.model.title} at time {self.time:.10g})"


def _at(model: Model, time: float, state: Any) -> Live:
    state = jax.tree.map(np.asarray, state)
    result = Live(model, time, tuple(jax.tree.leaves(state)))
    result.__dict__["_state"] = state
    return result


def live(model: Any, events: Events | None = None) -> Live:
    """Start following a process, so that each new event costs the same however long it has run.

    Args:
        model: A complete model, a fit or a posterior. Its kernels must have a finite state, as
            exponentials and polynomial exponentials do.
        events: What has happened so far. The default is nothing, at time 0.

    Example:
        >>> model = hj.Hawkes(baseline=1.0, kernel=hj.Exponential(weight=0.5, decay=2.0))
        >>> round(float(hj.live(model, hj.Events([3.0], end=3.5)).intensity), 4)
        1.3679
    """
    if is_traced(model, events):
        raise InputError("live cannot run inside jit, grad or vmap. Use hj.next_event there.")
    model_of(model).require_state("live", "Use hj.forecast.")
    items, model = prepared(model, Events([]) if events is None else events), model_of(model)
    if len(items) > 1:
        raise InputError(
            f"live follows one realisation, not {len(items)}. Give the last one, or call live for "
            "each."
        )
    if not model.finite_state:
        kernels = sorted({type(x).__name__ for x in model.parts if not x.finite_state})
        raise InputError(
            f"{' and '.join(kernels)} must remember every event, so {model.title} has no small "
            "state. Use hj.next_event, or fit a sum of exponentials."
        )
    return _at(model, float(items[0].end), last_state(model.rebuilt(labels=None), items[0]))
