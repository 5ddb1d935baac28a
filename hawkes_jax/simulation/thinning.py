"""Thinning, for any model that can bound its intensity over a wait.

Ogata's form bounds it a few candidates ahead. Lewis and Shedler's bounds it over all the time left.
"""

import functools
from typing import Any

import jax.numpy as jnp

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.simulation.walk import Tried, Walk, Walker, settle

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


# Fewer than 8 would waste steps, and more would loosen the bound.
OGATA = Walk(_unbounded, functools.partial(_step, 8.0), _FAILURE)
LEWIS_SHEDLER = Walk(_not_poisson, functools.partial(_step, jnp.inf), _FAILURE)
