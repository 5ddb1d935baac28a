"""Durations cut into chunks, for a recursion that stays in cache.

A realisation's rows are its durations, and then the unfinished one that its window's end cuts
off. They count from the window's start, or from the first event if that is no later. Chunks overlap
by the recursion's number of lags, so that each begins with the rows that it needs of the past.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.baselines.splines import TimeOfDay
from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import count_ties
from hawkes_jax.numerics.arrays import Array, bucket, pad
from hawkes_jax.numerics.xla import on_device


class DurationTable(NamedTuple):
    """Chunks of W rows. Padding chunks are not live."""

    durations: Array  # [chunks, W]; finite and positive in unused rows too
    live: Array
    fresh: Array  # whether a realisation begins here
    low: Array  # the rows from `low` up to `high` end in a scored event
    high: Array
    edges: Array  # [chunks, 2] the rows in which the window starts and ends
    waits: Array  # [chunks, 2] how far into those rows; 0 if they are in another chunk
    opens: Array  # whether an event lies at the very start, with none before it
    offset: Array  # what returns the log-likelihood of adjusted durations to clock time
    begins: Array | None = None  # [chunks, W] each row's start on the clock, for covariates

    @property
    def scored(self) -> Array:
        """[..., W]"""
        rows = jnp.arange(self.durations.shape[-1]).reshape((1,) * self.low.ndim + (-1,))
        return (rows >= self.low[..., None]) & (rows < self.high[..., None])


class Places(NamedTuple):
    """Where some times lie. Rows are counted through all chunks."""

    row: Array
    wait: Array  # since the row began
    first_row: Array  # the same two for the window's start
    first_wait: Array
    speed: Array  # adjusted time per unit of clock time


class Queries(NamedTuple):
    """What the intensity and the compensator are evaluated on."""

    duration_table: DurationTable
    places: Places


def require_distinct(sample: Sample) -> None:
    """Refuse durations of zero."""
    if count := count_ties(sample):
        raise InputError(
            f"{count:,} duration(s) are zero, because events share a timestamp, and an ACD model "
            'needs positive ones. Fit with ties="merge" or ties="jitter" (--ties), or apply '
            "hj.resolve_ties first."
        )


class Run:
    """The rows of one realisation, on the host or in a trace.

    Args:
        count: The events from this one on are padding, at the window's end.
    """

    def __init__(
        self, events: Events, pattern: TimeOfDay | None, count: Array | int, xp: Any
    ) -> None:
        self.events, self.pattern, self.count, self.xp = events, pattern, count, xp
        stamps = xp.concatenate([xp.reshape(events.start, 1), events.times, xp.full(2, events.end)])
        led = (self.count > 0) & (stamps[1] <= events.start)
        self.opens, self.length = led & (stamps[1] == events.start), self.count - led * 1
        if xp is np:
            self.stamps = stamps[int(led) : len(events) + 2]
        else:
            self.stamps = lax.dynamic_slice_in_dim(stamps, led * 1, len(events) + 2)
        self.knots = self._adjusted(self.stamps)
        self.entry = xp.minimum(xp.count_nonzero(self.stamps[1:] < events.start), self.length)

    def _adjusted(self, times: Array) -> Array:
        return times if self.pattern is None else self.pattern.integral(times)

    def row_at(self, times: Array) -> Array:
        """The rows that these times end or fall in."""
        return self.xp.minimum(self.xp.searchsorted(self.stamps[1:], times), self.length)

    def wait_at(self, times: Array, rows: Array) -> Array:
        """How far into those rows."""
        return self._adjusted(times) - self.knots[rows]

    def chunks(self, lags: int, width: int, stamped: bool = False) -> DurationTable:
        """Its chunks of this width; if `stamped`, with the times at which their rows begin."""
        xp, events = self.xp, self.events
        durations, stride = xp.diff(self.knots), width - lags
        firsts = np.arange(0, max(len(durations) - lags, 1), stride)
        offset = xp.zeros(())
        if self.pattern is not None:
            least = 1e-6 * xp.diff(self.stamps)  # rounding must not make a duration zero
            durations = xp.where(durations > 0, durations, least)
            scored = (xp.arange(len(events)) < self.count) & (events.times >= events.start)
            offset = xp.where(scored, xp.log(self.pattern.rate(events.times)), 0.0).sum()
        span = self.knots[-1] - self.knots[0]
        filler = xp.where(span > 0, span / (self.length + 1), 1.0)
        durations = pad(durations, firsts[-1] + width)
        if xp is np:
            durations[self.length :] = filler
            table: Array = np.lib.stride_tricks.sliding_window_view(durations, width)[::stride]
        else:
            valid = jnp.where(durations > 0, durations, jnp.nan)
            table = jnp.where(jnp.arange(width) < self.length, valid, filler)[None]
        fresh = firsts == 0
        owned = np.where(fresh, 0, lags)
        rows = xp.stack([self.entry, xp.asarray(self.length)])
        waits = self.wait_at(xp.stack([events.start, events.end]), rows)
        edges = rows[None] - firsts[:, None]
        waits = xp.where((edges >= owned[:, None]) & (edges < width), waits[None], 0.0)
        return DurationTable(
            table,
            np.ones(len(firsts), bool),
            fresh,
            xp.maximum(edges[:, 0], owned),
            edges[:, 1],
            xp.clip(edges, 0, width - 1),
            waits,
            fresh & self.opens,
            fresh * offset,
            self._begins(firsts[:, None] + np.arange(width)[None]) if stamped else None,
        )

    def _begins(self, rows: Array) -> Array:
        return self.stamps[self.xp.minimum(rows, self.length)]

    def places(self, times: Array, lags: int, width: int, before: int = 0) -> Places:
        """Where these times lie, if the table has `before` chunks of other realisations first."""
        xp, rows = self.xp, self.row_at(times)

        def flat(row: Array) -> Array:
            return before * width + row + lags * (xp.maximum(row - lags, 0) // (width - lags))

        first = flat(self.entry), self.wait_at(self.events.start, self.entry)
        return Places(
            flat(rows),
            self.wait_at(times, rows),
            xp.full(len(times), first[0]),
            xp.full(len(times), first[1]),
            xp.ones(len(times)) if self.pattern is None else self.pattern.rate(times),
        )


def host_table(
    sample: Sample,
    lags: int,
    pattern: TimeOfDay | None,
    times: Sequence[Array] | None = None,
    stamped: bool = False,
) -> tuple[DurationTable, Any]:
    """The chunks of all realisations; and the `Places` of some times, one array a realisation."""
    require_distinct(sample)
    typical = len(sample.times) // len(sample.starts)
    width = 128 if typical < 256 and len(sample.starts) > 8 else 1024 if typical < 7168 else 8192
    tables, places, used = [], [], 0
    for k, (events, (_, high)) in enumerate(zip(sample.realisations, sample.runs, strict=True)):
        run = Run(events, pattern, len(events), np)
        if sample.amounts is not None:  # in a thinned history, one event stands for several
            shares = np.ones(len(run.knots) - 1)
            shares[: run.length] = sample.amounts[high - run.length : high]
            _shorten_history(run, shares)
        tables.append(run.chunks(lags, width, stamped))
        if times is not None:
            places.append(run.places(np.asarray(times[k]), lags, width, used))
        used += len(tables[-1].live)
    room = (bucket(used, 8) - used,)
    columns = [
        np.concatenate([*x, np.full(room + x[0].shape[1:], k == 0, x[0].dtype)])
        for k, x in enumerate(zip(*tables, strict=True))
        if x[0] is not None
    ]
    duration_table = on_device(DurationTable(*columns))
    return duration_table, Places(
        *map(np.concatenate, zip(*places, strict=True))
    ) if places else None


def _shorten_history(run: Run, shares: Array) -> None:
    """Divide the durations by their shares, moving the earlier knots and leaving the later."""
    saved = np.diff(run.knots) * (1 - 1 / shares)
    run.knots = run.knots + np.append(np.cumsum(saved[::-1])[::-1], 0.0)


def traced_table(
    events: Events,
    lags: int,
    pattern: TimeOfDay | None,
    count: Array | int | None = None,
    stamped: bool = False,
) -> tuple[DurationTable, Callable[[Array], Places]]:
    """One chunk that holds a whole realisation, and the function that places times in it."""
    run = Run(events, pattern, len(events) if count is None else count, jnp)
    width = 4 * ((len(events) + lags) // 4 + 1)
    return run.chunks(lags, width, stamped), functools.partial(run.places, lags=lags, width=width)


def over_chunks(
    step: Callable[..., tuple[Any, Any]],
    first: Any,
    duration_table: DurationTable,
    blank: float,
    *columns: Array | None,
) -> Any:
    """Stack the results of `step(chunk, carry) -> (carry, results)`; `blank` in padding chunks.

    The carry is `first` at the start of each realisation. Any further [chunks, W] columns pass
    their rows to `step` as further arguments.
    """

    @jax.jit  # traced once, for both its shapes and the loop
    def run(chunk: DurationTable, carry: Any, *own: Array) -> tuple[Any, Any]:
        carry = jax.tree.map(lambda a, b: jnp.where(chunk.fresh, a, b), first, carry)
        return step(chunk, carry, *own)

    one, *own = jax.tree.map(lambda x: jnp.asarray(x)[0], (duration_table, *columns))
    if len(duration_table.live) == 1:
        return jax.tree.map(lambda x: x[None], step(one, first, *own)[1])
    shapes = run.eval_shape(one, first, *own)[1]
    nothing = jax.tree.map(lambda x: jnp.full(x.shape, blank, x.dtype), shapes)

    def body(carry: Any, row: tuple) -> tuple[Any, Any]:
        chunk, *own = row
        return lax.cond(chunk.live, run, lambda _, carry, *__: (carry, nothing), chunk, carry, *own)

    return lax.scan(body, first, (duration_table, *columns))[1]
