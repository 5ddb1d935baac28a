"""The override for ACD models: the recursion of the expected duration, in chunks.

`Recursion` has the derivatives of the plain and the logarithmic ACD in closed form. `acd_forms.py`
serves every form, from the formula that its model gives.
"""

import abc
import itertools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.likelihood.durations import DurationTable, Queries, over_chunks
from hawkes_jax.likelihood.error_laws import Errors
from hawkes_jax.likelihood.moments import blockwise, lagged
from hawkes_jax.likelihood.piece import Curvature, Piece
from hawkes_jax.likelihood.scan import stepwise_curvature
from hawkes_jax.numerics import workers
from hawkes_jax.numerics.arrays import Array, Parameter
from hawkes_jax.numerics.batches import take
from hawkes_jax.numerics.jets import jets
from hawkes_jax.numerics.special import log_product, sum_log
from hawkes_jax.parameters import Parametric, flatten, parameter, unflatten

# --------------------------------------------------------------------------------------------------
# The recursion of the expected duration ψ, and the recursions of its derivatives.
#
# Its level y is ψ or log ψ, and y[i] = omega + Σ alpha[j] news[i − j] + Σ beta[j] y[i − j].


class Expansion(NamedTuple):
    """Levels with their derivatives, as separate columns: XLA is slow on a short last axis."""

    level: Array
    slopes: list[Array]  # one for each of the K parameters
    curvatures: list[Array]  # one for each of `Recursion.pairs`


def _scanned(
    factors: Sequence[Array | float], inflows: list[Array], firsts: list[Array]
) -> list[Array]:
    moving = [x if jnp.ndim(x) else None for x in factors]

    def step(earlier: list, row: tuple) -> tuple[list, list[Array]]:
        own = [fixed if x is None else x for x, fixed in zip(row[0], factors, strict=True)]
        new = [
            sum((x * lag[k] for x, lag in zip(own, earlier, strict=True)), inflow)
            for k, inflow in enumerate(row[1])
        ]
        return [new, *earlier[:-1]], earlier[0]

    start = [[x[-1 - lag] for x in firsts] for lag in range(len(factors))]
    return lax.scan(step, start, (moving, inflows))[1]


def filtered(
    factors: Sequence[Array | float], inflows: list[Array], firsts: list[Array]
) -> list[Array]:
    """For each column, its first rows and then z[i + 1] = inflow[i] + Σ factors[j] z[i − j].

    The last inflow leads past the end, and is unused: with one lag, nothing is then sliced.
    """

    def in_threes() -> list[Array]:  # more would be too large a step for XLA's tight loops
        groups = (slice(k, k + 3) for k in range(0, len(inflows), 3))
        return [z for x in groups for z in _scanned(factors, inflows[x], firsts[x])]

    def all_at_once() -> list[Array]:
        inflow = jnp.stack(inflows, 1)
        factor = jnp.broadcast_to(factors[0], inflow.T.shape).T
        first = jnp.concatenate(firsts)
        return list(lagged(blockwise(factor, inflow, first), first).T)

    if len(factors) == 1:
        return in_threes() if workers.on_cpu() else all_at_once()
    first = jnp.stack(firsts, 1)
    (rest,) = _scanned(factors, [jnp.stack(inflows, 1)], [first])
    return list(jnp.concatenate([first[:-1], rest]).T)


class Levels(Parametric):
    """How a level, which is ψ or a fixed function of it, passes from one row to the next."""

    @property
    @abc.abstractmethod
    def lags(self) -> int:
        """How many earlier rows a level depends on."""

    @property
    @abc.abstractmethod
    def start(self) -> Array:
        """The level of a realisation's first rows; NaN if the start-up rule gives none."""

    @property
    def logged(self) -> bool:
        """Whether the level is log ψ, and not ψ."""
        return False

    @abc.abstractmethod
    def rate(self, level: Array) -> Array:
        """1 / ψ"""

    @abc.abstractmethod
    def log_rate(self, level: Array) -> Array:
        """−log ψ"""

    @abc.abstractmethod
    def following(self, durations: Any, levels: Any, time: Array | None = None) -> Array:
        """The level of a row that begins at `time`, from the latest rows, newest first."""

    def back(self, column: Array, lag: int) -> Array:
        """For each row from the last given one on, the entry `lag` rows earlier."""
        return column[self.lags - 1 - lag : len(column) - lag]


