"""The posterior density with the parents summed out, for any model, as a pytree to compile over."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.bayes.space import Space
from hawkes_jax.events.padded import Padded, Ragged, capacity_for, padded
from hawkes_jax.events.sample import Sample
from hawkes_jax.likelihood.piece import Batch, Piece
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.parameters import flatten, unflatten


class Tables(NamedTuple):
    """The tables of some receivers: the arrays that they share, and the others stacked."""

    receivers: Array
    shared: Any
    own: Any


def form_of(tree: Any) -> tuple:
    """What two pytrees must have in common to be stacked."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(np.shape, leaves))


def stacked(trees: list) -> Any:
    """Pytrees of one form as one, with a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def as_tables(model: Model, sample: Sample) -> list[Tables]:
    """The events as the model's fastest tables."""
    groups: dict[tuple, dict[int, Any]] = {}
    for receiver in range(model.n_types):
        table = model.table(sample, receiver)
        groups.setdefault(form_of(table), {})[receiver] = table
    found = []
    for group in groups.values():
        tables = list(group.values())
        same = jax.tree.map(lambda *leaves: all(x is leaves[0] for x in leaves), *tables)
        shared, own = zip(*(eqx.partition(x, same) for x in tables), strict=True)
        found.append(Tables(np.array(list(group)), shared[0], stacked(list(own))))
    return found


def as_buffers(sample: Sample, capacity: int) -> Padded:
    """The events in buffers, which suit short records and `vmap`."""
    paths = padded(sample.realisations, capacity)
    return paths if len(sample.starts) > 1 else jax.tree.map(lambda x: np.asarray(x[0]), paths)


class Columns(eqx.Module):
    """The R realisations of each of L posteriors, for the model's scan over many paths.

    The arrays of `paths` are transposed, to [C, L × R], as that scan reads them.
    """

    paths: Padded
    longest: Array  # [L × R]
    history: bool = eqx.field(static=True)
    joined: bool = eqx.field(static=True)


def as_columns(samples: Sequence[Sample], capacity: int, marked: bool) -> Columns:
    """From samples with the same number of realisations."""
    paths = padded([x for sample in samples for x in sample.realisations], capacity)
    marks = np.zeros(paths.times.shape) if paths.marks is None else paths.marks
    paths = dataclasses.replace(paths, marks=marks if marked else None)
    spans = np.max(paths.times - paths.times[:, :1], 1, where=paths.used, initial=0.0)
    longest = spans.reshape(len(samples), -1).max(1).repeat(len(spans) // len(samples))
    history = not all(sample.scored.all() for sample in samples)
    return Columns(_transposed(paths), np.where(longest > 0, longest, 1.0), history, False)


def as_stretches(sample: Sample, count: int) -> Columns:
    """One record with no history and no marks, cut at events into stretches of about equal size."""
    times, types = sample.times, sample.types if sample.n_types > 1 else None
    cuts = times[len(times) * np.arange(1, count) // count]
    lengths = np.diff(times.searchsorted(cuts), prepend=0, append=len(times))
    windows = np.append(sample.starts, cuts), np.append(cuts, sample.ends)
    stretches = Ragged(times, types, None, lengths, *windows, sample.n_types)
    paths = padded(stretches, capacity_for(lengths.max() + 1))
    return Columns(_transposed(paths), np.ones(count), False, True)


def _transposed(paths: Padded) -> Padded:
    return jax.tree.map(lambda x: np.ascontiguousarray(x.T), paths)


def _of_columns(models: Model, data: Columns, vectors: Array) -> tuple[Array, Array]:
    """The log-likelihoods of L stacked models at their flat vectors, with the gradients."""
    count, runs = len(vectors), len(data.longest) // len(vectors)
    batch = Batch(jax.tree.map(jnp.transpose, data.paths), data.longest, data.history, data.joined)
    models, vectors = jax.tree.map(lambda x: x.repeat(runs, 0), (models, vectors))

    def add(total: tuple, receiver: Array | int) -> tuple[tuple, None]:
        def piece(model: Model, flat: Array) -> Piece:
            return unflatten(model, flat).piece(receiver)

        pieces = jax.vmap(piece)(models, vectors)
        value, gradient = models.batch_gradient(pieces, batch)
        entries = jax.vmap(lambda model, flat: flatten(piece(model, flat)))
        (gradient,) = jax.vjp(functools.partial(entries, models), vectors)[1](gradient)
        return (total[0] + value, total[1] + gradient), None

    total, size = (jnp.zeros(len(vectors)), jnp.zeros_like(vectors)), data.paths.n_types
    total = (add(total, 0) if size == 1 else lax.scan(add, total, jnp.arange(size)))[0]
    return jax.tree.map(lambda x: x.reshape(count, runs, *x.shape[1:]).sum(1), total)


def _of_one(model: Model, data: Padded | list[Tables], flat: Array) -> tuple[Array, Array]:
    """The same for one model. The gradient is taken inside the loop, so nothing is traced twice."""
    if isinstance(data, Padded):
        return jax.value_and_grad(lambda x: unflatten(model, x).log_likelihood(data).sum())(flat)

    def add(shared: Any, total: tuple, row: tuple) -> tuple[tuple, None]:
        table = eqx.combine(shared, row[1])
        term = jax.value_and_grad(lambda x: unflatten(model, x).piece(row[0]).log_likelihood(table))
        return jax.tree.map(jnp.add, total, term(flat)), None

    total = jnp.zeros(()), jnp.zeros_like(flat)
    for receivers, shared, own in data:
        if model.n_types == 1:
            return add(shared, total, (0, own))[0]
        total = lax.scan(functools.partial(add, shared), total, (receivers, own))[0]
    return total


def over_rows(function: Callable, *stacks: Any) -> Any:
    """`jax.vmap`, which a single row goes without: it would run both sides of every branch."""
    if len(jax.tree.leaves(stacks[-1])[0]) > 1:
        return jax.vmap(function)(*stacks)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], stacks)))


class Target(eqx.Module):
    """L posteriors: stacked priors, and events. Tables are shared by all, and buffers stacked."""

    spaces: Space
    data: Columns | Padded | list[Tables]

    def _likelihoods(self, vectors: Array) -> tuple[Array, Array]:
        models, data = self.spaces.model, self.data
        if isinstance(data, Columns):
            return _of_columns(models, data, vectors)
        if isinstance(data, Padded):
            return over_rows(_of_one, models, data, vectors)
        return over_rows(lambda model, flat: _of_one(model, data, flat), models, vectors)

    def slopes(self, points: Array) -> tuple[Array, Array]:
        """The log densities at [L, D] points, but for constants, and their gradients.

        Where either is not finite, they are −inf and 0.
        """

        def prior(space: Space, point: Array) -> tuple[tuple[Array, Array], Array]:
            values, jacobian = space.outward(point)
            height = jacobian + space.log_priors(values).sum()
            return (space.flat(values), height), space.allows(values)

        vjp: Callable = jax.vjp  # its stubs refuse has_aux=True
        priors = functools.partial(over_rows, prior, self.spaces)
        (vectors, heights), pull, allowed = vjp(priors, points, has_aux=True)
        values, gradients = self._likelihoods(vectors)
        heights, (gradients,) = heights + values, pull((gradients, jnp.ones(len(points))))
        allowed &= jnp.isfinite(heights + gradients.sum(1))
        return jnp.where(allowed, heights, -jnp.inf), jnp.where(allowed[:, None], gradients, 0.0)
