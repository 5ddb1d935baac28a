"""The least-squares estimator, which maximises Σ λ(t) − ∫ λ² / 2 for each receiving type.

With shared decays this is quadratic in the baselines and weights, and its coefficients take one
pass over the events. Each type's criterion is divided by its mean rate, which puts it on the scale
of a log-likelihood.
"""

import dataclasses
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.breaks import event_warnings
from hawkes_jax.events.events import Events, taken
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.conclusion import result_of, statuses
from hawkes_jax.fitting.covariance import spread_of
from hawkes_jax.fitting.edges import edge_p_values
from hawkes_jax.fitting.free import FreeVector, form_of
from hawkes_jax.fitting.maximise import Strategy
from hawkes_jax.fitting.newton import unevaluated
from hawkes_jax.fitting.objective import Likelihood, Problem, independent_groups
from hawkes_jax.fitting.record import Settings, describe
from hawkes_jax.fitting.result import Fit
from hawkes_jax.fitting.self_check import self_check
from hawkes_jax.fitting.solution import Solution, in_order, values_of
from hawkes_jax.fitting.terms import masked_inverse
from hawkes_jax.fitting.warnings import clock_warnings, parameter_warnings, search_warnings
from hawkes_jax.likelihood.network import Features
from hawkes_jax.likelihood.piece import Curvature
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.batches import concatenate, take
from hawkes_jax.parameters import Entry, entries, flatten, map_entries, numbered

NAME = "least-squares"

_STEP = 3e-3  # in the logarithm of a decay, for its derivatives by differences
_STENCIL = np.array([[0.0, 1.0, 0.0], [-0.5, 0.0, 0.5], [1.0, -2.0, 1.0]]) / _STEP ** np.c_[:3]
_MOST_TYPES = 80  # from which to choose a starting decay
_GRID, _CELLS = 12, 2 * 10**8  # decays to start from; events times types to try them on


def with_shared_decays(template: Model, model: Model) -> Model:
    """`model`, in which all pairs share each decay that `template` leaves out."""
    given = entries(template)

    def shared(name: str, entry: Entry) -> Array:
        left_out = entry.field == "decay" and given[name].value is None
        return np.asarray(np.ravel(entry.value)[0]) if left_out else entry.value

    return map_entries(shared, model)


def require_exponentials(template: Model) -> None:
    """Refuse a template whose intensities `Features` cannot give."""
    if not template.parts or form_of(template, template.n_types or 1).exponentials() is None:
        raise InputError(
            f'estimator="{NAME}" cannot fit {template.title}: it needs exponential kernels on a '
            'constant baseline, with no marks or link. Use estimator="mle".'
        )


def shares_its_decays(free: FreeVector) -> bool:
    """Whether `Features` give this model's intensities."""
    if not free.model.parts or free.model.exponentials() is None:
        return False
    pairs: Any = zip(free.model.parts, free.numbered.parts, strict=True)
    return not any(np.ptp(x.relaxation) or np.ptp(free.variable[y.relaxation]) for x, y in pairs)


def decays_of(free: FreeVector) -> tuple[Array, Array]:
    """[P] the shared decays, and their variables: −1 where they are fixed."""
    places = [np.ravel(part.relaxation)[0] for part in free.numbered.parts]
    return flatten(free.model)[places], free.variable[places]


def unconstrained(features: Features, totals: Array, products: Array) -> tuple[Array, Array]:
    """[M, F] the estimates with no bound at zero, and their z-scores if the rates were constant."""
    inverse = masked_inverse(products[None], np.ones((1, len(products)), bool), 1e-10)[0]
    rates = np.maximum(features.sample.counts, 1) / features.sample.duration
    estimates = totals @ inverse
    return estimates, estimates / np.sqrt(np.outer(rates, inverse.diagonal()) + 1e-300)


def _of_busiest_types(sample: Sample) -> Sample:
    """Noise grows with the number of absent edges, and in a large network it hides the decay."""
    numbers = np.full(sample.n_types, -1)
    numbers[np.argsort(-sample.counts)[:_MOST_TYPES]] = np.arange(_MOST_TYPES)

    def kept(events: Events) -> Events:
        types = numbers[events.types]
        return taken(events, types >= 0, types=types[types >= 0], labels=None, n_types=_MOST_TYPES)

    return Sample([kept(events) for events in sample.realisations])


