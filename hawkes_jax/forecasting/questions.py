"""The law of the next event, from one state of a running process and one number."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from hawkes_jax.models.base import Model
from hawkes_jax.models.waits import NEVER, wait_for
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.quadrature import Nodes, integrate

_PANELS, _STRICTER = 8, 100.0  # the quadrature's absolute tolerance is divided by the latter
_MASSES = 1e-6, 0.5, 200.0  # where the quadrature begins, a typical wait, and where it ends
_IMPOSSIBLE = 40.0  # with this much mass spent, the chance of no event counts as zero


def survivor(model: Model, state: Any, wait: Array) -> Array:
    """The chance of no event during the wait."""
    return jnp.exp(-model.mass(state, jnp.minimum(wait, NEVER)).sum())


def intensity(model: Model, state: Any, wait: Array) -> Array:
    """[M] after a wait with no event."""
    return model.rate(state, wait)


def quantile(model: Model, state: Any, level: Array) -> Array:
    """The wait within which an event comes with this chance."""
    return wait_for(model, state, -jnp.log1p(-level))


def mean(model: Model, state: Any, _: Array) -> Array:
    """∫ survivor; `inf` if there may be no further event."""
    low, typical, high = _landmarks(model, state)
    rest = _integral(lambda wait: survivor(model, state, wait)[None] / typical, low, high, 1)
    endless = survivor(model, state, high) > jnp.exp(-_IMPOSSIBLE)
    return jnp.where(endless, jnp.inf, low + typical * rest[0])


def type_probabilities(model: Model, state: Any, _: Array) -> Array:
    """[M] ∫ intensity × survivor."""
    low, _, high = _landmarks(model, state)

    def density(wait: Array) -> Array:
        return model.rate(state, wait) * survivor(model, state, wait)

    return model.mass(state, low) + _integral(density, low, high, model.n_types)


def _landmarks(model: Model, state: Any) -> Array:
    held = lax.stop_gradient((model, state))
    waits = jax.vmap(lambda mass: wait_for(*held, mass))(jnp.array(_MASSES))
    return jnp.clip(waits, 1e-300, NEVER)


def _integral(function: Any, low: Array, high: Array, size: int) -> Array:
    """[size] integral over the wait, taken in its logarithm, since it spans many decades."""
    width = (jnp.log(high) - jnp.log(low)) / _PANELS

    def values(panels: Array, offsets: Array) -> Array:
        waits = low * jnp.exp(panels[:, None] * width + offsets)
        return jax.vmap(jax.vmap(function))(waits) * waits[..., None]

    def look(panels: Array, offsets: Array) -> tuple[Array, Array, Array]:
        found = values(panels, offsets)
        total = _STRICTER * found.sum(-1)
        return total, total, found @ jnp.linspace(0.0, 1.0, size)

    def add(total: Array, nodes: Nodes) -> Array:
        return total + (nodes.weights[..., None] * values(nodes.rows, nodes.waits)).sum((0, 1))

    return integrate(jnp.full(_PANELS, width), look, add, jnp.zeros(size), False, True)
