"""The Omori law with an exponential taper."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from hawkes_jax.kernels.base import Buffered
from hawkes_jax.numerics.arrays import Array, Parameter, PyTree
from hawkes_jax.numerics.quadrature import gauss_rule
from hawkes_jax.numerics.special import vector_exp, vector_log
from hawkes_jax.parameters import parameter

_SPENT = 36.0  # the integrand is left out once it has fallen by exp(−36)


class TaperedOmori(Buffered):
    """φ(t) = k × exp(−t / tau) / (c + t)^p. Its mass is finite for any p.

    Each value has shape (), (M, 1), (1, M) or (M, M). A value left out is fitted.

    Args:
        c, tau: In units of time.
        p: A fit looks between 0.05 and 20.

    Example:
        >>> round(float(hj.TaperedOmori(k=1.0, c=1.0, p=1.0, tau=1.0).total), 6)
        0.596347
    """

    k: Parameter = parameter("real")
    c: Parameter = parameter("positive", time=1)
    p: Parameter = parameter("positive", start=1.5, limits=(0.05, 20.0))
    tau: Parameter = parameter("positive", time=1, start=1000.0)
    amplitude: ClassVar[str] = "k"
    truncated: ClassVar[bool] = True

    def elastic(self, field: str) -> bool:
        return field == self.amplitude

    def amplitude_for(self, children: float, scale: float) -> Array | float:
        return children * 0.5 * scale**0.5  # at the starting p

    def derived(self) -> dict[str, Array]:
        return {"weight": self.total}

    def basis(self, lag: Array) -> Array:
        return jnp.exp(-self.p * jnp.log(self.c + lag) - lag / self.tau)[..., None]

    def quick_value(self, lag: Array) -> Array:
        return self.k * vector_exp(-self.p * vector_log(self.c + lag) - lag * (1 / self.tau))

    def basis_ceiling(self, low: Array, high: Array) -> Array:
        return self.basis(low)

    @jax.jit
    def _between(self, low: Array | float, high: Array | float) -> Array:
        """By Gauss's rule in log(c + t), since the incomplete gamma function has no second
        derivative in p. The error is under 10⁻⁸ of the mass."""
        origin = self.c + low
        width = jnp.log1p(jnp.minimum(high - low, _SPENT * self.tau) / origin)
        width = jnp.minimum(width, _SPENT / jnp.maximum(self.p - 1, 1e-3))

        def add(total: PyTree, node: tuple) -> tuple[PyTree, None]:
            growth = node[0] * width
            exponent = (1 - self.p) * growth - origin / self.tau * (jnp.exp(growth) - 1)
            return total + node[1] * jnp.exp(exponent), None

        total = lax.scan(add, 0 * width, gauss_rule(48))[0]
        return (total * width * origin ** (1 - self.p) * jnp.exp(-low / self.tau))[..., None]

    def basis_integral(self, lag: Array) -> Array:
        return self._between(0.0, lag)

    def basis_tail(self, lag: Array | float) -> Array:
        return self._between(lag, jnp.inf)

    @property
    def basis_total(self) -> Array:
        return self.basis_tail(0.0)
