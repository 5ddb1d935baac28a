"""From a batch of problems to the highest maximum of each: the one engine behind every fit."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample, require_few_pairs
from hawkes_jax.fitting import newton
from hawkes_jax.fitting.free import positions, select
from hawkes_jax.fitting.newton import TIGHT, Optimum, unevaluated
from hawkes_jax.fitting.objective import (
    Likelihood,
    Penalty,
    Problem,
    independent_groups,
    like_groups,
)
from hawkes_jax.fitting.pooling import with_pooled_terms
from hawkes_jax.fitting.pruning import height
from hawkes_jax.fitting.search import Found, first_finite, search
from hawkes_jax.fitting.solution import Solution, for_groups
from hawkes_jax.likelihood.pairs import with_few_pairs
from hawkes_jax.likelihood.piece import Curvature
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.numerics.batches import choose, concatenate, take
from hawkes_jax.parameters import flatten, unflatten

CRITICAL = 1 - 1e-3
"""The branching ratio above which only the limit of 1 holds a fit back."""

_PILOT, _LARGEST_PILOT = 24_000, 0.3  # events of the busiest receiver; a share of all
_OPENING = 100_000  # events of all types


@dataclasses.dataclass(frozen=True)
class Strategy:
    """How to look for the maximum."""

    search: bool = True
    given: bool = False  # whether the model came with starting values of its own
    optimiser: Callable = newton.optimise  # or another function with the same arguments
    max_steps: int | None = None
    tick: Callable[[], Any] = lambda: None  # called after each local optimisation

    def optimise(
        self,
        objective: Likelihood,
        members: Array,
        start: Optimum,
        held: Array,
        tolerance: Array | float,
    ) -> Optimum:
        """One local optimisation. Only Newton's method knows the constraints beyond the box."""
        if (admitted := objective.admit(members, start.values)) is not start.values:
            start = unevaluated(admitted)
        optimiser = self.optimiser if objective.penalty is None else newton.optimise
        found = optimiser(objective, members, start, held, tolerance, self.max_steps)
        if objective.floor and optimiser is not newton.optimise and not found.converged.all():
            start = unevaluated(objective.admit(members, found.values))
            found = newton.optimise(objective, members, start, held, tolerance, self.max_steps)
        self.tick()
        return found

    def finish(
        self, objective: Likelihood, members: Array, start: Optimum, held: Array | None = None
    ) -> Optimum:
        """Optimise fully. By default only the terms that the search left out are held."""
        xp, terms, values = namespace(start), objective.terms, start.values
        if held is None and terms.selective:
            held = terms.variables_of(terms.unused(members, values))
        held = xp.zeros(values.shape, bool) if held is None else held
        # A start that comes from other events may leave some of these with no intensity.
        safer = unevaluated(xp.where(held, values, 0.9 * values + 0.1 * objective.start[members]))
        return first_finite(self.optimise, objective, members, [start, safer], held, TIGHT)


def maximise(problem: Problem, strategy: Strategy, sets: Array | None = None) -> list[Solution]:
    """Solve each independent group of receivers. Those of one large data set get a thread each."""
    sample = problem.data.sample
    if sample is None:
        objectives = (Likelihood(problem, x, sets) for x in like_groups(problem.free))
        return with_pooled_terms([solve(x, strategy) for x in objectives], strategy.finish)
    if problem.free.model.exact:
        require_few_pairs(sample.realisations)

    def of_group(receivers: list[int]) -> Solution:
        objective = Likelihood(problem, [receivers])
        quick = objective.holding(objective.start, np.zeros(objective.start.shape, bool))
        return solve(quick, strategy)._replace(objective=objective)

    together = [list(range(sample.n_types))]  # a penalty may couple any of them
    groups = independent_groups(problem.free) if problem.penalty is None else together
    solutions = for_groups(of_group, groups, sample)
    return with_pooled_terms(solutions, strategy.finish)


def solve(objective: Likelihood, strategy: Strategy) -> Solution:
    """The best optimum of each member of one objective. `with_pooled_terms` must follow."""
    members = objective.members
    if not strategy.search:
        optimum = strategy.finish(objective, members, unevaluated(objective.start))
        return Solution(objective, optimum, members < 0)
    if objective.problem.free.model.sums_pairs:
        return Solution(objective, _through_few_pairs(objective, strategy), members < 0)
    if objective.data.sample is not None and (solution := _through_pilots(objective, strategy)):
        return solution
    optima, found = _candidates(objective, strategy, _from_the_opening(objective, strategy))
    return Solution(objective, _highest(objective, optima), found.exhausted[: len(members)])


