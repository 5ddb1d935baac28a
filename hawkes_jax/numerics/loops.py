"""A loop of unknown length that reverse-mode autodiff can go through."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax


def repeat(more: Callable, step: Callable, state: Any, most: int, reversible: bool) -> Any:
    """`lax.while_loop`. Derivatives of the reversible form stop after `most` steps."""
    if not reversible:
        return lax.while_loop(more, step, state)
    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)
    more, step = (eqx.filter_closure_convert(function, state) for function in (more, step))
    return _loop(more, step, state, most=most)


@eqx.filter_custom_jvp
def _loop(more: Callable, step: Callable, state: Any, *, most: int) -> Any:
    return lax.while_loop(lambda x: more(x), lambda x: step(x), state)


@_loop.def_jvp
def _tangent(primals: tuple, tangents: tuple, *, most: int) -> tuple:
    """A bounded loop is many times slower, above all under `vmap`, so only derivatives use it."""

    def bounded(more: Callable, step: Callable, state: Any) -> Any:
        return eqxi.while_loop(more, step, state, max_steps=most, kind="bounded", base=256)

    return eqx.filter_jvp(bounded, primals, tangents)
