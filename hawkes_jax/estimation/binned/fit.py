"""From a template and events or counts, through their second moments, to a result."""

import dataclasses
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.estimation import doubts
from hawkes_jax.estimation.binned.matching import (
    Matching,
    seen_between,
    solve,
    with_honest_curvature,
)
from hawkes_jax.estimation.binned.methods import Method
from hawkes_jax.estimation.conclusion import result_of, statuses
from hawkes_jax.estimation.covariance import CRITICAL, spread_of
from hawkes_jax.estimation.free import FreeVector
from hawkes_jax.estimation.maximise import Plan, gather, in_order
from hawkes_jax.estimation.record import Settings, describe
from hawkes_jax.estimation.result import Fit
from hawkes_jax.events.breaks import doubts_of_events
from hawkes_jax.events.sample import Sample
from hawkes_jax.models.baselines.base import Baseline

_MOST_CELLS = 40_000  # parameters times pairs of types, to which memory is proportional


def require_stationary_form(model: Any, name: str) -> None:
    """Refuse a template that the second moments of stationary counts cannot pin down."""
    cure = 'Use estimator="mle"'
    if not model.branches:
        cause = "it is not linear"
    elif model.mark_effect is not None:
        cause = "counts do not show the effect of marks"
    elif getattr(model, "initial_intensity", None) is not None:
        cause = "a stationary process has no initial intensity"
    elif isinstance(model.baseline, Baseline):
        cause = "its baseline moves"
        cure += ", or a constant baseline with hj.Coarse(longest=...) or hj.Whittle(longest=...)"
        cure += " (--longest), which ignore slow patterns"
    else:
        return
    raise InputError(f"estimator={name!r} cannot fit {model.title}: {cause}. {cure}.")


def fit_binned(
    method: Method, free: FreeVector, given: Sample, sample: Sample, settings: Settings, plan: Plan
) -> Fit:
    """`fit`, once its arguments are checked."""
    if len(free.variable) * sample.n_types**2 > _MOST_CELLS:
        raise InputError(
            f"{len(free.variable):,} parameters for {sample.n_types} types are too many for "
            f'estimator={method.name!r}. Pool types, share decays, or use estimator="mle".'
        )
    statistics, blocks, width, reach, options = summarised = method.summarise(sample)
    seen = seen_between(sample, *summarised.time_range)
    (solution,) = in_order(free, [solve(Matching(free, seen, statistics, width), plan)])
    free, data = gather(free, [solution]), describe(given, sample)
    critical = bool(free.model.branching_ratio > CRITICAL)
    honest = with_honest_curvature(solution, blocks)._replace(pressed=critical)
    spreads = [spread_of(honest, "hessian")]
    found = doubts.of_search([solution], "match")
    found += doubts.of_bins(free, statuses(spreads), width, reach, data)
    if critical:
        found.append(
            "On the boundary: this estimator holds the branching ratio under 1, and the data press "
            "against that, so there are no errors. Look for a trend or a moving baseline."
        )
    else:
        found += doubts.of_parameters(free, statuses(spreads), seen, profiles=False)
    found += doubts_of_events(given) if given.amounts is None else []
    settings = dataclasses.replace(
        settings, covariance="sandwich", stationary=True, options=options
    )
    return result_of(free, np.nan, solution.peak.converged, found, data, settings, spreads)
