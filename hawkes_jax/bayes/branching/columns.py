"""A linear model's intensity at its events: a background, plus amplitudes times columns.

The events lie in B blocks of H rows, and a block has one receiving type, so that all M receivers
are updated side by side. Each has F = M × K columns, by source type and then by kernel component.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.baselines.base import Constant
from hawkes_jax.bayes.parents import Lineage, spent_inside
from hawkes_jax.events.sample import Sample
from hawkes_jax.likelihood.chunks import Chunk, Rows, Sources, Table
from hawkes_jax.likelihood.moments import recur
from hawkes_jax.numerics.arrays import Array, bucket, pad
from hawkes_jax.numerics.special import log_product, vector_exp

# --------------------------------------------------------------------------------------------------
# Blocks end between two stamps, so they stay the same while true times move inside their ticks.


class Blocks(eqx.Module):
    """A block spans a range of all events, and its rows are a range of `Lineage.order`."""

    receiver: Array  # [B]
    source: Array
    n_sources: Array
    row: Array
    n_rows: Array
    numbers: Array  # [M, ...] each receiver's blocks, and then B
    width: int = eqx.field(static=True)
    height: int = eqx.field(static=True)
    shared: bool = eqx.field(static=True)  # whether all receivers see the same exponentials


def blocks_of(stamps: Sample, lineage: Lineage, shared: bool) -> Blocks:
    """Cut the events wherever a block has enough rows, or enough sources to sum in cache."""
    size, count = stamps.n_types, len(stamps.times)
    edges = np.append(np.flatnonzero(stamps.gaps > 0), count)
    tied, typical = np.diff(edges).max(initial=1), bucket(count // len(stamps.starts) + 1, 64)
    width = max(min(typical, 1024 if size == 1 else 8192), bucket(tied + 1))
    height = width if size == 1 else 8 * (int(1.05 * width / size) // 8 + 1)
    if shared:
        width, height = len(lineage.times), min(bucket(typical // size // 4, 16), 256)
    cuts: list[tuple] = []
    height = max(height, bucket(tied + 1))
    for receiver, ranks in enumerate(lineage.ranks):
        seen = ranks[edges]
        for first, last in edges.searchsorted(stamps.runs).tolist():
            while first < last:
                limits = (edges, edges[first] + width), (seen, seen[first] + height - 1)
                stop = min(last, *(x.searchsorted(most, "right") - 1 for x, most in limits))
                sources, rows = edges[stop] - edges[first], seen[stop] - seen[first]
                cuts.append((receiver, edges[first], sources, seen[first], rows))
                first = stop
    step = bucket(len(cuts)) // (16 if len(cuts) * height > 2**13 else 1) or 1
    room = -(-max(len(cuts), 1) // step) * step
    columns = pad(np.array(cuts, np.int32).reshape(-1, 5), room).T
    own = [np.flatnonzero(columns[0, : len(cuts)] == k) for k in range(size)]
    longest = 1 if shared else bucket(max(map(len, own)))
    numbers = np.array([pad(x[:longest], longest, room) for x in own])
    return Blocks(*columns, numbers, width, height, shared)  # type: ignore[call-arg]


class _Earlier(NamedTuple):
    """For shared exponentials. Events are numbered as in `Lineage.order`, and N stands for none."""

    latest: Array  # [M, B, H] each type's last event before a row
    times: Array  # [N + 1]
    gaps: Array  # [N + 1] since the same type's event before; infinite if there is none


def _earlier(lineage: Lineage, events: Array) -> _Earlier:
    before, origin = lineage.before[events], lineage.origin[events]

    def latest(ranks: Array) -> Array:
        return jnp.where(ranks[before] > ranks[origin], ranks[before] - 1, len(lineage.times))

    columns = lineage.times, lineage.types, lineage.origin
    times, types, origins = (jnp.append(x[lineage.order], -1) for x in columns)
    follows = (types == jnp.roll(types, 1)) & (origins == jnp.roll(origins, 1))
    gaps = jnp.where(follows, times - jnp.roll(times, 1), np.inf)
    return _Earlier(lax.map(latest, lineage.ranks), times, gaps)


class Layout(eqx.Module):
    """The events at their present times, in blocks."""

    lineage: Lineage
    blocks: Blocks
    times: Array  # [B, H]
    scored: Array
    earlier: Any

    def __init__(self, lineage: Lineage, blocks: Blocks) -> None:
        self.lineage, self.blocks = lineage, blocks
        slots = np.arange(blocks.height, dtype=np.int32)
        filled = slots < blocks.n_rows[:, None]
        events = lineage.order[jnp.where(filled, blocks.row[:, None] + slots, 0)]
        self.times, self.scored = lineage.times[events], filled & lineage.scored[events]
        self.earlier = _earlier(lineage, events) if blocks.shared else None

    @property
    def n_types(self) -> int:
        return len(self.blocks.numbers)

    def spread(self, values: Array) -> Array:
        """From [M] values to [B, 1]."""
        return values[self.blocks.receiver][:, None]

    def total(self, values: Array) -> Array:
        """[M] sums of [B, ...] values."""
        sums = values.reshape(len(values), -1).sum(1)
        if self.n_types == 1:
            return sums.sum()[None]
        return jax.ops.segment_sum(sums, self.blocks.receiver, self.n_types)

    def total_log(self, values: Array) -> Array:
        """[M] sums of the logarithms of [B, H] values, which count as 10^±35 at the most."""
        factors = jnp.split(jnp.where(values <= 0, 0.0, jnp.clip(values, 1e-35, 1e35)), 8, 1)
        return self.total(log_product([math.prod(factors[1:], start=factors[0])]))

    def background(self, background_of: Any) -> tuple[Array, Array]:
        """Rates and [M] integrals, given the function from a receiver to its background.

        The rates are [B, H], or [B, 1] if they are constant.
        """
        starts, ends = self.lineage.windows
        times = self.times[:, :1] if isinstance(background_of(0), Constant) else self.times
        rates = jax.vmap(lambda i, times, start: background_of(i).rate(times, start))(
            self.blocks.receiver, times, self.lineage.start[self.blocks.source]
        )
        spent = jax.vmap(lambda i: jax.vmap(background_of(i).integral)(ends, starts).sum())
        return rates, spent(jnp.arange(self.n_types))


# --------------------------------------------------------------------------------------------------
# The columns. Any kernel's are summed as in the likelihood, and stored.


class Stored(NamedTuple):
    """Every column, at a cost of N × F in time and memory."""

    exposure: Array  # [M, F] each column's integral over the windows
    columns: Array  # [B, F, H]

    def column(self, layout: Layout, features: Array) -> Array:
        """[B, H] one column of each receiver."""
        return self.columns[np.arange(len(self.columns)), features[layout.blocks.receiver]]

    def mixed(self, layout: Layout, other: Any, chosen: Array) -> "Stored":
        """With the other's columns where [M, F] are chosen."""
        columns = jnp.where(chosen[layout.blocks.receiver][..., None], other.columns, self.columns)
        return Stored(jnp.where(chosen, other.exposure, self.exposure), columns)


