"""Exactly stationary starts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.numerics.arrays import Array, PyTree
from hawkes_jax.numerics.random import uniforms
from hawkes_jax.numerics.special import exprel
from hawkes_jax.numerics.xla import unfused
from hawkes_jax.parameters import Parametric
from hawkes_jax.simulation.births import delays, pick
from hawkes_jax.simulation.cluster import Growth, Seeds, expected_immigrants, no_parents
from hawkes_jax.simulation.order import FOREVER, Order
from hawkes_jax.simulation.sequential import NOT_ONE, one_exponential

# --------------------------------------------------------------------------------------------------
# An exactly stationary start for any kernel, however heavy its tail, with no redraws.
#
# Scatter points on the window at the mean rate, give each the chain of ancestors that a typical
# event has, and grow ordinary clusters from them all. That draws each family once for every member
# that it has in the window, so one is kept only if its point is the first of those.


def _links(model: Any) -> tuple[Array, ...]:
    """For each way to be a child: [M, L] its weight, channel and mass, and [L] parent's type."""
    size, first = model.n_types, 0
    columns: list[list[Array]] = [[jnp.zeros((size, 0))] for _ in range(4)]
    for part in model.spread_parts:
        shape = part.amplitudes.shape
        receiver, source, component = jnp.indices(shape)
        mass = jnp.broadcast_to(part.basis_total, shape)
        found = part.amplitudes * mass, first + receiver * shape[2] + component, mass, source
        for column, values in zip(columns, found, strict=True):
            column.append(values.reshape(size, -1))
        first += size * shape[2]
    weights, channels, totals, sources = map(jnp.hstack, columns)
    return weights, channels.astype(int), totals, sources[0].astype(int)


def _ancestor_seeds(model: Any, order: Order, key: Array, size: int) -> Seeds:
    """Each seed is the parent of the one before it, or else the next point."""
    levels = unfused(uniforms(key, jnp.arange(size)[None], -1 - jnp.arange(3)[:, None]))
    rates, baseline = (
        jnp.broadcast_to(x, model.n_types) for x in (model.mean_rate, model.baseline)
    )
    weights, channels, totals, sources = _links(model)
    causes = jnp.hstack([baseline[:, None], weights * rates[sources][None]])

    def back(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        link, child = carry
        kind = jnp.where(link < 0, pick(rates, row[0]), jnp.append(sources, 0)[link])
        return (pick(causes[kind], row[1]) - 1, kind), (link, child, kind)

    none = jnp.full((), -1, int)
    links, younger, types = lax.scan(back, (none, none), (levels[0], levels[1]))[1]
    fresh, lags = links < 0, jnp.zeros(size)
    if model.parts:
        mass = jnp.where(fresh, 0.0, levels[2] * totals[younger, links])
        lags = delays(model, types, channels[younger, links], mass, jnp.full(size, FOREVER))[0]
    points = order.history.end - jnp.cumsum(fresh * jnp.log(levels[2])) / rates.sum()

    def earlier(time: PyTree, row: tuple) -> tuple[PyTree, Array]:
        time = jnp.where(row[0], row[1], jnp.maximum(time - row[2], -FOREVER))
        return time, time

    times = lax.scan(earlier, jnp.zeros(()), (fresh, points, lags))[1]
    leaders = lax.cummax(jnp.where(fresh, jnp.arange(size), 0))
    return Seeds(times, types, None, (points <= order.end).sum(), leaders)


def _refusal(model: Any) -> str | None:
    if not model.branches:
        return no_parents(model)
    if (
        isinstance(model.baseline, Parametric)
        or getattr(model, "initial_intensity", None) is not None
    ):
        return "its baseline varies with time"
    return None if model.mark_effect is None else "its offspring depend on marks"


def _ancestor_steps(order: Order) -> Array | float:
    """The points, their ancestors and the clusters of these each multiply by 1 / (1 − ratio)."""
    return expected_immigrants(order, range(1)) / (1 - order.ratio) ** 3


ANCESTORS = Growth(_refusal, _ancestor_seeds, led=True, steps=_ancestor_steps)


# --------------------------------------------------------------------------------------------------
# Møller and Rasmussen's exactly stationary start, for one exponential.
#
# It adds the clusters from before the window that reach into it. The chance that one of age a does
# is 1 − exp(−weight × q), where q′ = decay × (1 − exp(−weight × q) − q) and q(0) = 1. Rather than
# redraw a cluster until it gets there, at a cost of infinite mean, we draw only the lines of
# descent that do. In x = −log q they arise at a bounded rate, so thinning needs no table of q, and
# each ends in an event at an exponential time after the start.

_DEPTH = 128  # lines that wait their turn; about log(1 / (1 − weight)) do
_BROOD = np.arange(1, 20)  # a Poisson count with a mean under 1 is never larger


def births(weight: Array, x: Array) -> Array:
    """The rate of births along a line, per unit of x. Also, decay × d(age)/dx − 1."""
    reach = weight * exprel(-weight * jnp.exp(-x))
    return reach / (1 - reach)


def _immigrant_seeds(model: Any, order: Order, key: Array, size: int) -> Seeds:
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
    times = order.history.end - jnp.log(unfused(uniforms(key, jnp.arange(size), -4))) / decay
    return Seeds(times, jnp.zeros(size, int), None, jnp.where(q < 1, size, count))


def _immigrant_steps(order: Order) -> Array | float:
    """Lines of descent number about 1 / (1 − weight), and so do the steps along each."""
    baseline, _, decay = one_exponential(order.for_paths(0).model)
    return baseline / decay / (1 - order.ratio) ** 2


MOLLER_RASMUSSEN = Growth(
    lambda model: None if one_exponential(model) else NOT_ONE,
    _immigrant_seeds,
    steps=_immigrant_steps,
)
