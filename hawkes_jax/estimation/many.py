"""Maximum likelihood on many data sets."""

from collections.abc import Sequence
from typing import Any

from hawkes_jax.estimation.estimates import Estimates, Job, one_by_one
from hawkes_jax.estimation.fit import fit


def fit_many(job: Job, paths: Sequence[Any]) -> Estimates:
    """Fit each item of `paths`, which is `Events` or a list of them, on its own."""
    options: dict[str, Any] = {"fixed": job.fixed, "tied": job.tied, "stationary": job.stationary}
    return one_by_one(lambda path: fit(job.template, path, **options), paths, job.level)