def _table(layout: Layout, receiver: Array) -> Table:
    """The likelihood's table for one receiver, with a chunk for each of its blocks."""
    lineage, blocks, size = layout.lineage, layout.blocks, layout.n_types
    extents = blocks.source, blocks.n_sources, blocks.row, blocks.n_rows
    source, count, row, n_rows = (
        jnp.asarray(x).at[blocks.numbers[receiver]].get(mode="fill", fill_value=0).astype(int)
        for x in extents
    )
    origin, start, end = (x[source] for x in (lineage.origin, lineage.start, lineage.end))
    fresh, times = source == origin, lineage.times
    previous = jnp.where(fresh, jnp.minimum(start, times[source]), times[source - 1])
    last = times[jnp.maximum(source + count - 1, 0)]
    chunks = Chunk(source, count, row, n_rows, origin, fresh, previous, last, start, end)

    def longer(x: Array | None) -> Any:
        return None if x is None else pad(x, len(times) + blocks.width + blocks.height)

    sources, rows = (times, lineage.types if size > 1 else None, lineage.marks), None
    if size > 1:
        slots = lineage.ranks[receiver][lineage.after]
        rows = Rows(*map(longer, (times[lineage.order], lineage.before[lineage.order], slots)))
    shape = size, blocks.width, blocks.height
    return Table(Sources(*map(longer, sources)), rows, chunks, *lineage.windows, *shape)  # type: ignore[call-arg]


