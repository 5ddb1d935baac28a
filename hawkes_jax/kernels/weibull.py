"""The Weibull kernel."""

from typing import Any, ClassVar

import jax.numpy as jnp

from hawkes_jax.kernels.base import Kernel
from hawkes_jax.numerics.arrays import Array, Parameter
from hawkes_jax.parameters import parameter


class Weibull(Kernel):
    """φ(t) = weight × the density whose survivor is exp(−(t / scale)^shape).

    Each value has shape (), (M, 1), (1, M) or (M, M). A value left out is fitted.

    Args:
        weight: The expected number of direct children.
        shape: 1 is the exponential; above 1 it has a hump, and below 1 a pole at zero and a long
            tail. A fit looks between 0.05 and 10.
        scale: In units of time.

    Example:
        >>> round(float(hj.Weibull(weight=0.5, shape=2.0, scale=1.0).survivor(1.0)), 6)
        0.18394
    """

    shape: Parameter = parameter("positive", limits=(0.05, 10.0))
    scale: Parameter = parameter("positive", time=1)
    trusted: ClassVar[bool] = True
    width: ClassVar[dict[str, float]] = {"scale": 1.0, "shape": -1.0}

    def _log_power(self, lag: Any) -> Array:
        # Past 7 the survivor is 0 in floats, and larger values would overflow in derivatives.
        return jnp.minimum(self.shape * (jnp.log(lag) - jnp.log(self.scale)), 7.0)

    def density(self, lag: Any) -> Array:
        power = self._log_power(lag)
        return self.shape / lag * jnp.exp(power - jnp.exp(power))

    def cdf(self, lag: Any) -> Array:
        return -jnp.expm1(-jnp.exp(self._log_power(lag)))

    def basis_tail(self, lag: Array) -> Array:
        return jnp.exp(-jnp.exp(self._log_power(lag)))[..., None]

    def quantile(self, level: Any) -> Array:
        return self.scale * (-jnp.log1p(-jnp.asarray(level))) ** (1 / self.shape)

    @property
    def mode(self) -> Array:
        return self.scale * jnp.maximum(1 - 1 / self.shape, 0.0) ** (1 / self.shape)
