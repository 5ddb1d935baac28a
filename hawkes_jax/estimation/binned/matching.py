"""The criterion as an objective, so that it gets the likelihood's search and its Newton steps."""

import copy
import functools
from typing import Any

import jax
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.estimation import newton
from hawkes_jax.estimation.atoms import Atlas, Survey
from hawkes_jax.estimation.binned import criterion
from hawkes_jax.estimation.binned.statistics import Blocks, Statistics
from hawkes_jax.estimation.free import FreeVector
from hawkes_jax.estimation.maximise import Plan, Solution
from hawkes_jax.estimation.newton import Peak
from hawkes_jax.estimation.objective import Objective
from hawkes_jax.estimation.search import Search
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.models.base import Curvature
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.matrices import long_run_covariance
from hawkes_jax.parameters import flatten


@functools.lru_cache(maxsize=8)
def _no_events(n_types: int) -> Sample:
    return Sample([Events([], end=1.0, n_types=n_types)])


def seen_between(sample: Sample, shortest: float, longest: float) -> Sample:
    """The sample, as one that shows these time scales and no others."""
    seen = copy.copy(sample)
    seen.cache = {"range": (shortest, longest)}
    return seen


class Matching(Objective):
    """All types together. Its terms name the variables, and hold no events."""

    def __init__(
        self, free: FreeVector, sample: Sample, statistics: Statistics, width: float
    ) -> None:
        super().__init__(free, free.box(sample), _no_events(sample.n_types), range(sample.n_types))
        self.sample, self.n_events, self.noise = sample, int(sample.counts.sum()), 0.0
        self.statistics, self.constants = statistics, flatten(free.model)
        self.fold = (free.variable[:, None] == self.variables[None]).astype(float)
        rule = criterion.quadrature(free.model, statistics, width)
        self.arguments = jax.device_put((free.model.rebuilt(labels=None), statistics, rule))

    def evaluated(self, values: Array) -> tuple:
        vector = np.where(self.free.variable < 0, self.constants, self.fold @ values)
        return criterion.curvature(vector, *self.arguments)

    def likelihood(self, values: Array) -> Curvature:
        return self.unpacked(np.asarray(self.evaluated(values)[0]))

    def unpacked(self, packed: Array) -> Curvature:
        count, size = self.fold.shape
        if not np.isfinite(packed).all():
            return Curvature(-np.inf, np.zeros(size), *np.zeros((2, size, size)))
        matrices = self.fold.T @ packed[count + 1 :].reshape(2, count, count) @ self.fold
        return Curvature(packed[0], packed[1 : count + 1] @ self.fold, *matrices)


class _Atlas(Atlas):
    objective: Any

    def survey(self, values: Array) -> Survey:
        objective, size = self.objective, self.objective.sample.n_types
        packed, transform, pulls, pushes = objective.evaluated(values)
        found = criterion.probe(transform, pulls, objective.arguments[1], 1 / self.grid)
        score, square, cross = map(np.asarray, found)
        # The baseline follows the weights, so it and its equation take no part.
        pushes = objective.fold.T @ np.asarray(pushes)
        spread = np.maximum(objective.statistics.rates, 1 / objective.statistics.duration)
        information = objective.unpacked(np.asarray(packed)).information
        information = information - pushes * spread @ pushes.T / objective.statistics.duration
        live = self.is_amplitude & (values != 0) & (np.diag(information) > 0)
        scale = np.sqrt(np.diag(information)[live])
        correlation = information[live][:, live] / np.outer(scale, scale)
        inverse = np.linalg.pinv(correlation + 1e-10 * np.eye(len(scale)), hermitian=True)
        shared = cross @ objective.fold[:, live] / scale
        fresh = np.maximum(square - (shared @ inverse * shared).sum(-1), 1e-7 * square)
        gains = np.maximum(score, 0.0) ** 2 / (2 * fresh + 1e-100)
        losses, uses = np.zeros(len(values) + 1), np.append(objective.fold.sum(0), 1.0)
        losses[:-1][live] = (values[live] * scale) ** 2 / (2 * np.abs(np.diag(inverse)) + 1e-100)
        self.exposure = np.outer(objective.sample.counts, np.ones(len(self.grid)))
        return Survey(
            list(gains.T.reshape(size, size, -1)),
            [np.array([(losses / uses)[x.amplitudes].sum(1) for x in own]) for own in self.parts],
        )


