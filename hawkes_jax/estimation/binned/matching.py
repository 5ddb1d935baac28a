"""The criterion as an objective, so that it gets the likelihood's search and its Newton steps."""

import copy
import functools
from typing import Any

import jax
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.estimation import newton
from hawkes_jax.estimation.atoms import Atlas, Survey
from hawkes_jax.estimation.binned import criterion, sandwich
from hawkes_jax.estimation.binned.statistics import Blocks, Statistics
from hawkes_jax.estimation.free import FreeVector
from hawkes_jax.estimation.maximise import Plan, Solution
from hawkes_jax.estimation.newton import Peak
from hawkes_jax.estimation.objective import Objective
from hawkes_jax.estimation.search import Search
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.models.piece import Curvature
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.reductions import spectral_radius
from hawkes_jax.parameters import flatten

SAFE = 0.9
"""The branching ratio below which no climb stalls on its way to 1."""


@functools.lru_cache(maxsize=8)
def _no_events(n_types: int) -> Sample:
    return Sample([Events([], end=1.0, n_types=n_types)])


def seen_between(sample: Sample, shortest: float, longest: float) -> Sample:
    """The sample, as one that shows these time scales and no others."""
    seen = copy.copy(sample)
    seen.cache, seen.time_range = {}, (shortest, longest)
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
        value, gradient, *matrices = Curvature.unpacked(packed, count)
        return Curvature(value, gradient @ self.fold, *(self.fold.T @ matrices @ self.fold))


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

    def ascend(own: Objective, values: Array, held: Array, tolerance: float) -> Peak:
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

    def climb(own: Objective, values: Array, held: Array, tolerance: float) -> Peak:
        """A kernel that is too slow draws its weight up to 1, where the spectrum hardly depends on
        the weight and a climb may stall. So try a lighter and faster kernel from there too."""
        peak, atoms = (
            ascend(own, values, held, tolerance),
            [x for x in atlas.atoms if not held[x.variable]],
        )
        if not (atoms and plan.search and own.free.moved(peak.values).model.branching_ratio > SAFE):
            return peak
        values = np.where(atlas.is_amplitude & ~held, 0.6 * peak.values, peak.values)
        for atom in atoms:
            values[atom.variable] *= 0.5**atom.spec.time
        return max(peak, ascend(own, values, held, tolerance), key=lambda x: x.height)

    search, starts = Search(objective, climb), [objective.start] * (plan.given or not plan.search)
    if plan.search:
        search.atlas = atlas
        starts.append(search.run().values)
    peaks = (climb(objective, x, np.zeros(len(x), bool), 1e-8) for x in starts)
    return Solution(objective, max(peaks, key=lambda x: x.height), search.exhausted)


def with_honest_curvature(solution: Solution, blocks: Blocks) -> Solution:
    """The same peak, with a curvature whose inverse is the covariance of the estimates."""
    objective: Any = solution.objective
    (values, here, _), box, fold = solution.peak, objective.box, objective.fold
    model = objective.free.moved(values).model
    slowest = max((np.max(part.time_scale * (part.total > 0)) for part in model.parts), default=0.0)
    children = model.branching_matrix
    memory, slopes = slowest / (1 - spectral_radius(children)), objective.evaluated(values)[1:]
    spread = (
        fold.T @ sandwich.scatter(slopes, children, memory, objective.statistics, blocks) @ fold
    )
    honest = sandwich.information(here, spread, (values > box.low) & (values < box.high))
    peak = solution.peak._replace(curvature=here._replace(hessian=-honest, information=honest))
    return solution._replace(peak=peak)
