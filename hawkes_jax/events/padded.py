"""Paths of different lengths in arrays of one shape, as `jit` and `vmap` need them."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.numerics.arrays import Array, bucket, is_traced


class Padded(eqx.Module):
    """One path or many, each in a buffer of C slots. `simulate(capacity=C)` returns it.

    It is a pytree, and `model.log_likelihood` gives one value for each of its paths.

    Attributes:
        times: [..., C] sorted. Unused slots hold `end`.
        types, marks: [..., C]; `marks` may be None.
        lengths: [...] slots in use, history included.
        start, end: [...] each path's window.
        complete: [...] False where the path outgrew its buffer, and so is cut short.

    Example:
        >>> padded = hj.simulate(hj.Poisson(baseline=2.0), end=10.0, paths=3, capacity=64)
        >>> padded.times.shape, bool(len(padded[0]) == padded.counts[0])
        ((3, 64), True)
    """

    __getattribute__ = object.__getattribute__  # as in Parametric: equinox's is slow

    times: Array
    types: Array
    marks: Array | None
    lengths: Array
    start: Array
    end: Array
    complete: Array
    n_types: int = eqx.field(static=True)

    @property
    def used(self) -> Array:
        """[..., C] which slots hold an event."""
        slots = np.arange(self.times.shape[-1]).reshape((1,) * self.lengths.ndim + (-1,))
        return self.lengths[..., None] > slots

    @property
    def counts(self) -> Array:
        """[...] events inside each window."""
        return (self.used & (self.times >= self.start[..., None])).sum(-1)

    def with_padding(self) -> Events:
        """One path with its unused slots, as events at the very end, which excite nothing."""
        types = self.types if self.n_types > 1 else None
        return Events(self.times, types, self.marks, self.start, self.end, n_types=self.n_types)

    def __getitem__(self, index: Any) -> Events:
        """One path as `Events`, outside any transformation. Use `[()]` if there is only one."""
        if is_traced(self) or np.ndim(length := np.asarray(self.lengths)[index]):
            raise InputError("Only a single path, outside jit and vmap, can be made into Events.")
        times, types, marks, start, end, complete = (
            None if x is None else np.asarray(x)[index]
            for x in (self.times, self.types, self.marks, self.start, self.end, self.complete)
        )
        if not complete:
            raise InputError("This path outgrew its buffer. Raise capacity, or leave it out.")
        columns = times, types if self.n_types > 1 else None, marks
        times, types, marks = (None if x is None else x[:length] for x in columns)
        return Events(times, types, marks, start, end, n_types=self.n_types)


class Ragged(NamedTuple):
    """Paths end to end on the host, with one length, start and end for each."""

    times: Array
    types: Array  # None for one type
    marks: Array | None
    lengths: Array
    start: Array
    end: Array
    n_types: int


def ragged(paths: Any) -> Ragged:
    """Join realisations."""
    if hasattr(paths, "ragged"):  # simulated paths know a quicker way
        return paths.ragged()
    n_types, marks = paths[0].n_types, [x.marks for x in paths if x.marks is not None]
    return Ragged(
        np.concatenate([x.times for x in paths]),
        np.concatenate([x.types for x in paths]) if n_types > 1 else None,
        np.concatenate(marks) if marks else None,
        np.array([len(x) for x in paths]),
        np.array([x.start for x in paths]),
        np.array([x.end for x in paths]),
        n_types,
    )


def padded(paths: Any, capacity: int | None = None) -> Padded:
    """Stack realisations on the host; by default in the power of two that holds the longest."""
    times, types, marks, lengths, starts, ends, n_types = ragged(paths)
    shape = len(lengths), capacity or bucket(lengths.max(), 16)
    if shape[1] < lengths.max():
        raise InputError(f"The longest path needs a capacity of {lengths.max()}. Raise it.")
    used = np.arange(shape[1]) < lengths[:, None]

    def stacked(column: Array, fill: Array) -> Array:
        table = np.full(shape, fill)
        table[used] = column
        return table

    return Padded(
        stacked(times, ends[:, None]),
        np.zeros(shape, np.int32) if types is None else stacked(types, np.int32(0)),
        None if marks is None else stacked(marks, 0.0),
        lengths,
        starts,
        ends,
        np.ones(len(lengths), bool),
        n_types,
    )
