"""Any density in linear time: a window of lags, or fitted exponentials where that would be long.

The exponentials are fitted by weighted least squares each time the parameters change. Real rates
on a logarithmic grid cover heavy tails and a pole at zero; a few complex ones cover a hump. The
fit is then checked at other lags, and a source that fails the check falls back on the window.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from hawkes_jax.events.blocks import Block, lag_range
from hawkes_jax.events.tables import Table
from hawkes_jax.kernels.sweeps.base import Near, Sweep, polynomial
from hawkes_jax.kernels.sweeps.mixture import MixtureSweep
from hawkes_jax.kernels.sweeps.moments import MomentSweep
from hawkes_jax.kernels.sweeps.window import WindowSweep
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.parameters import map_entries

TAIL = 1e-10
"""The share of a kernel's mass that may lie beyond its window."""

TOLERANCE = 1e-6
"""The error allowed in fitted exponentials, relative to the density plus its mean level."""

_CROWD = 48  # a window with more events than this costs more than the exponentials
_REAL, _WAVES = 96, 20.0 + 6j * np.arange(1, 25)


class _Plan(NamedTuple):
    """For one source type: the rates, and the factors that turn samples into coefficients."""

    real: Array
    waves: Array
    lags: Array
    left: Array
    triangle: Array
    early: Array  # the mass below the shortest lag that the exponentials miss
    accurate: Array

    def coefficients(self, part: Any) -> list[Array]:
        flat = solve_triangular(self.triangle, part.density(self.lags) @ self.left)
        real, even, odd = jnp.split(flat, [_REAL, _REAL + len(_WAVES)])
        return [real, lax.complex(even, -odd)]


def _plan(part: Any, shortest: Array, longest: Array, reach: Array) -> _Plan:
    span = jnp.clip(reach, 3 * shortest, 3 * longest)
    real = jnp.geomspace(0.15 / jnp.minimum(longest, 4 * span), 8 / shortest, _REAL)
    waves, mass = _WAVES / span, part.cdf(longest)

    def sampled(offset: float) -> tuple[Array, Array]:
        spread = shortest * (longest / shortest) ** ((np.arange(320) + offset) / 319)
        dense = jnp.minimum(longest, 3 * span) * ((np.arange(192) + offset) / 191) ** 1.5
        lags = jnp.clip(jnp.concatenate([spread, dense]), shortest, longest)
        return lags, part.density(lags) + (mass + 1e-12) / (span + lags)

    lags, size = sampled(0.0)
    swings = jnp.exp(-lags[:, None] * waves[None])
    design = jnp.hstack([jnp.exp(-lags[:, None] * real[None]), swings.real, swings.imag])
    design /= size[:, None]
    ridge = 1e-12 * jnp.diag(jnp.linalg.norm(design, axis=0))
    left, triangle = jnp.linalg.qr(jnp.vstack([design, ridge]))
    plan = _Plan(real, waves, lags, left[: len(lags)] / size[:, None], triangle, 0.0, True)
    rates, fitted = jnp.concatenate([real, waves]), jnp.concatenate(plan.coefficients(part))
    lags, size = sampled(0.5)
    error = (jnp.exp(-lags[:, None] * rates[None]) @ fitted).real - part.density(lags)
    ends = jnp.stack([shortest, longest])
    missed = part.cdf(ends) + (jnp.expm1(-ends[:, None] * rates[None]) @ (fitted / rates)).real
    # Equal masses show that no narrow spike slipped between the samples.
    accurate = jnp.all(jnp.abs(error) <= TOLERANCE * size) & (
        jnp.abs(missed[1] - missed[0]) <= TOLERANCE * (mass + 1e-9)
    )
    return plan._replace(early=missed[0], accurate=accurate)


def _each_source(function: Callable, part: Any, *arrays: Any) -> Any:
    def of_source(source: Array, *own: Any) -> Any:
        return function(map_entries(lambda _, x: jnp.asarray(x.value)[source], part), *own)

    return jax.vmap(of_source)(jnp.arange(len(part.weight)), *arrays)


