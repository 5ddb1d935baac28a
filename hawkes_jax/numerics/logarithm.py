"""A logarithm in plain arithmetic, which XLA vectorises on a CPU, unlike its own."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.numerics.arrays import Array

_ROOT_HALF, _ONE, _TWO_52 = np.array([0.5**0.5, 1.0, 2.0**52]).view(np.uint64)


def quick_log(x: Array) -> Array:
    """log(x) to two units in the last place, for positive normal floats. It has no gradient."""
    bits = lax.bitcast_convert_type(x, jnp.uint64) + (_ONE - _ROOT_HALF)
    power = lax.bitcast_convert_type((bits >> 52) | _TWO_52, float) - (2.0**52 + 1023)
    near_one = lax.bitcast_convert_type((bits & (2**52 - 1)) + _ROOT_HALF, float)
    ratio, series = (near_one - 1) / (near_one + 1), 2 / 21
    for odd in range(19, 0, -2):
        series = 2 / odd + series * ratio**2
    return power * math.log(2) + ratio * series
