"""Seeds, and random numbers that do not depend on how the work is batched."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.numerics.arrays import Array, ArrayLike
from hawkes_jax.numerics.xla import computed_once

# --------------------------------------------------------------------------------------------------
# Seeds as users give them: an integer or a JAX key.

_THREEFRY = "threefry2x32"  # named, so that a seed means the same whatever JAX's default is
# New purposes go last.
_PURPOSES = (
    *("observe", "chain", "approximation", "families", "redraw", "b-value", "minibatches"),
    *("locations", "spatial residuals"),
)


def as_key(seed: Any) -> Array:
    """Return a typed JAX key."""
    dtype, shape = getattr(seed, "dtype", None), np.shape(seed)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return seed
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(seed, impl=_THREEFRY)
    whole = isinstance(seed, numbers.Integral) and -(2**63) <= int(seed) < 2**63
    if whole or (dtype is not None and dtype.kind in "iu" and shape == ()):
        if isinstance(seed, int):  # which compiles nothing
            return as_key(np.array(divmod(seed % 2**64, 2**32), np.uint32))
        return jax.random.key(seed, impl=_THREEFRY)
    raise InputError(f"seed must be a 64-bit integer or one JAX key, not {seed!r}.")


def seed_words(seed: Any) -> tuple[int, ...]:
    """The 32-bit words of a seed's key: they seed NumPy, and can be saved."""
    if isinstance(seed, int) and 0 <= seed < 2**63:
        return divmod(seed, 2**32)
    with jax.ensure_compile_time_eval():  # a function under jit may close over its seed
        return tuple(int(word) for word in np.asarray(jax.random.key_data(as_key(seed))))


def generator(words: Sequence[int], purpose: str) -> np.random.Generator:
    """NumPy's generator for one purpose, independent of those that the words give for others.

    The words alone seed the jitter of ties, which a saved fit must be able to repeat. NumPy pads
    a seed with zeros, so appending a number to the words does not make a new stream.
    """
    key = (_PURPOSES.index(purpose) + 1,)
    return np.random.default_rng(np.random.SeedSequence(list(words), spawn_key=key))


# --------------------------------------------------------------------------------------------------
# Random numbers by address: number k of path i depends on the seed, i and k alone.
#
# The cipher is Threefry-2x32, as in JAX, whose own version needs a key for each address, and is
# slower on a CPU. NumPy's arrays of keys and steps get NumPy's arithmetic, which compiles nothing.

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def threefry(key: Array | tuple[Array, Array], high: Array, low: Array) -> tuple[Array, Array]:
    """Encrypt pairs of 32-bit words under a pair of them."""
    schedule = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    high, low = high + key[0], low + key[1]
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            high = high + low
            low = ((low << bits) | (low >> (32 - bits))) ^ high
        high, low = high + schedule[turn % 3], low + schedule[(turn + 1) % 3] + turn
    return high, low


def fold_in(key: Array, number: int) -> Array:
    """`jax.random.fold_in` on the host, where it compiles nothing."""
    if jax.random.key_impl(key) != _THREEFRY:
        return jax.random.fold_in(key, number)
    words = np.array([*seed_words(key), 0, number], np.uint32)[:, None]
    return as_key(np.concatenate(threefry(words[:2], *words[2:])))


def _word(key: Array | tuple[Array, Array], high: ArrayLike, low: ArrayLike) -> Array:
    xp = np if all(isinstance(x, np.ndarray) for x in (key[0], low)) else jnp
    words = threefry(key, *(xp.asarray(x).astype(np.uint32) for x in (high, low)))
    return words[0].astype(np.uint64) << 32 | words[1]


def stream(words: Array, path: Array) -> Array:
    """The 64-bit key of a path, from the two 32-bit words of a seed."""
    return _word(words[:, None] if isinstance(path, np.ndarray) else words, 0x48574B53, path)


def _halves(key: Array) -> tuple[Array, Array]:
    return (key >> 32).astype(jnp.uint32), key.astype(jnp.uint32)


def uniforms(key: Array, step: Array, column: Array | int) -> Array:
    """Numbers strictly between 0 and 1. The three arguments broadcast; steps count up to 2³²."""
    bits = _word(_halves(key), column, step)
    return (bits >> 12 | np.uint64(1023 << 52)).view(np.float64) - (1 - 2.0**-53)


class Address(NamedTuple):
    """A 64-bit key and a step: the place of one array of random numbers."""

    key: Array
    step: Array

    def plus(self, steps: Array | int) -> "Address":
        """A later place."""
        return Address(self.key, self.step + steps)

    def uniforms(self, *shape: int) -> Array:
        """Take all that are needed at once, since each use of the cipher is slow to compile."""
        found = uniforms(self.key, self.step, jnp.arange(math.prod(shape), dtype=np.uint32))
        return computed_once(found).reshape(shape)

    def subkey(self) -> Array:
        """Another key, in place of the numbers."""
        return _word(_halves(self.key), 0, self.step)


def as_normals(radius: Array, angle: Array) -> Array:
    """Standard normal numbers from two arrays of uniform ones, by Box and Muller's method."""
    return jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * np.pi * angle)
