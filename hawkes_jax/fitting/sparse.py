"""Sparse networks: an L1 penalty on the weights, with its strength chosen on held-out events."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.events.events import Events, taken
from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import RULES
from hawkes_jax.fitting import newton
from hawkes_jax.fitting.conclusion import conclude
from hawkes_jax.fitting.fit import samples_for
from hawkes_jax.fitting.free import Fixed, FreeVector, Tied, constrain, positions
from hawkes_jax.fitting.maximise import Strategy, maximise
from hawkes_jax.fitting.objective import Likelihood, Problem
from hawkes_jax.fitting.record import Selection, Settings
from hawkes_jax.fitting.result import Fit
from hawkes_jax.fitting.search import as_search
from hawkes_jax.fitting.solution import Solution, for_groups, values_of
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, as_number
from hawkes_jax.numerics.random import seed_words
from hawkes_jax.numerics.workers import progress_bar
from hawkes_jax.parameters import entries, flatten

_STEP, _ROUGH = 1.5, 0.02  # between strengths; the tolerance along the path


def fit_sparse(
    model: Model,
    events: Events | Sequence[Events],
    *,
    strength: float | None = None,
    held_out: float = 0.25,
    refit: bool = True,
    fixed: Fixed = None,
    tied: Tied = None,
    ties: str = "keep",
    seed: Any = 0,
    search: bool | str = True,
    progress: bool = False,
) -> Fit:
    """Maximise the log-likelihood minus strength × Σ |weight|, which sets many weights to 0.

    Args:
        model, events, fixed, tied, ties, seed, search, progress: As for `fit`.
        strength: In log-likelihood per unit of weight. The default is the one that best predicts
            the held-out events; `fit.selection` records the choice.
        held_out: The share at the end of each window that is held out for that choice.
        refit: Let the penalty choose the edges only, and fit these again without it. If False,
            the weights stay shrunk, and have no errors.

    Example:
        >>> truth = hj.Hawkes(1.0, hj.Exponential([[0.5, 0.0], [0.3, 0.0]], decay=2.0))
        >>> template = hj.Hawkes(kernel=hj.Exponential(decay=2.0))
        >>> events = hj.simulate(truth, end=2000.0)
        >>> fit = hj.fit_sparse(template, events, strength=200.0, fixed="kernel.decay")
        >>> (fit.params["kernel.weight"] > 0).tolist()
        [[True, False], [True, False]]
    """
    require_choice("ties", ties, RULES)
    if not 0 < as_number(held_out, "held_out") < 1 or as_number(strength or 0, "strength") < 0:
        raise InputError("held_out must lie between 0 and 1, and strength must not be negative.")
    settings = Settings(ties, seed_words(seed), "hessian", False, search=as_search(search, True))
    given, sample = samples_for(model, events, settings)
    free = constrain(model, model.completed(sample), fixed, tied)
    costs = _costs(free)
    with progress_bar(progress, "Fitting", "optimisations") as bar:
        strategy = Strategy(tick=bar.update)
        if strength is None:
            starts, selection = _choose(free, sample, costs, held_out, refit, strategy)
        else:
            starts = maximise(Problem.of_one(free, sample), strategy)
            selection = Selection(float(strength), bool(refit), *np.zeros((3, 0)))

        def penalised(start: Solution) -> Solution:
            objective = start.objective.on(sample)
            held = objective.box.logged & refit
            quick, prices = (
                objective.holding(start.optimum.values, held),
                selection.strength * costs,
            )
            optimum = _shrunk(quick, start.optimum.values, prices, held, newton.TIGHT)
            return Solution(objective, optimum, start.exhausted, penalised=True)

        solutions = for_groups(penalised, starts, sample)
        if refit:
            free = _without_zeros(free.moved(values_of(solutions)[0]), solutions, costs)
            del starts, solutions
            solutions = maximise(
                Problem.of_one(free, sample), dataclasses.replace(strategy, search=False)
            )
    return conclude(free, solutions, given, sample, settings, True, selection)


def _costs(free: FreeVector) -> Array:
    """For each variable, the children that one unit of it adds, over all pairs of types."""
    model, where = free.model, positions(free.model)
    costs: Array = np.zeros(len(free.variable))
    for prefix, part in model.named_parts.items():
        if part.shapes and part.amplitude != "weight":
            raise InputError(f"{type(part).__name__} has no weight to penalise. Use hj.PowerLaw.")
        shared = model.n_types**2 / np.prod(entries(part)[part.amplitude].type_shape)
        costs[where[prefix + part.amplitude]] = part.basis_total * shared
    costs = np.bincount(free.variable + 1, costs)[1:]
    if not costs.any():
        raise InputError(f"{model.title} has no free weight to penalise. Use hj.fit.")
    return costs


def _shrunk(
    objective: Likelihood, start: Array, prices: Array, held: Array, tolerance: float
) -> newton.Optimum:
    """The optimum under the penalty, with the curvature of the log-likelihood alone."""
    objective.prices = prices[objective.variables[0]]
    optimum = newton.optimise(objective, objective.members, start, held, tolerance)
    if not np.isfinite(optimum.value[0]):  # a start from other events left some here unexplained
        optimum = newton.optimise(
            objective,
            objective.members,
            np.where(held, start, 0.9 * start + 0.1 * objective.start),
            held,
            tolerance,
        )
    objective.prices = None
    return (
        optimum
        if tolerance == _ROUGH
        else optimum._replace(curvature=objective.curvature(objective.members, optimum.values))
    )


def _split(sample: Sample, held_out: float) -> tuple[Sample, Sample]:
    early, late = [], []
    for events in sample.realisations:
        cut = float(events.end - held_out * (events.end - events.start))
        early.append(taken(events, events.times < cut, end=cut))
        late.append(events.replace(start=cut))
    training, test = Sample(early), Sample(late)
    if (training.counts[test.counts > 0] == 0).any() or not test.counts.any():
        raise InputError(
            "The held-out end of the window has no events, or has a type that is not seen before "
            "it. Change held_out, leave out rare types, or give a strength."
        )
    return training, test


def _choose(
    free: FreeVector, sample: Sample, costs: Array, held_out: float, refit: bool, strategy: Strategy
) -> tuple[list[Solution], Selection]:
    """Raise the strength from well below the noise in the weights' scores, until it does harm.

    Time scales stay at their unpenalised values, so that each problem is concave.
    """
    training, test = _split(sample, held_out)
    solutions = maximise(Problem.of_one(free, training), strategy)

    def prepare(solution: Solution) -> tuple[Solution, Likelihood]:
        objective, values = solution.objective, solution.optimum.values
        own, judge = (x.holding(values, x.box.logged) for x in (objective, objective.on(test)))
        return solution._replace(objective=own), judge

    solutions, judges = map(list, zip(*for_groups(prepare, solutions, sample), strict=True))
    noise = np.zeros(len(costs))
    for solution in solutions:
        noise[solution.objective.variables] = np.sqrt(
            np.diag(solution.optimum.curvature.information[0])
        )
    noise = noise[costs > 0] / costs[costs > 0]
    strength = (0.8 if refit else 0.1) * np.median(noise[noise > 0]) if noise.any() else 1.0

    def advance(pair: tuple[Solution, Likelihood]) -> tuple[Solution, Array | float, int]:
        (objective, optimum, *_), judge = pair
        held, weights = objective.box.logged, costs[objective.variables] > 0
        optimum = _shrunk(objective, optimum.values, strength * costs, held, _ROUGH)
        zero, values = weights & (optimum.values == 0), optimum.values
        if refit:
            values = newton.optimise(
                objective, objective.members, values, held | zero, _ROUGH
            ).values
        strategy.tick()
        score = judge.likelihood(judge.members, values).value[0]
        return pair[0]._replace(optimum=optimum), score, int((weights & ~zero).sum())

    path: list[tuple] = []
    best = solutions
    while len(path) < 40:
        results = for_groups(advance, list(zip(solutions, judges, strict=True)), sample)
        solutions, scores, edges = map(list, zip(*results, strict=True))
        path.append((strength, np.fmax(np.sum(scores), -np.inf), np.sum(edges)))
        tried, heights, counts = np.array(path).T
        chosen = np.flatnonzero(heights >= heights.max() - _ROUGH)[-1]
        best = solutions if chosen == len(path) - 1 else best
        if chosen < len(path) - 2 or counts[-1] == 0:
            break
        strength *= _STEP
    tried /= np.sqrt(1 - held_out)  # the noise in a score grows as the root of the events
    return best, Selection(float(tried[chosen]), bool(refit), tried, heights, counts.astype(int))


def _without_zeros(free: FreeVector, solutions: list[Solution], costs: Array) -> FreeVector:
    """Fix the weights that are zero, and the shapes that serve those alone."""
    dropped = (costs > 0) & (free.values == 0)
    for objective, optimum, *_ in solutions:
        dropped[objective.variables] |= objective.terms.shapes_below(
            1e-100, objective.members, optimum, objective.box.floor
        )
    held = np.append(dropped, True)[free.variable]
    variable = np.full(len(flatten(free.model)), -1)
    variable[~held] = np.unique(free.variable[~held], return_inverse=True)[1]
    return FreeVector(free.model, variable)