class ProjectionSweep(Sweep):
    """The sums of a `Kernel`, each source type by the cheaper way that is accurate."""

    def __init__(self, part: Any, table: Table) -> None:
        held, (shortest, longest) = lax.stop_gradient(part), lag_range(table)
        if table.gapless:  # quadrature asks for lags down to zero
            shortest = jnp.minimum(shortest, 1e-13 * longest)
        grid = jnp.geomspace(shortest, longest, 512)
        spent = held.basis_tail(grid[:, None])[..., 0] <= TAIL
        reach = jnp.where(spent, grid[:, None], jnp.inf).min(0)
        times = lax.stop_gradient(table.sources.times)
        spans = times[_CROWD:] - times[:-_CROWD]
        crowded = 1000 * jnp.sum((spans > 0) & (spans < reach.max())) > jnp.sum(spans > 0)

        @jax.jit  # traced once, for both its shapes and the branch
        def planned() -> _Plan:
            return _each_source(lambda x, far: _plan(x, shortest, longest, far), held, reach)

        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), planned.eval_shape())
        plan = lax.cond(crowded, planned, lambda: blank)
        fitted = plan.accurate & ((jnp.abs(plan.early) <= TOLERANCE) | (not table.gapless))
        idle = blank._replace(triangle=blank.triangle + jnp.eye(blank.triangle.shape[-1])[None])
        idle = idle._replace(real=idle.real + 1, waves=idle.waves + 1, lags=idle.lags + longest)
        plan = jax.vmap(lambda ok, *both: jax.tree.map(lambda a, b: jnp.where(ok, a, b), *both))(
            fitted, plan, idle
        )
        self.part, self.plan, self.used, self.shortest = part, plan, fitted.any(), shortest
        self.window = WindowSweep(part, jnp.where(fitted, -1.0, reach))
        self.mixture = MixtureSweep(part, [plan.real, plan.waves], self._coefficients)

    def _coefficients(self, part: Any) -> list[Array]:
        return _each_source(lambda own, plan: plan.coefficients(own), part, self.plan)

    def _plus_fitted(self, carry: Any, terms: Any, fitted: Callable[[], tuple]) -> tuple:
        def added() -> tuple:
            new, more = fitted()
            return new, jax.tree.map(jnp.add, terms, more)

        return lax.cond(self.used, added, lambda: (carry, terms))

    def empty(self, order: int) -> list[Array]:
        return self.mixture.empty(order)

    def at_rows(self, block: Block, carry: list, order: int) -> tuple[list, Near]:
        def fitted() -> tuple:
            new, sums = self.mixture.decayed(block, carry)
            return new, self.mixture.terms(sums, order)

        new, terms = self._plus_fitted(carry, self.window.terms(block, order), fitted)
        return new, polynomial(self.part, terms)

    def in_gaps(self, block: Block, carry: list, order: int) -> Callable:
        fitted = self.mixture.terms_in_gaps(block, carry)

        def near(*where: Any) -> Near:
            terms = self.window.terms_in_gaps(block, *where)
            return polynomial(
                self.part, self._plus_fitted((), terms, lambda: ((), fitted(*where)))[1]
            )

        return near

    def mass(self, block: Block, carry: list) -> tuple[list, Array]:
        def fitted() -> tuple:
            new, masses = self.mixture.mass(block, carry)
            banks = zip(self.mixture.rates, self._coefficients(self.part), strict=True)
            early = self.part.cdf(self.shortest) * self.plan.accurate
            early += sum((jnp.expm1(-r * self.shortest) * c / r).real.sum(1) for r, c in banks)
            return new, masses + early[None, :, None] * block.inflow(lambda lag, _: 1.0 + 0 * lag)

        return self._plus_fitted(carry, self.window.mass(block, ())[1], fitted)


def sweep_for(part: Any, table: Table, exact: bool) -> Sweep:
    """The fastest accurate way to sum a part over a table; or with `exact`, every pair."""
    if exact or part.support < np.inf:
        return WindowSweep(part, np.inf if exact else part.support)
    if part.stages:
        return MomentSweep(part, part.stages)
    if part.has_exponentials:
        rates, coefficients = part.exponentials(lag_range(table)[1])
        return MixtureSweep(part, [rates], lambda own: [coefficients(own)])
    return ProjectionSweep(part, table)