def starting_decays(free: FreeVector, sample: Sample, refine: int = 0) -> Array:
    """[P] each free decay in turn at the best point of a grid, which narrows `refine` times."""
    decays, variables = decays_of(free)
    sample = _of_busiest_types(sample) if sample.n_types > _MOST_TYPES else sample
    if sample.counts.sum() * sample.n_types > _CELLS:
        sample = sample.opening(_CELLS // sample.n_types)
    rates = np.maximum(sample.counts, 1) / sample.duration

    def gain(decays: Array) -> float:
        features = Features(sample, decays)
        totals = features.totals()
        products = features.products(totals)
        # Without the bound, a negative weight could gain what the estimator cannot.
        estimates, scores = unconstrained(features, totals, products)
        gain = ((estimates * totals).sum(1) - sample.counts * rates) / rates
        positive = (np.maximum(scores[:, 1:], 0) ** 2).sum(1) / (
            (scores[:, 1:] ** 2).sum(1) + 1e-300
        )
        return float(gain @ positive)

    placed = variables < 0
    shortest, longest = sample.time_range
    for part in np.flatnonzero(~placed):
        placed[part], grid = True, np.geomspace(10 / longest, 1 / (3 * shortest), _GRID)
        for _ in range(1 + refine):
            trials = np.where(np.arange(len(decays)) == part, grid[:, None], decays)
            best = int(np.argmax([gain(x[placed]) for x in trials]))
            decays, grid = (
                trials[best],
                grid[best] * (grid[1] / grid[0]) ** np.linspace(-0.6, 0.6, 4),
            )
    return decays


class _Squares(Likelihood):
    """The criterion for one group of receivers. A free decay brings features at two neighbours."""

    def __init__(self, problem: Problem, receivers: list[int], moving: bool) -> None:
        super().__init__(problem, [receivers])
        index, self.sample = numbered(self.piece), problem.data.sample
        self.decays = np.array([part.relaxation for part in index.parts])
        self.weights = np.array([part.weight for part in index.parts])
        self.stencil = _STENCIL if moving else np.array([[1.0], [0.0], [0.0]])
        self.rates = np.maximum(self.counts[0], 1) / self.sample.duration  # type: ignore[union-attr]
        self.noise = 1e-9 * moving

    def statistics(self, vector: Array) -> tuple[Features, Array, Array]:
        """At one piece's decays. The last ones are kept, for all groups."""
        sample: Any = self.sample
        shifts = _STEP * np.arange(-1.0, 2.0) if self.stencil.shape[1] > 1 else np.zeros(1)
        decays = np.outer(vector[self.decays[:, 0]], np.exp(shifts)).ravel()
        if not np.array_equal(sample.cache.get("squares", (None,))[0], decays):
            features = Features(sample, decays)
            totals = features.totals()
            sample.cache["squares"] = decays, features, totals, features.products(totals)
        return sample.cache["squares"][1:]

    def linearised(self, vector: Array) -> tuple[Array, Array, Array]:
        """[F] the features' coefficients, their [F, K] slopes, and [P, Q, M] each one's number."""
        (parts, size), (level, slope, _) = self.weights.shape, self.stencil
        rows = 1 + np.arange(parts * len(level) * size).reshape(parts, -1, size)
        weights, decays = vector[self.weights][:, None], vector[self.decays][:, None]
        slopes = np.zeros((rows.size + 1, len(vector)))
        slopes[0, 0] = 1.0
        slopes[rows, self.weights[:, None]] = level[:, None]
        slopes[rows, self.decays[:, None]] = slope[:, None] * weights / decays
        return np.append(vector[0], level[:, None] * weights), slopes, rows

    def likelihood(self, members: Array, values: Array) -> Curvature:
        return concatenate([self._at(vectors) for vectors in self.vectors(members, values)])

    def _at(self, vectors: Array) -> Curvature:
        _, totals, products = self.statistics(vectors[0])
        pieces, (_, slope, second) = [], self.stencil
        for receiver, rate, vector in zip(self.receivers[0], self.rates, vectors, strict=True):
            coefficients, slopes, rows = self.linearised(vector)
            residual = totals[receiver] - products @ coefficients
            information = slopes.T @ products @ slopes
            hessian, decays = -information, vector[self.decays]
            once, twice = (
                np.einsum("pqm,q->pm", residual[rows], x) for x in (slope, second - slope)
            )
            hessian[self.weights, self.decays] += once / decays
            hessian[self.decays, self.weights] += once / decays
            hessian[self.decays, self.decays] += twice * vector[self.weights] / decays**2
            value = coefficients @ (totals[receiver] + residual) / 2
            found = value, residual @ slopes, hessian, information
            pieces.append(take(Curvature(*(np.asarray(x / rate) for x in found)), None))
        return self.in_variables(take(concatenate(pieces), None))

    def with_sandwich(self, solution: Solution) -> Solution:
        """The same, with the inverse of the estimates' covariance for its curvature."""
        values, here, _ = optimum = solution.optimum
        pieces, vectors = [], self.vectors(self.members, values)[0]
        features = self.statistics(vectors[0])[0]
        for receiver, rate, vector in zip(self.receivers[0], self.rates, vectors, strict=True):
            slopes = self.linearised(vector)[1] * (vector != 0)
            (used,) = np.nonzero(slopes.any(1))
            columns = features.columns(receiver, used)
            scatter = slopes[used].T @ (columns.T @ columns) @ slopes[used] / rate**2
            pieces.append(take(Curvature(np.zeros(()), 0 * vector, scatter, scatter), None))
        scatter, inside = self.in_variables(take(concatenate(pieces), None)).hessian, values != 0
        bread = here.information * inside[:, None] * inside[..., None]
        honest = bread @ masked_inverse(scatter, inside, 1e-12) @ bread
        honest += np.eye(self.size) * ~inside * here.information
        here = here._replace(hessian=-honest, information=honest)
        return solution._replace(optimum=optimum._replace(curvature=here))


def fit_least_squares(
    free: FreeVector,
    given: Sample,
    sample: Sample,
    settings: Settings,
    strategy: Strategy,
    check: bool,
) -> Fit:
    """`fit`, once its arguments are checked."""
    if not shares_its_decays(free):
        raise InputError(
            f'estimator="{NAME}" needs all pairs of types to share each decay. Give one number '
            'for it (--decays shared) or leave it out, or use estimator="mle".'
        )
    variables = decays_of(free)[1]
    if (moving := bool((variables >= 0).any())) and strategy.search:
        values = free.values
        values[variables[variables >= 0]] = starting_decays(free, sample)[variables >= 0]
        free = free.moved(values)
    problem, solutions = Problem.of_one(free, sample), []
    for receivers in independent_groups(free):
        objective = _Squares(problem, receivers, moving)
        members, start = objective.members, unevaluated(objective.start)
        start = strategy.optimise(objective, members, start, objective.box.logged, 1.0)
        solutions.append(
            Solution(objective, strategy.finish(objective, members, start), members < 0)
        )
    solutions = [x.objective.with_sandwich(x) for x in in_order(solutions)]  # type: ignore[attr-defined]
    free, data = free.moved(values_of(solutions)[0]), describe(given, sample)
    spreads = [spread_of(solution, "hessian") for solution in solutions]
    status, p_values = statuses(spreads), edge_p_values(solutions, False)
    found = search_warnings(solutions, "criterion") + parameter_warnings(free, status, False)
    found += free.model.instability(data.horizon)
    found += clock_warnings(free, status, data, settings.ties) + event_warnings(given)
    converged = all(solution.optimum.converged[0] for solution in solutions)
    found += self_check(free.model, [], sample, p_values) if check and converged else []
    settings = dataclasses.replace(settings, covariance="sandwich")
    return result_of(free, np.nan, converged, found, data, settings, spreads, p_values)
