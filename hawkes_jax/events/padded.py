"""Paths of different lengths in arrays of one shape, as `jit` and `vmap` need them."""

from typing import Any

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


def padded(paths: Any, capacity: int | None = None) -> Padded:
    """Stack realisations on the host; by default in the power of two that holds the longest."""
    if hasattr(paths, "padded"):  # simulated paths know a quicker way
        return paths.padded(capacity)
    lengths = np.array([len(x) for x in paths])
    shape = len(paths), capacity or bucket(lengths.max(), 16)
    starts, ends = np.array([(x.start, x.end) for x in paths]).T
    used = np.arange(shape[1]) < lengths[:, None]

    def stacked(columns: list[Array], fill: Array) -> Array:
        table = np.full(shape, fill)
        table[used] = np.concatenate([np.zeros(0, table.dtype), *columns])
        return table

    marks = [x.marks for x in paths if x.marks is not None]
    return Padded(
        stacked([x.times for x in paths], ends[:, None]),
        stacked([x.types for x in paths], np.int32(0)),
        stacked(marks, 0.0) if marks else None,
        lengths,
        starts,
        ends,
        np.ones(len(paths), bool),
        paths[0].n_types,
    )
