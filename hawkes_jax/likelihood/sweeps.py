"""Ways to sum a kernel over all earlier events: exactly, or to a stated error."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from hawkes_jax.likelihood.blocks import Block, lag_range
from hawkes_jax.likelihood.chunks import Table
from hawkes_jax.likelihood.moments import at_other_rate, lagged
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.jets import jets, taylor
from hawkes_jax.numerics.loops import repeat
from hawkes_jax.numerics.special import erlang_cdfs

# --------------------------------------------------------------------------------------------------
# What every way of summing a kernel over a table offers the models.

Near: TypeAlias = Callable[[Any], Array]
"""From a part near the sweep's own to its [rows, M, K] basis sums, right to some order."""


class Sweep(abc.ABC):
    """The sums of one part's basis over one table, chunk by chunk.

    It is made inside a trace, from a part whose parameters are one receiver's row, of shape [M].
    Sums come as a function of a nearby part, right to `order` in its shapes. So a recursion runs
    once, and autodiff need not go through its loop.
    """

    @abc.abstractmethod
    def empty(self, order: int) -> Any:
        """The carry between chunks, before any event."""

    @abc.abstractmethod
    def at_rows(self, block: Block, carry: Any, order: int) -> tuple[Any, Near]:
        """The new carry, and the sums at each row."""

    @abc.abstractmethod
    def in_gaps(self, block: Block, carry: Any, order: int) -> Callable[[Array, Array, int], Near]:
        """For a gapless table: from ([B] rows, [B, Q] waits since the rows before, an order up to
        `order`) to the B × Q sums there."""

    @abc.abstractmethod
    def mass(self, block: Block, carry: Any) -> tuple[Any, Array]:
        """The new carry, and the integral of the sums from each row's predecessor to it."""


def in_shapes(part: Any, function: Callable[[Any], Any], order: int) -> tuple:
    """The jets of `function(part)` in the part's shapes, each shifted for all sources at once."""
    if not order:
        return (function(part),)
    return jets(lambda shift: function(part.shifted(shift)), part.n_shapes, order)


def polynomial(part: Any, terms: tuple) -> Near:
    """The sums of a nearby part, from [rows, M, K] jets in the shapes."""

    def sums_of(other: Any) -> Array:
        if not part.n_shapes or len(terms) == 1:
            return terms[0]
        return taylor(terms, (other.shape_columns() - part.shape_columns())[None])

    return sums_of


# --------------------------------------------------------------------------------------------------
# The exact recursion, for bases of the form decay^(k+1) lag^k exp(−decay × lag) / k!.


class MomentSweep(Sweep):
    """Sums of the first `count` such functions, for a part with a `decay`."""

    def __init__(self, part: Any, count: int) -> None:
        self.part, self.count, self.rates = part, count, part.decay[:, None]

    def empty(self, order: int) -> Array:
        return jnp.zeros((self.count + order, len(self.rates), 1))

    def _near(self, moments: list[Array], order: int) -> Near:
        def sums_of(other: Any) -> Array:
            decay = other.decay[None, :, None]
            change = decay - self.rates[None]
            terms = [
                decay ** (k + 1) * at_other_rate(moments, change, k, order)
                for k in range(self.count)
            ]
            return jnp.concatenate(terms, -1)

        return sums_of

    def at_rows(self, block: Block, carry: Array, order: int) -> tuple[Array, Near]:
        moments = block.moments(self.rates, carry)
        return jnp.stack([x[-1] for x in moments]), self._near(moments, order)

    def in_gaps(self, block: Block, carry: Array, order: int) -> Callable:
        moments = block.moments_in_gaps(self.rates, carry)
        return lambda rows, waits, depth: self._near(
            moments(rows, waits, self.count + depth), depth
        )

    def mass(self, block: Block, carry: Array) -> tuple[Array, Array]:
        if self.count == 1:
            return block.decayed_mass(self.rates, carry)
        # Mass passes through k + 1 exponential stages, and moment l counts what has passed l.
        moments, rates = block.moments(self.rates, carry), self.rates[None]
        waiting = [rates**k * lagged(x, carry[k]) for k, x in enumerate(moments)]
        passed = erlang_cdfs(rates * block.gaps[:, None, None], self.count)
        old = [sum(waiting[j] * passed[k - j] for j in range(k + 1)) for k in range(self.count)]
        new = block.inflow(self.part.picked_integral)
        return jnp.stack([x[-1] for x in moments]), jnp.concatenate(old, -1) + new


