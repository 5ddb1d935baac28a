"""The linear recurrence x[k] = factor[k] x[k-1] + inflow[k] behind every decayed sum."""

import math

import jax
import jax.numpy as jnp
from jax import lax

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.fusing import one_kernel


def recur(factor: Array, inflow: Array, first: Array) -> Array:
    """Run the recurrence along axis 0 from x[-1] = `first`, in the platform's best form."""
    factor = jnp.broadcast_to(factor, inflow.shape)
    first = jnp.broadcast_to(first, inflow.shape[1:])
    # A step that touches under 1 kB is a tight loop even when differentiated. A scalar state stays
    # under that with its tangents beside it; a wider one needs a loop of its own for each tangent.
    form = _any_platform if first.size == 1 else one_kernel(_any_platform, _loop_per_tangent)
    return form(factor, inflow, first)


def lagged(values: Array, first: Array) -> Array:
    """Return values[k-1] for each k, starting with `first`."""
    return jnp.concatenate([jnp.broadcast_to(first, values.shape[1:])[None], values[:-1]])


def sequential(factor: Array, inflow: Array, first: Array) -> Array:
    """One step an event: the fastest form on a CPU."""

    def step(state: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        state = row[0] * state + row[1]
        return state, state

    return lax.scan(step, first, (factor, inflow))[1]


def blocked(factor: Array, inflow: Array, first: Array) -> Array:
    """About 2 √n steps: blocks run side by side from zero; a scan over their ends joins them."""
    length, *rest = inflow.shape
    steps = math.isqrt(length - 1) + 1
    blocks = -(-length // steps)

    def fold(array: Array, fill: float) -> Array:
        array = jnp.concatenate(
            [array, jnp.full((blocks * steps - length, *rest), fill, array.dtype)]
        )
        return array.reshape(blocks, steps, *rest).swapaxes(0, 1)

    # Two scans, since jax 0.12 cannot transpose one that has both linear and nonlinear results.
    factor, inflow = fold(factor, 1.0), fold(inflow, 0.0)
    kept = sequential(factor, jnp.zeros_like(factor), jnp.ones_like(factor[0]))
    local = sequential(factor, inflow, jnp.zeros_like(inflow[0]))
    entering = lagged(sequential(kept[-1], local[-1], first), first)
    return (local + kept * entering[None]).swapaxes(0, 1).reshape(-1, *rest)[:length]


def _any_platform(factor: Array, inflow: Array, first: Array) -> Array:
    return lax.platform_dependent(factor, inflow, first, cpu=sequential, default=blocked)


_loop_per_tangent = jax.custom_jvp(_any_platform)


@_loop_per_tangent.defjvp
def _tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    factor, _, first = primals
    values = _loop_per_tangent(*primals)
    inflow = tangents[1] + tangents[0] * lagged(values, first)
    return values, _loop_per_tangent(factor, inflow, tangents[2])
