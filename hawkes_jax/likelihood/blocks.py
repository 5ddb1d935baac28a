"""One chunk of a table, opened for a kernel to sum over, and the scan over all chunks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from hawkes_jax.kernels.base import Pick
from hawkes_jax.likelihood import moments
from hawkes_jax.likelihood.chunks import Chunk, Table
from hawkes_jax.likelihood.moments import lagged, recur
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.special import vector_exp

OfLag = Callable[[Array, Pick], Array]
"""A function of (lags with a last axis of 1, pick) whose result has a last axis of its own."""


class Block:
    """The rows and sources of one chunk. C is the number of rows, M of source types.

    Args:
        weigh: Turns marks into the amounts by which events excite; None if marks are unused.
        waiting: In a chain, the amount at the previous chunk's last stamp. Tied events wait
            until the clock moves. `self.waiting` hands it on.
    """

    def __init__(
        self, table: Table, chunk: Chunk, weigh: Callable[[Array], Array] | None, waiting: Array
    ) -> None:
        self.table, self.chunk, self.weigh = table, chunk, weigh

        def cut(column: Array) -> Array:
            return lax.dynamic_slice_in_dim(column, chunk.source, table.width)

        present = jnp.arange(table.width) < chunk.n_sources
        self.source_times = jnp.where(present, cut(table.sources.times), chunk.last)
        types: Any = table.sources.types  # None for one type
        self.source_types = None if table.n_types == 1 else cut(types)
        self.amounts: Array = self.amounts_of(cut, present)
        self.filled = filled = jnp.arange(table.height) < chunk.n_rows
        if table.rows is None:
            self.times = self.source_times
        else:
            self.times = jnp.where(filled, self.of_rows(table.rows.times), chunk.last)
            self.slots = jnp.clip(cut(table.rows.slots) - chunk.row, 0, chunk.n_rows)
            self.lags = jnp.where(present, self.times[self.slots] - self.source_times, 0.0)
        self.gaps = self.times - lagged(self.times, chunk.previous)
        self.scored = filled & (self.times >= chunk.start)
        self.waiting = waiting
        if table.rows is None:
            tied = self.gaps == 0
            follows = jnp.arange(table.width) >= chunk.fresh  # all but a realisation's first
            piles = lax.cond(
                (tied & filled & follows).any(),
                lambda: recur(tied.astype(float), self.amounts, waiting),
                lambda: self.amounts,
            )
            self.arrivals = jnp.where(tied, 0.0, lagged(piles, waiting))
            self.waiting = jnp.where(chunk.n_rows > 0, piles[chunk.n_rows - 1], waiting)

    def of_rows(self, column: Array) -> Array:
        """This chunk's entries of a column of the table's rows."""
        return lax.dynamic_slice_in_dim(column, self.chunk.row, self.table.height)

    @property
    def before(self) -> Array:
        """[C] for each row, an index that all strictly earlier sources lie below."""
        chunk, rows = self.chunk, self.table.rows
        own = (
            chunk.source + jnp.arange(len(self.times))
            if rows is None
            else self.of_rows(rows.before)
        )
        return jnp.where(self.filled, own, chunk.source + chunk.n_sources)

    def amounts_of(self, select: Callable[[Array], Array], present: Array) -> Array:
        """The amounts of the sources that `select` takes from a column; 0 where not `present`."""
        sources, amounts = self.table.sources, present.astype(float)
        marks: Any = sources.marks  # present if there is a function to weigh them
        if self.weigh is not None:
            amounts *= self.weigh(jnp.where(present, select(marks), marks[0]))
        return amounts if sources.amounts is None else amounts * select(sources.amounts)

    def pick(self, values: Array) -> Array:
        """Line up per-type values with this chunk's sources."""
        return values if len(values) == 1 else values[self.source_types]

    def inflow(self, function: OfLag) -> Array:
        """[C, M, K]: Σ amount × function(lag), over the sources since the row before."""
        if self.table.rows is None:
            return (self.arrivals[:, None] * function(self.gaps[:, None], self.pick))[:, None]
        terms = self.amounts[:, None] * function(self.lags[:, None], self.pick)
        height, n_types = self.table.height, self.table.n_types
        cells = (
            self.slots if self.source_types is None else self.slots * n_types + self.source_types
        )
        return _sum_into(terms, cells, height * n_types).reshape(height, n_types, -1)

    def moments(self, rates: Array, state: Array) -> list[Array]:
        """Σ amount × lag^k / k! × exp(−rate × lag) over all earlier sources, as [C, M, K] each.

        The rates are [M, K] or [1, K]. The state is [number of moments, M, K].
        """
        gaps = self.gaps[:, None, None]
        factor = (jnp.exp if jnp.iscomplexobj(rates) else vector_exp)(-rates[None] * gaps)
        if self.table.rows is None:
            return moments.with_arrivals(factor, gaps, self.arrivals[:, None, None], state)
        inflows = [
            self.inflow(lambda lag, pick, power=power: power * jnp.exp(-pick(rates) * lag))  # type: ignore[misc]
            for power in moments.powers(self.lags[:, None], len(state))
        ]
        return moments.with_inflows(factor, gaps, inflows, state)

    def moments_in_gaps(self, rates: Array, state: Array) -> Callable[[Array, Array, int], list]:
        """In a gapless table: from (rows, [B, Q] waits, count) to [B × Q, M, K] moments."""
        began = [lagged(x, state[k]) for k, x in enumerate(self.moments(rates, state))]
        began[0] += self.inflow(lambda lag, _: jnp.ones_like(lag))

        def at(rows: Array, waits: Array, count: int) -> list[Array]:
            waits = waits[:, :, None, None]
            factor = jnp.exp(-rates[None, None] * waits)
            found = moments.advanced([x[rows][:, None] for x in began[:count]], factor, waits)
            return [x.reshape(-1, *x.shape[2:]) for x in found]

        return at

    def decayed_mass(self, rates: Array, state: Array) -> tuple[Array, Array]:
        """The zeroth moment's new state, and how much of it decays on the way to each row."""
        (sums,) = self.moments(rates, state)
        lost = -jnp.expm1(-rates[None] * self.gaps[:, None, None]) * lagged(sums, state[0])
        return sums[-1:], lost + self.inflow(lambda lag, pick: -jnp.expm1(-pick(rates) * lag))

    def exposure(self, integral: OfLag) -> Array:
        """[M, K]: Σ amount × (the part of `integral` that falls inside the window)."""
        times, counts = self.source_times, self._by_type(1.0)
        first, last = times[0], self.chunk.last
        edges = jnp.stack([self.chunk.start, self.chunk.end])
        # Far from an edge every event has spent all its mass or none, and counting will do.
        lags = jnp.concatenate([edges - first, edges - last])[:, None]
        spent = jax.vmap(lambda lag: _after(integral, lag, lambda x: x))(lags)
        oldest, newest = spent[:2], spent[2:]
        alike = jnp.all(oldest == newest, (1, 2)) & ((first < last) | (edges <= first))
        counted = counts[None] * oldest

        def until(own: tuple) -> Array:
            return lax.cond(own[0], lambda: own[1], lambda: self._spent(integral, own[2]))

        early, late = lax.cond(
            alike.all(), lambda: counted, lambda: lax.map(until, (alike, counted, edges))
        )
        return late - early

    def _spent(self, integral: OfLag, edge: Array) -> Array:
        return self._by_type(_after(integral, edge - self.source_times, self.pick))

    def spent_before_start(self, integral: OfLag) -> Array:
        """[M, K]: Σ amount × (the part of `integral` that falls before the window)."""
        return self._spent(integral, self.chunk.start)

    def _by_type(self, values: Array | float) -> Array:
        terms = self.amounts[:, None] * values
        if self.source_types is None:
            return terms.sum(0, keepdims=True)
        return _sum_into(terms, self.source_types, self.table.n_types)


