"""From a template and events or counts, through their second moments, to a result."""

import collections
import contextlib
import copy
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.breaks import event_warnings
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.fitting.binned.matching import Matching, best_match
from hawkes_jax.fitting.binned.methods import (
    Method,
    Summarised,
    too_large_to_bin,
    why_not_stationary,
)
from hawkes_jax.fitting.conclusion import result_of, statuses
from hawkes_jax.fitting.covariance import spread_of
from hawkes_jax.fitting.edges import edge_p_values
from hawkes_jax.fitting.free import Fixed, FreeVector, Tied, constrain
from hawkes_jax.fitting.maximise import Strategy
from hawkes_jax.fitting.objective import Setup, setup_of
from hawkes_jax.fitting.record import Settings, describe
from hawkes_jax.fitting.result import Fit
from hawkes_jax.fitting.self_check import self_check
from hawkes_jax.fitting.solution import Solution
from hawkes_jax.fitting.warnings import (
    bin_warnings,
    held_warnings,
    parameter_warnings,
    search_warnings,
)
from hawkes_jax.numerics.arrays import Array

_TILE = 16  # data sets in one compiled call


def require_stationary_form(model: Any, name: str) -> None:
    """Refuse a template that the second moments of stationary counts cannot pin down."""
    if cause := why_not_stationary(model):
        cure = 'Use estimator="mle"'
        if cause == "its baseline varies with time":
            cure += (
                ", or a constant baseline with hj.Coarse(longest=...) or hj.Whittle(longest=...)"
            )
            cure += " (--longest), which ignore slow patterns"
        raise InputError(f"estimator={name!r} cannot fit {model.title}: {cause}. {cure}.")


def fit_binned(
    method: Method,
    free: FreeVector,
    given: Sample,
    sample: Sample,
    settings: Settings,
    strategy: Strategy,
    check: bool,
) -> Fit:
    """`fit`, once its arguments are checked."""
    if too_large_to_bin(free):
        raise InputError(
            f"{len(free.variable):,} parameters for {sample.n_types} types are too many for "
            f'estimator={method.name!r}. Pool types, share decays, or use estimator="mle".'
        )
    _, _, width, reach, options = item = method.summarise(sample)
    objective = Matching(free, [_setup(free, sample, item)], [item], 1, settings.search is True)
    solution = best_match(objective, strategy)
    free, data = free.moved(solution.optimum.values[0]), describe(given, sample)
    spreads, critical = [spread_of(solution, "hessian")], np.asarray(solution.pressed)[0]
    solution = solution._replace(pressed=False)
    found = search_warnings([solution], "match")
    found += held_warnings(free, statuses(spreads))
    found += bin_warnings(free, statuses(spreads), width, reach, data)
    if critical:
        found.append(
            "On the boundary: this estimator holds the branching ratio under 1, and the estimate "
            "is at that limit, so there are no standard errors. Look for a trend or a "
            "time-varying baseline."
        )
    else:
        found += parameter_warnings(free, statuses(spreads), profiles=False)
    found += event_warnings(given) if given.amounts is None else []
    settings = dataclasses.replace(
        settings, covariance="sandwich", stationary=True, options=options
    )
    converged, p_values = bool(solution.optimum.converged[0]), edge_p_values([solution], False)
    if check and converged and not critical:
        found += self_check(free.model, [], sample, p_values)
    return result_of(free, np.nan, converged, found, data, settings, spreads, p_values)


def _setup(free: FreeVector, sample: Sample, item: Summarised) -> Setup:
    """Of a sample that shows the time scales of its statistics, and no others."""
    seen = copy.copy(sample)
    seen.time_range = item.time_range
    return setup_of(free, seen)


def solve_many(
    method: Method,
    paths: Sequence[Any],
    template: Any,
    fixed: Fixed,
    tied: Tied,
    strategy: Strategy,
    selective: bool,
) -> Iterator[tuple[Array, Solution]]:
    """The numbers of some data sets, and their solution. Those that `fit` refuses are left out."""
    waiting: dict[tuple, list] = collections.defaultdict(list)

    def solved(group: list) -> Iterator[tuple[Array, Solution]]:
        numbers, frees, setups, items = zip(*group, strict=True)
        group.clear()
        width = _TILE if len(frees[0].variable) <= 8 else 1
        with contextlib.suppress(InputError):
            objective = Matching(frees[0], setups, items, width, selective)
            yield np.array(numbers), best_match(objective, strategy)

    for number, path in enumerate(paths):
        group = []
        with contextlib.suppress(InputError):
            sample = Sample(as_realisations(path, template.n_types, template.labels))
            if sample.counts.sum() and sample.duration > 0:
                free = constrain(template, template.completed(sample), fixed, tied)
                if len(free.first) and not too_large_to_bin(free):
                    item = method.summarise(sample)
                    # Only a transform in closed form serves bins of any width.
                    width = item.width * (free.model.exponentials() is None)
                    group = waiting[id(item.statistics.design), width, sample.n_types]
                    group.append((number, free, _setup(free, sample, item), item))
        if len(group) == 4 * _TILE:
            yield from solved(group)
    for group in filter(None, waiting.values()):
        yield from solved(group)
