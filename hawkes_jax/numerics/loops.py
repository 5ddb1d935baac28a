"""A loop of unknown length that reverse-mode autodiff can go through."""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
from jax import lax


def repeat(more: Callable, step: Callable, state: Any, most: int, reversible: bool) -> Any:
    """`lax.while_loop`. The reversible form compiles more slowly, and stops after `most` steps."""
    if reversible:
        return eqxi.while_loop(more, step, state, max_steps=most, kind="bounded", base=256)
    return lax.while_loop(more, step, state)
