"""The layout of a long record in chunks of a fixed size, for a scan that stays in cache."""

from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.numerics import workers
from hawkes_jax.numerics.arrays import Array, bucket, pad
from hawkes_jax.numerics.xla import on_device

# --------------------------------------------------------------------------------------------------
# Index tables: events cut into chunks of a fixed size, for a scan that stays in cache.
#
# A table pairs *sources* (every event, which may excite) with *rows* (the times at which the
# excitation is wanted). It comes in two layouts:
#
# - a **chain**, for one type, whose rows are the sources themselves;
# - **slots**, where each source is added at the first row strictly after it. This costs O(N) for
#   one receiving type, whatever the number of source types, and settles ties on the way.
#
# Host builders pad to powers of two, so few shapes compile. Traced builders take their shapes from
# the numbers of events and types alone, so that stacked `Events` can be vmapped.


class Sources(NamedTuple):
    """Flat, padded columns of events. A column that is not needed is None."""

    times: Array
    types: Array | None = None
    marks: Array | None = None
    amounts: Array | None = None


class Rows(NamedTuple):
    """The rows of the slots layout."""

    times: Array
    before: Array  # for each row, the index of the first source that is not strictly earlier
    slots: Array  # for each source, the index of the first row that is strictly later
    kinds: Array | None = None  # in a gapless table, the type of the event at each row, or −1


class Chunk(NamedTuple):
    """Where one chunk lies. Padding chunks have no sources and no rows."""

    source: Array
    n_sources: Array
    row: Array
    n_rows: Array
    origin: Array  # the first source of this realisation
    fresh: Array  # whether the realisation begins here
    previous: Array  # the time at which the carried state holds
    last: Array  # the time at which this chunk hands the state on
    start: Array
    end: Array


class Table(eqx.Module):
    """Sources, rows and chunks, with the windows of all realisations."""

    sources: Sources
    rows: Rows | None
    chunks: Chunk
    starts: Array
    ends: Array
    n_types: int = eqx.field(static=True)
    width: int = eqx.field(static=True)  # sources in a chunk
    height: int = eqx.field(static=True)  # rows in a chunk

    __getattribute__ = object.__getattribute__  # equinox's is slow, as in `Parametric`

    @property
    def gapless(self) -> bool:
        """Whether every source has a row at its own time."""
        return self.rows is not None and self.rows.kinds is not None


def _width(n_events: int, n_runs: int, n_types: int) -> int:
    typical = n_events // n_runs
    if not workers.on_cpu():  # kernel launches cost more than cache misses there
        return min(bucket(typical, 64 if n_runs > 8 else 8192), 2**18)
    if n_runs > 8 and typical < 256:
        return 128
    if typical < 384 and n_types == 1:
        return 384
    return 1024 if typical < 57344 else 4000 if n_types == 1 else 8192


def _sources(sample: Sample, width: int, marks: bool) -> Sources:
    def padded() -> Sources:
        size = bucket(len(sample.whole.times) + width, 8192)
        types = sample.types if sample.n_types > 1 else None
        values = sample.times if sample.marks is None else sample.marks  # empty if there are none
        columns = sample.times, types, values if marks else None, sample.amounts
        longer: Iterable[Any] = (None if x is None else pad(x, size) for x in columns)
        return on_device(Sources(*longer))

    return sample.once(("sources", marks, width), padded)


def _table(
    sample: Sample, sources: Sources, rows: Rows | None, cuts: list[tuple], shape: tuple[int, ...]
) -> Table:
    room, width, height = shape
    columns = np.array(cuts, float).reshape(-1, len(Chunk._fields)).T
    kinds = [np.int64] * 5 + [bool] + [float] * 4
    size = bucket(max(room, len(cuts)), 8)
    chunks = Chunk(*(pad(x.astype(kind), size) for x, kind in zip(columns, kinds, strict=True)))
    runs, idle = bucket(max(len(sample.whole.starts), len(sample.starts))), sample.starts[0]
    windows = pad(sample.starts, runs, idle), pad(sample.ends, runs, idle)
    rows, chunks, windows = on_device((rows, chunks, windows))
    return Table(sources, rows, chunks, windows[0], windows[1], sample.n_types, width, height)


