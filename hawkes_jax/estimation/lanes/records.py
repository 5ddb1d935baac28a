"""Many data sets on the host, from which a few at a time are dealt into lanes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hawkes_jax.estimation.lanes.rows import Rows
from hawkes_jax.events.events import Events
from hawkes_jax.events.padded import Ragged, ragged
from hawkes_jax.numerics.arrays import Array, bucket, pad


class Records(NamedTuple):
    """B data sets of R runs each.

    A run is a realisation, or its history alone with a sign of −1: what the history spends before
    the window's start is taken from what all events spend before its end.
    """

    times: Array  # [events, N] a view of the N times from each event on
    types: Array  # the same; None for one type
    firsts: Array  # [B, R] each run's first event
    lengths: Array  # [B, R]
    starts: Array
    ends: Array
    signs: Array
    counts: Array  # [B, M] events inside the windows
    shortest: Array  # [B] the shortest positive gap, and the longest realisation
    longest: Array

    @property
    def durations(self) -> Array:
        return (self.ends - self.starts).sum(1)

    def take(self, index: Array) -> "Records":
        return Records(self.times, self.types, *(x[index] for x in self[2:]))

    def rows(self, index: Array) -> Rows:
        """The runs of some data sets."""
        firsts, *rest = (x[index].ravel() for x in self[2:7])
        return Rows(*(None if x is None else _windows(x, firsts) for x in self[:2]), *rest)


def _windows(view: Array, firsts: Array) -> Array:
    """Rows of a sliding view. One that would run past the end wraps round."""
    inside = np.minimum(firsts, len(view) - 1)
    table = view[inside]
    for k in np.flatnonzero(inside < firsts).tolist():
        table[k] = np.roll(table[k], inside[k] - firsts[k])
    return table


def records(paths: Any, realisations: Callable[[Any], list[Events]]) -> Records:
    """From simulated paths, or from data sets that `realisations` turns into lists of events."""
    items = paths
    if not hasattr(paths, "ragged"):
        sets = [realisations(x) for x in paths]
        nothing, most = Events([], end=0.0, n_types=sets[0][0].n_types), max(map(len, sets))
        items = [x for own in sets for x in own + [nothing] * (most - len(own))]
    flat, shape = ragged(items), (len(paths), -1)
    room, firsts = _capacity(flat.lengths.max()), np.cumsum(flat.lengths) - flat.lengths
    times, types = (_sliding(x, room) for x in (flat.times, flat.types))
    oldest, filled = flat.start.copy(), flat.lengths > 0
    oldest[filled] = np.minimum(flat.times[firsts[filled]], oldest[filled])
    early = np.zeros_like(firsts)
    for k in np.flatnonzero(oldest < flat.start).tolist():
        early[k] = flat.times[firsts[k] : firsts[k] + flat.lengths[k]].searchsorted(flat.start[k])
    own = firsts, flat.lengths, flat.start, flat.end, np.ones(len(firsts))
    past = firsts, early, flat.start, flat.start, -own[-1]
    kinds = (own, past) if early.any() else (own,)
    runs = [np.hstack([x.reshape(shape) for x in field]) for field in zip(*kinds, strict=True)]
    counts = _counts(flat, firsts + early, firsts + flat.lengths).reshape(*shape, flat.n_types)
    longest = (flat.end - oldest).reshape(shape).max(1)
    shortest = np.minimum(_shortest_gaps(flat, firsts).reshape(shape).min(1), longest)
    return Records._make([times, types, *runs, counts.sum(1), shortest, longest])


def _sliding(column: Array, room: int) -> Array:
    if column is None:
        return None
    return sliding_window_view(column if len(column) >= room else pad(column, room), room)


def _capacity(longest: int) -> int:
    """512 times a power of four, since each size takes seconds to compile, and 8 more.

    Lanes that lie a power of two apart would compete for the same few places in the cache.
    """
    size = bucket(longest + 1, 512)
    return (size << size.bit_length() % 2) + 8


def _counts(flat: Ragged, low: Array, high: Array) -> Array:
    """[runs, M] events of each type between two positions."""
    if flat.types is None:
        return (high - low)[:, None]
    places = (np.flatnonzero(flat.types == k) for k in range(flat.n_types))
    return np.stack([x.searchsorted(high) - x.searchsorted(low) for x in places], 1)


def _shortest_gaps(flat: Ragged, firsts: Array) -> Array:
    """[runs] the least positive one, found for a few runs at a time so as to stay in the cache."""
    found, (filled,) = np.full(len(firsts), np.inf), np.nonzero(flat.lengths)
    for low in range(0, len(filled), 64):
        own = filled[low : low + 64]
        times = flat.times[firsts[own[0]] : firsts[own[-1]] + flat.lengths[own[-1]]]
        gaps, places = np.empty(len(times)), firsts[own] - firsts[own[0]]
        np.subtract(times[1:], times[:-1], out=gaps[1:])
        gaps[places] = 0.0
        gaps[gaps == 0] = np.inf
        found[own] = np.minimum.reduceat(gaps, places)
    return found
