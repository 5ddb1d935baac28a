"""A point process as a numpyro distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro.distributions import Distribution, constraints

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.padded import Padded
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.simulation.simulate import simulate


class Process(Distribution):
    """Its values are [C, 3] arrays of time, type and mark. Unused rows have the type −1.

    `like` holds the windows and the observed events, with one axis for a list of realisations.
    If `stacked`, every array of the model has that axis too.
    """

    support = constraints.independent(constraints.real, 2)
    pytree_data_fields = ("model", "like")
    pytree_aux_fields = ("stacked", "history")

    def __init__(self, model: Any, like: Padded, stacked: bool, history: int) -> None:
        self.model, self.like, self.stacked, self.history = model, like, stacked, history
        super().__init__(like.times.shape[:-1], (like.times.shape[-1], 3), validate_args=False)

    @property
    def observed(self) -> Array:
        """The events that the distribution was made for, as its value."""
        return _as_value(self.like)

    def to_events(self, value: Array) -> Any:
        """A value as `Events`, or as nested lists of them."""
        value = np.asarray(value)
        if value.ndim > 2 + len(self.batch_shape):
            return [self.to_events(x) for x in value]
        paths = jax.tree.map(np.asarray, self._as_paths(value, self.like))
        return [paths[k] for k in range(len(value))] if self.batch_shape else paths[()]

    def _as_paths(self, value: Array, like: Padded) -> Padded:
        times, types, marks = jnp.moveaxis(value, -1, 0)
        marked = like.marks is not None or self.model.has_marks
        columns = times, jnp.maximum(types, 0).astype(jnp.int32), marks if marked else None
        whole = ~jnp.isnan(times).any(-1)
        return Padded(*columns, (types >= 0).sum(-1), like.start, like.end, whole, like.n_types)

    def _over(self, function: Any, shape: tuple[int, ...], inputs: Array) -> Array:
        """Call `function(model, window, input)` for each entry of `shape`; `inputs` is flat."""

        def one(row: tuple[Array | int, Array]) -> Array:
            def own(tree: Any) -> Any:
                return jax.tree.map(lambda x: jnp.asarray(x)[row[0]], tree)

            model = own(self.model) if self.stacked else self.model
            return function(model, own(self.like) if self.batch_shape else self.like, row[1])

        index = np.arange(len(inputs)) % np.prod(self.batch_shape, dtype=int)
        found = lax.map(one, (index, inputs)) if shape else one((0, inputs[0]))[None]
        return found.reshape(shape + found.shape[1:])

    def log_prob(self, value: Array) -> Array:
        """The log-likelihood. The density of the marks is no part of it."""
        if not hasattr(value, "shape") or value.shape[-2:] != self.event_shape:
            raise InputError(
                f"A value of this process is an array that ends in the shape {self.event_shape}. "
                "Give hj.as_distribution the events, and pass obs=process.observed."
            )
        shape = jnp.broadcast_shapes(value.shape[:-2], self.batch_shape)
        values = jnp.broadcast_to(value, shape + self.event_shape).reshape(-1, *self.event_shape)
        return self._over(
            lambda x, like, y: x.log_likelihood(self._as_paths(y, like)), shape, values
        )

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Paths that follow the history. One that outgrows the capacity has NaN for its times."""
        if self.history < 0:
            raise InputError(
                "The realisations have histories of different lengths, so they cannot be drawn "
                "together. Make a distribution for each."
            )

        def draw(model: Any, like: Padded, key: Array) -> Array:
            columns = like.times, like.types if like.n_types > 1 else None, like.marks
            times, types, marks = (None if x is None else x[: self.history] for x in columns)
            past = Events(times, types, marks, like.start, like.start, n_types=like.n_types)
            room = self.event_shape[0]
            return _as_value(simulate(model, like.end, history=past, seed=key, capacity=room))

        shape = (*sample_shape, *self.batch_shape)
        return self._over(draw, shape, jax.random.split(key, int(np.prod(shape))))


def _as_value(paths: Padded) -> Array:
    times = jnp.where(paths.complete[..., None], paths.times, jnp.nan)
    marks = jnp.zeros_like(times) if paths.marks is None else paths.marks
    return jnp.stack([times, jnp.where(paths.used, paths.types, -1), marks], -1)
