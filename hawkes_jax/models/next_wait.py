"""Models that give the density of the next wait, from which their intensity follows."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, PyTree

SHORTEST = 1e-30
"""What a user's methods get in place of a wait of 0, so that they may take its logarithm."""


class Waiting(NamedTuple):
    """A running process."""

    state: PyTree  # the user's, as of the last event
    age: Array  # the time since then
    spent: Array  # the total mass since then


class WaitModel(Model):
    """A model written as the law of the wait to its next event. Subclass it to write your own.

    Its state changes at events alone. Give it fields as for `Model`, and write `initial_state`,
    `update`, `log_density` and `log_survivor` with `jax.numpy`. The first wait counts from the
    window's start, or from the first event of the history. An event at the very start is not
    scored.

    Notes:
        A wait of 0, as at a tie, is passed as 10⁻³⁰, so that you may take its logarithm.

    Example:
        >>> import jax.numpy as jnp
        >>> class Lomax(hj.WaitModel):  # each wait's scale is the wait before it, plus one
        ...     tail: float = hj.parameter("positive")
        ...     def initial_state(self, time):
        ...         return 1.0
        ...     def update(self, scale, wait, type, mark):
        ...         return 1.0 + wait
        ...     def log_density(self, scale, wait):
        ...         return jnp.log(self.tail / (scale + wait)) + self.log_survivor(scale, wait)
        ...     def log_survivor(self, scale, wait):
        ...         return -self.tail * jnp.log1p(wait / scale)
        >>> round(float(Lomax(tail=2.0).log_likelihood(hj.Events([1.0], end=3.0))), 6)
        -2.772589
    """

    scores_the_start: ClassVar[bool] = False  # its wait of 0 would have no density
    agreement: ClassVar[str] = (
        "the survivor function must start at 1, and the densities of all types must add up to its "
        "rate of decrease"
    )

    @abc.abstractmethod
    def update(self, state: Any, wait: Array, type: Array | int, mark: Array | None) -> Any:
        """The state after an event that ended this wait."""

    @abc.abstractmethod
    def log_density(self, state: Any, wait: Array) -> Array:
        """[M] logarithm of the joint density of the next event's wait and its type."""

    @abc.abstractmethod
    def log_survivor(self, state: Any, wait: Array) -> Array:
        """The logarithm of the probability that no event comes within `wait`."""

    def _spent(self, now: Waiting, wait: Array) -> Array:
        age = jnp.maximum(now.age + wait, SHORTEST)
        return -jnp.reshape(self.log_survivor(now.state, age), ())

    def empty_state(self, time: Array) -> Waiting:
        return Waiting(self.initial_state(time), jnp.zeros(()), jnp.zeros(()))

    def rate(self, state: Waiting, wait: Array) -> Array:
        logs = self.log_density(state.state, jnp.maximum(state.age + wait, SHORTEST))
        return jnp.exp(logs + self._spent(state, wait))

    def total_mass(self, state: Waiting, wait: Array) -> Array:
        return jnp.where(wait > 0, self._spent(state, wait) - state.spent, 0.0)

    def mass(self, state: Waiting, wait: Array) -> Array:
        """The total is exact, and only its shares among several types are by quadrature."""
        if self.n_types == 1:
            return self.total_mass(state, wait)
        shares = super().mass(state, wait) + 1e-300
        return self.total_mass(state, wait) * (shares / shares.sum())

    def elapse(self, state: Waiting, wait: Array) -> Waiting:
        return Waiting(state.state, state.age + wait, state.spent + self.total_mass(state, wait))

    def jump(self, state: Waiting, type: Array | int = 0, mark: Array | None = None) -> Waiting:
        following = self.update(state.state, jnp.maximum(state.age, SHORTEST), type, mark)
        return Waiting(following, jnp.zeros(()), jnp.zeros(()))

    def law_of_next_mark(self, state: Waiting, type: Array | int) -> Any:
        return self.mark_law(state.state, type)
