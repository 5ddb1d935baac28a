"""Every estimator of `fit`, and a user's own function, in the form that a study takes."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from hawkes_jax.errors import require_choice
from hawkes_jax.estimation import many
from hawkes_jax.estimation.estimates import Estimates, Estimator, Job, one_by_one

NAMES = ("mle",)


class _Likelihood(Estimator):
    name = "mle"

    def estimate(self, job: Job, paths: Sequence[Any]) -> Estimates:
        return many.fit_many(job, paths)


@dataclasses.dataclass
class _Function(Estimator):
    name: str
    function: Callable[[Any], Any]

    def estimate(self, job: Job, paths: Sequence[Any]) -> Estimates:
        return one_by_one(self.function, paths, job.level)


def as_estimator(estimator: Any) -> Estimator:
    """From what `fit` takes as `estimator=`, an `Estimator`, or a function of one data set."""
    if isinstance(estimator, Estimator):
        return estimator
    if callable(estimator):
        return _Function(getattr(estimator, "__name__", type(estimator).__name__), estimator)
    require_choice("estimator", estimator, NAMES)
    return _Likelihood()
