"""Padded events as the rows of a scan, with the lanes last."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.events.events import Events
from hawkes_jax.events.padded import Padded, padded
from hawkes_jax.numerics.arrays import Array, bucket

CHUNK = 16
"""Rows in one step of the outer loop. Capacities are multiples of it."""


class Records(NamedTuple):
    """B data sets of R runs each. At least one slot of every run is unused.

    A run is a realisation, or its history alone with a sign of −1: what the history spends before
    the window's start is taken from what all events spend before its end.
    """

    runs: Padded  # [B, R, ...]
    signs: Array  # [R]

    def take(self, index: Array) -> "Records":
        return Records(jax.tree.map(lambda x: x[index], self.runs), self.signs)


class Rows(NamedTuple):
    """A row for each event and one for the end. Lane b × R + r is run r of data set b."""

    gaps: Array  # [N, lanes] since the row before
    arrivals: Array  # [N, M, lanes] events at the start of that gap, if it is not zero
    scored: Array  # [N, M, lanes] 1 for the row's own type, if it is inside the window
    chunks: Array  # how many hold anything
    arrived: Array  # [M, lanes] the sum of the arrivals
    counts: Array  # [M, lanes] scored events
    signs: Array  # [lanes]
    spans: Array  # [lanes] the lengths of the windows


def records(paths: Any, realisations: Callable[[Any], list[Events]]) -> Records:
    """From simulated paths, or from data sets that `realisations` turns into lists of events."""
    if hasattr(paths, "padded"):
        known = len(paths[0]) - paths.counts[0]
        flat = paths.padded(_capacity(known + paths.counts.max()))
    else:
        sets: Sequence[list[Events]] = [realisations(x) for x in paths]
        nothing, most = Events([], end=0.0, n_types=sets[0][0].n_types), max(map(len, sets))
        items = [x for own in sets for x in own + [nothing] * (most - len(own))]
        flat = padded(items, _capacity(max(map(len, items))))
    runs = jax.tree.map(lambda x: x.reshape(len(paths), -1, *x.shape[1:]), flat)
    runs = dataclasses.replace(runs, marks=None)
    signs = np.ones(runs.lengths.shape[1])
    if not (runs.times[..., 0] < runs.start).any():
        return Records(runs, signs)
    early = np.minimum(runs.times, runs.start[..., None])
    lengths = (early < runs.start[..., None]).sum(-1)
    past = dataclasses.replace(runs, times=early, lengths=lengths, end=runs.start)
    both = jax.tree.map(lambda *pair: np.concatenate(pair, 1), runs, past)
    return Records(both, np.concatenate([signs, -signs]))


def _capacity(longest: int) -> int:
    """512 times a power of four, since each size takes seconds to compile."""
    size = bucket(longest + 1, 512)
    return size << size.bit_length() % 2


def as_rows(records: Records) -> Rows:
    """Lay the events out for the scans, in a trace."""
    runs = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), records.runs)
    times, kinds = runs.times.T, jnp.arange(runs.n_types)[None, :, None]
    present = (jnp.arange(len(times))[:, None] < runs.lengths[None])[:, None]
    present = present if runs.n_types == 1 else present & (runs.types.T[:, None] == kinds)
    gaps = jnp.diff(times, axis=0, prepend=times[:1])

    def wait(waiting: Array, row: tuple) -> tuple[Array, Array]:
        arriving = jnp.where(row[0][None] > 0, waiting, 0)
        return waiting - arriving + row[1], arriving

    waiting, arrivals = lax.scan(wait, jnp.zeros(present.shape[1:], jnp.float32), (gaps, present))
    scored = present & (times >= runs.start[None])[:, None]
    arrived = (present.sum(0) if runs.n_types > 1 else runs.lengths[None]) - waiting.astype(float)
    signs = jnp.tile(records.signs, len(records.runs.lengths))
    chunks = runs.lengths.max() // CHUNK + 1
    return Rows(
        gaps, arrivals, scored, chunks, arrived, scored.sum(0), signs, runs.end - runs.start
    )


def scan_rows(step: Callable, carry: Any, rows: Rows, parts: int) -> Any:
    """Fold `step(carry, gaps, arrivals, scored)` over chunks; arrivals are [CHUNK, 1, C, lanes]."""

    def body(number: Array, carry: Any) -> Any:
        gaps, arrivals, scored = (
            lax.dynamic_slice_in_dim(x, number * CHUNK, CHUNK) for x in rows[:3]
        )
        return step(carry, gaps[:, None, None], jnp.tile(arrivals, (1, parts, 1))[:, None], scored)

    return lax.fori_loop(0, rows.chunks, body, carry)


def by_run(values: Array, rows: Rows) -> Array:
    """Repeat each data set's values for each of its runs."""
    return jnp.repeat(values, len(rows.signs) // values.shape[-1], -1)


def by_set(values: Array, count: int) -> Array:
    """Add up the runs of each of `count` data sets."""
    return values.reshape(*values.shape[:-1], count, -1).sum(-1)
