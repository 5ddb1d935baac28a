"""Every estimator of `fit`, and a user's own function, in the form that a study takes."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from hawkes_jax.estimation import many
from hawkes_jax.estimation.binned.methods import Method
from hawkes_jax.estimation.choices import NAMES, chosen
from hawkes_jax.estimation.estimates import Estimates, Estimator, Job, one_by_one
from hawkes_jax.estimation.fit import fit, require_able
from hawkes_jax.estimation.result import Fit

__all__ = ["NAMES", "as_estimator", "of_fit"]


class _Likelihood(Estimator):
    name = "mle"

    def estimate(self, job: Job, paths: Sequence[Any]) -> Estimates:
        return many.fit_many(job, paths)


class _Other(Estimator):
    def __init__(self, method: str | Method) -> None:
        self.method, self.name = method, method if isinstance(method, str) else method.name
        given = {} if isinstance(method, str) else dataclasses.asdict(method)
        if shown := [f"{option}={x:g}" for option, x in given.items() if x is not None]:
            self.name += f"({', '.join(shown)})"

    def estimate(self, job: Job, paths: Sequence[Any]) -> Estimates:
        require_able(self.method, job.template)  # or every path would fail, with no word why
        options: dict[str, Any] = {
            "fixed": job.fixed,
            "tied": job.tied,
            "stationary": job.stationary,
        }
        return one_by_one(
            lambda path: fit(job.template, path, estimator=self.method, **options), paths, job.level
        )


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
    method = chosen(estimator)
    return _Likelihood() if method == "mle" else _Other(method)


def of_fit(result: Fit) -> Estimator:
    """The estimator behind a fit, with the bins that it chose."""
    return as_estimator(chosen(result.settings.estimator, result.settings.options))
