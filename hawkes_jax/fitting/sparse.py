"""Sparse networks: an L1 penalty on the weights, with its strength chosen on held-out events."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.events.events import Events, taken
from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import RULES
from hawkes_jax.fitting import newton
from hawkes_jax.fitting.conclusion import conclude
from hawkes_jax.fitting.fit import samples_for
from hawkes_jax.fitting.free import (
    Fixed,
    FreeVector,
    Tied,
    constrain,
    positions,
    require_few_parameters,
    require_no_network,
)
from hawkes_jax.fitting.least_squares import decays_of, starting_decays
from hawkes_jax.fitting.maximise import Strategy, maximise
from hawkes_jax.fitting.networks import Network, coefficient_places, is_plain_network
from hawkes_jax.fitting.objective import Likelihood, Problem, independent_groups, least_baselines
from hawkes_jax.fitting.record import Selection, Settings
from hawkes_jax.fitting.result import Fit
from hawkes_jax.fitting.search import as_search
from hawkes_jax.fitting.solution import Solution, for_groups, gather, values_of
from hawkes_jax.limits import limit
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
    search: bool | str = "auto",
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

    Notes:
        To choose the strength, the earlier events are fitted at strengths that rise by a factor of
        1.5, with the time scales held at their unpenalised values, until the held-out score has
        fallen twice. Above 4,000 parameters, a free shared decay is estimated by least squares on
        the 80 busiest types and then fixed, with a warning. An edge that the penalty removed has a
        p-value of 1. `PowerLaw.raw` has no weight, and cannot be penalised.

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
    model.require_state("fit_sparse", "It has one type, so use hj.fit.")
    require_no_network(model)
    free = constrain(model, model.completed(sample), fixed, tied, limited=False)
    costs, penalty = _costs(free), _Penalty(strength, held_out, bool(refit))
    with progress_bar(progress, "Fitting", "optimisations") as bar:
        strategy, selective = Strategy(tick=bar.update), settings.search is True
        found: list[str] = []
        if is_plain_network(free) and len(free.first) > limit("joint_parameters"):
            free, found = _with_decays_held(free, sample)
        if is_plain_network(free) and (decays_of(free)[1] < 0).all():
            free, solutions, selection = _of_network(free, sample, penalty, strategy, selective)
        else:
            require_few_parameters(free.model)
            problem = Problem.of_one(free, sample, selective)
            free, solutions, selection = _of_any_model(problem, costs, penalty, strategy)
    return conclude(free, solutions, given, sample, settings, True, selection, found)


class _Penalty(NamedTuple):
    strength: float | None
    held_out: float
    refit: bool

    @property
    def given(self) -> Selection:
        return Selection(float(self.strength or 0), self.refit, *np.zeros((3, 0)))

    @property
    def weakest(self) -> float:
        """The first strength to try, in standard deviations of the weights' scores."""
        return 0.8 if self.refit else 0.1

    def chosen(self, path: Array) -> tuple[int, Selection]:
        """From [3, K] strengths, scores and edges: the strongest that predicts best."""
        best = int(np.flatnonzero(path[1] >= path[1].max() - _ROUGH)[-1])
        tried = path[0] / np.sqrt(1 - self.held_out)  # a score's noise grows as the events' root
        return best, Selection(float(tried[best]), self.refit, tried, path[1], path[2].astype(int))


def _with_decays_held(free: FreeVector, sample: Sample) -> tuple[FreeVector, list[str]]:
    """A free shared decay would couple all the weights, so least squares settles it first."""
    variables = decays_of(free)[1]
    if (variables < 0).all():
        return free, []
    values, decays = free.values, starting_decays(free, sample, 5)[variables >= 0]
    values[variables[variables >= 0]] = decays
    shown = ", ".join(f"{x:.4g}" for x in decays)
    text = (
        f"The shared decay was estimated by least squares, at {shown}, and then fixed, since the "
        "network is too large to fit with a free decay. The standard errors treat it as known."
    )
    return free.moved(values).fixing(np.isin(np.arange(len(values)), variables)), [text]


def _of_network(
    free: FreeVector, sample: Sample, penalty: _Penalty, strategy: Strategy, selective: bool
) -> tuple[FreeVector, list[Solution], Selection]:
    selection = penalty.given
    if penalty.strength is None:
        training, test = _split(sample, penalty.held_out)
        network, path = Network(free, training), np.zeros((3, 0))
        # In a large network, the weakest penalties would keep more edges than it screens for.
        lowest = penalty.weakest * _STEP ** (2 * (network.features.size > 50))
        while not path.size or (path[2, -1] and penalty.chosen(path)[0] == path.shape[1] - 1):
            steps = path.shape[1] + np.arange(4 if penalty.refit else 8)
            strengths = network.noise * lowest * _STEP**steps
            found = network.path(test, strengths, penalty.refit, _ROUGH)
            path = np.hstack([path, np.vstack([strengths, found])])
            strategy.tick()
        selection = penalty.chosen(path)[1]
        del network, training, test
    network, flat = Network(free, sample), flatten(free.model).copy()
    values = network.penalised(selection.strength)
    least = least_baselines(sample.counts[None], np.array([sample.duration]))[0]
    values[:, 0] = np.maximum(values[:, 0], least * selective)
    flat[coefficient_places(free)] = values
    free = free.moved(flat[free.first])
    if not penalty.refit:
        return free, network.solutions(free, None, selective), selection
    dropped = free.variable[coefficient_places(free)[:, 1:]][values[:, 1:] == 0]
    free = free.fixing(np.isin(np.arange(len(free.first)), dropped))
    return free, network.solutions(free, strategy, selective), selection


