"""What a baseline owes the models, and the two baselines that models make for themselves."""

import abc
from typing import ClassVar

import jax.numpy as jnp

from hawkes_jax.events.sample import Sample
from hawkes_jax.numerics.arrays import Array, Parameter
from hawkes_jax.numerics.special import invert
from hawkes_jax.parameters import Parametric, parameter


class Baseline(Parametric):
    """A rate b(t). Methods see one type's parameters, and the start of the window."""

    type_axes: ClassVar[int] = 1
    log_factor: ClassVar[str | None] = None
    """The parameter that is the logarithm of a factor on the whole rate. Without one, the rate is
    linear in the parameters that may be zero."""

    @abc.abstractmethod
    def rate(self, time: Array, start: Array) -> Array:
        """b(time), per unit of time, with the shape of `time`."""

    @abc.abstractmethod
    def integral(self, time: Array, start: Array) -> Array:
        """∫ b from `start` to `time`."""

    @abc.abstractmethod
    def ceiling(self, time: Array, wait: Array, start: Array) -> Array:
        """An upper bound on b from `time` to `time + wait`."""

    def gained(self, time: Array, wait: Array, start: Array) -> Array:
        """∫ b over the wait from `time`."""
        return self.integral(time + wait, start) - self.integral(time, start)

    def arrival(self, mass: Array, time: Array, longest: Array, start: Array) -> Array:
        """The wait from `time`, up to `longest`, over which the integral of b reaches `mass`."""
        return invert(
            lambda wait: self.gained(time, wait, start),
            lambda wait: self.rate(time + wait, start),
            mass,
            longest,
            longest / 2,
        )

    def starts(self, rate: Array, sample: Sample) -> dict[str, Array]:
        """Starts for a mean rate of `rate` ([M], or a scalar for one type), by field."""
        return {}

    def check_window(self, start: float, end: float) -> None:
        """Refuse a window on which this baseline is not defined."""


class Constant(Baseline):
    """What a plain number in `baseline=` stands for."""

    level: Parameter = parameter("nonnegative", time=-1)

    def rate(self, time: Array, start: Array) -> Array:
        return jnp.broadcast_to(self.level, jnp.shape(time))

    def integral(self, time: Array, start: Array) -> Array:
        return self.level * (time - start)

    def ceiling(self, time: Array, wait: Array, start: Array) -> Array:
        return self.level

    def gained(self, time: Array, wait: Array, start: Array) -> Array:
        return self.level * wait  # a difference of integrals would lose a short wait's digits

    def arrival(self, mass: Array, time: Array, longest: Array, start: Array) -> Array:
        return mass / self.level


class Transient(Baseline):
    """A constant baseline approached from an initial intensity, at the rate `decay`."""

    level: Parameter = parameter("nonnegative", time=-1)
    initial: Parameter = parameter("nonnegative", time=-1)
    decay: Parameter = parameter("positive", time=-1)

    def rate(self, time: Array, start: Array) -> Array:
        left = jnp.exp(-self.decay * jnp.maximum(time - start, 0.0))
        return self.level + (self.initial - self.level) * left

    def integral(self, time: Array, start: Array) -> Array:
        settled = -jnp.expm1(-self.decay * jnp.maximum(time - start, 0.0)) / self.decay
        return self.level * (time - start) + (self.initial - self.level) * settled

    def ceiling(self, time: Array, wait: Array, start: Array) -> Array:
        return jnp.maximum(self.rate(time, start), self.rate(time + wait, start))
