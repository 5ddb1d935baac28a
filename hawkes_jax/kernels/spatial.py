"""Where an event's children fall: round densities on a plane, whose size may grow with the mark."""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np

from hawkes_jax.events.sample import Sample
from hawkes_jax.numerics.arrays import Array, Parameter, namespace
from hawkes_jax.numerics.special import vector_exp, vector_log
from hawkes_jax.parameters import Parametric, parameter


class SpatialKernel(Parametric):
    """A density of the squared distance over the size s = d × exp(gamma × (mark − reference))."""

    d: Parameter = parameter("positive")

    def size(self, effect: Any, marks: Any) -> Array:
        """s at some marks, under a model's `Marks`. Without gamma, both may be None."""
        gamma = self.__dict__["gamma"]
        if gamma is None:
            return self.d
        return self.d * namespace(self, effect, marks).exp(gamma * effect.excess(marks))

    @abc.abstractmethod
    def density(self, scaled: Array) -> Array:
        """s times the density per unit of area, at r² / s."""

    @abc.abstractmethod
    def cdf(self, scaled: Array) -> Array:
        """The mass within r, at r² / s."""

    @abc.abstractmethod
    def quantile(self, level: Array) -> Array:
        """The inverse of `cdf`, on the host."""

    def stride(self, field: str, sample: Sample) -> Array | float:
        marks: Any = sample.marks
        return 3 / (np.ptp(marks) or 1.0) if field == "gamma" else np.inf

    def search_range(self, field: str, sample: Sample) -> tuple[Array | float, Array | float]:
        marks: Any = sample.marks
        if field == "gamma":
            return -(limit := 50 / (np.ptp(marks) or 1.0)), limit
        if field == "d":
            return 1e-16 * sample.region.area, 1e4 * sample.region.area
        return super().search_range(field, sample)


class SpatialPowerLaw(SpatialKernel):
    """f(r) = (q − 1) / (π s) × (1 + r² / s)^(−q), with s = d × exp(gamma × (mark − reference)).

    Args:
        d: An area: km² on the Earth, or the square of the locations' unit. Left out, it is fitted.
        q: Above 1. A fit looks between 1.001 and 100, where it is nearly a Gaussian.
        gamma: Per unit of the marks. It is fitted if `d` is left out too, and the model has marks.
            Otherwise, left out, the size is the same for all events.

    Example:
        >>> float(hj.SpatialPowerLaw(d=2.0, q=1.5).cdf(3.0))
        0.5
    """

    q: Parameter = parameter("above_one", start=1.5, limits=(1.001, 100.0))
    gamma: Parameter = parameter("real", start=0.0, optional=True)

    def density(self, scaled: Array) -> Array:
        return (self.q - 1) / np.pi * vector_exp(-self.q * vector_log(1 + scaled))

    def cdf(self, scaled: Array) -> Array:
        return 1 - jnp.exp((1 - self.q) * vector_log(jnp.asarray(1.0 + scaled)))

    def quantile(self, level: Array) -> Array:
        return np.expm1(np.minimum(np.log1p(-level) / (1 - self.q), 200.0))


class SpatialGaussian(SpatialKernel):
    """f(r) = exp(−r² / (2 s)) / (2 π s), with s = d × exp(gamma × (mark − reference)).

    Args:
        d: The variance along each axis: km² on the Earth, or the square of the locations' unit.
            Left out, it is fitted.
        gamma: As in `SpatialPowerLaw`.

    Example:
        >>> round(float(hj.SpatialGaussian(d=1.0).cdf(2.0)), 4)
        0.6321
    """

    gamma: Parameter = parameter("real", start=0.0, optional=True)

    def density(self, scaled: Array) -> Array:
        return vector_exp(-0.5 * scaled) / (2 * np.pi)

    def cdf(self, scaled: Array) -> Array:
        return 1 - jnp.exp(-0.5 * scaled)

    def quantile(self, level: Array) -> Array:
        return -2 * np.log1p(-level)