def _of_any_model(
    problem: Problem, costs: Array, penalty: _Penalty, strategy: Strategy
) -> tuple[FreeVector, list[Solution], Selection]:
    free, sample, refit = problem.free, cast(Sample, problem.data.sample), penalty.refit
    if penalty.strength is None:
        starts, selection = _choose(problem, costs, penalty, strategy)
    else:
        starts, selection = maximise(problem, strategy), penalty.given

    def penalised(start: Solution) -> Solution:
        objective, held = start.objective.on(sample), start.held
        moving = ~(held | (objective.box.logged & refit))
        quick = objective.holding(start.optimum.values, ~moving)
        prices = selection.strength * costs
        optimum = _shrunk(quick, start.optimum.values, prices, ~moving, newton.TIGHT)
        return Solution(objective, optimum, start.exhausted, penalised=True, undetermined=held)

    solutions = for_groups(penalised, starts, sample)
    if not refit:
        return free, solutions, selection
    free = free.moved(values_of(solutions)[0])
    dropped, held = (
        _zeros(free, solutions, costs),
        gather(solutions, [x.held for x in solutions])[0],
    )
    del starts, solutions
    free, held = free.fixing(dropped), held[~dropped]
    problem = Problem.of_one(free, sample, problem.selective)

    def refitted(receivers: list[int]) -> Solution:
        objective = Likelihood(problem, [receivers])
        own, members = held[objective.variables], objective.members
        quick, start = objective.holding(objective.start, own), newton.unevaluated(objective.start)
        optimum = strategy.finish(quick, members, start, own)
        return Solution(objective, optimum, members < 0, undetermined=own)

    return free, for_groups(refitted, independent_groups(free), sample), selection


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
    if not (training.counts.any() and test.counts.any()):
        raise InputError(
            "The held-out end of the window has no events, or has all of them. Change held_out, "
            "or give a strength."
        )
    return training, test


def _choose(
    problem: Problem, costs: Array, penalty: _Penalty, strategy: Strategy
) -> tuple[list[Solution], Selection]:
    """Raise the strength from well below the noise in the weights' scores, until it does harm.

    Time scales stay at their unpenalised values, so that each problem is concave.
    """
    sample, refit = cast(Sample, problem.data.sample), penalty.refit
    training, test = _split(sample, penalty.held_out)
    solutions = maximise(Problem.of_one(problem.free, training, problem.selective), strategy)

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
    strength = penalty.weakest * np.median(noise[noise > 0]) if noise.any() else 1.0

    def advance(pair: tuple[Solution, Likelihood]) -> tuple[Solution, Array | float, int]:
        (objective, optimum, *_), judge = pair
        held, weights = objective.box.logged | pair[0].held, costs[objective.variables] > 0
        optimum = _shrunk(objective, optimum.values, strength * costs, held, _ROUGH)
        zero, values = weights & (optimum.values == 0), optimum.values
        if refit:
            values = newton.optimise(
                objective, objective.members, values, held | zero, _ROUGH
            ).values
        strategy.tick()
        # A rare type may have no baseline in the earlier events, yet come unprompted in the later.
        least = np.where(objective.terms.background, 0.5 / training.duration, -np.inf)
        score = judge.likelihood(judge.members, np.maximum(values, least)).value[0]
        return pair[0]._replace(optimum=optimum), score, int((weights & ~zero).sum())

    path: list[tuple] = []
    best = solutions
    while len(path) < 40:
        results = for_groups(advance, list(zip(solutions, judges, strict=True)), sample)
        solutions, scores, edges = map(list, zip(*results, strict=True))
        path.append((strength, np.fmax(np.sum(scores), -np.inf), np.sum(edges)))
        chosen, selection = penalty.chosen(np.array(path).T)
        best = solutions if chosen == len(path) - 1 else best
        if chosen < len(path) - 2 or path[-1][2] == 0:
            break
        strength *= _STEP
    return best, selection


def _zeros(free: FreeVector, solutions: list[Solution], costs: Array) -> Array:
    """Which variables are weights that are zero, or shapes that serve those alone."""
    dropped = (costs > 0) & (free.values == 0)
    for objective, optimum, *_ in solutions:
        dropped[objective.variables] |= objective.terms.shapes_below(
            1e-100, objective.members, optimum, objective.box.floor
        )
    return dropped
