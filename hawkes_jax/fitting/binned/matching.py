"""The criterion as an objective for the engine, and the errors of its optimum."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.fitting import newton
from hawkes_jax.fitting.binned import criterion
from hawkes_jax.fitting.binned.methods import Summarised
from hawkes_jax.fitting.binned.statistics import Blocks, Statistics
from hawkes_jax.fitting.data_sets import OneDataSet
from hawkes_jax.fitting.free import FreeVector
from hawkes_jax.fitting.maximise import CRITICAL, Strategy, solve
from hawkes_jax.fitting.newton import Optimum, unevaluated
from hawkes_jax.fitting.objective import Likelihood, Problem, Setup, finite, folded
from hawkes_jax.fitting.pooling import with_pooled_terms
from hawkes_jax.fitting.solution import Solution, in_order
from hawkes_jax.fitting.terms import ScoreTest, masked_inverse
from hawkes_jax.likelihood.piece import Curvature
from hawkes_jax.numerics.arrays import Array, PyTree, absolute
from hawkes_jax.numerics.batches import (
    add_into,
    choose,
    concatenate,
    diagonal,
    in_tiles,
    on_rows,
    take,
)
from hawkes_jax.numerics.matrices import long_run_covariance
from hawkes_jax.numerics.special import spectral_radius
from hawkes_jax.numerics.xla import quick_jit
from hawkes_jax.parameters import unflatten

# --------------------------------------------------------------------------------------------------
# Errors that hold although counts are far from normal, from the scatter between blocks.


def scatter(
    slopes: tuple, children: Array, memory: Array | float, statistics: Statistics, blocks: Blocks
) -> Array:
    """[k, k] covariance of the gradient, from each block's share given its own number of events.

    Args:
        slopes: What `criterion.curvature` returns after its first array.
        children: The branching matrix.
        memory: The time over which the process forgets.
    """
    transform, pulls, pushes = map(np.asarray, slopes)
    count, size, _ = blocks.rates.shape
    statistics, types = (
        statistics._replace(design=np.asarray(statistics.design)),
        np.eye(len(children)),
    )
    by_type = [criterion.expected(transform, statistics._replace(rates=x))[:size] for x in types]
    means = np.einsum("kbm,mbij->kbij", blocks.rates, by_type)
    residuals = (criterion.standardised(blocks.observed, statistics) - means).reshape(count, -1)
    scores = (residuals @ pulls[:, :size].reshape(len(pulls), -1).conj().T).real
    scores += blocks.rates[:, 0] @ (types - children).T @ pushes.T
    lags = int(np.clip(12 * count * memory / statistics.duration, 4, 32))
    return long_run_covariance(
        scores - np.outer(blocks.bins / blocks.bins.sum(), scores.sum(0)), lags
    )


def sandwich_information(here: Curvature, spread: Array, inside: Array) -> Array:
    """The inverse of the sandwich H⁻¹ S H⁻¹ among the variables `inside` their bounds.

    S is `spread`, but never less than normal counts would give, which guards the time scales that
    are too slow for the blocks to show.
    """
    sizes = np.diag(here.information)
    (used,) = np.nonzero(inside & (sizes > 1e-200))
    own, scale = np.ix_(used, used), np.outer(np.sqrt(sizes[used]), np.sqrt(sizes[used]))
    normal, curvature = here.information[own] / scale, -here.hessian[own] / scale
    levels, axes = np.linalg.eigh(normal)
    whiten = axes[:, levels > 1e-11] / np.sqrt(levels[levels > 1e-11])
    inflation, axes = np.linalg.eigh(whiten.T @ (spread[own] / scale) @ whiten)
    curvature = whiten.T @ curvature @ whiten
    if not (np.linalg.eigvalsh(curvature) > 0.01).all():  # as where a weight is mere noise
        curvature = np.eye(len(curvature))
    # Directions that no statistic sees must stay flat, whatever rounding leaves in the Hessian.
    root = normal @ whiten @ curvature @ axes / np.sqrt(np.maximum(inflation, 1))
    honest = np.diag(sizes * sizes / np.maximum(np.diag(spread), sizes + 1e-300))
    honest[own] = root @ root.T * scale
    return honest


# --------------------------------------------------------------------------------------------------
# The criterion as an objective, so that it gets the likelihood's search and its Newton steps.

_SAFE = 0.9  # the branching ratio below which no optimisation stalls on its way to 1
_AXES = Statistics._make((0, 0, None, 0, 0, 0, 0))  # the members of a batch share their design


def _batched(function: Any, axes: tuple) -> Any:
    """A compiled function of one member, for a tile of them."""

    def of_tile(*arguments: Any) -> Any:
        if len(arguments[0]) > 1:
            return jax.vmap(function, axes)(*arguments)
        single = jax.tree.map(
            lambda k, x: x if k is None else x[0], axes, arguments, is_leaf=lambda x: x is None
        )
        return take(function(*single), None)

    return quick_jit(of_tile)


_curvature = _batched(criterion.curvature, (0, None, _AXES, None))
_probe = _batched(criterion.probe, (0, 0, _AXES, 0))


class Matching(Likelihood):
    """All types together, for data sets whose statistics share a design."""

    def __init__(
        self,
        free: FreeVector,
        setups: Sequence[Setup],
        items: Sequence[Summarised],
        width: int,
        selective: bool,
    ) -> None:
        setup = concatenate([take(x, None) for x in setups])
        data = OneDataSet(free.model, None)  # type: ignore[arg-type]
        problem = Problem(free, data, setup, selective=selective)
        super().__init__(problem, [range(free.model.n_types)])
        self.noise, self.items, self.width = 0.0, items, width
        absent: PyTree = None
        self.statistics = concatenate(
            [take(x.statistics._replace(design=absent), None) for x in items]
        )
        rule = criterion.quadrature(free.model, items[0].statistics, items[0].width)
        shared = free.model.for_compiling(), items[0].statistics.design, rule
        self.model, self.design, self.rule = jax.device_put(shared)

    def _in_tiles(self, function: Any, members: Array, *columns: Array) -> Any:
        def of_tile(tile: tuple) -> Any:
            return function(tile[0]._replace(design=self.design), *tile[1:])

        return in_tiles(of_tile, (take(self.statistics, members), *columns), members, self.width)

    def evaluated(self, members: Array, values: Array) -> tuple:
        """What `criterion.curvature` returns."""

        def function(statistics: Statistics, flats: Array) -> tuple:
            return _curvature(flats, self.model, statistics, self.rule)

        return self._in_tiles(function, members, self.problem.flats(values, members))

    def _unpacked(self, packed: Array) -> Curvature:
        variable = self.problem.free.variable
        return folded(finite(packed[:, None], len(variable)), variable[None], self.size)

    def likelihood(self, members: Array, values: Array) -> Curvature:
        return self._unpacked(self.evaluated(members, values)[0])

    def summed(self, by_entry: Array) -> Array:
        """[b, V, ...] from [b, E, ...]."""
        return add_into(by_entry, self.problem.free.variable, self.size)

    def ratios(self, members: Array, values: Array) -> Array:
        """The branching ratio at each row of values."""
        models = (
            unflatten(self.problem.free.model, x) for x in self.problem.flats(values, members)
        )
        return np.array([model.branching_ratio for model in models])

    def score_test(self, members: Array, values: Array, grid: Array) -> ScoreTest:
        packed, transform, pulls, pushes = self.evaluated(members, values)
        score, square, cross = self._in_tiles(
            lambda statistics, *x: _probe(*x[:2], statistics, x[2]),
            members,
            transform,
            pulls,
            1 / grid,
        )
        # The baseline follows the weights, so it and its equation take no part.
        duration, pushes = self.statistics.duration[members, None], self.summed(pushes)
        spread = np.maximum(self.statistics.rates[members], 1 / duration) / duration
        information = self._unpacked(packed).information - pushes * spread[
            :, None
        ] @ pushes.swapaxes(1, 2)
        inverse = masked_inverse(information, self.terms.is_amplitude & (values != 0), 1e-10)
        count, (size, parts, _) = len(members), self.terms.of_cell.shape
        shared = self.summed(np.moveaxis(cross, -1, 1)).reshape(count, self.size, -1)
        fresh = square - (shared * (inverse @ shared)).sum(1).reshape(square.shape)
        gains = np.maximum(score, 0.0) ** 2 / (2 * np.maximum(fresh, 1e-7 * square) + 1e-100)
        losses = values**2 / np.where(
            diagonal(inverse) != 0, 2 * absolute(diagonal(inverse)), np.inf
        )
        uses = np.bincount(self.variable.ravel() + 1)[1:]
        losses = np.pad(losses / uses, ((0, 0), (0, 1)))[:, self.variable[:, self.terms.amplitudes]]
        losses = add_into(
            losses.reshape(count * size, -1), self.terms.cell_of_amplitude, parts * size
        )
        return ScoreTest(
            np.nan_to_num(gains).swapaxes(1, 2).reshape(count, size, size, -1),
            losses.reshape(count, size, parts, size),
            self.counts[members][..., None] + 0 * grid[:, None],
        )


def _stationary(objective: Matching, members: Array, start: Optimum, *settings: Any) -> Optimum:
    """Newton's method, with the weights first shrunk until the model is stationary."""

    def evaluated(_: Any, given: tuple) -> Optimum:
        values = np.clip(given[1], objective.box.low[given[0]], objective.box.high[given[0]])
        return Optimum(values, objective.curvature(given[0], values), np.zeros(len(values), bool))

    values = start.values
    for _ in range(40):
        start = on_rows(~(start.value > -np.inf), evaluated, start, (members, values))
        if (start.value > -np.inf).all():
            return newton.optimise(objective, members, start, *settings)
        values = np.where(objective.terms.is_amplitude, 0.6 * start.values, start.values)
    raise InputError(
        "This estimator needs a stationary model, and the fixed values give a branching ratio "
        'of 1 or more. Free or lower them, or use estimator="mle".'
    )


