"""From a batch of problems to the highest maximum of each: the one engine behind every fit."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample, require_few_pairs
from hawkes_jax.fitting import newton
from hawkes_jax.fitting.free import positions, select, sorted_parts
from hawkes_jax.fitting.newton import TIGHT, Optimum, unevaluated
from hawkes_jax.fitting.objective import (
    Likelihood,
    Penalty,
    Problem,
    finite,
    folded,
    independent_groups,
    like_groups,
)
from hawkes_jax.fitting.search import Found, first_finite, search
from hawkes_jax.likelihood.piece import Curvature
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.numerics.batches import add_into, choose, concatenate, on_rows, take
from hawkes_jax.numerics.workers import cores, in_threads
from hawkes_jax.parameters import flatten, unflatten

CRITICAL = 1 - 1e-3
"""The branching ratio above which only the limit of 1 holds a fit back."""

_PILOT = 24_000  # events of the busiest receiver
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

    def finish(self, objective: Likelihood, members: Array, start: Optimum) -> Optimum:
        """Optimise fully, with every variable free."""
        # A start that comes from other events may leave some of these with no intensity.
        safer = unevaluated(0.9 * start.values + 0.1 * objective.start[members])
        held = namespace(start).zeros(start.values.shape, bool)
        return first_finite(self.optimise, objective, members, [start, safer], held, TIGHT)


class Solution(NamedTuple):
    """An objective, and the best optimum of each of its members."""

    objective: Likelihood
    optimum: Optimum
    exhausted: Array  # whether the search stopped at its limit
    pressed: Array | bool = False  # whether the limit on the branching ratio holds it back
    penalised: bool = False  # whether an L1 penalty shrinks it


def maximise(problem: Problem, strategy: Strategy, sets: Array | None = None) -> list[Solution]:
    """Solve each independent group of receivers. Those of one large data set get a thread each."""
    sample = problem.data.sample
    if sample is None:
        return [solve(Likelihood(problem, x, sets), strategy) for x in like_groups(problem.free)]
    if problem.free.model.exact:
        require_few_pairs(sample.realisations)

    def of_group(receivers: list[int]) -> Solution:
        objective = Likelihood(problem, [receivers])
        quick = objective.holding(objective.start, np.zeros(objective.start.shape, bool))
        return solve(quick, strategy)._replace(objective=objective)

    return for_groups(of_group, independent_groups(problem.free), sample)


def for_groups(function: Callable, items: list, sample: Sample) -> list:
    """Map over groups of receivers, on several cores if the events are many."""
    workers = min(len(items), cores(), 8) if len(items) > 1 else 1
    if workers > 1 and len(items) < 3 * workers and len(sample.times) < 10**6:
        workers = len(items)  # so that no core waits for a last group
    few = len(sample.times) < (4000 if len(items) > 2 else 20_000)
    return list(in_threads(function, items, 1 if few else workers))


def solve(objective: Likelihood, strategy: Strategy) -> Solution:
    """Find the best optimum of each member of one objective."""
    members = objective.members
    if not strategy.search:
        optimum = strategy.finish(objective, members, unevaluated(objective.start))
        return Solution(objective, optimum, members < 0)
    if objective.data.sample is not None and (solution := _through_pilots(objective, strategy)):
        return solution
    optima, found = _candidates(objective, strategy, _from_the_opening(objective, strategy))
    return Solution(objective, _highest(optima, len(members)), found.exhausted[: len(members)])


def _candidates(
    objective: Likelihood, strategy: Strategy, start: Array | None = None
) -> tuple[Optimum, Found]:
    """Finished optima, for all members in turn: of the search, of each nested model, and of the
    given values. A model thus fits no worse than those inside it."""
    xp, free, terms = namespace(objective.start), objective.problem.free, objective.terms
    pinned = [np.zeros(objective.size, bool)]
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
    shortest = terms.unit[None] * objective.time_range[members, :1] ** terms.power[None]
    shortest = add_into(shortest, terms.variables, objective.size)
    return choose(idle, unevaluated(xp.where(shortest > 0, shortest, values)), optima)


def _highest(optima: Optimum, count: int) -> Optimum:
    """For each of `count` members, the best of its candidates. Rounding never beats the first."""
    if len(optima.value) == count:
        return optima
    xp, heights = namespace(optima), optima.value.reshape(-1, count)
    good = heights >= heights.max(0)[None] - 1e-9
    return take(optima, good.argmax(0) * count + xp.arange(count))


def _decisive(objective: Likelihood, optimum: Optimum, errors: float) -> bool:
    """Whether every term of a single member stands this many standard errors clear of zero."""
    terms = objective.terms
    if not terms.count or not np.isfinite(optimum.value[0]):
        return bool(np.isfinite(optimum.value[0]))
    strengths = terms.strengths(objective.members, optimum, objective.box.floor)
    return bool((strengths > errors)[terms.n_cells > 0].all())


def _through_pilots(objective: Likelihood, strategy: Strategy) -> Solution | None:
    """Search a long record on ever larger parts of it. None if only the whole is decisive."""
    sample: Any = objective.data.sample
    share = _PILOT / max(objective.counts.max(), 1)
    while share <= 0.3 and objective.piece.marks is None:
        pilot = objective.on(sample.pilot(share))
        optima, found = _candidates(pilot, strategy)
        if _decisive(pilot, best := _highest(optima, 1), 6.0):
            values = np.concatenate([optima.values, found.optima[0, 1:]])
            gaps = best.value - np.append(optima.value, found.heights[0, 1:])
            close = [k for k in np.argsort(gaps) if 0.1 < gaps[k] < 0.01 * pilot.n_events[0]]
            starts = unevaluated(np.concatenate([best.values, values[close[:3]]]))
            optima = strategy.finish(objective, np.zeros(len(starts.values), int), starts)
            return Solution(objective, _highest(optima, 1), found.exhausted[:1])
        share *= 8
    return None


def _from_the_opening(objective: Likelihood, strategy: Strategy) -> Array | None:
    """A single kernel grown on the opening of a long record, if all its weights show there."""
    sample, piece = objective.data.sample, objective.piece
    if sample is None or sample.counts.sum() < _OPENING or not objective.terms.logged.any():
        return None
    if not getattr(piece, "has_columns", False) or piece.marks is not None or len(piece.parts) > 1:
        return None
    early = objective.on(sample.once("opening", lambda: sample.opening(sample.counts.sum() // 6)))
    free = np.zeros(early.start.shape, bool)
    best = search(strategy.optimise, early, early.members, early.start, free, explore=False).best
    return best.values if _decisive(early, best, 3.0) else None


def gather(solutions: list[Solution], columns: list[Array]) -> Array:
    """[S, V, ...] for the whole model, from a [B, V, ...] array for each solution."""
    order = np.argsort(np.concatenate([x.objective.variables.ravel() for x in solutions]))
    pairs = zip(solutions, columns, strict=True)
    own = [
        x.reshape(len(x) // len(y.objective.variables), y.objective.variables.size, *x.shape[2:])
        for y, x in pairs
    ]
    return namespace(columns).concatenate(own, 1)[:, order]


def by_data_set(solutions: list[Solution], columns: list[Array]) -> Array:
    """[S, groups] from one number for each member of each solution."""
    pairs = zip(solutions, columns, strict=True)
    own = [x.reshape(-1, len(solution.objective.variables)) for solution, x in pairs]
    return namespace(columns).concatenate(own, 1)


def values_of(solutions: list[Solution]) -> Array:
    """[S, V] the estimates."""
    return gather(solutions, [x.optimum.values for x in solutions])


def in_order(solutions: list[Solution]) -> list[Solution]:
    """Relabel like parts of a sum from the shortest time scale up, where constraints allow."""
    first = solutions[0].objective
    if len(first.problem.free.model.parts) < 2:
        return solutions
    flats = first.problem.flats(values_of(solutions), first.sets[:: len(first.variables)])
    values, ordered = sorted_parts(first.problem.free, flats), []
    for solution in solutions:
        objective, optimum = solution[:2]

        def evaluated(old: Optimum, given: tuple, objective: Likelihood = objective) -> Optimum:
            return Optimum(given[1], objective.curvature(*given), old.converged)

        own = values[:, objective.variables].reshape(optimum.values.shape)
        optimum = on_rows(
            (own != optimum.values).any(1), evaluated, optimum, (objective.members, own)
        )
        ordered.append(solution._replace(optimum=optimum))
    return ordered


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
        problem, sets = self.objective.problem, self.objective.sets[members]
        packed = problem.data.apply(_log_room, sets, problem.flats(values, sets))
        variable = problem.free.variable
        found = finite(self.strength * packed[:, None], len(variable))
        return folded(found, variable[None], values.shape[1])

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
    optimum, members = solution.optimum, objective.members
    for barrier.strength in (1e-3, 1e-4, 1e-5, 1e-6):
        optimum = strategy.finish(objective, members, unevaluated(optimum.values))
    objective.penalty = None
    optimum = optimum._replace(curvature=objective.curvature(members, optimum.values))
    pressed = branching_ratios(problem, sets, optimum.values) > CRITICAL
    return solution._replace(optimum=optimum, pressed=pressed)
