"""The log-likelihood of any ACD form, and its derivatives, from the form's own formula.

The recursion is one equation a row: level(ψ_i) = right side(parameters, earlier ψ) + shift_i, with
shifts of zero. Its first derivatives obey a linear recursion. The second ones enter the Hessian
only through one weighted sum, which is the Hessian of Σ weight_i × equation_i, where weight_i is
the log-likelihood's derivative in shift_i. So K parameters cost K columns, and not K² / 2.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hawkes_jax.likelihood.acd import DurationPiece, Expansion, Levels, filtered
from hawkes_jax.likelihood.durations import DurationTable, over_chunks
from hawkes_jax.likelihood.piece import Curvature
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.jets import jets
from hawkes_jax.numerics.special import log_product
from hawkes_jax.parameters import flatten, unflatten


class Rows(NamedTuple):
    """What the equations of a chunk's rows read, from row `lags` up to one past its end."""

    durations: list[Array]  # at each lag
    covariates: Array | None  # [rows, D]
    used: Array  # ψ stands still in the others, where made-up durations could take it below 0
    shifts: Array | None = None


def _positive(psi: Array) -> Array:
    return jnp.where((psi > 0) & (psi < jnp.inf), psi, jnp.nan)


class FormRecursion(Levels):
    """Its level is ψ itself, which is NaN from the first row on in which it is not positive."""

    form: Any  # a `DurationModel` without its errors

    @property
    def lags(self) -> int:
        return max(self.form.order)

    @property
    def start(self) -> Array:
        return _positive(self.form.first_expected())

    def rate(self, level: Array) -> Array:
        return 1 / level

    def log_rate(self, level: Array) -> Array:
        return -log_product([level])

    def _covariates(self, times: Any) -> Array | None:
        return None if self.form.covariates is None else self.form.covariates.at(times)

    def right_side(self, row: Rows, earlier: list[Array]) -> Array:
        """One row's level, from the ψ at each lag."""
        level = self.form.next_level(row.durations, earlier)
        if row.covariates is not None:
            level += self.form.covariates.effect(row.covariates)
        if row.shifts is not None:
            level += row.shifts
        return jnp.where(row.used, level, self.form.to_level(earlier[0]))

    def expected(self, row: Rows, earlier: list[Array]) -> Array:
        """Its ψ."""
        return _positive(self.form.from_level(self.right_side(row, earlier)))

    def following(self, durations: Any, levels: Any, time: Array | None = None) -> Array:
        row = Rows(list(durations), self._covariates(time), jnp.asarray(True))
        return self.expected(row, list(levels))

    def ahead(self, column: Array) -> Array:
        """The entries of a [W] column in the rows of `Rows`."""
        return jnp.concatenate([column[self.lags :], column[-1:]])

    def rows(self, chunk: DurationTable) -> Rows:
        """Those of one chunk."""
        width = len(chunk.durations)
        return Rows(
            [self.back(chunk.durations, j) for j in range(self.lags)],
            self._covariates(None if chunk.begins is None else self.ahead(chunk.begins)),
            jnp.arange(self.lags, width + 1) <= jnp.minimum(chunk.high, width - 1),
        )

    def neighbours(self, column: Array) -> list[Array]:
        """For each of the `Rows`, its own entry of a [W, ...] column, and that at each lag."""
        return [self.ahead(column), *(self.back(column, j) for j in range(self.lags))]

    def misses(self, rows: Rows, levels: list[Array]) -> Array:
        """Each equation's right side less its left, at these `neighbours`."""

        def miss(row: Rows, own: Array, *earlier: Array) -> Array:
            return self.right_side(row, list(earlier)) - self.form.to_level(own)

        return jax.vmap(miss)(rows, *levels)

    def linearised(self, rows: Rows, levels: Array) -> tuple[list[Array], Array]:
        """The derivatives of each row's ψ in that at each lag, and in its own right side."""
        own, *earlier = jax.grad(lambda x: self.misses(rows, x).sum())(self.neighbours(levels))
        return [-x / own for x in earlier], -1 / own

    def pushes(self, rows: Rows, levels: Array) -> Array:
        """[K, rows] the derivatives of the `misses` in the parameters."""
        near = self.neighbours(levels)
        return jax.jacfwd(lambda x: unflatten(self, x).misses(rows, near))(flatten(self)).T


