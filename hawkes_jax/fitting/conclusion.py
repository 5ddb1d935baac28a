"""From the optima to a result, with its errors and its warnings."""

import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, warn
from hawkes_jax.events.breaks import event_warnings
from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import clock_resolution
from hawkes_jax.fitting.covariance import REGULAR, Spread, derived_errors, spread_of
from hawkes_jax.fitting.edges import edge_p_values
from hawkes_jax.fitting.free import FreeVector
from hawkes_jax.fitting.pooling import nothing_determined
from hawkes_jax.fitting.record import Data, Selection, Settings, describe
from hawkes_jax.fitting.result import Fit
from hawkes_jax.fitting.self_check import self_check
from hawkes_jax.fitting.solution import Solution, values_of
from hawkes_jax.fitting.warnings import (
    clock_warnings,
    held_warnings,
    parameter_warnings,
    search_warnings,
    width_warnings,
)
from hawkes_jax.numerics.arrays import Array


def facts_of(given: Sample, sample: Sample) -> tuple[Data, list[str]]:
    """What a result says of its events, and the warnings about them. No estimate is needed."""
    return sample.once("facts", lambda: (describe(given, sample), event_warnings(given)))


def conclude(
    free: FreeVector,
    solutions: list[Solution],
    given: Sample,
    sample: Sample,
    settings: Settings,
    check: bool,
    selection: Selection | None = None,
    earlier: Sequence[str] = (),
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
            + _cure_for_no_intensity(free, sample)
        )
    free, (data, about_events) = free.moved(values_of(solutions)[0]), facts_of(given, sample)
    spreads = [spread_of(solution, settings.covariance) for solution in solutions]
    status, found = statuses(spreads), [*earlier, *search_warnings(solutions)]
    found += held_warnings(free, status)
    if not any(solution.pressed for solution in solutions):
        found += parameter_warnings(free, np.where(narrow, REGULAR, status))
    found += width_warnings(free, narrow, data) + free.model.inexact(sample)
    found += free.model.fit_warnings()
    found += free.model.marks_and_instability(sample, data.horizon)
    found += clock_warnings(free, status, data, settings.ties) + about_events
    converged = all(solution.optimum.converged for solution in solutions)
    p_values = edge_p_values(solutions, refits=not solutions[0].pressed)
    if selection is not None and selection.refit and p_values is not None and converged:
        p_values = np.where(np.isnan(p_values), 1.0, p_values)  # the penalty tested those too
    if check and converged and not free.model.sums_pairs:
        found += self_check(free.model, [x for x in solutions if not x.penalised], sample, p_values)
    fit = result_of(free, height, converged, found, data, settings, spreads, p_values, selection)
    if nothing_determined(solutions)[0]:
        fit.derived_stderr.update(
            (x, np.array(np.nan)[()]) for x in fit.derived if x.startswith("branching_ratio")
        )
    return fit


def _cure_for_no_intensity(free: FreeVector, sample: Sample) -> str:
    """With no baseline, nothing can cause an event that has none before it."""
    baseline: Any = getattr(free.model, "baseline", None)
    firsts = np.flatnonzero(np.isinf(sample.gaps) & sample.scored)
    if not (free.model.parts and len(firsts) and isinstance(baseline, np.ndarray | np.generic)):
        return "Free the baseline, or check the fixed values and the scale of the times."
    opening = sample.times[firsts].max()
    following = sample.times[sample.times > opening].min(initial=sample.ends.max())
    start = opening + min(following - opening, clock_resolution(sample) or np.inf) / 2
    if not (np.broadcast_to(baseline, sample.n_types)[sample.types[firsts]] == 0).any():
        return "Free the baseline, or check the fixed values and the scale of the times."
    if len(sample.starts) > 1:
        return (
            "With a baseline of 0, nothing can cause the first event of a realisation. Start each "
            "window just after it, with events.replace(start=...), or free the baseline."
        )
    return (
        "With a baseline of 0, nothing can cause the first event. Start the window just after it, "
        f"so that it is history: events.replace(start={start:.15g}) "
        f"(--start {shlex.quote(sample.clock.show(start))})."
    )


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
    p_values: Array | None,
    selection: Selection | None = None,
) -> Fit:
    """Raise the warnings that were found, and put the result together."""
    warn(*found)
    errors = derived_errors(free, spreads, data.horizon)
    result = (
        free.model.rebuilt(exact=False),
        log_likelihood,
        converged,
        tuple(found),
        data,
        settings,
    )
    return Fit(*result, free.variable, tuple(spreads), errors, selection, p_values)
