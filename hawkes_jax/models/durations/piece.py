"""The log-likelihood of an ACD model, its derivatives, and its intensity."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from hawkes_jax.likelihood.scan import stepwise_curvature
from hawkes_jax.models.durations.laws import Errors
from hawkes_jax.models.durations.recursion import Expansion, Recursion
from hawkes_jax.models.durations.spells import Queries, Spells, over_chunks
from hawkes_jax.models.piece import Curvature, Piece
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.jets import jets
from hawkes_jax.numerics.reductions import sum_log
from hawkes_jax.parameters import flatten, unflatten

_SHORTEST = 1e-200  # an error of zero is taken for this, where the hazard may be 0 or infinite


def _products(left: list[Array], right: list[Array]) -> Array:
    """The symmetric matrix of the columns' dot products. XLA is slow on very thin matrices."""
    if len(left) > 5:
        return jnp.stack(left) @ jnp.stack(right).T
    found = {(k, n): left[k] @ right[n] for n in range(len(left)) for k in range(n + 1)}
    return jnp.array(
        [[found[min(k, n), max(k, n)] for k in range(len(left))] for n in range(len(left))]
    )


class DurationPiece(Piece):
    """λ(t) = hazard(wait / ψ) / ψ. An event that opens its window finds the mean rate, 1 / ψ."""

    recursion: Recursion
    errors: Errors
    parts: ClassVar[tuple] = ()
    marks: ClassVar[Any] = None

    def _along(self, table: Spells, use: Callable[[Spells, Array], Any], blank: float) -> Any:
        """`use(chunk, levels)` for each chunk."""
        recursion, lags = self.recursion, self.recursion.lags

        def step(chunk: Spells, first: Array) -> tuple:
            levels = recursion.levels(chunk.durations, first)
            return levels[-lags:], use(chunk, levels)

        return over_chunks(step, jnp.full(lags, recursion.start), table, blank)

    def expanded(self, table: Spells, use: Callable[[Spells, Expansion], Any], blank: float) -> Any:
        """`use(chunk, expansion)` for each chunk."""
        recursion, lags = self.recursion, self.recursion.lags

        def step(chunk: Spells, first: Expansion) -> tuple:
            found = recursion.expansion(chunk.durations, first)
            return jax.tree.map(lambda x: x[-lags:], found), use(chunk, found)

        return over_chunks(step, recursion.first_expansion(), table, blank)

    def levels(self, table: Spells) -> Array:
        """[chunks, W]"""
        return self._along(table, lambda _, levels: levels, 1.0)

    def _densities(self, chunk: Spells, levels: Array) -> Array:
        errors = jnp.where(chunk.scored, chunk.durations * self.recursion.rate(levels), 1.0)
        return jnp.where(chunk.scored, self.errors.log_density(errors), 0.0)

    def _total(self, chunk: Spells, levels: Array) -> Array:
        """The sum over a chunk's finished durations."""
        if self.recursion.form:
            logs = jnp.where(chunk.scored, levels, 0.0).sum()
        else:
            logs = sum_log(jnp.where(chunk.scored, levels, 1.0))
        return self._densities(chunk, levels).sum() - logs + chunk.offset

    def _edge_terms(self, table: Spells, levels: Array) -> Array:
        """What the window's edges add, from the [chunks × 2] levels in their rows.

        The part of a duration before the start is taken for given, and that before the end is
        survived.
        """
        levels = jnp.where(table.live[:, None], levels.reshape(-1, 2), 1.0)
        masses = self.errors.mass(table.waits * self.recursion.rate(levels))
        opening = jnp.where(table.opens, self.recursion.log_rate(levels[:, 0]), 0.0)
        return jnp.stack([masses[:, 0] + opening, -masses[:, 1]], 1).ravel()

    def log_likelihood(self, table: Spells) -> Array:
        totals, edges = self._along(table, lambda x, y: (self._total(x, y), y[x.edges]), 0.0)
        return totals.sum() + self._edge_terms(table, edges).sum()

    def _tally(self, terms: Callable[[Any, Array], Array], found: Expansion) -> Curvature:
        """The derivatives of Σ terms(piece, levels), of which each entry has its own level."""
        point = flatten(self.errors)

        def shifted(shift: Array) -> Array:
            moved = self.rebuilt(errors=unflatten(self.errors, point + shift[1:]))
            return terms(moved, found.level + shift[0])

        values, first, second = jets(shifted, 1 + len(point), 2)
        slopes, slope = found.slopes, first[:, 0]
        scores = [*(slope * x for x in slopes), *first.T[1:]]
        own = self.recursion.as_matrix([slope @ x for x in found.bends])
        own += _products([second[:, 0, 0] * x for x in slopes], slopes)
        cross = jnp.stack([x @ second[:, 0, 1:] for x in slopes])
        hessian = jnp.block([[own, cross], [cross.T, second[:, 1:, 1:].sum(0)]])
        gradient = jnp.concatenate([jnp.stack([slope @ x for x in slopes]), first[:, 1:].sum(0)])
        return Curvature(values.sum(), gradient, hessian, _products(scores, scores))

    def curvature(self, table: Spells) -> Curvature:
        def use(chunk: Spells, found: Expansion) -> tuple:
            def terms(piece: DurationPiece, levels: Array) -> Array:
                logs = jnp.where(chunk.scored, piece.recursion.log_rate(levels), 0.0)
                return piece._densities(chunk, levels) + logs

            total = self._tally(terms, found)._replace(value=self._total(chunk, found.level))
            return total, jax.tree.map(lambda x: x[chunk.edges], found)

        totals, edges = self.expanded(table, use, 0.0)
        edges = jax.tree.map(jnp.ravel, edges)
        rest = self._tally(lambda piece, levels: piece._edge_terms(table, levels), edges)
        return jax.tree.map(lambda x, y: x.sum(0) + y, totals, rest)

    def batch_curvature(self, table: Spells) -> Curvature:
        """The same for stacked pieces and tables, of paths with no history, side by side."""
        table, lags = jax.tree.map(lambda x: x[:, 0], table), self._lags
        rows = jnp.arange(table.durations.shape[1])

        def begin(piece: DurationPiece, table: Spells) -> tuple:
            level = piece.recursion.start
            opening = jnp.where(table.opens, piece.recursion.log_rate(level), 0.0)
            return ([level] * lags, [level] * (lags - 1)), opening + table.offset

        def step(piece: DurationPiece, table: Spells, state: tuple, row: tuple) -> tuple:
            (levels, earlier), (number, duration), recursion = state, row, piece.recursion
            term = piece.errors.log_density(duration * recursion.rate(levels[0]))
            term += recursion.log_rate(levels[0])
            durations, scored = [duration, *earlier], number < table.high
            new = recursion.following(durations, levels)
            new = jnp.where(scored & (number >= lags - 1), new, levels[0])
            return ([new, *levels[:-1]], durations[:-1]), jnp.where(scored, term, 0.0)

        def end(piece: DurationPiece, table: Spells, state: tuple) -> Array:
            return -piece.errors.mass(table.waits[1] * piece.recursion.rate(state[0][0]))

        columns = jnp.broadcast_to(rows, table.durations.shape), table.durations
        table = table._replace(durations=None)
        return stepwise_curvature(self, table, columns, table.high.max(), begin, step, end)

    @property
    def _lags(self) -> int:
        """Of stacked pieces."""
        return max(x.size // len(x) for x in (self.recursion.alpha, self.recursion.beta))

    def hazard(self, level: Array, wait: Array) -> Array:
        """The intensity this long after an event."""
        rate = self.recursion.rate(level)
        error = jnp.where(wait * rate > _SHORTEST, wait * rate, _SHORTEST)
        return rate * self.errors.hazard(error)

    def intensity(self, table: Queries) -> Array:
        row, wait, *_, speed = table.places
        level = self.levels(table.spells).ravel()[row]
        later = self.hazard(level, jnp.where(wait <= 0, 1.0, wait))
        return speed * jnp.where(wait <= 0, self.recursion.rate(level), later)

    def compensator(self, table: Queries) -> Array:
        spells, (row, wait, first_row, first_wait, _) = table
        rates = self.recursion.rate(self.levels(spells)).ravel()
        whole = jnp.where(spells.scored, spells.durations, 0.0).ravel() * rates
        errors = jnp.concatenate([whole, wait * rates[row], first_wait * rates[first_row]])
        cuts = [len(whole), len(whole) + len(row)]
        masses, late, early = jnp.split(self.errors.mass(errors), cuts)
        before = jnp.concatenate([jnp.zeros(1), jnp.cumsum(masses)])
        return (before[row] - before[first_row]) + (late - early)
