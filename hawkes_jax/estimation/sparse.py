"""Sparse networks: an L1 penalty on the weights, with its strength chosen on held-out events."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.estimation import newton
from hawkes_jax.estimation.atoms import Atlas
from hawkes_jax.estimation.conclusion import conclude
from hawkes_jax.estimation.fit import samples_for
from hawkes_jax.estimation.free import Fixed, FreeVector, Tied, constrain, positions
from hawkes_jax.estimation.maximise import Plan, Solution, gather, maximise, side_by_side
from hawkes_jax.estimation.objective import Objective
from hawkes_jax.estimation.record import Selection, Settings
from hawkes_jax.estimation.result import Fit
from hawkes_jax.events.events import Events, taken
from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import RULES
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, as_number
from hawkes_jax.numerics.progress import progress_bar
from hawkes_jax.numerics.seeds import seed_words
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
    progress: bool = False,
) -> Fit:
    """Maximise the log-likelihood minus strength × Σ |weight|, which sets many weights to 0.

    Args:
        model, events, fixed, tied, ties, seed, progress: As for `fit`.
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
    settings = Settings(ties, seed_words(seed), "hessian", False)
    given, sample = samples_for(model, events, settings)
    free = constrain(model, model.completed(sample), fixed, tied)
    costs = _costs(free)
    with progress_bar(progress, "Fitting", "climbs") as bar:
        plan = Plan(tick=bar.update)
        if strength is None:
            starts, selection = _choose(free, sample, costs, held_out, refit, plan)
        else:
            starts = maximise(free, sample, plan)
            selection = Selection(float(strength), bool(refit), *np.zeros((3, 0)))

        def penalised(start: Solution) -> Solution:
            objective = start.objective.on(sample)
            held = objective.box.logged & refit
            quick, prices = objective.holding(start.peak.values, held), selection.strength * costs
            peak = _shrunk(quick, start.peak.values, prices, held, newton.TIGHT)
            return Solution(objective, peak, start.exhausted, penalised=True)

        solutions = side_by_side(penalised, starts, sample)
        if refit:
            free = _without_zeros(gather(free, solutions), solutions, costs)
            del starts, solutions
            solutions = maximise(free, sample, dataclasses.replace(plan, search=False))
    return conclude(free, solutions, given, sample, settings, selection)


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
    objective: Objective, start: Array, prices: Array, held: Array, tolerance: float
) -> newton.Peak:
    """The peak under the penalty, with the curvature of the log-likelihood alone."""
    objective.prices = prices[objective.variables]
    peak = newton.climb(objective, start, held, tolerance)
    if not np.isfinite(peak.height):  # a start from other events left some here unexplained
        peak = newton.climb(
            objective, np.where(held, start, 0.9 * start + 0.1 * objective.start), held, tolerance
        )
    objective.prices = None
    return (
        peak if tolerance == _ROUGH else peak._replace(curvature=objective.curvature(peak.values))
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
    free: FreeVector, sample: Sample, costs: Array, held_out: float, refit: bool, plan: Plan
) -> tuple[list[Solution], Selection]:
    """Raise the strength from well below the noise in the weights' scores, until it does harm.

    Time scales stay at their unpenalised values, so that each problem is concave.
    """
    training, test = _split(sample, held_out)
    solutions = maximise(free, training, plan)

    def prepare(solution: Solution) -> tuple[Solution, Objective]:
        objective, values = solution.objective, solution.peak.values
        own, judge = (x.holding(values, x.box.logged) for x in (objective, objective.on(test)))
        return solution._replace(objective=own), judge

    solutions, judges = map(list, zip(*side_by_side(prepare, solutions, sample), strict=True))
    noise = np.zeros(len(costs))
    for solution in solutions:
        noise[solution.objective.variables] = np.sqrt(np.diag(solution.peak.curvature.information))
    noise = noise[costs > 0] / costs[costs > 0]
    strength = (0.8 if refit else 0.1) * np.median(noise[noise > 0]) if noise.any() else 1.0

    def advance(pair: tuple[Solution, Objective]) -> tuple[Solution, float, int]:
        (objective, peak, *_), judge = pair
        held, weights = objective.box.logged, costs[objective.variables] > 0
        peak = _shrunk(objective, peak.values, strength * costs, held, _ROUGH)
        zero, values = weights & (peak.values == 0), peak.values
        if refit:
            values = newton.climb(objective, values, held | zero, _ROUGH).values
        plan.tick()
        score = judge.likelihood(values).value
        return pair[0]._replace(peak=peak), score, int((weights & ~zero).sum())

    path: list[tuple] = []
    best = solutions
    while len(path) < 40:
        results = side_by_side(advance, list(zip(solutions, judges, strict=True)), sample)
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
    for objective, peak, *_ in solutions:
        dropped[objective.variables] |= Atlas(objective).shapes_below(1e-100, peak)
    held = np.append(dropped, True)[free.variable]
    variable = np.full(len(flatten(free.model)), -1)
    variable[~held] = np.unique(free.variable[~held], return_inverse=True)[1]
    return FreeVector(free.model, variable)