class Recursion(Levels):
    """`form` is 0 for ψ itself, and 1 or 2 for the types of log-ACD."""

    omega: Parameter = parameter("real")
    alpha: Parameter = parameter("real")
    beta: Parameter = parameter("real")
    initial: Array | None = None  # ψ at the start, unless the parameters set it
    form: int = eqx.field(static=True, default=0)
    floor: bool = eqx.field(static=True, default=False)  # whether they set it without any news

    @property
    def order(self) -> tuple[int, int]:
        return np.size(self.alpha), np.size(self.beta)

    @property
    def lags(self) -> int:
        return max(self.order)

    @property
    def logged(self) -> bool:
        return bool(self.form)

    @property
    def weights(self) -> list[tuple[Array | float, Array | float]]:
        """(alpha, beta) at each lag."""
        alphas, betas = (list(jnp.ravel(x)) for x in (self.alpha, self.beta))
        return list(itertools.zip_longest(alphas, betas, fillvalue=0.0))

    def log_rate(self, level: Array) -> Array:
        return -level if self.form else -log_product([level])

    def rate(self, level: Array) -> Array:
        return jnp.exp(-level) if self.form else 1 / level

    def news(self, duration: Array, level: Any) -> Array:
        """The duration, the logarithm of its error, or its error."""
        if self.form == 1:
            return jnp.log(duration) - level
        return duration * self.rate(level) if self.form else duration

    @property
    def room(self) -> Array:
        """What the start divides by, if the parameters set it. It must be positive."""
        return 1 - self.beta.sum() - (0.0 if self.form or self.floor else self.alpha.sum())

    @property
    def start(self) -> Array:
        if self.initial is not None:
            return jnp.log(self.initial) if self.form else jnp.asarray(self.initial)
        push = self.alpha.sum() if self.form == 2 and not self.floor else 0.0
        return (self.omega + push) / jnp.where(self.room > 0, self.room, jnp.nan)

    def following(self, durations: Any, levels: Any, time: Array | None = None) -> Array:
        rows = zip(self.weights, durations, levels, strict=True)
        return sum((a * self.news(x, y) + b * y for (a, b), x, y in rows), self.omega)

    def levels(self, durations: Array, first: Array) -> Array:
        """[W] the level in each row of a chunk, given those of its first `lags` rows."""
        if self.form == 2:

            def step(earlier: list[Array], latest: list[Array]) -> tuple[list[Array], Array]:
                new = self.following(latest, earlier)
                return [new, *earlier[:-1]], earlier[0]

            columns = [self.back(durations, j) for j in range(self.lags)]
            return jnp.concatenate([first[:-1], lax.scan(step, list(first[::-1]), columns)[1]])
        news, weights = self.news(durations, 0.0), self.weights
        inflow = sum((a * self.back(news, j) for j, (a, _) in enumerate(weights)), self.omega)
        return filtered([b - a if self.form else b for a, b in weights], [inflow], [first])[0]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of parameters in which a second derivative need not be zero."""
        size = 1 + sum(self.order)
        least = (
            0 if self.initial is None or self.form == 2 else 1 if self.form else 1 + self.order[0]
        )
        return [(k, n) for n in range(min(least, size - 1), size) for k in range(n + 1)]

    def as_matrix(self, curvatures: list[Array]) -> Array:
        """[..., K, K] from an entry for each pair."""
        known, axis = dict(zip(self.pairs, curvatures, strict=True)), range(1 + sum(self.order))
        rows = [[known.get((min(k, n), max(k, n)), 0 * curvatures[0]) for n in axis] for k in axis]
        return jnp.stack([jnp.stack(row, -1) for row in rows], -1)

    def first_expansion(self) -> Expansion:
        """The expansion of a realisation's first `lags` rows."""
        point = flatten(self)
        level, slopes, matrix = jets(lambda x: unflatten(self, point + x).start, len(point), 2)
        found = Expansion(level, list(slopes), [matrix[pair] for pair in self.pairs])
        return jax.tree.map(lambda x: jnp.full(self.lags, x), found)

    def expansion(self, durations: Array, first: Expansion) -> Expansion:
        """`levels`, with derivatives. Each obeys a linear recursion with the same factors."""
        back, weights, (r, q) = self.back, self.weights, self.order
        level = self.levels(durations, first.level)
        news = self.news(durations, level)
        # How the news moves with its own level. In form 2 that slope has itself the slope `news`.
        echo = [-back(news, j) if self.form == 2 else -float(self.form) for j in range(self.lags)]
        factors = [b + a * echo[j] if self.form else b for j, (a, b) in enumerate(weights)]
        inflows = [back(news, j) for j in range(r)] + [back(level, j) for j in range(q)]
        slopes = filtered(factors, [jnp.ones_like(inflows[0]), *inflows], first.slopes)

        def moved(k: int, n: int) -> Array:
            """The derivative of inflow k in parameter n."""
            if k > r:
                return back(slopes[n], k - 1 - r)
            if k and self.form:
                return echo[k - 1] * back(slopes[n], k - 1)
            return jnp.zeros_like(inflows[0])

        def second_derivative(k: int, n: int) -> Array:
            lags = range(r if self.form == 2 else 0)
            own = (weights[j][0] * back(news * slopes[k] * slopes[n], j) for j in lags)
            return sum(own, moved(k, n) + moved(n, k))

        curvatures = filtered(
            factors, [second_derivative(*pair) for pair in self.pairs], first.curvatures
        )
        return Expansion(level, slopes, curvatures)


