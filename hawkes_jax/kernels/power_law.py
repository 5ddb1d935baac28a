"""The power law, as a density and in its raw form."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.kernels.base import Buffered, Kernel
from hawkes_jax.numerics.arrays import Array, Parameter, namespace
from hawkes_jax.numerics.special import log_gamma, power_integral, vector_exp, vector_log
from hawkes_jax.parameters import parameter, require_complete

_RATES, _RANGE = 80, 1e14


class _Hyperbolic(Buffered):
    """A basis of the form height × (1 + lag / c)^(−p)."""

    @property
    @abc.abstractmethod
    def _form(self) -> tuple[Array, Array, Array]:
        """(height, c, p)"""

    def basis(self, lag: Array) -> Array:
        height, c, p = self._form
        return (height * jnp.exp(-p * jnp.log1p(lag / c)))[..., None]

    def quick_value(self, lag: Array) -> Array:
        height, c, p = self._form
        return (
            getattr(self, self.amplitude) * height * vector_exp(-p * vector_log(1 + lag * (1 / c)))
        )

    def basis_ceiling(self, low: Array, high: Array) -> Array:
        return self.basis(low)

    def elastic(self, field: str) -> bool:
        return field == self.amplitude

    def _log_reach(self, longest: Array | float, xp: Any) -> Array:
        """log(1 + lag / c) at the longest lag, or where all but 1e-12 of the mass is spent."""
        _, c, p = self._form
        return xp.minimum(xp.log1p(longest / c), 27.7 / xp.maximum(p - 1, 1e-3))

    def accuracy_warnings(self, longest: float) -> list[str]:
        if np.all(self._log_reach(longest, np) <= np.log(_RANGE)):
            return []
        return [
            f"The events span over {_RANGE:.0e} times the power law's scale, so its sum of "
            "exponentials may be off by more than 1e-6. Use exact=True, or a larger scale."
        ]

    def exponentials(self, longest: Array) -> tuple[Array, Callable[[Any], Array]]:
        """(1 + t/c)^(−p) = E exp(−z t / c) for z ~ Gamma(p), by the trapezoid rule in log z.

        The first node stands for all slower ones too, at their mean rate.
        """
        held = lax.stop_gradient(self)
        _, c, p = (x[:, None] for x in held._form)
        low = (log_gamma(p + 1) - 19) / (p + 2) - held._log_reach(longest, jnp)[:, None]
        step = (jnp.log(p + 6 * jnp.sqrt(p) + 16) - low) / (_RATES - 1)
        nodes = np.arange(_RATES)[None]
        log_rates, first = low + step * nodes - jnp.log(c), nodes == 0
        mean = jnp.expm1(-p * step) / jnp.expm1(-(p + 1) * step)
        rates = jnp.exp(log_rates) * jnp.where(first, mean, 1.0)

        def coefficients(part: Any) -> Array:
            height, c, p = (x[:, None] for x in part._form)
            weights = step * jnp.exp(p * (log_rates + jnp.log(c)) - rates * c - log_gamma(p))
            return height * weights / jnp.where(first, -jnp.expm1(-p * step), 1.0)

        return rates, coefficients


class RawPowerLaw(_Hyperbolic):
    """φ(t) = k / (c + t)^p, the Omori–Utsu law. Make one with `hj.PowerLaw.raw`."""

    k: Parameter = parameter("real")
    c: Parameter = parameter("positive", time=1)
    p: Parameter = parameter("positive", start=1.5, limits=(0.05, 20.0))
    amplitude: ClassVar[str] = "k"

    @property
    def _form(self) -> tuple[Array, Array, Array]:
        return self.c**-self.p, self.c, self.p

    @property
    def weight(self) -> Array:
        """The expected number of direct children; infinite if p ≤ 1."""
        return self.total

    def amplitude_for(self, children: float, scale: float) -> Array | float:
        return children * 0.5 * scale**0.5  # at the starting p

    def derived(self) -> dict[str, Array]:
        return {"weight": self.total}

    def basis_integral(self, lag: Array) -> Array:
        return power_integral(lag, self.c, self.p)[..., None]

    def delay(self, component: Array, mass: Array, longest: Array) -> Array:
        scaled = mass * self.c ** (self.p - 1)
        x = jnp.maximum((1 - self.p) * scaled, -1.0)
        growth = scaled * jnp.where(x == 0, 1.0, jnp.log1p(x) / x)
        return jnp.minimum(self.c * jnp.expm1(growth), longest)

    def basis_tail(self, lag: Array | float) -> Array:
        xp = namespace(self, lag)
        excess = xp.where(self.p > 1, self.p - 1, 1.0)
        return xp.where(self.p > 1, (self.c + lag) ** -excess / excess, xp.inf)[..., None]

    @property
    def basis_total(self) -> Array:
        return self.basis_tail(0.0)


class PowerLaw(_Hyperbolic, Kernel):
    """φ(t) = weight × (exponent − 1) / scale × (1 + t / scale)^(−exponent), also called hyperbolic.

    Each value has shape (), (M, 1), (1, M) or (M, M). A value left out is fitted.

    Args:
        weight: The expected number of direct children.
        scale: In units of time.
        exponent: Above 1. A fit looks between 1.001 and 100, where it is nearly an exponential.

    Example:
        >>> round(float(hj.PowerLaw(weight=0.6, scale=0.5, exponent=2.5)(1.0)), 6)
        0.11547
    """

    scale: Parameter = parameter("positive", time=1)
    exponent: Parameter = parameter("above_one", start=2.0, limits=(1.001, 100.0))
    trusted: ClassVar[bool] = True
    truncated: ClassVar[bool] = False

    @staticmethod
    def raw(k: Any = None, c: Any = None, p: Any = None) -> RawPowerLaw:
        """φ(t) = k / (c + t)^p, with c in units of time. With p ≤ 1 its mass is infinite.

        Example:
            >>> round(float(hj.PowerLaw.raw(k=2.0, c=1.0, p=1.0).integral(1.0)), 6)
            1.386294
        """
        return RawPowerLaw(k, c, p)

    @property
    def _form(self) -> tuple[Array, Array, Array]:
        return (self.exponent - 1) / self.scale, self.scale, self.exponent

    def _log_survivor(self, lag: Any) -> Array:
        return (1 - self.exponent) * jnp.log1p(lag / self.scale)

    def density(self, lag: Any) -> Array:
        require_complete(self)
        return _Hyperbolic.basis(self, lag)[..., 0]  # a subclass's own basis calls its density

    def cdf(self, lag: Any) -> Array:
        return -jnp.expm1(self._log_survivor(lag))

    def basis_tail(self, lag: Array) -> Array:
        return jnp.exp(self._log_survivor(lag))[..., None]

    def quantile(self, level: Any) -> Array:
        return self.scale * jnp.expm1(jnp.log1p(-jnp.asarray(level)) / (1 - self.exponent))
