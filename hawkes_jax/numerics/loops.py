"""Loops whose length depends on the data."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax

from hawkes_jax.numerics import workers
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.xla import lightened, one_kernel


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


def fold_rows(
    step: Callable[[Any, Any], Any], carry: Any, rows: Any, count: Array | int, first: Any = None
) -> Any:
    """Fold `step(carry, row)` over the first axis of `rows`.

    Rows before any `first`, and from `count` on, change nothing, and a CPU skips them. An
    accelerator would have to ask its host at each row whether to go on, so there the loop has a
    static length and is unrolled.
    """
    carry = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), carry)
    light = lightened(step, carry, jax.tree.map(lambda x: x[0], rows))
    step = light or step

    def until_count(carry: Any, rows: Any, count: Array | int, first: Any) -> Any:
        def read(number: Array, carry: Any) -> Any:
            row = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, number, 0, False), rows)
            return step(carry, row)

        return lax.fori_loop(0 if first is None else first, count, read, carry)

    if workers.on_cpu():
        return (one_kernel(until_count) if light else until_count)(carry, rows, count, first)
    return lax.scan(lambda carry, row: (step(carry, row), None), carry, rows, unroll=4)[0]
