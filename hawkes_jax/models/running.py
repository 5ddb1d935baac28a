"""A process that runs forward one event at a time: all that general simulation needs."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events, resized, taken
from hawkes_jax.likelihood import scan
from hawkes_jax.numerics.arrays import Array, bucket, is_traced
from hawkes_jax.numerics.quadrature import over_a_wait
from hawkes_jax.parameters import Parametric


class Running(Parametric):
    """The half of a model's interface that acts on a state."""

    quadrature_nodes: ClassVar[int] = 32
    """How many times the default `mass` evaluates the rate over a wait."""

    scores_the_start: ClassVar[bool] = True
    """Whether an event at the window's very start is scored, rather than taken for history."""

    agreement: ClassVar[str] = (
        "mass must be the integral of rate from 0, and elapse must leave later rates unchanged"
    )
    """What a user's methods owe one another."""

    def initial_state(self, time: Array) -> Any:
        """What the process remembers at `time` before any event: any pytree of arrays."""
        raise InputError(f"{type(self).__name__} needs a method initial_state(self, time).")

    def empty_state(self, time: Array) -> Any:
        """That state in the form that the other methods take."""
        return self.initial_state(time)

    def state(self, events: Events, room: int = 256, count: Array | None = None) -> Any:
        """What the process remembers at `events.end`, counting an event at that very time.

        A state that must list its events has room for this many more; see `forgot`. Events from
        number `count` on are padding, at `events.end`.
        """
        return scan.last_state(self, events, len(events) if count is None else count)

    @property
    def reach(self) -> float:
        """The age beyond which an event adds exactly nothing to the state."""
        return np.inf

    def state_arguments(self, events: Events, room: int) -> tuple[Events, int, int]:
        """Arguments that give the same `state`, in few shapes: a record may grow at every call."""
        oldest = -np.inf if is_traced(self) else events.end - self.reach
        recent = taken(events, slice(np.searchsorted(events.times, oldest), None))
        if not len(recent):
            return recent, room, 0
        return resized(recent, bucket(len(recent) + room, 64)), 0, len(recent)

    @abc.abstractmethod
    def rate(self, state: Any, wait: Array) -> Array:
        """[M] intensity after `wait`, if nothing happens meanwhile."""

    def mass(self, state: Any, wait: Array) -> Array:
        """[M] integral of that intensity over the wait. The default is by quadrature."""
        return over_a_wait(lambda time: self.rate(state, time), wait, self.quadrature_nodes)

    @property
    def integrates_by_quadrature(self) -> bool:
        """Whether it leaves `mass` to that default."""
        return type(self).mass is Running.mass

    def total_mass(self, state: Any, wait: Array) -> Array:
        """Its sum over the types, which is all that a likelihood or the law of a wait needs."""
        return self.mass(state, wait).sum()

    def ceiling(self, state: Any, wait: Array) -> Array | float:
        """[M] upper bound on that intensity during the wait. With one, thinning can simulate."""
        return jnp.inf

    @abc.abstractmethod
    def elapse(self, state: Any, wait: Array) -> Any:
        """The state after `wait` with no event."""

    @abc.abstractmethod
    def jump(self, state: Any, type: Array | int = 0, mark: Array | None = None) -> Any:
        """The state just after an event."""

    def closed_wait(self, state: Any, mass: Array) -> Array | None:
        """The wait at which `mass` is spent; None where the model has no formula for it."""
        return None

    def forgot(self, state: Any) -> Array:
        """Whether the state has had to drop an event that still mattered."""
        return jnp.asarray(False)

    def mark_law(self, state: Any, type: Array | int) -> Any:
        """The `MarkLaw` of an event of this type, from the state just before it.

        With this method the marks are simulated, and their density is in the log-likelihood.
        """
        return None

    def law_of_next_mark(self, state: Any, type: Array | int) -> Any:
        """That law, or a built-in model's; None if the model has no marks."""
        return self.mark_law(state, type)

    @property
    def scores_marks(self) -> bool:
        """Whether it gives `mark_law`."""
        return type(self).mark_law is not Running.mark_law
