"""Telling host arrays from traced ones, converting input, and padding to a few sizes."""

import numbers
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError

Array: TypeAlias = np.ndarray | jax.Array
"""A NumPy array on the host, or a JAX array or tracer inside a transformation."""

ArrayLike: TypeAlias = jax.typing.ArrayLike
"""Such an array, or a plain number."""

Parameter: TypeAlias = Any
"""A field of a model: an array, a number or list as given, or None if it is left to be fitted."""

PyTree: TypeAlias = Any
"""Arrays in any nesting, whose form their owner chooses: a running state, or a loop's carry."""

# The built-ins themselves, with the types that they have on arrays. Their stubs make the `sum` of
# one or more arrays possibly the integer 0, and the `abs` of a union an `object`.
add_up = cast(Callable[[Iterable[Array]], Array], sum)
absolute = cast(Callable[[Array], Array], abs)

_ON_THE_HOST = {np.ndarray, np.float64, float, int}


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be looked at."""
    for tree in trees:
        if type(tree) is not np.ndarray:  # the commonest case by far, and the quickest to tell
            kinds = set(map(type, jax.tree_util.tree_leaves(tree))) - _ON_THE_HOST
            if any(issubclass(kind, jax.core.Tracer) for kind in kinds):
                return True
    return False


def namespace(*trees: Any) -> ModuleType:
    """`jax.numpy` for tracers, else NumPy, which compiles nothing."""
    return jnp if is_traced(*trees) else np


def require_x64() -> None:
    """Refuse to compute in 32 bits, which merge distinct time stamps."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "JAX's 64-bit mode is off, and 32-bit floats merge distinct event times. "
            'Call jax.config.update("jax_enable_x64", True) and leave it on.'
        )


def as_floats(value: Any, name: str) -> Array:
    """Return `value` in float64: a private, read-only NumPy copy unless it is traced."""
    if not isinstance(value, np.ndarray):
        head = value[:64] if isinstance(value, list | tuple) else value
        if is_traced(head):
            return jnp.asarray(value, dtype=jnp.float64)
    try:
        raw = np.asarray(value)
        if raw.dtype.kind in "Mmc" or (raw.dtype.kind in "US" and raw.size):
            raise TypeError(f"they have type {raw.dtype}")
        array = np.array(raw, dtype=np.float64)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value, dtype=jnp.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be real numbers in a regular array ({error}). "
            "Convert them first; read_events converts dates."
        ) from None
    array.flags.writeable = False
    return array


def as_count(value: Any, name: str, least: int = 1) -> int:
    """Return a whole number that is at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def as_rising(values: Any, name: str) -> tuple[float, ...]:
    """Return finite numbers, each above the one before, as a tuple that can be a static field."""
    array = as_floats(values, name)
    if (
        is_traced(array)
        or array.ndim != 1
        or not np.isfinite(array).all()
        or (np.diff(array) <= 0).any()
    ):
        raise InputError(f"{name} must be a list of finite numbers that rise, not {values!r}.")
    return tuple(array.tolist())


def as_number(value: Any, name: str) -> float:
    """Return one finite number, which is not traced."""
    array = as_floats(value, name)
    if is_traced(array) or array.ndim or not np.isfinite(array):
        raise InputError(f"{name} must be one finite number, not {value!r}.")
    return float(array)


def bucket(size: Array | int, least: int = 1) -> int:
    """Round a length up to a power of two, so that few shapes are ever compiled."""
    return max(least, 1 << max(int(size) - 1, 0).bit_length())


def pad(array: Array, size: int, fill: ArrayLike = 0) -> Array:
    """Extend the first axis to `size`. Keep `fill` finite: `inf` gives NaN gradients."""
    shape = (size - len(array), *array.shape[1:])
    xp = namespace(array)
    return xp.concatenate([array, xp.full(shape, fill, array.dtype)])


def just_after(time: Array) -> Array:
    """The next time that XLA can tell apart: it takes the float next to 0 for 0 itself."""
    xp = namespace(time)
    return xp.maximum(xp.nextafter(time, np.inf), time + 1e-300)