# --------------------------------------------------------------------------------------------------
# The log-likelihood of an ACD model, its derivatives, and its intensity.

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

    def _along(
        self, table: DurationTable, use: Callable[[DurationTable, Array], Any], blank: float
    ) -> Any:
        """`use(chunk, levels)` for each chunk."""
        recursion, lags = self.recursion, self.recursion.lags

        def step(chunk: DurationTable, first: Array) -> tuple:
            levels = recursion.levels(chunk.durations, first)
            return levels[-lags:], use(chunk, levels)

        return over_chunks(step, jnp.full(lags, recursion.start), table, blank)

    def expanded(
        self, table: DurationTable, use: Callable[[DurationTable, Expansion], Any], blank: float
    ) -> Any:
        """`use(chunk, expansion)` for each chunk."""
        recursion, lags = self.recursion, self.recursion.lags

        def step(chunk: DurationTable, first: Expansion) -> tuple:
            found = recursion.expansion(chunk.durations, first)
            return jax.tree.map(lambda x: x[-lags:], found), use(chunk, found)

        return over_chunks(step, recursion.first_expansion(), table, blank)

    def levels(self, table: DurationTable) -> Array:
        """[chunks, W]"""
        return self._along(table, lambda _, levels: levels, 1.0)

    def _densities(self, chunk: DurationTable, levels: Array) -> Array:
        errors = jnp.where(chunk.scored, chunk.durations * self.recursion.rate(levels), 1.0)
        return jnp.where(chunk.scored, self.errors.log_density(errors), 0.0)

    def _total(self, chunk: DurationTable, levels: Array) -> Array:
        """The sum over a chunk's finished durations."""
        if self.recursion.logged:
            logs: Array = jnp.where(chunk.scored, levels, 0.0).sum()
        else:
            logs = sum_log(jnp.where(chunk.scored, levels, 1.0))
        return self._densities(chunk, levels).sum() - logs + chunk.offset

    def _edge_terms(self, table: DurationTable, levels: Array) -> Array:
        """What the window's edges add, from the [chunks × 2] levels in their rows.

        The part of a duration before the start is taken for given, and that before the end is
        survived.
        """
        levels = jnp.where(table.live[:, None], levels.reshape(-1, 2), 1.0)
        masses = self.errors.mass(table.waits * self.recursion.rate(levels))
        opening = jnp.where(table.opens, self.recursion.log_rate(levels[:, 0]), 0.0)
        return jnp.stack([masses[:, 0] + opening, -masses[:, 1]], 1).ravel()

    def log_likelihood(self, table: DurationTable) -> Array:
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
        own = _products([second[:, 0, 0] * x for x in slopes], slopes)
        if found.curvatures:
            own += self.recursion.as_matrix([slope @ x for x in found.curvatures])
        cross = jnp.stack([x @ second[:, 0, 1:] for x in slopes])
        hessian = jnp.block([[own, cross], [cross.T, second[:, 1:, 1:].sum(0)]])
        gradient = jnp.concatenate([jnp.stack([slope @ x for x in slopes]), first[:, 1:].sum(0)])
        return Curvature(values.sum(), gradient, hessian, _products(scores, scores))

    def _chunk_curvature(self, chunk: DurationTable, found: Expansion) -> tuple:
        """That of a chunk's finished durations, and the expansion at the window's edges."""

        def terms(piece: DurationPiece, levels: Array) -> Array:
            logs = jnp.where(chunk.scored, piece.recursion.log_rate(levels), 0.0)
            return piece._densities(chunk, levels) + logs

        total = self._tally(terms, found)._replace(value=self._total(chunk, found.level))
        return total, jax.tree.map(lambda x: x[chunk.edges], found)

    def _joined(self, table: DurationTable, totals: Curvature, edges: Expansion) -> Curvature:
        """The curvature of the whole, from those results for every chunk."""
        edges = jax.tree.map(jnp.ravel, edges)
        rest = self._tally(lambda piece, levels: piece._edge_terms(table, levels), edges)
        return jax.tree.map(lambda x, y: x.sum(0) + y, totals, rest)

    def curvature(self, table: DurationTable) -> Curvature:
        return self._joined(table, *self.expanded(table, self._chunk_curvature, 0.0))

    def batch_curvature(self, table: DurationTable) -> Curvature:
        """The same for stacked pieces and tables, of paths with no history, side by side."""
        table, lags = jax.tree.map(lambda x: x[:, 0], table), take(self, 0).recursion.lags

        def begin(piece: DurationPiece, table: DurationTable) -> tuple:
            level = piece.recursion.start
            opening = jnp.where(table.opens, piece.recursion.log_rate(level), 0.0)
            return (
                [level] * lags,
                [level] * (lags - 1),
                jnp.zeros((), int),
            ), opening + table.offset

        def step(
            piece: DurationPiece, table: DurationTable, state: tuple, duration: Array
        ) -> tuple:
            (levels, earlier, number), recursion = state, piece.recursion
            term = piece.errors.log_density(duration * recursion.rate(levels[0]))
            term += recursion.log_rate(levels[0])
            durations, scored = [duration, *earlier], number < table.high
            new = recursion.following(durations, levels)
            new = jnp.where(scored & (number >= lags - 1), new, levels[0])
            return ([new, *levels[:-1]], durations[:-1], number + 1), jnp.where(scored, term, 0.0)

        def end(piece: DurationPiece, table: DurationTable, state: tuple) -> Array:
            return -piece.errors.mass(table.waits[1] * piece.recursion.rate(state[0][0]))

        columns, table = table.durations, table._replace(durations=None)
        return stepwise_curvature(self, table, columns, table.high.max(), begin, step, end)

    def hazard(self, level: Array, wait: Array) -> Array:
        """The intensity this long after an event."""
        rate = self.recursion.rate(level)
        error = jnp.where(wait * rate > _SHORTEST, wait * rate, _SHORTEST)
        return rate * self.errors.hazard(error)

    def intensity(self, table: Queries) -> Array:
        row, wait, *_, speed = table.places
        level = self.levels(table.duration_table).ravel()[row]
        later = self.hazard(level, jnp.where(wait <= 0, 1.0, wait))
        return speed * jnp.where(wait <= 0, self.recursion.rate(level), later)

    def compensator(self, table: Queries) -> Array:
        duration_table, (row, wait, first_row, first_wait, _) = table
        rates = self.recursion.rate(self.levels(duration_table)).ravel()
        whole = jnp.where(duration_table.scored, duration_table.durations, 0.0).ravel() * rates
        errors = jnp.concatenate([whole, wait * rates[row], first_wait * rates[first_row]])
        cuts = [len(whole), len(whole) + len(row)]
        masses, late, early = jnp.split(self.errors.mass(errors), cuts)
        before = jnp.concatenate([jnp.zeros(1), jnp.cumsum(masses)])
        return (before[row] - before[first_row]) + (late - early)