def _stored(model: Any, layout: Layout) -> Stored:
    size, blocks = layout.n_types, layout.blocks
    widths = [part.amplitudes.shape[-1] for part in model.spread_parts]
    by_part = np.split(np.arange(size * sum(widths)), size * np.cumsum(widths)[:-1])
    order = np.hstack([x.reshape(size, -1) for x in by_part]).ravel()

    def add(columns: jax.Array, receiver: jax.Array) -> tuple[jax.Array, Array]:
        exposure, (own, _) = model.piece(receiver).columns(_table(layout, receiver))
        own = own.swapaxes(1, 2)[:, order]
        return columns.at[blocks.numbers[receiver]].set(own, mode="drop"), exposure[order]

    empty = jnp.zeros((len(blocks.row), len(order), blocks.height))
    columns, exposure = lax.scan(add, empty, jnp.arange(size))
    return Stored(exposure, columns)


class Decayed(NamedTuple):
    """The override for exponentials that all receivers share: a column is made when it is wanted.

    So an absent edge costs nothing, and new decays cost one pass over the events.
    """

    exposure: Array
    decays: Array  # [M, K] by source
    levels: jax.Array  # [K, N + 1] a source type's column just after each of its events, and then 0

    def column(self, layout: Layout, features: Array) -> Array:
        source, part = jnp.divmod(features[layout.blocks.receiver], len(self.levels))
        latest, times = layout.earlier.latest[source, np.arange(len(source))], layout.earlier.times
        since = times.at[latest].get(mode="promise_in_bounds", wrap_negative_indices=False)
        places = latest + part[:, None] * len(times) if len(self.levels) > 1 else latest
        levels = (
            self.levels.ravel()
            .at[places]
            .get(mode="promise_in_bounds", wrap_negative_indices=False)
        )
        lags = jnp.maximum(layout.times - since, 0.0)
        return levels * vector_exp(-self.decays[source, part][:, None] * lags)

    def mixed(self, layout: Layout, other: Any, chosen: Array) -> "Decayed":
        return jax.tree.map(lambda new, old: jnp.where(chosen.any(), new, old), other, self)


def _decayed(model: Any, layout: Layout) -> Decayed:
    lineage, size = layout.lineage, layout.n_types
    ordered = jnp.append(lineage.order, 0)
    amounts = lineage.amounts(model, ordered) * (np.arange(len(ordered)) < len(lineage.order))
    decays, levels = jnp.stack([part.relaxation[0] for part in model.spread_parts], 1), []
    for part, own in zip(model.parts, decays.T, strict=True):
        own = own[0] if np.size(part.relaxation) == 1 else own[lineage.types[ordered]]
        levels.append(recur(vector_exp(-own * layout.earlier.gaps), own * amounts, jnp.zeros(())))
    exposure = jax.ops.segment_sum(spent_inside(model, lineage, 0), lineage.types, size).ravel()
    return Decayed(jnp.tile(exposure, (size, 1)), decays, jnp.stack(levels))


Design = Stored | Decayed


@jax.jit  # traced once, for all the steps that use it
def design_of(model: Any, layout: Layout) -> Design:
    """The columns at a model's shapes. Its amplitudes play no part."""
    if not model.parts:
        blocks = layout.blocks
        return Stored(
            jnp.zeros((layout.n_types, 0)), jnp.zeros((len(blocks.row), 0, blocks.height))
        )
    return (_decayed if layout.blocks.shared else _stored)(model, layout)


def over_columns(step: Any, state: Any, wanted: Array, backwards: Array | bool = False) -> Any:
    """Fold `step(state, [M] features, [M] which count)` over the [M, F] wanted columns."""
    if not wanted.size:
        return state
    ranks = np.arange(1, wanted.shape[1] + 1, dtype=np.int32)

    def next_column(carry: tuple) -> tuple:
        state, left = carry
        features = left.argmax(1).astype(np.int32)
        return step(state, features, left.any(1)), left * (ranks != features[:, None] + 1)

    left = wanted * jnp.where(backwards, ranks, ranks[::-1])
    return lax.while_loop(lambda x: x[1].any(), next_column, (state, left))[0]


def excitation(design: Design, layout: Layout, amplitudes: Array) -> Array:
    """[B, H] the columns times their [M, F] amplitudes, summed."""

    def add(total: Array, features: Array, counted: Array) -> Array:
        own = amplitudes[np.arange(len(features)), features] * counted
        return total + layout.spread(own) * design.column(layout, features)

    return over_columns(add, jnp.zeros(layout.times.shape), amplitudes > 0)
