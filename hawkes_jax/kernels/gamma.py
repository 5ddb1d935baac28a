"""The Gamma kernel."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax.scipy.special import gammaincc

from hawkes_jax.kernels.base import Kernel
from hawkes_jax.numerics.arrays import Array, Parameter
from hawkes_jax.numerics.special import gamma_cdf, gamma_density
from hawkes_jax.parameters import parameter, require_complete


class Gamma(Kernel):
    """φ(t) = weight × (t / scale)^(shape − 1) exp(−t / scale) / (scale × Γ(shape)).

    Each value has shape (), (M, 1), (1, M) or (M, M). A value left out is fitted.

    Args:
        weight: The expected number of direct children.
        shape: 1 is the exponential; above 1 it has a hump, and below 1 a pole at zero. A fit
            looks between 0.02 and 100.
        scale: In units of time.

    Example:
        >>> round(float(hj.Gamma(weight=0.5, shape=2.0, scale=1.0)(1.0)), 6)
        0.18394
    """

    shape: Parameter = parameter("positive", limits=(0.02, 100.0))
    scale: Parameter = parameter("positive", time=1)
    trusted: ClassVar[bool] = True
    width: ClassVar[dict[str, float]] = {"scale": 1.0, "shape": 0.5}

    def density(self, lag: Any) -> Array:
        return gamma_density(self.shape, lag / self.scale) / self.scale

    def cdf(self, lag: Any) -> Array:
        return gamma_cdf(self.shape, lag / self.scale)

    def survivor(self, lag: Any) -> Array:
        require_complete(self)
        return self.weight * gammaincc(self.shape, jnp.maximum(jnp.asarray(lag), 0) / self.scale)

    @property
    def mode(self) -> Array:
        return jnp.maximum(self.shape - 1, 0.0) * self.scale