def solve(objective: Matching, plan: Plan) -> Solution:
    """The best match among stationary models."""
    atlas = _Atlas(objective)

    def climb(own: Objective, values: Array, held: Array, tolerance: float) -> Peak:
        values = np.clip(values, own.box.low, own.box.high)
        for _ in range(40):
            if np.isfinite((here := own.curvature(values)).value):
                plan.tick()
                return newton.resume(own, values, here, held, tolerance, plan.max_steps)
            values = np.where(atlas.is_amplitude, 0.6 * values, values)
        raise InputError(
            "This estimator needs a stationary model, and the fixed values give a branching ratio "
            'of 1 or more. Free or lower them, or use estimator="mle".'
        )

    search, starts = Search(objective, climb), [objective.start] * (plan.given or not plan.search)
    if plan.search:
        search.atlas = atlas
        starts.append(search.run().values)
    peaks = (climb(objective, x, np.zeros(len(x), bool), 1e-8) for x in starts)
    return Solution(objective, max(peaks, key=lambda x: x.height), search.exhausted)


def _block_scores(objective: Any, values: Array, blocks: Blocks) -> Array:
    """[blocks, k] each stretch's share of the gradient, given its own number of events."""
    _, transform, pulls, pushes = map(np.asarray, objective.evaluated(values))
    model, size = objective.free.moved(values).model, blocks.rates.shape[1]
    statistics = objective.statistics._replace(design=np.asarray(objective.statistics.design))
    by_type = [
        criterion.expected(transform, statistics._replace(rates=x))[:size]
        for x in np.eye(model.n_types)
    ]
    means = np.einsum("kbm,mbij->kbij", blocks.rates, by_type)
    residuals = (criterion.standardised(blocks.observed, statistics) - means).reshape(
        len(means), -1
    )
    immigrants = blocks.rates[:, 0] @ (np.eye(model.n_types) - model.branching_matrix).T
    scores = (residuals @ pulls[:, :size].reshape(len(pulls), -1).conj().T).real
    scores = (scores + immigrants @ pushes.T) @ objective.fold
    return scores - scores.mean(0)


def with_honest_curvature(solution: Solution, blocks: Blocks) -> Solution:
    """Put the inverse of the sandwich H⁻¹ S H⁻¹ in place of the curvature H.

    Counts are far from normal, so S is the scatter of the gradient over stretches of time. It is
    never taken for less than normal counts would give, which guards the slowest time scales.
    """
    objective: Any = solution.objective
    (values, here, _), box = solution.peak, objective.box
    model, sizes = objective.free.moved(values).model, np.diag(here.information)
    scales = [np.max(part.time_scale * (part.total > 0)) for part in model.parts]
    memory = max(scales, default=0.0) / (1 - model.branching_ratio) / objective.statistics.duration
    scores = _block_scores(objective, values, blocks)
    scatter = long_run_covariance(scores, int(np.clip(4 * memory * len(scores), 4, 32)))
    (inside,) = np.nonzero((sizes > 1e-200) & (values > box.low) & (values < box.high))
    own, scale = np.ix_(inside, inside), np.outer(*2 * [np.sqrt(sizes[inside])])
    normal, bending = here.information[own] / scale, -here.hessian[own] / scale
    levels, axes = np.linalg.eigh(normal)
    whiten = axes[:, levels > 1e-11] / np.sqrt(levels[levels > 1e-11])
    inflation, axes = np.linalg.eigh(whiten.T @ (scatter[own] / scale) @ whiten)
    if not (np.linalg.eigvalsh(whiten.T @ bending @ whiten) > 0.01).all():
        bending = normal
    # Directions that no statistic sees must stay flat, whatever rounding leaves in the Hessian.
    root = normal @ whiten @ whiten.T @ bending @ whiten @ axes / np.sqrt(np.maximum(inflation, 1))
    honest = np.diag(sizes * np.minimum(sizes / (np.diag(scatter) + 1e-300 + sizes * 1e-9), 1))
    honest[own] = root @ root.T * scale
    peak = solution.peak._replace(curvature=here._replace(hessian=-honest, information=honest))
    return solution._replace(peak=peak)
