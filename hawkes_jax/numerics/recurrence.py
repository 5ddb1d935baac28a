"""The linear recurrence x[k] = factor[k] x[k-1] + inflow[k] behind every decayed sum."""

import jax
import jax.numpy as jnp
from jax import lax

from hawkes_jax.numerics import workers
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.fusing import one_kernel


def recur(factor: Array, inflow: Array, first: Array) -> Array:
    """Run the recurrence along axis 0 from x[-1] = `first`, in the platform's best form."""
    factor = jnp.broadcast_to(factor, inflow.shape)
    first = jnp.broadcast_to(first, inflow.shape[1:])
    if not workers.on_cpu():
        return associative(factor, inflow, first)
    # A step that touches under 1 kB is a tight loop even when differentiated. A scalar state stays
    # under that with its tangents beside it; a wider one needs a loop of its own for each tangent.
    form = sequential if first.size == 1 else one_kernel(sequential, _loop_per_tangent)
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


def associative(factor: Array, inflow: Array, first: Array) -> Array:
    """About 2 log₂ n steps, each over many events: the fastest form on an accelerator."""

    def joined(early: tuple[Array, Array], late: tuple[Array, Array]) -> tuple[Array, Array]:
        return early[0] * late[0], late[0] * early[1] + late[1]

    kept, local = lax.associative_scan(joined, (factor, inflow))
    return local + kept * first[None]


_loop_per_tangent = jax.custom_jvp(sequential)


@_loop_per_tangent.defjvp
def _tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    factor, _, first = primals
    values = _loop_per_tangent(*primals)
    inflow = tangents[1] + tangents[0] * lagged(values, first)
    return values, _loop_per_tangent(factor, inflow, tangents[2])