# --------------------------------------------------------------------------------------------------
# A density as a sum of exponentials, whose rates are held while its shapes vary.


class MixtureSweep(Sweep):
    """basis(lag) ≈ the real part of Σ coefficient × exp(−rate × lag).

    Args:
        rates: Banks of rates, [M, R] each; a bank may be complex.
        coefficients: From a part to its coefficients, shaped like `rates`.
    """

    def __init__(self, part: Any, rates: list[Array], coefficients: Callable[[Any], list]) -> None:
        self.part, self.rates, self.coefficients = part, rates, coefficients
        self._jets: dict[int, tuple] = {}

    def empty(self, order: int) -> list[Array]:
        for depth in {0, order}:  # once for the whole table, outside the loop over its chunks
            self._jets[depth] = in_shapes(self.part, self.coefficients, depth)
        return [jnp.zeros((1, *x.shape), x.dtype) for x in self.rates]

    def terms(self, decayed: list[Array], order: int) -> tuple:
        """The jets of the sums, from each bank's [rows, M, R] decayed sums."""
        jets = self._jets[order]
        total: Array | float = 0.0
        for bank, sums in enumerate(decayed):
            columns = jnp.concatenate([x[bank].reshape(*sums.shape[1:], -1) for x in jets], -1)
            total += _contract(sums.real, columns.real)
            if jnp.iscomplexobj(sums):
                total -= _contract(sums.imag, columns.imag)
        return unpacked(jnp.asarray(total)[:, :, None], self.part.n_shapes, order)

    def decayed(self, block: Block, carry: list) -> tuple[list, list[Array]]:
        """The new carry, and each bank's decayed sums."""
        sums = [block.moments(*pair)[0] for pair in zip(self.rates, carry, strict=True)]
        return [x[-1:] for x in sums], sums

    def at_rows(self, block: Block, carry: list, order: int) -> tuple[list, Near]:
        carry, sums = self.decayed(block, carry)
        return carry, polynomial(self.part, self.terms(sums, order))

    def terms_in_gaps(self, block: Block, carry: list) -> Callable[[Array, Array, int], tuple]:
        """`in_gaps`, as jets."""
        banks = [block.moments_in_gaps(*pair) for pair in zip(self.rates, carry, strict=True)]
        return lambda rows, waits, depth: self.terms([x(rows, waits, 1)[0] for x in banks], depth)

    def in_gaps(self, block: Block, carry: list, order: int) -> Callable:
        terms = self.terms_in_gaps(block, carry)
        return lambda *where: polynomial(self.part, terms(*where))

    def mass(self, block: Block, carry: list) -> tuple[list, Array]:
        results = [block.decayed_mass(*pair) for pair in zip(self.rates, carry, strict=True)]
        masses = [lost / rates[None] for (_, lost), rates in zip(results, self.rates, strict=True)]
        return [new for new, _ in results], self.terms(masses, 0)[0]


def _contract(sums: Array, columns: Array) -> Array:
    if len(columns) == 1:
        return (sums[:, 0] @ columns[0])[:, None]
    return jnp.einsum("cmr,mrj->cmj", sums, columns)


def unpacked(packed: Array, size: int, order: int) -> tuple:
    """Split a last axis of 1 + size + size² entries into a value and its derivatives."""
    edges = [sum(size**j for j in range(k)) for k in range(order + 2)]
    lead = packed.shape[:-1]
    return tuple(
        packed[..., edges[k] : edges[k + 1]].reshape(lead + (size,) * k) for k in range(order + 1)
    )


# --------------------------------------------------------------------------------------------------
# The pairwise sum over a window of lags. With no limit on the window it is exact.


class WindowSweep(Sweep):
    """Every row steps back one source at a time, so memory is that of one chunk.

    Args:
        reach: The longest lag that counts, a number or [M]. A negative one leaves a source out.
    """

    def __init__(self, part: Any, reach: Array | float) -> None:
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

        def terms_at(back: Array) -> tuple[Array | None, tuple]:
            index, lags, present = reached(back)
            types = None if n_types == 1 or sources.types is None else sources.types[index]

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


