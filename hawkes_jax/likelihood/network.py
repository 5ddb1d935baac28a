"""Sums for exponential kernels whose decays all pairs of types share.

Every receiving type then sees the same *features*: a constant 1, and for each decay β and source
type j the sum of β exp(−β × lag) over that type's earlier events. Its intensity is its baseline and
weights times those. They are numbered by decay and then by source, after the constant.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.events.sample import Sample
from hawkes_jax.likelihood.moments import recur
from hawkes_jax.numerics.arrays import Array, bucket, pad
from hawkes_jax.numerics.xla import one_kernel, tuned_jit

_CHUNK = 2**16  # events in one compiled call


@tuned_jit
def _added(totals: Array, state: Array, steps: tuple) -> tuple[Array, Array]:
    """Each step lets the [D, M] state decay, adds it to its type's total, and adds its event."""

    def step(carry: tuple[Array, Array], row: tuple) -> tuple:
        (totals, state), (factors, kind, weight, amount) = carry, row
        state = state * factors[:, None]
        own = lax.dynamic_slice_in_dim(totals, kind, 1) + weight * state[None]
        arrival = jnp.where(jnp.arange(state.shape[1]) == kind, amount, 0.0)
        return (lax.dynamic_update_slice_in_dim(totals, own, kind, 0), state + arrival[None]), None

    return one_kernel(lambda *x: lax.scan(step, x[:2], x[2])[0])(totals, state, steps)


_recur = tuned_jit(recur)


class Features:
    """The 1 + D × M features of a sample, for [D] decays."""

    def __init__(self, sample: Sample, decays: Array) -> None:
        self.sample, self.decays = sample, np.asarray(decays, float)
        self.size = 1 + len(self.decays) * sample.n_types

    def totals(self, weights: Array | None = None) -> Array:
        """[M, F] each feature summed over each type's scored events, times their [N] weights."""
        sample, size = self.sample, self.sample.n_types
        weights = sample.scored * (1.0 if weights is None else weights)
        event, gaps, amounts, reads = sample.once("steps", lambda: _steps(sample))
        state = np.zeros((len(self.decays), size))
        totals, width = np.zeros((size, *state.shape)), min(bucket(len(gaps), 1024), _CHUNK)
        for first in range(0, len(gaps), width):
            own = slice(first, first + width)
            columns = sample.types[event[own]], weights[event[own]] * reads[own], amounts[own] * 1.0
            factors = np.exp(-np.outer(pad(gaps[own], width), self.decays))
            totals, state = _added(totals, state, (factors, *(pad(x, width) for x in columns)))
        totals = (np.asarray(totals) * self.decays[:, None]).reshape(size, -1)
        return np.column_stack([np.bincount(sample.types, weights, size), totals])

    @functools.cached_property
    def _at_edges(self) -> tuple[Array, Array]:
        """[R, F − 1] the features at each window's start, and at its end."""
        sample, found = self.sample, []
        run = np.arange(len(sample.starts)).repeat(np.diff(sample.offsets))
        cells = len(sample.starts) * sample.n_types
        for edges, earlier in (sample.starts, ~sample.scored), (sample.ends, True):
            lags = edges[run] - sample.times
            (near,) = np.nonzero(earlier & (lags * self.decays.min() < 745))
            places = run[near] * sample.n_types + sample.types[near]
            sums = [x * np.bincount(places, np.exp(-x * lags[near]), cells) for x in self.decays]
            found.append(np.hstack([x.reshape(len(edges), -1) for x in sums]))
        return found[0], found[1]

    @functools.cached_property
    def exposure(self) -> Array:
        """[F] each feature's integral over the windows."""
        (first, last), sample = self._at_edges, self.sample
        left = (last - first).sum(0) / self.decays.repeat(sample.n_types)
        return np.append(sample.duration, np.tile(sample.counts, len(self.decays)) - left)

    def products(self, totals: Array) -> Array:
        """[F, F] the integral of each product of two features, from the unweighted `totals`.

        Between events a product decays at the sum of the two decays. So its integral is what it
        loses over the window, divided by that sum: its start and its jumps, less its end.
        """
        (first, last), size = self._at_edges, self.sample.n_types
        rates, source = self.decays.repeat(size), np.tile(np.arange(size), len(self.decays))
        jumps = rates[:, None] * totals[source, 1:]
        together = self.sample.once("together", lambda: _together(self.sample))
        lost = jumps + jumps.T + np.outer(rates, rates) * together[np.ix_(source, source)]
        found = np.empty((self.size, self.size))
        found[1:, 1:] = (lost + first.T @ first - last.T @ last) / np.add.outer(rates, rates)
        found[0] = found[:, 0] = self.exposure
        return found

    @functools.cached_property
    def _sources(self) -> list[tuple[Array, Array, Array]]:
        """For each type: its entries, their times, and [D, n] its features just after each."""
        sample, by_type = self.sample, entries_by_type(self.sample)
        order, cuts = np.concatenate(by_type), np.cumsum([len(x) for x in by_type])[:-1]
        times, runs = sample.times[order], sample.offsets.searchsorted(order, "right")
        fresh = np.diff(runs, prepend=-1).astype(bool)
        fresh[cuts[cuts < len(order)]] = True
        gaps = pad(np.where(fresh, np.inf, np.diff(times, prepend=0.0)), bucket(len(order), 1024))
        ones = np.ones(len(gaps))
        levels = [x * np.asarray(_recur(np.exp(-x * gaps), ones, 0.0)) for x in self.decays]
        sums = np.split(np.array(levels)[:, : len(order)], cuts, 1)
        return list(zip(by_type, np.split(times, cuts), sums, strict=True))

    def columns(self, receiver: int, features: Array) -> Array:
        """[n, len(features)] at the scored events of one type, in the order of `own`."""
        sample, own = self.sample, self.own(receiver)
        times, before = sample.times[own], sample.before[own]
        opening = sample.offsets[sample.offsets.searchsorted(own, "right") - 1]
        found = np.zeros((len(features), len(own)))
        for row, feature in zip(found, features.tolist(), strict=True):
            part, source = divmod(feature - 1, sample.n_types)
            entries, stamps, levels = self._sources[source]
            if not feature:
                row[:] = 1.0
            elif len(entries):
                last = entries.searchsorted(before) - 1
                seen = (last >= 0) & (entries[last] >= opening)
                np.exp(self.decays[part] * (stamps[last] - times), out=row, where=seen)
                row *= levels[part][last]
        return found.T

    def own(self, receiver: int) -> Array:
        """The scored entries of one type."""
        entries = entries_by_type(self.sample)[receiver]
        return entries[self.sample.scored[entries]]


