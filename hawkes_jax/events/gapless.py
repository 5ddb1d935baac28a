"""Tables with a row at every event, so that nothing happens between two rows."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from hawkes_jax.events import tables
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.numerics.arrays import Array

_SHAPE = 1024, 1028


def _merged(times: Array, types: Array, start: Array, queries: Array, xp: Array) -> tuple:
    """The sorted rows; their types, −1 unless they are events; and where the queries went."""
    rows = xp.concatenate([queries, xp.reshape(start, 1), times])
    kinds = xp.concatenate([xp.full(len(queries) + 1, -1, np.int32), types.astype(np.int32)])
    order = xp.argsort(rows, stable=True)
    return rows[order], kinds[order], xp.argsort(order)[: len(queries)]


def host_table(sample: Sample, queries: Sequence[Array]) -> tuple[tables.Table, Callable]:
    """The table with rows at these times too, and the function that picks out their results."""
    columns, offsets = [], [0]
    for (low, high), start, at in zip(sample.runs, sample.starts, queries, strict=True):
        own = sample.times[low:high]
        rows, kinds, places = _merged(own, sample.types[low:high], start, at, np)
        columns.append((rows, low + own.searchsorted(rows), kinds, offsets[-1] + places))
        offsets.append(offsets[-1] + len(rows))
    rows, before, kinds, places = map(np.concatenate, zip(*columns, strict=True))
    table = tables.slot_table(sample, rows, before, offsets, len(rows), False, kinds, _SHAPE)
    return table, lambda per_row: tables.filled_rows(table, per_row)[places]


def traced_table(
    events: Events, queries: Array, n_types: int, count: Array = None
) -> tuple[tables.Table, Array]:
    """The same for one realisation in a trace, with the rows that the queries went to."""
    times = jnp.asarray(events.times)
    used = jnp.arange(len(times)) < (len(times) if count is None else count)
    rows, kinds, places = _merged(
        times, jnp.where(used, events.types, -1), events.start, queries, jnp
    )
    before = jnp.searchsorted(times, rows)
    return tables.traced_slots(
        events, before, rows, len(rows), events.end, n_types, False, kinds
    ), places