@jax.custom_jvp
def _levels(recursion: FormRecursion, rows: Rows, first: Array) -> Array:
    """[W] ψ in each row of a chunk, given that of its first `lags` rows."""

    def step(earlier: list[Array], row: Rows) -> tuple[list[Array], Array]:
        return [recursion.expected(row, earlier), *earlier[:-1]], earlier[0]

    return jnp.concatenate([first[:-1], lax.scan(step, list(first[::-1]), rows)[1]])


@_levels.defjvp
def _level_tangents(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Only a linear recursion is left in the loop. Autodiff of the scan is ten times as slow."""
    (recursion, rows, _), levels = primals, _levels(*primals)
    near, (factors, gains) = recursion.neighbours(levels), recursion.linearised(rows, levels)
    pushed = jax.jvp(lambda x, rows: x.misses(rows, near), primals[:2], tangents[:2])[1]
    return levels, filtered(factors, [gains * pushed], [tangents[2]])[0]


class FormPiece(DurationPiece):
    """The piece of a model whose recursion is a `FormRecursion`."""

    recursion: FormRecursion  # type: ignore[assignment]

    @property
    def ripple(self) -> float:
        """As for an `Objective`."""
        return self.recursion.form.ripple

    def _along(
        self,
        table: DurationTable,
        use: Callable[[DurationTable, Array], Any],
        blank: float,
        shifts: Array | None = None,
        start: Array | None = None,
    ) -> Any:
        recursion, lags = self.recursion, self.recursion.lags

        def step(chunk: DurationTable, first: Array, shifts: Array | None) -> tuple:
            shifts = None if shifts is None else recursion.ahead(shifts)
            levels = _levels(recursion, recursion.rows(chunk)._replace(shifts=shifts), first)
            return levels[-lags:], use(chunk, levels)

        first = jnp.full(lags, recursion.start if start is None else start)
        return over_chunks(step, first, table, blank, shifts)

    def log_likelihood(self, table: DurationTable) -> Array:
        total = super().log_likelihood(table)
        tied = jnp.isnan(table.durations).any()  # in a trace, where that cannot be refused
        return jnp.where(jnp.isnan(total) & ~tied, -jnp.inf, total)

    def _for_newton(self) -> "FormPiece":
        return self.rebuilt(recursion=self.recursion.rebuilt(form=self.recursion.form.for_newton()))

    def batch_curvature(self, table: DurationTable) -> Curvature:
        return DurationPiece.batch_curvature(self._for_newton(), table)

    def curvature(self, table: DurationTable) -> Curvature:
        return self._for_newton()._curvature(table)

    def _curvature(self, table: DurationTable) -> Curvature:
        recursion, lags, point = self.recursion, self.recursion.lags, flatten(self.recursion)
        start = jets(lambda x: unflatten(recursion, point + x).start, len(point), 2)

        def value(shifts: Array, first: Array) -> tuple[Array, Array]:
            totals, edges, levels = self._along(
                table, lambda x, y: (self._total(x, y), y[x.edges], y), 0.0, shifts, first
            )
            return totals.sum() + self._edge_terms(table, edges).sum(), levels

        zeros = jnp.zeros(table.durations.shape)
        (weights, opening), levels = jax.grad(value, (0, 1), has_aux=True)(zeros, start[0])

        def step(chunk: DurationTable, first: list[Array], levels: Array, weights: Array) -> tuple:
            rows = recursion.rows(chunk)
            factors, gains = recursion.linearised(rows, levels)
            slopes = filtered(factors, [gains * x for x in recursion.pushes(rows, levels)], first)
            matrix, weights = jnp.stack(slopes, 1), recursion.ahead(weights) * rows.used

            def weighted(shift: Array) -> Array:
                near = recursion.neighbours(levels + matrix @ shift)
                return weights @ unflatten(recursion, point + shift).misses(rows, near)

            second = jax.hessian(weighted)(jnp.zeros_like(point))
            found = self._chunk_curvature(chunk, Expansion(levels, slopes, []))
            return [x[-lags:] for x in slopes], (found, second)

        first = [jnp.full(lags, x) for x in start[1]]
        found, second = over_chunks(step, first, table, 0.0, levels, weights)
        total, size = self._joined(table, *found), len(point)
        hessian = (
            jnp.asarray(total.hessian).at[:size, :size].add(second.sum(0) + opening * start[2])
        )
        return total._replace(hessian=hessian)
