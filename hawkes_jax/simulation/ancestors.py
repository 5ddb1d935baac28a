"""An exactly stationary start for any kernel, however heavy its tail, with no redraws.

Scatter points on the window at the mean rate, give each the chain of ancestors that a typical
event has, and grow ordinary clusters from them all. That draws each family once for every member
that it has in the window, so one is kept only if its point is the first of those.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.streams import uniforms
from hawkes_jax.parameters import Parametric
from hawkes_jax.simulation.cluster import Growth, Seeds, expected_immigrants, no_parents
from hawkes_jax.simulation.offspring import delays, pick
from hawkes_jax.simulation.order import FOREVER, Order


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


def _seeds(model: Any, order: Order, key: Array, size: int) -> Seeds:
    """Each seed is the parent of the one before it, or else the next point."""
    levels = uniforms(key, jnp.arange(size)[None], -1 - jnp.arange(3)[:, None])
    rates, baseline = (
        jnp.broadcast_to(x, model.n_types) for x in (model.mean_rate, model.baseline)
    )
    weights, channels, totals, sources = _links(model)
    causes = jnp.hstack([baseline[:, None], weights * rates[sources][None]])

    def back(carry: tuple, row: tuple) -> tuple[Array, Array]:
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

    def earlier(time: Array, row: tuple) -> tuple[Array, Array]:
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
        return "its baseline moves"
    return None if model.mark_effect is None else "its offspring depend on marks"


def _steps(order: Order) -> float:
    """The points, their ancestors and the clusters of these each multiply by 1 / (1 − ratio)."""
    return expected_immigrants(order, range(1)) / (1 - order.ratio) ** 3


ANCESTORS = Growth(_refusal, _seeds, led=True, steps=_steps)
