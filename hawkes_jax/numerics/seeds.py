"""Seeds as users give them: an integer or a JAX key."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.numerics.arrays import Array

_THREEFRY = "threefry2x32"  # named, so that a seed means the same whatever JAX's default is
_PURPOSES = "observe", "chain", "approximation", "families", "redraw"  # new ones go last


def as_key(seed: Any) -> Array:
    """Return a typed JAX key."""
    dtype, shape = getattr(seed, "dtype", None), np.shape(seed)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return seed
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(seed, impl=_THREEFRY)
    whole = isinstance(seed, numbers.Integral) and -(2**63) <= int(seed) < 2**63
    if whole or (dtype is not None and dtype.kind in "iu" and shape == ()):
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