def _with_a_faster_start(
    objective: Matching,
    members: Array,
    start: Optimum,
    held: Array,
    tolerance: float,
    max_steps: int | None,
) -> Optimum:
    """A kernel that is too slow draws its weight up to 1, where the spectrum hardly depends on the
    weight and Newton's method may stall. So try a lighter and faster kernel from there too."""
    terms, limits = objective.terms, (max(tolerance, 1e-8), max_steps)
    found = _stationary(objective, members, start, held, *limits)
    factors = np.where(terms.is_amplitude, 0.6, 1.0)
    factors[terms.variables] = 0.5**terms.power

    def again(found: Optimum, given: tuple) -> Optimum:
        start = unevaluated(np.where(given[1], found.values, factors * found.values))
        other = _stationary(objective, given[0], start, given[1], *limits)
        return choose(other.value > found.value, other, found)

    if not (moving := ~held[:, terms.variables].all(1)).any():
        return found
    return on_rows(
        moving & (objective.ratios(members, found.values) > _SAFE), again, found, (members, held)
    )


def best_match(objective: Matching, strategy: Strategy) -> Solution:
    """The best stationary model. The inverse of its curvature is the estimates' covariance."""
    optimiser = _with_a_faster_start if strategy.search else _stationary
    strategy = dataclasses.replace(strategy, optimiser=optimiser)
    (solution,) = in_order(with_pooled_terms([solve(objective, strategy)], strategy.finish))
    (values, here, _), box, honest, ratios = solution.optimum, objective.box, [], []
    slopes = objective.evaluated(objective.members, values)[1:]
    for k, item in enumerate(objective.items):
        model = objective.problem.free.moved(values[k]).model
        slowest = max((np.max(x.time_scale * (x.total > 0)) for x in model.parts), default=0.0)
        ratios.append(spectral_radius(model.branching_matrix))
        own = take(slopes, k), model.branching_matrix, slowest / (1 - ratios[-1])
        spread = objective.summed(scatter(*own, item.statistics, item.blocks)[None])
        inside = (values[k] > box.low[k]) & (values[k] < box.high[k]) & ~solution.held[k]
        honest.append(
            sandwich_information(take(here, k), objective.summed(spread.swapaxes(1, 2))[0], inside)
        )
    here = here._replace(hessian=-np.array(honest), information=np.array(honest))
    optimum = solution.optimum._replace(curvature=here)
    return solution._replace(optimum=optimum, pressed=np.array(ratios) > CRITICAL)
