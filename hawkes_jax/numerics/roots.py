"""Inverting a rising function of a positive number."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from hawkes_jax.numerics.arrays import Array


def invert(function: Callable, slope: Callable, target: Array, high: Array, guess: Array) -> Array:
    """The t in (0, high] at which `function` is `target`, entry by entry. It has no gradient.

    Newton steps in log t, with bisection wherever a step would leave the bracket or be slow.
    """

    def step(state: tuple) -> tuple:
        here, low, top, stride, count = state
        t = jnp.exp(here)
        miss = function(t) - target
        low, top = jnp.where(miss < 0, here, low), jnp.where(miss < 0, top, here)
        newton = jnp.where(miss == 0, here, here - miss / (t * slope(t)))
        trusted = (newton >= low) & (newton <= top) & (jnp.abs(newton - here) < 0.9 * stride)
        # The bracket starts 700 wide, but roots are seldom far below a point that overshot.
        middle = jnp.maximum((low + top) / 2, top - 2.0 - count**2)
        there = jnp.where(stride > 1e-13, jnp.where(trusted, newton, middle), here)
        return there, low, top, jnp.abs(there - here), count + 1

    top = jnp.broadcast_to(jnp.log(high), jnp.shape(target))
    first = jnp.minimum(jnp.log(guess), top), jnp.full_like(top, -700.0), top
    state = *first, jnp.where(target > 0, 2.0, 0.0), jnp.zeros(())
    root = lax.while_loop(lambda x: (x[3] > 1e-13).any() & (x[4] < 200), step, state)[0]
    return jnp.where(target > 0, jnp.exp(root), 0.0)
