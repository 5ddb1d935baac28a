"""From a constrained model to its best peak, one independent group of receivers at a time."""

import copy
import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.estimation import gradient_steps, newton
from hawkes_jax.estimation.free import FreeVector, positions
from hawkes_jax.estimation.names import select
from hawkes_jax.estimation.newton import TIGHT, Peak
from hawkes_jax.estimation.objective import Objective, independent_groups
from hawkes_jax.estimation.ordering import relabelled
from hawkes_jax.estimation.pilot import pilot_sample
from hawkes_jax.estimation.search import Search
from hawkes_jax.events.sample import Sample, require_few_pairs
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.workers import cores

_PILOT = 24_000  # events of the busiest receiver
_SCOUTED = 100_000  # events of all types


@dataclasses.dataclass(frozen=True)
class Plan:
    """How to look for the maximum."""

    search: bool = True
    given: bool = False  # whether the model came with starting values of its own
    optimizer: Any = None
    max_steps: int | None = None
    tick: Callable[[], Any] = lambda: None  # called after each climb

    def climb(self, objective: Objective, values: Array, held: Array, tolerance: float) -> Peak:
        values = objective.floor.admit(values)
        if objective.penalty is not None:
            values = objective.penalty.admit(values)
        elif self.optimizer is not None:
            peak = gradient_steps.climb(
                self.optimizer, objective, values, held, tolerance, self.max_steps
            )
            if peak.converged or not len(objective.floor.powers):  # optax knows no floor
                self.tick()
                return peak
            values = peak.values
        peak = newton.climb(objective, values, held, tolerance, self.max_steps)
        self.tick()
        return peak

    def finish(self, objective: Objective, values: Array) -> Peak:
        """Climb all the way, with every variable free."""
        held = np.zeros(len(values), bool)
        peak = self.climb(objective, values, held, TIGHT)
        if not np.isfinite(peak.height):  # a start from other events left some here unexplained
            peak = self.climb(objective, 0.9 * values + 0.1 * objective.start, held, TIGHT)
        return peak


class Solution(NamedTuple):
    """One group's objective and its best peak."""

    objective: Objective
    peak: Peak
    exhausted: bool = False  # whether the search ran out of climbs
    pressed: bool = False  # whether the limit on the branching ratio holds it back
    penalised: bool = False  # whether an L1 penalty shrinks it


def maximise(free: FreeVector, sample: Sample, plan: Plan) -> list[Solution]:
    """Solve each independent group of receivers, side by side when they are large."""
    if free.model.exact:
        require_few_pairs(sample.realisations)
    box, groups = free.box(sample), independent_groups(free)

    def of_group(receivers: list[int]) -> Solution:
        objective = Objective(free, box, sample, receivers)
        quick = objective.holding(objective.start, np.zeros(len(objective.start), bool))
        return solve(quick, plan)._replace(objective=objective)

    return side_by_side(of_group, groups, sample)


def side_by_side(function: Callable, items: list, sample: Sample) -> list:
    """Map over groups of receivers, on several cores if the events are many."""
    workers = min(len(items), cores(), 8)
    if workers > 1 and len(items) < 3 * workers and len(sample.times) < 10**6:
        workers = len(items)  # so that no core waits for a last group
    if workers == 1 or len(sample.times) < (4000 if len(items) > 2 else 20_000):
        return [function(item) for item in items]
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(function, items))


def solve(objective: Objective, plan: Plan) -> Solution:
    """Find the best peak of one objective."""
    starts, exhausted = [objective.start], False
    if plan.search:
        starts, exhausted = _promising_starts(objective, plan)
    peak = max((plan.finish(objective, start) for start in starts), key=lambda x: x.height)
    return Solution(objective, peak, exhausted)


def _promising_starts(objective: Objective, plan: Plan) -> tuple[list[Array], bool]:
    """Search on ever larger pilots, until one of them is decisive or is the whole record."""
    sample = objective.sample
    share = _PILOT / max(sample.counts[objective.receivers].max(), 1)
    while True:
        whole = share > 0.3 or objective.terms[0].piece.marks is not None  # type: ignore[attr-defined]
        trial = objective if whole else objective.on(pilot_sample(sample, share))
        search, scouted = Search(trial, plan.climb), _scouted(trial, plan) if whole else None
        best = search.run() if scouted is None else search.run_from(scouted)
        nested = objective.free.model.footholds()
        peaks = [*(search.peaks or [best]), *(_from_foothold(trial, plan, *x) for x in nested)]
        if plan.given:
            peaks.append(plan.finish(trial, objective.start))
        peaks.sort(key=lambda x: -x.height)
        if whole:
            return [peaks[0].values], search.exhausted
        if search.decisive(peaks[0]):
            close = [
                x for x in peaks[1:] if 0.1 < peaks[0].height - x.height < 0.01 * trial.n_events
            ]
            return [x.values for x in [peaks[0], *close[:3]]], search.exhausted
        share *= 8


def _scouted(objective: Objective, plan: Plan) -> Array | None:
    """A single kernel grown on the opening of a long record, if all its weights show there."""
    sample, model = objective.sample, objective.free.model
    steady = getattr(objective.terms[0].piece, "has_columns", False) and model.mark_effect is None
    single = len(model.parts) == 1 and objective.box.logged.any()  # with a shape to find
    if not (steady and single) or sample.counts.sum() < _SCOUTED:
        return None
    opening = sample.once("opening", lambda: sample.opening(sample.counts.sum() // 6))
    search = Search(objective.on(opening), plan.climb)
    peak = search.run(explore=False)
    return peak.values if search.decisive(peak, 3.0) else None


def _from_foothold(objective: Objective, plan: Plan, model: Any, names: tuple[str, ...]) -> Peak:
    """Fit a model that this one contains, and climb on from there, so that it fits no better."""
    variable, nested = objective.free.variable, copy.copy(objective)
    chosen = [variable[np.ravel(select(positions(model), name, None))] for name in names]
    pinned = np.isin(objective.variables, np.hstack([-1, *chosen]))
    nested.start = FreeVector(model, variable).values[objective.variables]

    def climb(own: Objective, values: Array, held: Array, tolerance: float) -> Peak:
        return plan.climb(own, np.where(pinned, own.start, values), held | pinned, tolerance)

    return plan.finish(objective, Search(nested, climb).run().values)


def gather(free: FreeVector, solutions: list[Solution]) -> FreeVector:
    """The model at the groups' peaks."""
    values = free.values
    for solution in solutions:
        values[solution.objective.variables] = solution.peak.values
    return free.moved(values)


def in_order(free: FreeVector, solutions: list[Solution]) -> list[Solution]:
    """Relabel like parts of a sum from the shortest time scale up, where constraints allow."""
    values = relabelled(free, gather(free, solutions).values[None])[0]
    ordered = []
    for solution in solutions:
        own = values[solution.objective.variables]
        if not np.array_equal(own, solution.peak.values):
            peak = solution.peak._replace(values=own, curvature=solution.objective.curvature(own))
            solution = solution._replace(peak=peak)
        ordered.append(solution)
    return ordered
