"""A neural model of marked sequences, written with the public names of hawkes_jax alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import erfc

import hawkes_jax as hj


class RecurrentMixture(hj.WaitModel):
    """A GRU reads each event. From its state comes a mixture of log-normal waits for each type."""

    embedding: eqx.nn.Embedding
    cell: eqx.nn.GRUCell
    head: eqx.nn.Linear
    centre: float = hj.constant()  # a typical log wait

    def __init__(self, n_types, units, components, centre, key):
        keys = jax.random.split(key, 3)
        self.embedding = eqx.nn.Embedding(n_types, 8, key=keys[0])
        self.cell = eqx.nn.GRUCell(10, units, key=keys[1])
        self.head = eqx.nn.Linear(units, 3 * components * n_types, key=keys[2])
        self.centre, self.n_types = centre, n_types

    def initial_state(self, time):
        return jnp.zeros(self.cell.hidden_size)

    def update(self, hidden, wait, type, mark):
        log_wait = jnp.maximum(jnp.log(wait) - self.centre, -6.0)
        features = jnp.stack([log_wait, jnp.log1p(jnp.exp(log_wait))])
        return self.cell(jnp.concatenate([self.embedding(type), features]), hidden)

    def mixture(self, hidden, wait):
        """[components, types] log shares, z-scores of the wait, and log scales."""
        shares, means, log_scales = self.head(hidden).reshape(3, -1, self.n_types)
        z = (jnp.log(wait) - self.centre - means) * jnp.exp(-log_scales)
        return jax.nn.log_softmax(shares, axis=None), z, log_scales

    def log_density(self, hidden, wait):
        shares, z, log_scales = self.mixture(hidden, wait)
        density = jnp.exp(shares - log_scales - z**2 / 2).sum(0) / (wait * jnp.sqrt(2 * jnp.pi))
        return jnp.log(density + 1e-300)

    def log_survivor(self, hidden, wait):
        shares, z, _ = self.mixture(hidden, wait)
        return jnp.log(jnp.sum(jnp.exp(shares) * erfc(z / jnp.sqrt(2))) / 2 + 1e-300)
