"""A process that runs forward one event at a time: all that general simulation needs."""

import abc
from typing import Any

import jax.numpy as jnp

from hawkes_jax.events.events import Events
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.parameters import Parametric


class Running(Parametric):
    """The half of a model's interface that acts on a state."""

    @abc.abstractmethod
    def state(self, events: Events, room: int = 256) -> Any:
        """What the process remembers at `events.end`, counting an event at that very time.

        A state that must list its events has room for this many more; see `forgot`.
        """

    @abc.abstractmethod
    def rate(self, state: Any, wait: Array) -> Array:
        """[M] intensity after `wait`, if nothing happens meanwhile."""

    @abc.abstractmethod
    def mass(self, state: Any, wait: Array) -> Array:
        """[M] integral of that intensity over the wait."""

    @abc.abstractmethod
    def ceiling(self, state: Any, wait: Array) -> Array:
        """[M] upper bound on that intensity during the wait, for thinning."""

    @abc.abstractmethod
    def elapse(self, state: Any, wait: Array) -> Any:
        """The state after `wait` with no event."""

    @abc.abstractmethod
    def jump(self, state: Any, type: Array = 0, mark: Array = None) -> Any:
        """The state just after an event."""

    def closed_wait(self, state: Any, mass: Array) -> Array:
        """The wait at which `mass` is spent; None where the model has no formula for it."""
        return None

    def forgot(self, state: Any) -> Array:
        """Whether the state has had to drop an event that still mattered."""
        return jnp.asarray(False)

    def draw_marks(self, levels: Array) -> Array:
        """Marks from uniform numbers; None if the model has no marks."""
        return None
