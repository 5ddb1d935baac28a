"""Links from a predictor of either sign to an intensity.

Each is convex and has a concave logarithm, so the log-likelihood stays concave in the weights.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.numerics.arrays import Array, namespace


class Link(NamedTuple):
    value: Callable[[Array], Array]
    log: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    steepest: float
    kinked: bool = False


def _log_softplus(x: Array) -> Array:
    return jnp.where(x < -36, x, jnp.log(jax.nn.softplus(jnp.where(x < -36, 0.0, x))))


def _inverse_softplus(y: Array) -> Array:
    return y + namespace(y).log(-namespace(y).expm1(-y))


LINKS = {
    "softplus": Link(jax.nn.softplus, _log_softplus, _inverse_softplus, 1.0),
    "relu": Link(jax.nn.relu, lambda x: jnp.log(jax.nn.relu(x)), lambda y: y, 1.0, kinked=True),
    "exp": Link(jnp.exp, lambda x: x, lambda y: namespace(y).log(y), np.inf),
}
