"""Random numbers by address: number k of path i depends on the seed, i and k alone.

The cipher is Threefry-2x32, as in JAX, whose own version needs a key for each address, and is
slower on a CPU.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.numerics.arrays import Array

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def threefry(key: Array, high: Array, low: Array) -> tuple[Array, Array]:
    """Encrypt pairs of 32-bit words under a pair of them."""
    schedule = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    high, low = high + key[0], low + key[1]
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            high += low
            low = ((low << bits) | (low >> (32 - bits))) ^ high
        high, low = high + schedule[turn % 3], low + schedule[(turn + 1) % 3] + turn
    return high, low


def _word(key: Array, high: Array, low: Array) -> Array:
    words = threefry(key, *(jnp.asarray(x).astype(jnp.uint32) for x in (high, low)))
    return words[0].astype(jnp.uint64) << 32 | words[1]


def stream(words: Array, path: Array) -> Array:
    """The 64-bit key of a path, from the two 32-bit words of a seed."""
    return _word(words, np.uint32(0x48574B53), path)


def uniforms(key: Array, step: Array, column: Array) -> Array:
    """Numbers strictly between 0 and 1. The three arguments broadcast; steps count up to 2³²."""
    bits = _word(((key >> 32).astype(jnp.uint32), key.astype(jnp.uint32)), column, step)
    return lax.bitcast_convert_type(bits >> 12 | np.uint64(1023 << 52), float) - (1 - 2.0**-53)
