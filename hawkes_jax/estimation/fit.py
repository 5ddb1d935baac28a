"""Maximum likelihood, from a template and events to a result."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import HawkesWarning, InputError, require_choice
from hawkes_jax.estimation import doubts
from hawkes_jax.estimation.covariance import FORMS, REGULAR, derived, propagate, spread_of
from hawkes_jax.estimation.free import Fixed, FreeVector, Tied, constrain
from hawkes_jax.estimation.gradient_steps import as_optimizer
from hawkes_jax.estimation.maximise import Plan, Solution, gather, in_order, maximise
from hawkes_jax.estimation.record import Selection, Settings, describe
from hawkes_jax.estimation.result import Fit
from hawkes_jax.estimation.stationarity import maximise_stationary
from hawkes_jax.events.breaks import warn_of_breaks
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.events.ties import RULES, apply_rule
from hawkes_jax.models.base import Model, require_model
from hawkes_jax.numerics.arrays import as_count, is_traced
from hawkes_jax.numerics.progress import progress_bar
from hawkes_jax.numerics.seeds import seed_words
from hawkes_jax.parameters import entries


def fit(
    model: Model,
    events: Events | Sequence[Events],
    *,
    fixed: Fixed = None,
    tied: Tied = None,
    ties: str = "keep",
    seed: Any = 0,
    covariance: str = "hessian",
    stationary: bool = False,
    search: bool = True,
    optimizer: Any = None,
    max_steps: int | None = None,
    exact: bool = False,
    progress: bool = False,
) -> Fit:
    """Find the model with the highest likelihood, with no need for starting values.

    Args:
        model: A template. Values left out get one entry a pair of types. Given values set the
            shape, so a scalar is shared, and are tried as a start beside the search.
        events: One realisation or a list of independent ones, in any one unit of time.
        fixed: Names to hold at the model's values, or a dictionary of names and values. A name
            may pick entries, as in "kernel.weight[0,1]" or "kernel.weight[buy,:]".
        tied: Groups of names that share one value. "symmetric" makes the types alike: one value
            for the effects on self, one for those on others, and one baseline.
        ties: "keep", "merge" or "jitter"; see `resolve_ties`.
        seed: For the jitter. Nothing else is random.
        covariance: The form of the errors: "hessian", "sandwich" or "outer-product".
        stationary: Keep the branching ratio below 1.
        search: Search the time scales globally. If False, climb from the start alone.
        optimizer: "lbfgs" or any optax optimiser, for every climb. The default takes Newton
            steps with the exact Hessian, which need far fewer passes over the events.
        max_steps: The most steps in one climb.
        exact: Sum every pair of events, in quadratic time, with no approximation of the kernel.
        progress: Show a bar on a terminal, once the work has taken a second.

    Each doubt about the result is in `fit.warnings`, and is raised as a `HawkesWarning`.

    Example:
        >>> truth = hj.Hawkes(baseline=1.0, kernel=hj.Exponential(weight=0.5, decay=2.0))
        >>> fit = hj.fit(hj.Hawkes(kernel=hj.Exponential()), hj.simulate(truth, end=2000.0))
        >>> bool(abs(fit.params["kernel.weight"] - 0.5) < 3 * fit.stderr["kernel.weight"])
        True
    """
    require_choice("ties", ties, RULES)
    require_choice("covariance", covariance, FORMS)
    settings = Settings(ties, seed_words(seed), covariance, bool(stationary), bool(exact))
    optimizer = None if optimizer is None else as_optimizer(optimizer)
    max_steps = None if max_steps is None else as_count(max_steps, "max_steps", 0)
    given, sample = samples_for(model, events, settings)
    free = constrain(model, model.completed(sample).rebuilt(exact=settings.exact), fixed, tied)
    has_values = any(entry.value is not None for entry in entries(model).values())
    with progress_bar(progress, "Fitting", "climbs") as bar:
        plan = Plan(search, has_values, optimizer, max_steps, bar.update)
        solutions = maximise(free, sample, plan)
        if stationary and not gather(free, solutions).model.branching_ratio < 1:
            solutions = [maximise_stationary(free, sample, plan)]
    return conclude(free, in_order(free, solutions), given, sample, settings)


def samples_for(model: Model, events: Any, settings: Settings) -> tuple[Sample, Sample]:
    """Check a template and its events. Return them as given, and after the rule for ties."""
    require_model(model)
    if is_traced(model, events):
        raise InputError("fit cannot run inside jit, grad or vmap. Use model.log_likelihood there.")
    model.check()
    items = as_realisations(events, model.n_types, model.labels)
    model.check_events(items)
    sample = given = Sample(items)
    if settings.ties != "keep":
        sample = Sample(apply_rule(items, settings.ties, settings.seed, None))
    if not sample.counts.sum():
        raise InputError(
            "There are no events inside the window, so nothing can be fitted. "
            "Check start, end and any filter."
        )
    if not given.duration > 0:
        raise InputError("The window has no length, so no rate can be fitted. Give start and end.")
    return given, sample


def conclude(
    free: FreeVector,
    solutions: list[Solution],
    given: Sample,
    sample: Sample,
    settings: Settings,
    selection: Selection | None = None,
) -> Fit:
    """Add error bars and doubts to the peaks."""
    narrow = np.zeros(len(free.first), bool)
    for k, (objective, peak, *_) in enumerate(solutions):
        narrow[objective.variables] = objective.floor.pressing(peak.values)
        if narrow[objective.variables].any():
            peak = peak._replace(curvature=objective.likelihood(peak.values))
            solutions[k] = solutions[k]._replace(peak=peak)
    height = sum(solution.peak.height for solution in solutions)
    if not np.isfinite(height):
        raise InputError(
            "The log-likelihood is not finite: the model gives some event no intensity. "
            "Free the baseline, or check the fixed values and the scale of the times."
        )
    free, data = gather(free, solutions), describe(given, sample)
    spreads = [spread_of(solution, settings.covariance) for solution in solutions]
    status = np.zeros(len(free.first), int)
    for spread in spreads:
        status[spread.variables] = spread.status
    found = doubts.of_search(solutions)
    if not any(solution.pressed for solution in solutions):
        found += doubts.of_parameters(free, np.where(narrow, REGULAR, status), sample)
    found += doubts.of_widths(free, narrow, data) + free.model.inexact(sample)
    found += free.model.instability(data.horizon)
    found += doubts.of_clock(free, status, data, settings.ties) + warn_of_breaks(given)
    for text in found:
        warnings.warn(text, HawkesWarning, stacklevel=3)
    converged = all(solution.peak.converged for solution in solutions)
    errors = propagate(free, spreads, derived, data.horizon)
    result = free.model.rebuilt(exact=False), height, converged, tuple(found), data, settings
    return Fit(*result, free.variable, tuple(spreads), errors, selection)
