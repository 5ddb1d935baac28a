"""What a baseline owes the models, and the two baselines that models make for themselves."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.numerics.arrays import Array, Parameter
from hawkes_jax.numerics.modules import is_ours
from hawkes_jax.numerics.quadrature import over_a_window
from hawkes_jax.numerics.special import invert
from hawkes_jax.parameters import Parametric, count_types, for_types, parameter


class Baseline(Parametric):
    """A rate b(t) of events without a parent. Subclass it to write your own.

    Declare its values with `hj.parameter`, or give it arrays or equinox modules, and write `rate`
    with `jax.numpy`, for one time and one type. `integral` and `ceiling` are optional.

    Example:
        >>> import jax.numpy as jnp
        >>> class Trend(hj.Baseline):
        ...     level: float = hj.parameter("positive", time=-1)
        ...     growth: float = hj.parameter("real", time=-1, start=0.0)
        ...     def rate(self, time, start):
        ...         return self.level * jnp.exp(self.growth * time)
        >>> rising = hj.Poisson(Trend(level=1.0, growth=1.0))
        >>> round(float(rising.compensator(hj.Events([], end=1.0), at=1.0)), 6)
        1.718282
    """

    type_axes: ClassVar[int] = 1
    log_factor: ClassVar[str | None] = None
    """The parameter that is the logarithm of a factor on the whole rate. Without one, a built-in
    rate is linear in the parameters that may be zero."""

    quadrature_nodes: ClassVar[int] = 1024
    """How many times the default `integral` evaluates the rate over a window."""

    written_for_one_number: ClassVar[tuple[str, ...]] = "rate", "integral", "ceiling"

    @abc.abstractmethod
    def rate(self, time: Array, start: Array) -> Array:
        """b(time), per unit of time, in a window that begins at `start`."""

    def integral(self, time: Array, start: Array) -> Array:
        """∫ b from `start` to `time`. The default is by quadrature."""
        return self._by_quadrature(start, time, start, self.quadrature_nodes)

    def ceiling(self, time: Array, wait: Array, start: Array) -> Array:
        """An upper bound on b from `time` to `time + wait`. With one, thinning can simulate."""
        return jnp.asarray(jnp.inf)

    @property
    def has_ceiling(self) -> bool:
        """Whether it gives `ceiling`."""
        return type(self).ceiling is not Baseline.ceiling

    def _by_quadrature(self, low: Array, high: Array, start: Array, nodes: int) -> Array:
        return over_a_window(lambda time: self.rate(time, start), low, high, max(nodes // 8, 1))

    def accuracy_warnings(self, starts: Array, ends: Array) -> list[str]:
        """Refuse a user's formulas if they are wrong on the longest window; warn of quadrature."""
        if is_ours(type(self)):
            return []
        name, longest = type(self).__name__, np.argmax(ends - starts)
        least, own, finer = map(np.asarray, _checks(self, starts[longest], ends[longest]))
        if (least < 0).any():
            raise InputError(
                f"{name}'s rate is {least.min():.4g} somewhere in the window, but a rate must be "
                "positive. Change its formula or its values."
            )
        if not (error := np.abs(own - finer).max()) > 1e-4 + 1e-8 * finer.max():
            return []
        if type(self).integral is not Baseline.integral:
            return [
                f"{name}'s integral differs from the quadrature of its rate by {error:.2g} events. "
                "Check the two formulas; if the rate is rough, raise the class's quadrature_nodes."
            ]
        return [
            f"The quadrature of {name}'s rate is off by about {error:.2g} events. Give the class "
            f"an integral, or set quadrature_nodes = {4 * self.quadrature_nodes} in it."
        ]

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


@jax.jit
def _checks(baseline: Baseline, start: Array, end: Array) -> tuple[Array, Array, Array]:
    """[M] each type's least rate, its integral, and that by a finer quadrature."""
    size = count_types(baseline, None) or 1

    def of_type(receiver: Array) -> tuple[Array, Array, Array]:
        own = for_types(baseline, size, receiver)
        finer = own._by_quadrature(start, end, start, 5 * own.quadrature_nodes + 8)
        return own.rate(jnp.linspace(start, end, 257), start).min(), own.integral(end, start), finer

    return jax.vmap(of_type)(jnp.arange(size))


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
