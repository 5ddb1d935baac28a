"""p-values from simulating the model and treating each path as the observed events were."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from hawkes_jax.diagnostics.refits import share_as_extreme
from hawkes_jax.diagnostics.residuals import arcsine_reach, groups
from hawkes_jax.diagnostics.side_by_side import rescale_many
from hawkes_jax.diagnostics.statistics import TESTS, Rescaled, run_tests
from hawkes_jax.estimation.replicas import batches, replicas
from hawkes_jax.events.events import Events
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.progress import progress_bar


class Procedure(NamedTuple):
    """What was done: `refit` was applied to `fitted`, and the result tested on `tested`.

    Without `refit`, the model was given. `fitted` is `tested` itself for a test in the sample.
    """

    refit: Callable | None
    fitted: list[Events]
    tested: list[Events]
    lags: int


def textbook(model: Model, by_type: list[Rescaled], lags: int) -> Array:
    """[groups, tests] textbook p-values. They rank data sets of different sizes on one scale."""
    tables = (run_tests(x, lags, arcsine_reach(model), False) for x in groups(by_type))
    return np.array([[p for _, p in table.values()] for table in tables])


def bootstrapped(
    model: Model, observed: list[Rescaled], how: Procedure, count: int, key: Array, progress: bool
) -> tuple[Array, int]:
    """[groups, tests] p-values, and the number of refits that failed."""
    target, rows = textbook(model, observed, how.lags), []
    n_events = max(sum(map(len, how.tested)), sum(map(len, how.fitted)))
    with progress_bar(progress, "Bootstrap", "paths", count) as bar:
        for number, size in batches(count, n_events):
            keys = jax.random.split(jax.random.fold_in(key, number))
            tested = fitted = replicas(model, how.tested, size, keys[0], n_events)
            values, usable = {}, np.arange(size)
            if how.refit is not None:
                if how.fitted is not how.tested:
                    fitted = replicas(model, how.fitted, size, keys[1], n_events)
                fits = how.refit(fitted)
                values, usable = fits.values, np.flatnonzero(fits.converged)
            rows += [
                textbook(model, x, how.lags) for x in rescale_many(model, values, tested, usable)
            ]
            bar.update(size)
    simulated = np.reshape(rows, (-1, len(target), len(TESTS)))
    found = share_as_extreme(simulated <= target, ~np.isnan(simulated))
    return np.where(np.isnan(target), np.nan, found), count - len(rows)