# --------------------------------------------------------------------------------------------------
# Any density in linear time: a window of lags, or fitted exponentials where that would be long.
#
# The exponentials are fitted by weighted least squares each time the parameters change. Real rates
# on a logarithmic grid cover heavy tails and a pole at zero; a few complex ones cover a hump. The
# fit is then checked at other lags, and a source that fails the check falls back on the window.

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
    early: Array | float  # the share of the mass below the shortest lag that the exponentials miss
    accurate: Array | bool

    def coefficients(self, part: Any) -> list[Array]:
        flat = solve_triangular(self.triangle, part.basis(self.lags)[:, 0] @ self.left)
        real, even, odd = jnp.split(flat, [_REAL, _REAL + len(_WAVES)])
        return [real, lax.complex(even, -odd)]


def _plan(part: Any, shortest: Array, longest: Array, reach: Array) -> _Plan:
    span = jnp.clip(reach, 3 * shortest, 3 * longest)
    real = jnp.geomspace(0.15 / jnp.minimum(longest, 4 * span), 8 / shortest, _REAL)
    waves, mass = _WAVES / span, part.basis_integral(longest)[0]
    total = jnp.sum(part.basis_total)

    def sampled(offset: float) -> tuple[Array, Array]:
        spread = shortest * (longest / shortest) ** ((np.arange(320) + offset) / 319)
        dense = jnp.minimum(longest, 3 * span) * ((np.arange(192) + offset) / 191) ** 1.5
        lags = jnp.clip(jnp.concatenate([spread, dense]), shortest, longest)
        return lags, part.basis(lags)[:, 0] + (mass + 1e-12 * total) / (span + lags)

    lags, size = sampled(0.0)
    swings = jnp.exp(-lags[:, None] * waves[None])
    design = jnp.hstack([jnp.exp(-lags[:, None] * real[None]), swings.real, swings.imag])
    design /= size[:, None]
    ridge = 1e-12 * jnp.diag(jnp.linalg.norm(design, axis=0))
    left, triangle = jnp.linalg.qr(jnp.vstack([design, ridge]))
    plan = _Plan(real, waves, lags, left[: len(lags)] / size[:, None], triangle, 0.0, True)
    rates, fitted = jnp.concatenate([real, waves]), jnp.concatenate(plan.coefficients(part))
    lags, size = sampled(0.5)
    error = (jnp.exp(-lags[:, None] * rates[None]) @ fitted).real - part.basis(lags)[:, 0]
    ends = jnp.stack([shortest, longest])
    missed = part.basis_integral(ends)[:, 0]
    missed += (jnp.expm1(-ends[:, None] * rates[None]) @ (fitted / rates)).real
    # Equal masses show that no narrow spike slipped between the samples.
    accurate = jnp.all(jnp.abs(error) <= TOLERANCE * size) & (
        jnp.abs(missed[1] - missed[0]) <= TOLERANCE * (mass + 1e-9 * total)
    )
    return plan._replace(early=missed[0] / total, accurate=accurate)


def _each_source(function: Callable, part: Any, *arrays: Any) -> Any:
    def of_source(source: Array, *own: Any) -> Any:
        return function(part.picked(lambda values: jnp.asarray(values)[source]), *own)

    return jax.vmap(of_source)(jnp.arange(len(part.amplitudes)), *arrays)


class ProjectionSweep(Sweep):
    """The sums of one basis function, each source type by the cheaper way that is accurate."""

    def __init__(self, part: Any, table: Table) -> None:
        held, (shortest, longest) = lax.stop_gradient(part), lag_range(table)
        if table.gapless:  # quadrature asks for lags down to zero
            shortest = jnp.minimum(shortest, 1e-13 * longest)
        grid = jnp.geomspace(shortest, longest, 512)
        spent = (held.basis_tail(grid[:, None]) / held.basis_total)[..., 0] <= TAIL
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
            early = self.part.basis_integral(self.shortest)[..., 0] * self.plan.accurate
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
