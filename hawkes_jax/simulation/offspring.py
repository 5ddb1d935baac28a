"""The law of an event's children in a linear model.

A *channel* is one (part, receiving type, basis function). Types and times are [B] arrays.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax

from hawkes_jax.numerics.arrays import Array, just_after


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


def children(model: Any, times: Array, types: Array, window: Array, uniforms: Array) -> tuple:
    """The time and type of one child of each of these parents, given that it is in the window."""
    edges, inside = masses(model, types, window[:, None] - times[None])
    channel = pick(inside, uniforms[0])
    low, high = jnp.take_along_axis(edges, channel[None, :, None], 2)[..., 0]
    lags, kinds = delays(model, types, channel, low + uniforms[1] * (high - low), window[1] - times)
    return jnp.maximum(times + lags, just_after(times)), kinds