def _through_few_pairs(objective: Likelihood, strategy: Strategy) -> Optimum:
    """Most steps are taken on a few sources for each event, and only the last on all."""
    sample: Any = objective.data.sample
    members, start = objective.members, unevaluated(objective.start)
    if (rough := with_few_pairs(sample, objective.piece.exact)) is not sample:
        held = np.zeros(start.values.shape, bool)
        start = unevaluated(
            strategy.optimise(objective.on(rough), members, start, held, 1e-2).values
        )
    return strategy.finish(objective, members, start)


def _candidates(
    objective: Likelihood, strategy: Strategy, start: Array | None = None
) -> tuple[Optimum, Found]:
    """Optima for all members in turn: of the search, of each nested model, and of the
    given values. A model thus fits no worse than those inside it."""
    xp, free, terms = namespace(objective.start), objective.problem.free, objective.terms
    pinned = [np.zeros(objective.size, bool)]
    if terms.count:
        objective.compile_ahead(terms.grid_size)
    for _, names in free.model.nested_models():
        chosen = [free.variable[np.ravel(select(positions(free.model), x, None))] for x in names]
        pinned.append(np.isin(objective.variables[0], np.hstack([-1, *chosen])))
    starts = [objective.start if start is None else start, *objective.nested_starts]
    # Where the score test is exact, the usual start will do, and the first test can be saved.
    direct = terms.single and start is None
    if direct and not strategy.given:  # the starting weight explains half the events
        starts[0] = starts[0] * np.where(terms.background, 0.5, 1.0)[None]
    grown = direct or start is not None
    members = xp.tile(objective.members, len(starts))
    held = xp.asarray(np.repeat(pinned, len(objective.members), 0))
    found = search(strategy.optimise, objective, members, xp.concatenate(starts), held, grown)
    if terms.selective:  # they are finished once the pooled terms have joined them
        rough, own = [found.best], (objective.members, objective.start, held[: len(starts[0])])
        if strategy.given:
            rough.append(search(strategy.optimise, objective, *own, True, explore=False).best)
        return concatenate(rough), found
    optima = _without_idle_scales(objective, members, found.best)
    if strategy.given and not direct:
        optima = concatenate([optima, unevaluated(objective.start)])
        members = xp.concatenate([members, objective.members])
    return strategy.finish(objective, members, optima), found


def _without_idle_scales(objective: Likelihood, members: Array, optima: Optimum) -> Optimum:
    """A kernel with no weight takes the shortest time scale, so as not to mimic the baseline."""
    xp, terms, values = namespace(optima), objective.terms, optima.values
    idle: Any = ~(values * terms.is_amplitude[None]).any(1) & ~terms.given[members].any((1, 2, 3))
    if not terms.count or (xp is np and not idle.any()):
        return optima
    shortest = terms.with_scales(values, objective.time_range[members, :1])
    return choose(idle, unevaluated(shortest), optima)


