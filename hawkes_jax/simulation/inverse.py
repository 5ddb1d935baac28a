"""The inverse compensator: wait until the intensity's integral reaches a unit exponential."""

from typing import Any

import jax.numpy as jnp

from hawkes_jax.models.waits import wait_for
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.simulation.walk import Tried, Walk, Walker, settle


def _step(model: Any, end: Array, walker: Walker, uniforms: tuple) -> tuple:
    wait = wait_for(model, walker.state, -jnp.log(uniforms[0]))
    kept, valid = (
        walker.time + wait <= end,
        walker.valid & (~jnp.isnan(wait) | (walker.time >= end)),
    )
    wait = jnp.where(kept, wait, 0.0)
    rates = jnp.cumsum(model.rate(walker.state, wait))
    walker, kind, mark = settle(
        model, walker, wait, kept, (rates, uniforms[1] * rates[-1], uniforms[2])
    )
    time = jnp.where(kept, walker.time, jnp.inf)
    return walker._replace(time=time, valid=valid), Tried(kept, time, kind, mark)


INVERSE = Walk(
    lambda model: None,
    _step,
    "The intensity overflowed, so the next event has no time. Check whether the model explodes.",
)
