"""p-values by the parametric bootstrap."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from hawkes_jax.diagnostics.residuals import arcsine_reach, groups, rescale_many
from hawkes_jax.diagnostics.statistics import TESTS, Rescaled, run_tests
from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.fitting.estimates import Estimates
from hawkes_jax.fitting.estimators import of_fit
from hawkes_jax.fitting.replicas import batches, job_of, replicas
from hawkes_jax.fitting.result import Fit
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.workers import progress_bar

# --------------------------------------------------------------------------------------------------
# What both bootstraps share: repeating a fit, and turning repetitions into a p-value.


def require_repeatable(fit: Any) -> None:
    """Refuse a result whose estimation cannot be repeated on other events."""
    if not isinstance(fit, Fit) or fit.selection is not None:
        raise InputError(
            "Only a result of hj.fit can be refitted. Split the events with hj.hold_out, estimate "
            "the model on the earlier part, and test it on the later part."
        )


def refitter(fit: Any, **changes: Any) -> Callable[[Sequence[Any]], Estimates]:
    """The function that fits many data sets with this fit's estimator and constraints."""
    require_repeatable(fit)
    return functools.partial(of_fit(fit).estimate, job_of(fit)._replace(**changes))


def share_as_extreme(as_extreme: Array, usable: Array) -> Array:
    """The Monte Carlo p-value, from flags on a first axis. The observed data count as one."""
    return (1 + (as_extreme & usable).sum(0)) / (1 + usable.sum(0))


def refit_warnings(failed: int, count: int) -> list[str]:
    """Why a bootstrap of `count` data sets may mislead."""
    found = []
    if failed > 0.05 * count:
        found.append(
            f"{failed:,} of the bootstrap's {count:,} refits failed and were left out, which may "
            "bias the p-values. Simplify the model."
        )
    if count - failed < 19:
        found.append(
            f"With {count - failed} simulated data sets no p-value can fall to 0.05. "
            "Use bootstrap=199 or more."
        )
    return found


# --------------------------------------------------------------------------------------------------
# p-values from simulating the model and treating each path as the observed events were.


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