def _highest(objective: Likelihood, optima: Optimum) -> Optimum:
    """For each member, the best of its candidates. Rounding never beats the first."""
    xp, count = namespace(optima), len(objective.members)
    if len(optima.value) == count:
        return optima
    members = xp.tile(objective.members, len(optima.value) // count)
    heights = height(objective, members, optima).reshape(-1, count)
    good = heights >= heights.max(0)[None] - 1e-9
    return take(optima, good.argmax(0) * count + xp.arange(count))


def _decisive(objective: Likelihood, optimum: Optimum, errors: float) -> bool:
    """Whether every term that a single member uses is this many standard errors clear of zero."""
    terms = objective.terms
    if not terms.count or not np.isfinite(optimum.value[0]):
        return bool(np.isfinite(optimum.value[0]))
    strengths = terms.strengths(objective.members, optimum, objective.box.floor)
    used = (terms.n_cells > 0) & ~terms.unused(objective.members, optimum.values)
    return bool((strengths > errors)[used].all())


def first_pilot(objective: Likelihood) -> float | None:
    """The share of a long record on which the search begins; None if it takes the whole."""
    share = _PILOT / max(float(objective.counts.max()), 1)
    return share if share <= _LARGEST_PILOT and objective.piece.marks is None else None


def _through_pilots(objective: Likelihood, strategy: Strategy) -> Solution | None:
    """Search a long record on ever larger parts of it. None if only the whole is decisive."""
    sample: Any = objective.data.sample
    share, members = first_pilot(objective) or np.inf, objective.members
    while share <= _LARGEST_PILOT:
        pilot = objective.on(sample.pilot(share))
        pilot.compile_ahead(pilot.terms.grid_size * bool(pilot.terms.count))
        objective.compile_ahead(None)
        optima, found = _candidates(pilot, strategy)
        if _decisive(pilot, best := _highest(pilot, optima), 6.0):
            values = np.concatenate([optima.values, found.optima[0, 1:]])
            heights = height(pilot, np.zeros(len(optima.value), int), optima)
            gaps = heights.max() - np.append(heights, found.heights[0, 1:])
            close = [k for k in np.argsort(gaps) if 0.1 < gaps[k] < 0.01 * pilot.n_events[0]]
            starts = unevaluated(np.concatenate([best.values, values[close[:3]]]))
            optima = strategy.finish(objective, np.zeros(len(starts.values), int), starts)
            best = _highest(objective, optima)
            if objective.terms.unused(members, best.values).any():  # the whole may show those
                free = np.zeros(best.values.shape, bool)
                found = search(strategy.optimise, objective, members, best.values, free, True)
                best = found.best
            return Solution(objective, best, found.exhausted[:1])
        share *= 8
    return None


def opening_of(sample: Sample) -> Sample:
    """The first sixth of the events."""
    return sample.once("opening", lambda: sample.opening(sample.counts.sum() // 6))


def _from_the_opening(objective: Likelihood, strategy: Strategy) -> Array | None:
    """A single kernel grown on the opening of a long record, if the weights in use show there."""
    sample, piece = objective.data.sample, objective.piece
    if sample is None or sample.counts.sum() < _OPENING or not objective.terms.logged.any():
        return None
    if not getattr(piece, "has_columns", False) or piece.marks is not None or len(piece.parts) > 1:
        return None
    early = objective.on(opening_of(sample))
    free = np.zeros(early.start.shape, bool)
    best = search(strategy.optimise, early, early.members, early.start, free, explore=False).best
    return best.values if objective.terms.selective or _decisive(early, best, 3.0) else None


def _ratio(model: Model) -> Array:
    return model.branching_ratio


def _log_room(model: Model) -> Array:
    """log det(I − G) as a packed curvature."""

    def room(flat: Array) -> Array:
        return jnp.linalg.slogdet(jnp.eye(model.n_types) - unflatten(model, flat).branching_matrix)[
            1
        ]

    point = flatten(model)
    gradient, hessian = jax.grad(room)(point), jax.hessian(room)(point)
    value = jnp.where(model.branching_ratio < 1, room(point), -jnp.inf)
    return Curvature(value, gradient, hessian, jnp.outer(gradient, gradient)).packed()


def branching_ratios(problem: Problem, sets: Array, values: Array) -> Array:
    """Of these data sets' models, at these values of all the variables."""
    return problem.data.apply(_ratio, sets, problem.flats(values, sets))


@dataclasses.dataclass
class _Barrier(Penalty):
    """strength × log det(I − G), which falls without limit as the branching ratio nears 1."""

    objective: Likelihood
    strength: float

    def curvature(self, members: Array, values: Array) -> Curvature:
        found = self.objective.of_the_model(_log_room, members, values)
        return Curvature(*(self.strength * x for x in found))

    def admit(self, members: Array, values: Array) -> Array:
        objective, terms = self.objective, self.objective.terms
        shrinks = terms.is_amplitude if terms.parts else ~terms.logged
        for _ in range(200):
            ratios = branching_ratios(objective.problem, objective.sets[members], values)[:, None]
            if (ratios < 1).all():
                return values
            values = values * np.where(
                shrinks & ~(ratios < 1), np.fmax(0.9 / ratios.clip(1), 1e-3), 1.0
            )
        raise InputError(
            "stationary=True cannot be met: whatever the free weights, the branching ratio is "
            f"{ratios.max():.4g}. Free or lower the fixed values, or drop stationary=True."
        )


def maximise_stationary(problem: Problem, sets: Array, strategy: Strategy) -> Solution:
    """The best stationary models for these data sets, by a barrier that is lowered step by step.

    All types are searched together, since the constraint couples them.
    """
    if not problem.free.model.knows_stability:
        raise InputError(
            f"stationary=True needs a branching ratio, and {problem.free.model.title} has none. "
            "Give the class a property branching_matrix, or leave it out."
        )
    objective = Likelihood(problem, [range(problem.free.model.n_types)], sets)
    objective.penalty = barrier = _Barrier(objective, 1e-2)
    objective.trusted_gain = 0.0  # a step that is not checked could pass the barrier
    solution = solve(objective, dataclasses.replace(strategy, given=True))
    (solution,) = with_pooled_terms([solution], strategy.finish)
    optimum, members = solution.optimum, objective.members
    for barrier.strength in (1e-3, 1e-4, 1e-5, 1e-6):
        optimum = strategy.finish(objective, members, unevaluated(optimum.values), solution.held)
    objective.penalty = None
    optimum = optimum._replace(curvature=objective.curvature(members, optimum.values))
    pressed = branching_ratios(problem, sets, optimum.values) > CRITICAL
    return solution._replace(optimum=optimum, pressed=pressed)