def entries_by_type(sample: Sample) -> list[Array]:
    """For each type, its entries, history included."""

    def split() -> list[Array]:
        small = sample.types.astype(np.min_scalar_type(sample.n_types))  # for a radix sort
        counts = np.bincount(sample.types, minlength=sample.n_types)
        return [*np.split(np.argsort(small, kind="stable"), np.cumsum(counts)[:-1])]

    return sample.once("by type", split)


def _steps(sample: Sample) -> tuple[Array, Array, Array, Array]:
    """For each step of `_added`: its event, its gap, whether it adds that event, and whether it
    counts in the totals. Tied events are added in further steps, once all of them are counted."""
    last = np.append(sample.gaps[1:] > 0, True)
    (tied,), (ends,) = np.nonzero(~last), np.nonzero(last)
    places = ends[ends.searchsorted(tied)] + 1
    columns = np.arange(len(last)), sample.gaps, last, np.ones(len(last), bool)
    pairs: Any = zip(columns, (tied, 0.0, True, False), strict=True)
    event, gaps, amounts, reads = (np.insert(column, places, new) for column, new in pairs)
    return event, gaps, amounts, reads


def _together(sample: Sample) -> Array:
    """[M, M] pairs of scored events that share a stamp, where each is paired with itself too."""
    if (sample.gaps > 0).all():
        return np.diag(sample.counts * 1.0)
    from scipy.sparse import csr_array

    cells = sample.before[sample.scored], sample.types[sample.scored]
    stamps = csr_array((np.ones(len(cells[0])), cells), (len(sample.times), sample.n_types))
    return (stamps.T @ stamps).toarray()
