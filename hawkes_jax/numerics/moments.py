"""Decayed moments, R_k = Σ amount × lag^k / k! × exp(−rate × lag), as recursions over rows.

They are the polynomial-exponential kernel, and since dR_k / d(rate) = −(k + 1) R_(k+1), they are
also the derivatives of every exponential kernel. Each function returns a list over k.
"""

import functools
import math
from collections.abc import Sequence

from jax import lax

from hawkes_jax.numerics import workers
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.fusing import one_kernel
from hawkes_jax.numerics.recurrence import lagged, recur


def powers(lag: Array, count: int) -> list[Array]:
    """lag^k / k! for k below `count`."""
    return [lag**k / math.factorial(k) if k else 1.0 for k in range(count)]


def _spilled(moments: Sequence[Array], gap: Array, k: int) -> Array:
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