def _after(function: OfLag, lags: Array, pick: Pick) -> Array:
    positive = lags[:, None] > 0
    return jnp.where(positive, function(jnp.where(positive, lags[:, None], 1.0), pick), 0.0)


def _sum_into(terms: Array, cells: Array, size: int) -> Array:
    return jax.ops.segment_sum(terms, cells, size, mode="promise_in_bounds")


def lag_range(table: Table) -> tuple[Array, Array]:
    """Bounds on the positive lags from a source to a row. They carry no gradient."""
    times, rows, chunks = jax.tree.map(
        jnp.asarray, lax.stop_gradient((table.sources.times, table.rows, table.chunks))
    )
    live = (chunks.n_sources > 0) | (chunks.n_rows > 0)
    longest = jnp.max(chunks.last - times[chunks.origin], where=live, initial=0.0)
    longest = jnp.where(longest > 0, longest, 1.0)
    lags = jnp.diff(times) if rows is None else rows.times - times[jnp.maximum(rows.before - 1, 0)]
    return jnp.min(lags, where=lags > 0, initial=longest / 1e3), longest


def scan_chunks(
    step: Callable[[Chunk, Any], tuple[Any, Any, Any]], empty: Any, table: Table
) -> tuple[Any, Any]:
    """Run `step(chunk, carry) -> (carry, totals, per_row)` over a table.

    The carry is `empty` at the start of each realisation. Returns the totals summed over the
    chunks, and the per-row results as [chunks, C, ...].
    """

    @jax.jit  # traced once, for both its shapes and the loop
    def run(chunk: Chunk, carry: Any) -> tuple[Any, Any, Any]:
        return step(chunk, jax.tree.map(lambda e, c: jnp.where(chunk.fresh, e, c), empty, carry))

    first = jax.tree.map(lambda column: jnp.asarray(column)[0], table.chunks)
    if len(table.chunks.source) == 1:
        _, totals, per_row = step(first, empty)
        return totals, jax.tree.map(lambda x: x[None], per_row)
    shapes = run.eval_shape(first, empty)
    _, nothing, blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    def body(state: tuple, chunk: Chunk) -> tuple[tuple, Any]:
        def work(carry: Any, totals: Any) -> tuple[tuple, Any]:
            carry, more, per_row = run(chunk, carry)
            return (carry, jax.tree.map(jnp.add, totals, more)), per_row

        live = (chunk.n_sources > 0) | (chunk.n_rows > 0)
        return lax.cond(live, work, lambda *state: (state, blank), *state)

    (_, totals), per_row = lax.scan(body, (empty, nothing), table.chunks)
    return totals, per_row
