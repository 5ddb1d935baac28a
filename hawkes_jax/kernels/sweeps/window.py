"""The pairwise sum over a window of lags. With no limit on the window it is exact."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from hawkes_jax.events.blocks import Block
from hawkes_jax.kernels.sweeps.base import Near, Sweep, in_shapes, polynomial
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.loops import repeat
from hawkes_jax.numerics.recurrence import lagged


class WindowSweep(Sweep):
    """Every row steps back one source at a time, so memory is that of one chunk.

    Args:
        reach: The longest lag that counts, a number or [M]. A negative one leaves a source out.
    """

    def __init__(self, part: Any, reach: Array) -> None:
        self.part, self.reach = part, jnp.atleast_1d(jnp.asarray(reach, float))

    def empty(self, order: int) -> tuple:
        return ()

    def _walk(self, block: Block, times: Array, before: Array, term: Callable, order: int) -> tuple:
        """Jets of Σ amount × term(part, lag), over the sources before `before`, by source type."""
        sources, n_types = block.table.sources, block.table.n_types
        rows, farthest = jnp.arange(len(times)), self.reach.max()

        def reached(back: Array) -> tuple[Array, Array, Array]:
            index = jnp.maximum(before - back, 0)
            lags = times - sources.times[index]
            return index, lags, (before - back >= block.chunk.origin) & (lags <= farthest)

        def terms_at(back: Array) -> tuple[Array, tuple]:
            index, lags, present = reached(back)
            types = None if n_types == 1 else sources.types[index]

            def pick(values: Array) -> Array:
                return values if len(values) == 1 else values[types]

            present &= (lags >= 0) & (lags <= pick(self.reach))
            amounts = block.amounts_of(lambda column: column[index], present)[:, None]
            lags = jnp.where(present, lags, 1.0)
            return types, in_shapes(
                self.part, lambda x: amounts * term(x.picked(pick), lags), order
            )

        def step(state: tuple) -> tuple:
            back, totals = state
            types, terms = terms_at(back)
            pairs = zip(totals, terms, strict=True)
            if n_types == 1:
                return back + 1, tuple(total + x[:, None] for total, x in pairs)
            return back + 1, tuple(
                total.at[rows, types].add(x, unique_indices=True) for total, x in pairs
            )

        one = jnp.ones((), int)
        shapes = jax.eval_shape(terms_at, one)[1]
        state = one, tuple(jnp.zeros((len(times), n_types, *x.shape[1:])) for x in shapes)
        most = len(sources.times)
        return repeat(lambda x: reached(x[0])[2].any(), step, state, most, order == 0)[1]

    def terms(self, block: Block, order: int) -> tuple:
        """The jets of the sums at the rows."""
        before = jnp.where(block.filled, block.before, 0)
        return self._walk(block, block.times, before, _after_zero("basis"), order)

    def terms_in_gaps(self, block: Block, rows: Array, waits: Array, order: int) -> tuple:
        """The jets of the sums inside gaps."""
        began = lagged(block.times, block.chunk.previous)[rows]
        began, before = (jnp.repeat(x, waits.shape[1]) for x in (began, block.before[rows]))

        def term(part: Any, lags: Array) -> Array:
            return part.basis(jnp.maximum(lags + waits.ravel(), 1e-100))

        return self._walk(block, began, before, term, order)

    def at_rows(self, block: Block, carry: tuple, order: int) -> tuple[tuple, Near]:
        return carry, polynomial(self.part, self.terms(block, order))

    def in_gaps(self, block: Block, carry: tuple, order: int) -> Callable:
        return lambda *where: polynomial(self.part, self.terms_in_gaps(block, *where))

    def mass(self, block: Block, carry: tuple) -> tuple[tuple, Array]:
        integral = _after_zero("basis_integral")

        def gained(part: Any, lags: Array) -> Array:
            early, late = jax.vmap(lambda x: integral(part, x))(
                jnp.stack([lags, lags + block.gaps])
            )
            return late - early

        began = lagged(block.times, block.chunk.previous)
        before = jnp.where(block.gaps > 0, lagged(block.before, block.chunk.source), 0)
        new = block.inflow(lambda lag, pick: integral(self.part.picked(pick), lag[:, 0]))
        counted = (self.reach >= 0)[None, :, None]
        return carry, self._walk(block, began, before, gained, 0)[0] + new * counted


def _after_zero(method: str) -> Callable[[Any, Array], Array]:
    def term(part: Any, lags: Array) -> Array:
        values = getattr(part, method)(jnp.where(lags > 0, lags, 1.0))
        return jnp.where(lags[:, None] > 0, values, 0.0)

    return term