def own_table(sample: Sample, receiver: int, marks: bool) -> Table:
    """The table whose scored rows are the events of one type inside their windows."""
    if sample.n_types > 1:
        own = sample.own(receiver)
        offsets, most = np.searchsorted(own, sample.offsets), int(sample.whole.counts.max())
        return slot_table(sample, sample.times[own], sample.before[own], offsets, most, marks)
    n_events, n_runs = len(sample.whole.times), len(sample.whole.starts)
    width, times, cuts = _width(n_events, n_runs, 1), sample.times, []
    for (low, high), start, end in zip(sample.runs, sample.starts, sample.ends, strict=True):
        for first in range(low, high, width):
            count = min(width, high - first)
            edges = times[max(first - 1, low)], times[first + count - 1]
            cuts.append((first, count, first, count, low, first == low, *edges, start, end))
    room = int((-(-np.diff(sample.whole.offsets) // width)).sum())
    return _table(sample, _sources(sample, width, marks), None, cuts, (room, width, width))


class Halves(NamedTuple):
    """A long chain as two windows, which two cores can score at once.

    The second keeps only the recent past as its history. So their sum is exact for a kernel that
    has forgotten every event that is older than `memory`.
    """

    tables: tuple[Table, Table]
    memory: float
    overlap: int  # the rows of that history, which both have


def halves(table: Table) -> Halves | None:
    """None unless the table is a long chain of one realisation, with no tie at its middle."""
    if table.rows is not None or len(table.starts) > 1 or len(table.chunks.source) < 64:
        return None
    chunks, size = jax.tree.map(np.asarray, table.chunks), len(table.chunks.source)
    count, history = int(np.count_nonzero(chunks.n_rows)), size // 32
    middle = (count + history) // 2
    split = float(np.asarray(table.sources.times)[chunks.source[middle]])
    if middle <= history or not split > max(chunks.previous[middle], chunks.start[0]):
        return None

    def window(first: int, last: int, start: float, end: float) -> Table:
        own = jax.tree.map(lambda x: pad(x[first:last], size // 2 + history), chunks)
        own.fresh[0], own.start[:], own.end[:] = True, start, end
        own, starts, ends = on_device((own, np.array([start]), np.array([end])))
        return Table(table.sources, None, own, starts, ends, 1, table.width, table.height)

    early = window(0, middle, chunks.start[0], split)
    late = window(middle - history, count, split, chunks.end[0])
    return Halves((early, late), split - chunks.previous[middle - history], history * table.width)


def query_table(sample: Sample, queries: Sequence[Array], marks: bool) -> Table:
    """The table whose rows are given sorted times, one array a realisation."""
    before = [
        low + np.searchsorted(sample.times[low:high], at)
        for (low, high), at in zip(sample.runs, queries, strict=True)
    ]
    offsets = np.cumsum([0, *map(len, queries)])
    times = np.concatenate(queries)
    return slot_table(sample, times, np.concatenate(before), offsets, len(times), marks)


def filled_rows(table: Table, per_row: Array) -> Array:
    """Turn a host table's [chunks, C, ...] results into one entry a query."""
    pairs = zip(np.asarray(per_row), np.asarray(table.chunks.n_rows).tolist(), strict=True)
    return np.concatenate([rows[:count] for rows, count in pairs])


def slot_table(
    sample: Sample,
    times: Array,
    before: Array,
    offsets: Array | list[int],
    most: int,
    marks: bool,
    kinds: Array | None = None,
    shape: tuple[int, int] | None = None,
) -> Table:
    """Cut the merged sequence wherever either the sources or the rows fill a chunk."""
    n_events, n_runs = len(sample.whole.times), len(sample.whole.starts)
    width = _width(n_events, n_runs, sample.n_types)
    width, height = shape or (width, 4 * (int(1.05 * width / sample.n_types) // 4 + 2))
    if n_events < 2**17:  # so that all the tables of a short record share one program
        most = max(most, np.bincount(sample.whole.types, minlength=1).max())
    cuts = []
    for run, (low, high) in enumerate(sample.runs):
        source, row, rows_end = low, int(offsets[run]), int(offsets[run + 1])
        window = sample.starts[run], sample.ends[run]
        previous = min([window[0], *sample.times[low:high][:1], *times[row:rows_end][:1]])
        fresh = True
        while source < high or row < rows_end:
            stop = min(source + width, high)
            # One row is kept back, to receive the sources that follow the chunk's last query.
            row_stop = min(row + height - 1, rows_end, int(before.searchsorted(stop, "right")))
            if row_stop < rows_end:
                stop = min(stop, int(before[row_stop]))
            last = max([previous, *sample.times[source:stop][-1:], *times[row:row_stop][-1:]])
            extent = source, stop - source, row, row_stop - row
            cuts.append((*extent, low, fresh, previous, last, *window))
            source, row, previous, fresh = stop, row_stop, last, False
    sources = _sources(sample, width, marks)
    steps = np.diff(before, prepend=0, append=len(sources.times))
    slots = np.repeat(np.arange(len(before) + 1, dtype=np.int32), steps)
    # A short record's rows get the size of its sources, so that a part of it compiles nothing new.
    size = bucket(most + height, min(len(sources.times), bucket(2**17 // sample.n_types, 8192)))
    rows = Rows(
        pad(times, size),
        pad(before.astype(np.int32), size),
        slots,
        None if kinds is None else pad(kinds, size),
    )
    room = n_events // width + most // (height - 1) + n_runs
    return _table(sample, sources, rows, cuts, (room, width, height))


def _traced_sources(events: Events, size: int, n_types: int, marks: bool) -> Sources:
    values = events.times if events.marks is None else events.marks
    columns = events.times, events.types if n_types > 1 else None, values if marks else None
    longer: Iterable[Any] = (None if x is None else pad(jnp.asarray(x), size) for x in columns)
    padded = Sources(*longer)
    if size > 2**14:  # XLA would fold whole tables of constant events while compiling
        padded = lax.optimization_barrier(padded)
    return padded


def traced_chain(events: Events, marks: bool, count: Array | int) -> Table:
    """The chain of one realisation, built in a trace. Entries from `count` on are padding."""
    length = len(events)
    width = min(4 * (length // 4 + 1), max(_width(length, 1, 1), bucket(length // 512)))
    # The short chunk comes first, so that a long record needs no padded copy.
    ends = np.arange(length, 0, -width)[::-1] if length else np.zeros(1, int)
    first = np.maximum(ends - width, 0)
    sources = _traced_sources(events, max(length, width), 1, marks)
    counts = jnp.clip(count - first, 0, ends - first)
    previous, last = (
        sources.times[jnp.maximum(index, 0)] for index in (first - 1, first + counts - 1)
    )
    window = jnp.full(len(first), events.start), jnp.full(len(first), events.end)
    chunks = Chunk(first, counts, first, counts, 0 * first, first == 0, previous, last, *window)
    return Table(sources, None, chunks, window[0][:1], window[1][:1], 1, width, width)


def traced_slots(
    events: Events,
    before: Array,
    times: Array,
    count: Array | int,
    end: Array,
    n_types: int,
    marks: bool,
    kinds: Array | None = None,
) -> Table:
    """One chunk whose rows are the first `count` of the sorted `times`, built in a trace.

    `before` counts the events strictly before each time. The compensator runs to `end`; pass
    the window's start to leave it out.
    """
    length, height = len(events), 4 * (len(times) // 4 + 1)
    sources = _traced_sources(events, max(length, 1), n_types, marks)
    last = jnp.maximum(events.end, times[jnp.maximum(count - 1, 0)])
    filled = jnp.arange(height) < count
    times = jnp.where(filled, pad(times, height), last)
    before = jnp.where(filled, pad(before, height), length)
    slots = jnp.cumsum(jnp.zeros(max(length, 1), jnp.int32).at[before].add(1, mode="drop"))
    previous = jnp.minimum(jnp.minimum(times[0], events.start), sources.times[0])
    fields = 0, length, 0, count, 0, True, previous, last, events.start, end
    chunks = Chunk(*(jnp.asarray(field)[None] for field in fields))
    rows = Rows(times, before, slots, None if kinds is None else pad(kinds, height))
    return Table(sources, rows, chunks, chunks.start, chunks.end, n_types, max(length, 1), height)


def _first_of_stamp(times: Array) -> Array:
    """[N] for each event, the first that shares its stamp."""
    return lax.cummax(jnp.where(times > jnp.roll(times, 1), jnp.arange(len(times)), 0))


def traced_own(
    events: Events, n_types: int, marks: bool, count: Array | int, receiver: Array | int
) -> Table:
    """`own_table` for the first `count` events of one realisation, built in a trace."""
    times = jnp.asarray(events.times)
    own = (events.types == receiver) & (jnp.arange(len(times)) < count)
    (index,) = jnp.nonzero(own, size=len(times))
    before = _first_of_stamp(times)[index]
    return traced_slots(events, before, times[index], own.sum(), events.end, n_types, marks)


def traced_shares(events: Events, n_types: int, count: Array | int) -> tuple[Array, ...]:
    """Deal the first `count` events into shares of one type each, of a size set by N and M.

    With room for 2N/M events in a share, 3M/2 shares always suffice. Returns each share's type;
    its `before`, `times` and `count` for `traced_slots`; and whether it is its type's first.
    """
    length = len(events)
    room = max(min(length, -(-2 * length // n_types)), 1)
    times, types = lax.optimization_barrier((jnp.asarray(events.times), jnp.asarray(events.types)))
    types = jnp.where(jnp.arange(length) < count, types, n_types)
    counts = jnp.bincount(types, length=n_types)
    needed = jnp.maximum(-(-counts // room), 1)
    share = jnp.arange(n_types + (n_types // 2 if n_types > 2 else 0))
    receiver = jnp.minimum((share[:, None] >= jnp.cumsum(needed)[None]).sum(1), n_types - 1)
    rank = share - (jnp.cumsum(needed) - needed)[receiver]
    first = (jnp.cumsum(counts) - counts)[receiver] + rank * room
    index, before = jnp.arange(length), _first_of_stamp(times)
    # Sorting one integer key is several times as fast as an argsort.
    order = pad(jnp.sort(types.astype(jnp.int64) * length + index) % max(length, 1), length + 1)
    members = order[jnp.minimum(first[:, None] + jnp.arange(room)[None], length)]
    columns = (pad(column, length + 1)[members] for column in (before, times))
    return receiver, *columns, jnp.clip(counts[receiver] - rank * room, 0, room), rank == 0


# --------------------------------------------------------------------------------------------------
# Tables with a row at every event, so that nothing happens between two rows.

_SHAPE = 1024, 1028


def _merged(times: Array, types: Array, start: Array, queries: Array, xp: ModuleType) -> tuple:
    """The sorted rows; their types, −1 unless they are events; and where the queries went."""
    rows = xp.concatenate([queries, xp.reshape(start, 1), times])
    kinds = xp.concatenate([xp.full(len(queries) + 1, -1, np.int32), types.astype(np.int32)])
    order = xp.argsort(rows, stable=True)
    return rows[order], kinds[order], xp.argsort(order)[: len(queries)]


def host_table(sample: Sample, queries: Sequence[Array]) -> tuple[Table, Callable]:
    """The table with rows at these times too, and the function that picks out their results."""
    columns, offsets = [], [0]
    for (low, high), start, at in zip(sample.runs, sample.starts, queries, strict=True):
        own = sample.times[low:high]
        rows, kinds, places = _merged(own, sample.types[low:high], start, at, np)
        columns.append((rows, low + own.searchsorted(rows), kinds, offsets[-1] + places))
        offsets.append(offsets[-1] + len(rows))
    rows, before, kinds, places = map(np.concatenate, zip(*columns, strict=True))
    table = slot_table(sample, rows, before, offsets, len(rows), False, kinds, _SHAPE)
    return table, lambda per_row: filled_rows(table, per_row)[places]


def traced_table(
    events: Events, queries: Array, n_types: int, count: Array | int | None = None
) -> tuple[Table, Array]:
    """The same for one realisation in a trace, with the rows that the queries went to."""
    times = jnp.asarray(events.times)
    used = jnp.arange(len(times)) < (len(times) if count is None else count)
    rows, kinds, places = _merged(
        times, jnp.where(used, events.types, -1), events.start, queries, jnp
    )
    before = jnp.searchsorted(times, rows)
    return traced_slots(events, before, rows, len(rows), events.end, n_types, False, kinds), places
