"""Paths of different lengths in arrays of one shape, as `jit` and `vmap` need them."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events, annotated
from hawkes_jax.events.sample import as_realisations
from hawkes_jax.numerics.arrays import (
    Array,
    ArrayLike,
    PyTree,
    as_count,
    bucket,
    is_traced,
    namespace,
)


class Padded(eqx.Module):
    """One path or many, each in a buffer of C slots. `pad` and `simulate(capacity=C)` make it.

    It is a pytree, and `model.log_likelihood` gives one value for each of its paths. An
    integer index gives `Events`, and a slice or an array of indices gives another `Padded`.
    Any verb that takes a list of events takes it too.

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
    labels: tuple[str, ...] | None = eqx.field(static=True, default=None)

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
        return self._events(self.times, types, self.marks, self.start, self.end)

    def _events(self, *fields: Any) -> Events:
        return Events(*fields, n_types=self.n_types, labels=self.labels)

    def before_any_event(self, time: Array) -> Events:
        """The empty past of one path at this time, which may precede the window's start."""
        columns = self.times, self.types if self.n_types > 1 else None, self.marks
        empty = Events(*(None if x is None else x[:0] for x in columns), n_types=self.n_types)
        return annotated(empty, start=self.start, end=time)

    def without_types(self) -> "Padded":
        """With None for the column of types, which is all zeros for one type."""
        absent: PyTree = None
        return dataclasses.replace(self, types=absent)

    def with_types(self) -> "Padded":
        """The inverse of `without_types`."""
        zeros = jnp.zeros(self.times.shape, np.int32)
        return dataclasses.replace(self, types=zeros) if self.types is None else self

    def __len__(self) -> int:
        """The number of paths."""
        if not self.lengths.ndim:
            raise TypeError("This Padded is a single path, so it has no len(). See its counts.")
        return len(self.lengths)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Any:
        """Some of the paths; or one, which outside jit is `Events`. Use `[()]` for the only one."""
        index = np.array(index) if isinstance(index, list) else index
        if is_traced(self, index):
            return jax.tree.map(lambda x: jnp.asarray(x)[index], self)
        if np.ndim(length := np.asarray(self.lengths)[index]):
            return jax.tree.map(lambda x: x[index], self)
        times, types, marks, start, end, complete = (
            None if x is None else np.asarray(x)[index]
            for x in (self.times, self.types, self.marks, self.start, self.end, self.complete)
        )
        if not complete:
            raise InputError(
                "This path has more events than its capacity. Raise capacity, or leave it out."
            )
        columns = times, types if self.n_types > 1 else None, marks
        times, types, marks = (None if x is None else x[:length] for x in columns)
        return self._events(times, types, marks, start, end)

    def __iter__(self) -> Iterator[Any]:
        """Each path in turn, as its index gives it."""
        if not self.lengths.ndim:
            return iter([self[()]])
        host = self if is_traced(self) else jax.tree.map(np.asarray, self)
        return (host[k] for k in range(len(self)))


def as_path(events: Events, count: Array | int, capacity: int = 0) -> Padded:
    """The first `count` events as one path with at least a slot to spare, in a trace or not."""
    xp, spare = namespace(events, count), max(capacity - len(events), 1)
    types: Any
    times: Any
    times, types, marks = (
        None if x is None else xp.append(x, xp.full(spare, fill, x.dtype))
        for x, fill in ((events.times, events.end), (events.types, 0), (events.marks, 0))
    )
    about = map(xp.asarray, (count, events.start, events.end, True))
    return Padded(times, types, marks, *about, events.n_types)  # type: ignore[call-arg]


def stacked(items: Sequence[Events]) -> Padded:
    """`padded` in a trace, with a slot to spare."""
    size, marked = max(map(len, items)) + 1, all(x.marks is not None or not len(x) for x in items)
    paths = [as_path(x, len(x), size) for x in items]
    blank = jnp.zeros(size) if marked and any(map(len, items)) else None
    marks = [blank if x.marks is None or blank is None else x.marks for x in paths]
    paths = [dataclasses.replace(x, marks=own) for x, own in zip(paths, marks, strict=True)]
    return jax.tree.map(lambda *x: jnp.stack(x), *paths)


