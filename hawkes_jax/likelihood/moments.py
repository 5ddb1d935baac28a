"""The decayed moments, and the linear recurrence that computes them."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax

from hawkes_jax.numerics import workers
from hawkes_jax.numerics.arrays import Array, pad
from hawkes_jax.numerics.xla import one_kernel

# --------------------------------------------------------------------------------------------------
# The linear recurrence x[k] = factor[k] x[k-1] + inflow[k] behind every decayed sum.

_BLOCK = 8  # rows


def recur(factor: Array, inflow: Array, first: Array) -> Array:
    """Run the recurrence along axis 0 from x[-1] = `first`, in the platform's best form."""
    factor = jnp.broadcast_to(factor, inflow.shape)
    first = jnp.broadcast_to(first, inflow.shape[1:])
    if not workers.on_cpu():
        return blockwise(factor, inflow, first)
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


def blockwise(factor: Array, inflow: Array, first: Array) -> Array:
    """The fastest form on an accelerator.

    The recurrence is a bidiagonal system, so its gradient is the same recurrence run backwards.
    That takes half as long as the one that autodiff would derive from the blocks.
    """
    zero = jnp.zeros_like(first)
    following = jnp.concatenate([factor[1:], zero[None]])
    return lax.custom_linear_solve(
        lambda x: x - factor * lagged(x, zero),
        jnp.concatenate([inflow[:1] + factor[:1] * first, inflow[1:]]),
        lambda _, y: _in_blocks(factor, y, zero),
        lambda _, y: _in_blocks(following[::-1], y[::-1], zero)[::-1],
    )


def _in_blocks(factor: Array, inflow: Array, first: Array) -> Array:
    """Short blocks run side by side, and the same recurrence over their ends joins them.

    It compiles sooner than `lax.associative_scan`, which has three times as many levels.
    """
    length, rest = len(inflow), inflow.shape[1:]
    count = -(-length // _BLOCK)
    factors, inflows = (
        jnp.unstack(pad(x, count * _BLOCK).reshape(count, _BLOCK, *rest), axis=1)
        for x in (factor, inflow)
    )

    def through(state: Array | float) -> list[Array]:
        return [state := a * state + b for a, b in zip(factors, inflows, strict=True)]

    starts = first[None]
    if count > 1:  # the barriers keep XLA from repeating one level's work inside the next
        kept, added = lax.optimization_barrier((math.prod(factors), through(0.0)[-1]))
        starts = lax.optimization_barrier(lagged(_in_blocks(kept, added, first), first))
    return jnp.stack(through(starts), 1).reshape(count * _BLOCK, *rest)[:length]


_loop_per_tangent = jax.custom_jvp(sequential)


@_loop_per_tangent.defjvp
def _tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    factor, _, first = primals
    values = _loop_per_tangent(*primals)
    inflow = tangents[1] + tangents[0] * lagged(values, first)
    return values, _loop_per_tangent(factor, inflow, tangents[2])


# --------------------------------------------------------------------------------------------------
# Decayed moments, R_k = Σ amount × lag^k / k! × exp(−rate × lag), as recursions over rows.
#
# They are the polynomial-exponential kernel, and since dR_k / d(rate) = −(k + 1) R_(k+1), they are
# also the derivatives of every exponential kernel. Each function returns a list over k.


def powers(lag: Array, count: int) -> list[Array | float]:
    """lag^k / k! for k below `count`."""
    return [lag**k / math.factorial(k) if k else 1.0 for k in range(count)]


def _spilled(moments: Sequence[Array], gap: Array, k: int) -> Array | float:
    """What the moments below k add to moment k over a gap, before decay."""
    weights = powers(gap, k + 1)
    return sum(weights[k - lower] * moments[lower] for lower in range(k))


def advanced(moments: Sequence[Array], factor: Array, gap: Array) -> list[Array]:
    """The moments after a gap with no event, where `factor` is exp(−rate × gap)."""
    return [factor * (own + _spilled(moments, gap, k)) for k, own in enumerate(moments)]


def stepped(moments: Sequence[Array], factor: Array, gap: Array, arrival: Array) -> list[Array]:
    """The moments after an arrival and the gap that follows it."""
    return advanced([moments[0] + arrival, *moments[1:]], factor, gap)


def with_inflows(factor: Array, gaps: Array, inflows: Sequence[Array], first: Array) -> list[Array]:
    """The moments at each row, given what the sources since the row before add to each."""
    moments: list[Array] = []
    for k, inflow in enumerate(inflows):
        earlier = [lagged(values, first[lower]) for lower, values in enumerate(moments)]
        moments.append(recur(factor, inflow + factor * _spilled(earlier, gaps, k), first[k]))
    return moments


def with_arrivals(factor: Array, gaps: Array, arrivals: Array, first: Array) -> list[Array]:
    """The moments at each row, given the amount that arrives at the time of the row before."""

    def as_inflows() -> list[Array]:
        inflows = [factor * arrivals * power for power in powers(gaps, len(first))]
        return with_inflows(factor, gaps, inflows, first)

    def as_scalars() -> list[Array]:
        rows = factor.ravel(), gaps.ravel(), arrivals.ravel()
        # Unrolled, the state makes fewer trips through memory.
        loop = one_kernel(functools.partial(_scalar_loop, unroll=4), _scalar_loop)
        return [x.reshape(factor.shape) for x in loop(list(first.ravel()), rows)]

    small = first[0].size == 1 and len(first) <= 4  # as XLA's tight loops need
    return as_scalars() if small and workers.on_cpu() else as_inflows()


def _scalar_loop(first: list[Array], rows: tuple, unroll: int = 1) -> list[Array]:
    return lax.scan(lambda old, row: (stepped(old, *row),) * 2, first, rows, unroll=unroll)[1]


def at_other_rate(moments: Sequence[Array], change: Array, k: int, order: int) -> Array:
    """Moment k at the rate plus `change`, as a Taylor polynomial of the given order."""
    terms = (math.comb(k + n, n) * (-change) ** n * moments[k + n] for n in range(1, order + 1))
    return sum(terms, moments[k])
