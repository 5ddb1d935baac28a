"""Stochastic declustering: the smoothed background and the parameters, fitted in turn."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.free import FreeVector
from hawkes_jax.fitting.solution import Solution, values_of
from hawkes_jax.likelihood.pairs import with_few_pairs

_ROUNDS, _REMEMBERED = 100, 5
_SETTLED = 1e-4  # the largest change in a probability of being background


def with_background(
    best: Callable[[FreeVector, Sample], list[Solution]], free: FreeVector, sample: Sample
) -> tuple[FreeVector, list[Solution], list[str]]:
    """The model with its settled background, if it has one; the optima under that; and warnings.

    Args:
        best: The optima of a model, from its own values.
    """
    if getattr(free.model, "background", None) is None:
        return free, best(free, sample), []
    if (rough := with_few_pairs(sample, free.model.exact)) is not sample:
        free = _alternated(best, free, rough, 30 * _SETTLED)[0]
    free, solutions, change = _alternated(best, free, sample, _SETTLED)
    unsettled = [
        f"The smoothed background has not converged in {_ROUNDS} iterations: an event's "
        f"probability of being background still changes by {change:.1g}. Raise min_bandwidth "
        "(--min-bandwidth)."
    ]
    return free, solutions, unsettled * (change > _SETTLED)


def _alternated(
    best: Callable, free: FreeVector, sample: Sample, tolerance: float
) -> tuple[FreeVector, list[Solution], float]:
    """The plain iteration creeps, so each step extrapolates from the last few: Anderson mixing."""
    found: list[np.ndarray] = []
    changes: list[np.ndarray] = []
    for number in range(_ROUNDS):
        solutions = best(free, sample)
        free = free.moved(values_of(solutions)[0])
        model: Any = free.model
        weights = model.background_probabilities(sample)
        change = weights - model.background.weights
        if not (largest := float(np.abs(change).max())) > tolerance or number == _ROUNDS - 1:
            break
        if changes and np.linalg.norm(change) > np.linalg.norm(changes[-1]):
            found, changes = [], []
        found, changes = [*found[-_REMEMBERED:], weights], [*changes[-_REMEMBERED:], change]
        if largest < 0.1 and len(found) > 1:
            mixture = np.linalg.lstsq(np.diff(changes, axis=0).T, change)[0]
            weights = np.clip(weights - mixture @ np.diff(found, axis=0), weights / 2, 1.0)
        free = FreeVector(model.with_weights(weights), free.variable)
    return free, solutions, largest
