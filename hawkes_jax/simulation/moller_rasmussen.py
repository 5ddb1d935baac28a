"""Møller and Rasmussen's exactly stationary start, for one exponential.

It adds the clusters from before the window that reach into it. The chance that one of age a does
is 1 − exp(−weight × q), where q′ = decay × (1 − exp(−weight × q) − q) and q(0) = 1. Rather than
redraw a cluster until it gets there, at a cost of infinite mean, we draw only the lines of descent
that do. In x = −log q they arise at a bounded rate, so thinning needs no table of q, and each ends
in an event at an exponential time after the start.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.special import exprel
from hawkes_jax.numerics.streams import uniforms
from hawkes_jax.simulation.cluster import Growth, Seeds
from hawkes_jax.simulation.dassios_zhao import NOT_ONE, one_exponential
from hawkes_jax.simulation.order import Order

_DEPTH = 128  # lines that wait their turn; about log(1 / (1 − weight)) do
_BROOD = np.arange(1, 20)  # a Poisson count with a mean under 1 is never larger


def births(weight: Array, x: Array) -> Array:
    """The rate of births along a line, per unit of x. Also, decay × d(age)/dx − 1."""
    reach = weight * exprel(-weight * jnp.exp(-x))
    return reach / (1 - reach)


def _seeds(model: Any, order: Order, key: Array, size: int) -> Seeds:
    baseline, weight, decay = one_exponential(model)
    highest = weight / (1 - weight)

    def step(state: tuple) -> tuple:
        """Move the latest line on, or with none left, try the next immigrant."""
        lines, depth, q, count, number = state
        pace, trial, litter = uniforms(key, number, -1 - jnp.arange(3))
        idle, stride = depth == 0, -jnp.log(pace) / highest
        q = jnp.where(idle, q + stride * decay / baseline, q)
        x = jnp.where(idle, -jnp.log(q), lines[depth - 1] - stride)
        born = (x > 0) & (trial * highest < births(weight, x))
        chances = jnp.cumsum(jnp.cumprod(weight * jnp.exp(-x) / _BROOD))
        brood = jnp.where(born, 1 + (chances < litter * chances[-1]).sum(), ~idle & (x > 0))
        base = jnp.maximum(depth - 1, 0)
        lines = jnp.where(jnp.arange(_DEPTH) >= base, x, lines)
        return lines, base + brood, q, count + (~idle & (x <= 0)), number + 1

    def more(state: tuple) -> Array:
        return (state[2] < 1) & (state[1] <= _DEPTH) & (state[3] < size)

    zero = jnp.zeros((), int)
    _, _, q, count, _ = lax.while_loop(more, step, (jnp.zeros(_DEPTH), zero, 0.0, zero, zero))
    times = order.history.end - jnp.log(uniforms(key, jnp.arange(size), -4)) / decay
    return Seeds(times, jnp.zeros(size, int), None, jnp.where(q < 1, size, count))


def _steps(order: Order) -> float:
    """Lines of descent number about 1 / (1 − weight), and so do the steps along each."""
    baseline, _, decay = one_exponential(order.for_paths(0).model)
    return baseline / decay / (1 - order.ratio) ** 2


MOLLER_RASMUSSEN = Growth(
    lambda model: None if one_exponential(model) else NOT_ONE, _seeds, steps=_steps
)
