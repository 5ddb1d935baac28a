"""The sparsity prior, with its local scales integrated out, so that it has no funnel."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution, constraints

from hawkes_jax.numerics.arrays import Array


class Horseshoe(Distribution):
    """Cauchy, with a scale that is uniform up to `scale`: a pole at zero, and a heavy tail.

    Like any prior, it is cut off where its parameter's domain ends.
    """

    arg_constraints: ClassVar[dict] = {"scale": constraints.positive}
    support = constraints.real

    def __init__(self, scale: Array, *, validate_args: Any = None) -> None:
        self.scale = scale
        super().__init__(jnp.shape(scale), validate_args=validate_args)

    def log_prob(self, value: Array) -> Array:
        return jnp.log(jnp.log1p((self.scale / value) ** 2) / (2 * math.pi * self.scale))

    def sample(self, key: Array, sample_shape: tuple = ()) -> Array:
        local, angle = jax.random.uniform(key, (2, *sample_shape, *self.batch_shape))
        return self.scale * local * jnp.tan(math.pi * (angle - 0.5))
