"""Thinning, for any model that can bound its intensity over a wait.

Ogata's form bounds it a few candidates ahead. Lewis and Shedler's bounds it over all the time left.
"""

import functools
from typing import Any

import jax.numpy as jnp

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.simulation.walk import Tried, Walk, Walker, one_at_a_time, settle

_FAILURE = (
    "The intensity overflowed or passed its upper bound, so thinning would be wrong. Check a "
    "baseline's maximum and a kernel's mode, or whether the model explodes. A kernel with a pole "
    'at zero needs method="cluster" or "inverse".'
)


def _step(ahead: float, model: Any, end: Array, walker: Walker, uniforms: tuple) -> tuple:
    """Try one candidate. Each bound holds for about `ahead` of them."""
    state, time, look, valid = walker
    bound = model.ceiling(state, look).sum()
    proposed = -jnp.log(uniforms[0]) / bound
    wait = jnp.where(time < end, jnp.fmin(proposed, look), 0.0)
    rates, height = jnp.cumsum(model.rate(state, wait)), uniforms[1] * bound
    inside = (time < end) & (time + wait <= end)
    height = jnp.where(inside & (proposed < look), height, jnp.nan)
    valid &= (time >= end) | ((bound < 1e300) & ~(inside & ~(rates[-1] <= bound * (1 + 1e-9))))
    kept = height < rates[-1]
    walker, kind, mark = settle(model, walker, wait, kept, (rates, height, uniforms[2]))
    look = jnp.fmin(ahead / bound, jnp.abs(end - walker.time) * (1 + 1e-9))
    tried = Tried(kept, walker.time, kind, mark, height, bound)
    return walker._replace(look=look, valid=valid), tried


def _unbounded(model: Any) -> str | None:
    return None if model.thins else "its intensity has no upper bound"


def _not_poisson(model: Any) -> str | None:
    poisson = model.branches and not model.parts
    return None if poisson else "it is not a Poisson process, so no bound holds in advance"


def _walk(refusal: Any, ahead: float) -> Walk:
    return Walk(
        refusal, functools.partial(one_at_a_time, functools.partial(_step, ahead)), _FAILURE
    )


OGATA = _walk(_unbounded, 8.0)  # fewer would waste steps, and more would loosen the bound
LEWIS_SHEDLER = _walk(_not_poisson, jnp.inf)
