"""Dassios and Zhao's exact step for one exponential: no rejection and no root to find.

The next event is the earlier of an immigrant and a child. The state is the excess intensity
over the decay. In that unit no step multiplies and then adds, which XLA would round in one way for
a single path and in another for many.
"""

from typing import Any

import jax.numpy as jnp

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.special import vector_log
from hawkes_jax.simulation.order import Order
from hawkes_jax.simulation.walk import Tried, Walk, Walker, set_out


def one_exponential(model: Any) -> Any:
    """(baseline, weight, decay), if these three numbers are the whole model; else None."""
    found = model.exponentials()
    if found is None or found[1].shape != (1, 1, 1):
        return None
    return found[0][0], found[1][0, 0, 0], found[2][0, 0, 0]


def _values(model: Any) -> Any:
    return one_exponential(model.settled())


def _begin(model: Any, order: Order, memory: int) -> Walker:
    walker = set_out(model, order, memory)
    baseline, _, decay = _values(model)
    excess = (model.rate(walker.state, 0.0)[0] - baseline) / decay
    return walker._replace(state=excess, valid=excess >= 0)


def _step(model: Any, end: Array, walker: Walker, uniforms: tuple) -> tuple:
    (baseline, weight, decay), excess = _values(model), walker.state
    spent, alone = -vector_log(uniforms[0]), -vector_log(uniforms[1]) / baseline
    born = excess > spent
    child = -vector_log(jnp.where(born, (excess - spent) / excess, 1.0)) / decay
    wait = jnp.where(born & (child < alone), child, alone)
    # A child that rounding put at its parent's time would not be excited by it.
    time = walker.time + jnp.maximum(wait, 2.0**-52 * jnp.abs(walker.time))
    excess = jnp.maximum(excess - spent, excess * jnp.exp(-decay * alone)) + weight
    return walker._replace(state=excess, time=time), Tried(None, time)


NOT_ONE = "it is not one type with one exponential and a constant baseline"

DASSIOS_ZHAO = Walk(
    lambda model: None if _values(model) else NOT_ONE,
    _step,
    'method="dassios-zhao" needs an initial intensity of at least the baseline. Use "ogata".',
    _begin,
    elementwise=True,
)
