"""Dassios and Zhao's exact step for one exponential: no rejection and no root to find.

The next event is the earlier of an immigrant and a child. Either wait shrinks the excess intensity
by a factor, so the loop takes the larger factor, and every logarithm stays outside it.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.simulation.order import Order
from hawkes_jax.simulation.walk import Tried, Walk, Walker, set_out


def one_exponential(model: Any) -> Any:
    """(baseline, weight, decay), if these three numbers are the whole model; else None."""
    found = model.exponentials()
    if found is None or found[1].shape != (1, 1, 1):
        return None
    return found[0][0], found[1][0, 0, 0], found[2][0, 0, 0]


def _settled(model: Any) -> Any:
    """An initial intensity is just an excess to begin with."""
    return model.rebuilt(initial_intensity=None) if hasattr(model, "initial_intensity") else model


def _values(model: Any) -> Any:
    return one_exponential(_settled(model))


def _begin(model: Any, order: Order, memory: int) -> Walker:
    walker = set_out(model, order, memory)
    excess = model.rate(walker.state, 0.0)[0] - _values(model)[0]
    return walker._replace(state=excess, valid=excess >= 0)


def _run(model: Any, end: Array, walker: Walker, draw: Callable) -> tuple:
    baseline, weight, decay = _values(model)
    spent, alone = -decay * jnp.log(draw(0)), -jnp.log(draw(1)) / baseline

    def step(excess: Array, row: tuple) -> tuple[Array, Array]:
        return jnp.maximum(excess - row[0], excess * row[1]) + weight * decay, excess

    def tick(time: Array, wait: Array) -> tuple[Array, Array]:
        # A child that rounding put at its parent's time would not be excited by it.
        time += jnp.maximum(wait, 2.0**-52 * jnp.abs(time))
        return time, time

    last, excess = lax.scan(step, walker.state, (spent, jnp.exp(-decay * alone)))
    born = excess > spent
    child = -jnp.log(jnp.where(born, (excess - spent) / excess, 1.0)) / decay
    time, times = lax.scan(tick, walker.time, jnp.where(born & (child < alone), child, alone))
    return walker._replace(state=last, time=time), Tried(times <= end, times), jnp.asarray(False)


NOT_ONE = "it is not one type with one exponential and a constant baseline"

DASSIOS_ZHAO = Walk(
    lambda model: None if _values(model) else NOT_ONE,
    _run,
    'method="dassios-zhao" needs an initial intensity of at least the baseline. Use "ogata".',
    _begin,
)
