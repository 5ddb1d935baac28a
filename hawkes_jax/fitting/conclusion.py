"""From the optima to a result, with its errors and its warnings."""

from collections.abc import Sequence

import numpy as np

from hawkes_jax.errors import InputError, warn
from hawkes_jax.events.breaks import event_warnings
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.covariance import REGULAR, Spread, derived, propagate, spread_of
from hawkes_jax.fitting.free import FreeVector
from hawkes_jax.fitting.maximise import Solution, values_of
from hawkes_jax.fitting.record import Data, Selection, Settings, describe
from hawkes_jax.fitting.result import Fit
from hawkes_jax.fitting.warnings import (
    clock_warnings,
    parameter_warnings,
    search_warnings,
    width_warnings,
)
from hawkes_jax.numerics.arrays import Array


def conclude(
    free: FreeVector,
    solutions: list[Solution],
    given: Sample,
    sample: Sample,
    settings: Settings,
    selection: Selection | None = None,
) -> Fit:
    """Add error bars and warnings to the optima of the log-likelihood."""
    narrow = np.zeros(len(free.first), bool)
    for k, (objective, optimum, *_) in enumerate(solutions):
        narrow[objective.variables] = objective.floor.pressing(optimum.values)
        if narrow[objective.variables].any():
            plain = objective.likelihood(objective.members, optimum.values)
            solutions[k] = solutions[k]._replace(optimum=optimum._replace(curvature=plain))
    height = sum(float(solution.optimum.value[0]) for solution in solutions)
    if not np.isfinite(height):
        raise InputError(
            "The log-likelihood is not finite: the model gives some event no intensity. "
            "Free the baseline, or check the fixed values and the scale of the times."
        )
    free, data = free.moved(values_of(solutions)[0]), describe(given, sample)
    spreads = [spread_of(solution, settings.covariance) for solution in solutions]
    status, found = statuses(spreads), search_warnings(solutions)
    if not any(solution.pressed for solution in solutions):
        found += parameter_warnings(free, np.where(narrow, REGULAR, status))
    found += width_warnings(free, narrow, data) + free.model.inexact(sample)
    found += free.model.mark_warnings(sample) or free.model.instability(data.horizon)
    found += clock_warnings(free, status, data, settings.ties) + event_warnings(given)
    converged = all(solution.optimum.converged for solution in solutions)
    return result_of(free, height, converged, found, data, settings, spreads, selection)


def statuses(spreads: Sequence[Spread]) -> Array:
    """The status of every variable, in order."""
    status = np.zeros(sum(len(spread.variables) for spread in spreads), int)
    for spread in spreads:
        status[spread.variables] = spread.status
    return status


def result_of(
    free: FreeVector,
    log_likelihood: float,
    converged: bool,
    found: list[str],
    data: Data,
    settings: Settings,
    spreads: Sequence[Spread],
    selection: Selection | None = None,
) -> Fit:
    """Raise the warnings that were found, and put the result together."""
    warn(*found)
    errors = propagate(free, spreads, derived, data.horizon)
    result = (
        free.model.rebuilt(exact=False),
        log_likelihood,
        converged,
        tuple(found),
        data,
        settings,
    )
    return Fit(*result, free.variable, tuple(spreads), errors, selection)
