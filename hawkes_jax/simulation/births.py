"""The law of the immigrants and of an event's children in a linear model, for one path.

A *channel* is one (part, receiving type, basis function). Times and types are [B] arrays, a window
is [2], and `origin` is the time from which the baseline is measured.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from hawkes_jax.models.additive import has_own_baseline
from hawkes_jax.numerics.arrays import Array, just_after
from hawkes_jax.simulation.order import FOREVER


def pick(masses: Array, levels: Array) -> Array:
    """An index into the last axis, with chances in proportion to `masses`."""
    totals = jnp.cumsum(masses, -1)
    return (totals[..., :-1] <= levels[..., None] * totals[..., -1:]).sum(-1)


def masses(model: Any, types: Array, lags: Array) -> tuple[Array, Array]:
    """Each channel's integral up to [2, B] lags, and the [B, channels] children between them."""
    edges, inside = [jnp.zeros((2, len(types), 0))], [jnp.zeros((len(types), 0))]
    for part in model.spread_parts:
        own = part.picked(lambda values: values[:, types].swapaxes(0, 1))

        def until(lag: Array, own: Any = own) -> Array:
            found = own.basis_integral(jnp.where(lag > 0, lag, 1.0)[:, None])
            return jnp.broadcast_to(found, own.amplitudes.shape) * (lag > 0)[:, None, None]

        both = lax.map(until, lags)
        edges.append(both.reshape(2, len(types), -1))
        inside.append((own.amplitudes * jnp.maximum(both[1] - both[0], 0)).reshape(len(types), -1))
    return jnp.concatenate(edges, -1), jnp.hstack(inside)


def delays(model: Any, types: Array, channel: Array, mass: Array, longest: Array) -> tuple:
    """The lags at which these channels' integrals reach `mass`, and their receiving types."""
    lags, kinds, first = jnp.zeros(len(types)), types, 0
    for part in model.spread_parts:
        size = part.amplitudes.shape[-1]
        count = model.n_types * size
        receiver, component = jnp.divmod(jnp.clip(channel - first, 0, count - 1), size)
        mine = (channel >= first) & (channel < first + count) & (longest > 0)
        own = part.picked(lambda values, receiver=receiver: values[receiver, types])
        found = own.delay(component, jnp.where(mine, mass, 0.0), longest)
        lags, kinds = jnp.where(mine, found, lags), jnp.where(mine, receiver, kinds)
        first += count
    return lags, kinds


def fertility(model: Any, window: Array, times: Array, types: Array, marks: Array | None) -> Array:
    """How many children each of these events is expected to have in the window."""
    expected = masses(model, types, window[:, None] - times[None])[1].sum(1)
    return expected * model.amounts(marks, times.shape)


def children(model: Any, window: Array, times: Array, types: Array, levels: Array) -> tuple:
    """The time and type of one child in the window for each parent, from [2, B] uniform numbers."""
    edges, inside = masses(model, types, window[:, None] - times[None])
    channel = pick(inside, levels[0])
    low, high = jnp.take_along_axis(edges, channel[None, :, None], 2)[..., 0]
    lags, kinds = delays(model, types, channel, low + levels[1] * (high - low), window[1] - times)
    return _within(window, jnp.maximum(times + lags, just_after(times))), kinds


def arrivals(model: Any, window: Array, origin: Array) -> Array:
    """[M] the expected numbers of immigrants in the window."""
    return model.of_backgrounds(
        lambda b: b.integral(window[1], origin) - b.integral(window[0], origin)
    )


def immigrants(model: Any, window: Array, origin: Array, levels: Array) -> tuple:
    """The times and types of B immigrants in the window, from [2, B] uniform numbers."""
    expected, (start, end) = arrivals(model, window, origin), window

    def time(kind: Array, level: Array) -> Array:
        background = model.piece(kind).background
        return start + background.arrival(level * expected[kind], start, end - start, origin)

    kinds = pick(expected[None], levels[0])
    if not has_own_baseline(model):
        return _within(window, jax.vmap(time)(kinds, levels[1])), kinds
    each = jnp.arange(model.n_types)  # type by type, so that all share one quadrature of the rate
    times = jax.vmap(lambda k: time(k, jnp.where(kinds == k, levels[1], 0.0)))(each)
    return _within(window, jnp.take_along_axis(times, kinds[None], 0)[0]), kinds


def _within(window: Array, times: Array) -> Array:
    return jnp.clip(times, just_after(window[0]), window[1])


def brief_span(model: Any, start: Array, origin: Array) -> Array:
    """The length of a window from `start` that is too short for many events."""
    gap = 1 / model.of_backgrounds(lambda b: b.rate(start, origin)).sum()
    shortest = jnp.min(jnp.array([gap, *(jnp.min(part.time_scale) for part in model.parts)]))
    return jnp.where(shortest < FOREVER, shortest, 1.0)
