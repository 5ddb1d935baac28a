"""Every estimator of `fit`, and a user's own function, in the form that a study takes."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hawkes_jax.fitting import least_squares, many
from hawkes_jax.fitting.binned.fit import solve_many
from hawkes_jax.fitting.binned.methods import Method
from hawkes_jax.fitting.estimates import Estimates, Estimator, Job, joined, one_by_one
from hawkes_jax.fitting.fit import chosen_estimator, fit, has_values, require_able
from hawkes_jax.fitting.free import form_of
from hawkes_jax.fitting.maximise import Strategy
from hawkes_jax.fitting.result import Fit
from hawkes_jax.numerics.arrays import Array


@dataclasses.dataclass
class Likelihood(Estimator):
    """Maximum likelihood, by "mle" or "em"."""

    name: str

    def estimate(self, job: Job, paths: Sequence[Any]) -> Estimates:
        return many.estimates_for(job, paths, self.name)

    def first_batch(self, job: Job) -> float:
        form = form_of(job.template, job.template.n_types or 1)
        return np.inf if form.batch_width(False) > 1 else 16


@dataclasses.dataclass
class _OtherCovariance(Estimator):
    """Maximum likelihood with errors that need each event's score, which only `fit` computes."""

    name: str
    covariance: str

    def estimate(self, job: Job, paths: Sequence[Any]) -> Estimates:
        return _singly(job, paths, self.name, self.covariance)


def _singly(job: Job, paths: Sequence[Any], name: str, covariance: str = "hessian") -> Estimates:
    require_able(name, job.template)  # or every path would fail, with no word why
    options = {"estimator": name, "covariance": covariance, "check": False, **job.constraints}
    return one_by_one(lambda path: fit(job.template, path, **options), paths, job.level)


class _Binned(Estimator):
    def __init__(self, method: Method) -> None:
        self.method, self.name = method, method.name
        given = dataclasses.asdict(method)
        if shown := [f"{option}={x:g}" for option, x in given.items() if x is not None]:
            self.name += f"({', '.join(shown)})"

    def estimate(self, job: Job, paths: Sequence[Any]) -> Estimates:
        require_able(self.method, job.template)  # or every path would fail, with no word why
        job.template.check()

        def singly(path: Any) -> Fit:
            return fit(job.template, path, estimator=self.method, check=False, **job.constraints)

        parts = []
        places: list[Array] = [np.zeros(0, int)]
        given = job.template, job.fixed, job.tied, Strategy(given=has_values(job.template))
        for numbers, solution in solve_many(self.method, paths, *given, job.search is True):
            found = many.rows_of(job._replace(stationary=True), [solution])
            found.log_likelihood[:] = np.nan
            parts.append(found.taken(found.converged))
            places.append(numbers[found.converged])
        if len(rest := np.setdiff1d(np.arange(len(paths)), np.concatenate(places))):
            parts.append(one_by_one(singly, [paths[k] for k in rest.tolist()], job.level))
        return joined(parts).taken(np.argsort(np.concatenate([*places, rest])))

    def first_batch(self, job: Job) -> float:
        return 64


class _LeastSquares(Estimator):
    name = least_squares.NAME

    def estimate(self, job: Job, paths: Sequence[Any]) -> Estimates:
        return _singly(job, paths, self.name)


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
    method = chosen_estimator(estimator)
    if method == least_squares.NAME:
        return _LeastSquares()
    return Likelihood(method) if isinstance(method, str) else _Binned(method)


def with_covariance(estimator: Estimator, form: str) -> Estimator | None:
    """The estimator with intervals from this form of the covariance; None if it has no choice."""
    if not isinstance(estimator, Likelihood):
        return None
    return estimator if form == "hessian" else _OtherCovariance(estimator.name, form)


def own_function(estimator: Estimator) -> Callable | None:
    """The user's function behind an estimator, if any. It sees the events, and not the job."""
    return estimator.function if isinstance(estimator, _Function) else None


def of_fit(result: Fit) -> Estimator:
    """The estimator behind a fit, with the bins that it chose."""
    return as_estimator(chosen_estimator(result.settings.estimator, result.settings.options))
