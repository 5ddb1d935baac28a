"""p-values from simulating the model and treating each path as the observed events were."""

from typing import NamedTuple

import jax
import numpy as np

from hawkes_jax.diagnostics.replicas import batches, replicas, share_as_extreme
from hawkes_jax.diagnostics.residuals import groups, rescale
from hawkes_jax.diagnostics.statistics import TESTS, Rescaled, run_tests
from hawkes_jax.estimation.estimates import Job
from hawkes_jax.estimation.many import fit_many
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.progress import progress_bar


class Procedure(NamedTuple):
    """What was done: `job` was fitted to `fitted`, and the result tested on `tested`.

    Without a job, the model was given. `fitted` is `tested` itself for a test in the sample.
    """

    job: Job | None
    fitted: list[Events]
    tested: list[Events]
    lags: int


def _textbook(by_type: list[Rescaled], lags: int) -> Array:
    """[groups, tests] textbook p-values. They rank data sets of different sizes on one scale."""
    return np.array([[x[1] for x in run_tests(x, lags, False).values()] for x in groups(by_type)])


def bootstrapped(
    model: Model, observed: list[Rescaled], how: Procedure, count: int, key: Array, progress: bool
) -> tuple[Array, int]:
    """[groups, tests] p-values, and the number of refits that failed."""
    target, rows = _textbook(observed, how.lags), []
    with progress_bar(progress, "Bootstrap", "paths", count) as bar:
        for number, size in batches(count, how.tested + how.fitted):
            keys = jax.random.split(jax.random.fold_in(key, number))
            tested, models = (
                replicas(model, how.tested, size, keys[0]),
                dict.fromkeys(range(size), model),
            )
            if how.job is not None:
                same = how.fitted is how.tested
                fits = fit_many(
                    how.job, tested if same else replicas(model, how.fitted, size, keys[1])
                )
                models = {k: fits.model(k, model) for k in np.flatnonzero(fits.converged).tolist()}
            rows += [_textbook(rescale(x, Sample(tested[k])), how.lags) for k, x in models.items()]
            bar.update(size)
    simulated = np.reshape(rows, (-1, len(target), len(TESTS)))
    found = share_as_extreme(simulated <= target, ~np.isnan(simulated))
    return np.where(np.isnan(target), np.nan, found), count - len(rows)
