"""Events indexed for the search for parents."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, bucket, pad


class Lineage(eqx.Module):
    """The events of all realisations end to end, padded to N. There are M types."""

    times: Array
    types: Array
    marks: Array | None
    start: Array  # [N] of each event's window
    end: Array
    before: Array  # [N] the first event that is not strictly earlier
    origin: Array  # [N] the first event of the same realisation
    order: Array  # [N] the events, sorted by type and then as they come
    ranks: Array  # [M, N + 1] where in `order` each type's events from a given one on begin
    children: Array  # [N] the scored events first
    n_children: Array
    n_events: Array
    windows: Array  # [2, R] starts and ends
    history: bool = eqx.field(static=True)

    @property
    def scored(self) -> Array:
        """[N] which events lie inside their windows."""
        return (jnp.arange(len(self.times)) < self.n_events) & (self.times >= self.start)

    def amounts(self, model: Any, index: Array = ...) -> Array:
        """By how much some events excite."""
        marks = None if self.marks is None else self.marks[index]
        return model.amounts(marks, self.times[index].shape)


def require_branching(model: Model, what: str, cure: str) -> None:
    """Refuse a model that has no branching representation."""
    if not model.branches:
        raise InputError(
            f"{what} needs a linear Hawkes model, and in {model.title} no event has one parent. "
            + cure
        )


def lineage_of(model: Any, sample: Sample, size: int | None = None) -> Lineage:
    """Index the events on the host."""
    count, lengths = len(sample.times), np.diff(sample.offsets)
    size, index = size or bucket(count, 64), np.arange(count)
    seen = np.cumsum(pad(sample.types, size, -1) == np.arange(sample.n_types)[:, None], 1, np.int32)
    ranks = np.pad(seen, ((0, 0), (1, 0))) + (np.cumsum(seen[:, -1]) - seen[:, -1])[:, None]
    marks = None
    if model.mark_effect is not None:
        marks = pad(sample.marks if count else np.zeros(0), size, model.mark_effect.reference)
    start, end = (pad(np.repeat(x, lengths), size) for x in (sample.starts, sample.ends))
    indices = (
        sample.before,
        np.repeat(sample.offsets[:-1], lengths),
        np.argsort(sample.types, kind="stable"),
    )
    before, origin, order = (pad(x.astype(np.int32), size) for x in indices)
    runs = bucket(len(lengths))
    return Lineage(
        pad(sample.times, size),
        pad(sample.types.astype(np.int32), size),
        marks,
        start,
        end,
        before,
        origin,
        order,
        ranks.astype(np.int32),
        pad(index[sample.scored].astype(np.int32), size),
        np.array(sample.counts.sum()),
        np.array(count),
        np.stack([pad(x, runs, sample.starts[0]) for x in (sample.starts, sample.ends)]),
        history=not sample.scored.all(),
    )