class PaddedSample:
    """[R, C] realisations in a trace, with those attributes of a `Sample` that starts depend on."""

    labels = None

    def __init__(self, paths: Padded) -> None:
        self.paths, self.n_types, self.starts, self.ends = (
            paths,
            paths.n_types,
            paths.start,
            paths.end,
        )
        self.scored = (paths.used & (paths.times >= paths.start[:, None])).ravel()
        kinds = paths.types.reshape(1, -1) == np.arange(self.n_types)[:, None]
        self.counts = (self.scored[None] & (kinds | (self.n_types == 1))).sum(1)
        self.duration, self.marks = (paths.end - paths.start).sum(), paths.marks
        if paths.marks is not None:  # the largest stands in for the unused slots
            largest = jnp.max(paths.marks, where=paths.used, initial=-np.inf)
            self.marks = jnp.where(paths.used, paths.marks, largest).ravel()

    @functools.cached_property
    def time_range(self) -> tuple[Array, Array]:
        """The shortest positive gap and the longest realisation."""
        paths, gaps = self.paths, jnp.diff(self.paths.times, axis=1)
        longest = (paths.end - jnp.minimum(paths.start, paths.times[:, 0])).max()
        return jnp.min(gaps, where=paths.used[:, 1:] & (gaps > 0), initial=longest), longest


class Ragged(NamedTuple):
    """Paths end to end on the host, with one length, start and end for each."""

    times: Array
    types: Array | None  # None for one type
    marks: Array | None
    lengths: Array
    start: Array
    end: Array
    n_types: int


def ragged(paths: Any) -> Ragged:
    """Join realisations."""
    if isinstance(paths, Ragged):
        return paths
    if hasattr(paths, "ragged"):  # simulated paths know a quicker way
        return paths.ragged()
    n_types, marks = paths[0].n_types, [x.marks for x in paths if x.marks is not None]
    marks *= sum(map(len, marks)) == sum(map(len, paths))
    return Ragged(
        np.concatenate([x.times for x in paths]),
        np.concatenate([x.types for x in paths]) if n_types > 1 else None,
        np.concatenate(marks) if marks else None,
        np.array([len(x) for x in paths]),
        np.array([x.start for x in paths]),
        np.array([x.end for x in paths]),
        n_types,
    )


def capacity_for(longest: int) -> int:
    """A buffer size with a slot to spare: one of two for each doubling, and 8 more.

    Each size takes seconds to compile. Paths that lay a power of two apart in memory would compete
    for the same few places in the cache.
    """
    size = bucket(max(longest - 7, 1), 256)
    return (3 * size // 4 if size > 256 and longest - 7 <= 3 * size // 4 else size) + 8


def snug_capacity(longest: int) -> int:
    """A buffer size for many paths, where idle slots cost more than compiling: four a doubling."""
    step = bucket(longest, 64) // 8
    return -(-int(longest) // step) * step


def padded(paths: Any, capacity: int | None = None, count: int = 0) -> Padded:
    """Stack realisations on the host, followed by empty ones up to `count`.

    The default capacity is the power of two that holds the longest.
    """
    times, types, marks, lengths, starts, ends, n_types = ragged(paths)
    shape = max(len(lengths), count), capacity or bucket(lengths.max(), 16)
    if shape[1] < lengths.max():
        raise InputError(f"The longest path needs a capacity of {lengths.max()}. Raise it.")
    spare = 0, shape[0] - len(lengths)
    lengths, starts, ends = (
        np.pad(lengths, spare),
        np.pad(starts, spare, "edge"),
        np.pad(ends, spare, "edge"),
    )
    used = np.arange(shape[1], dtype=np.int32) < lengths[:, None].astype(np.int32)

    def laid_out(column: Array, fill: ArrayLike) -> Array:
        table = np.full(shape, fill)
        table[used] = column
        return table

    return Padded(
        laid_out(times, ends[:, None]),
        np.zeros(shape, np.int32) if types is None else laid_out(types, np.int32(0)),
        None if marks is None else laid_out(marks, 0.0),
        lengths,
        starts,
        ends,
        np.ones(len(lengths), bool),
        n_types,
    )


def pad(events: Sequence[Events], capacity: int | None = None) -> Padded:
    """Stack realisations of any lengths, so that `jax.vmap` can map over them.

    Args:
        events: A list. Labelled types are numbered alike in all, in sorted order if they differ.
            The labels are kept, but not the clock or the notes.
        capacity: Slots for each path. The default is the power of two that holds the longest.

    Example:
        >>> batch = hj.pad([hj.Events([0.5, 1.2], end=2.0), hj.Events([0.3], end=1.0)])
        >>> len(batch), batch.times.shape, batch[:1].counts.tolist()
        (2, (2, 16), [2])
    """
    if is_traced(events):
        raise InputError(
            "pad cannot run inside jit, grad or vmap. Pad first, and pass the result in."
        )
    items = as_realisations(events)
    if any(x.locations is not None for x in items):
        raise InputError("A Padded has no locations. Keep the list, or leave the locations out.")
    if len({x.marks is None for x in items if len(x)}) > 1:
        raise InputError("Some realisations have marks and others have none. Give marks to all.")
    found = padded(items, None if capacity is None else as_count(capacity, "capacity"))
    return dataclasses.replace(found, labels=items[0].labels)
