"""Every estimator of `fit`, and a user's own function, in the form that a study takes."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.estimation import many
from hawkes_jax.estimation.binned.many import LANES, fit_lanes
from hawkes_jax.estimation.binned.methods import Method
from hawkes_jax.estimation.choices import chosen
from hawkes_jax.estimation.estimates import Estimates, Estimator, Job, joined, one_by_one
from hawkes_jax.estimation.fit import fit, require_able
from hawkes_jax.estimation.result import Fit, critical_value, wald_interval
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.parameters import entries, map_entries


class _Likelihood(Estimator):
    name = "mle"

    def estimate(self, job: Job, paths: Sequence[Any]) -> Estimates:
        return many.fit_many(job, paths)

    def first_batch(self, job: Job) -> float:
        return np.inf if _exponential(job.template) else super().first_batch(job)


class _Other(Estimator):
    def __init__(self, method: str | Method) -> None:
        self.method, self.name = method, method if isinstance(method, str) else method.name
        given = {} if isinstance(method, str) else dataclasses.asdict(method)
        if shown := [f"{option}={x:g}" for option, x in given.items() if x is not None]:
            self.name += f"({', '.join(shown)})"

    def estimate(self, job: Job, paths: Sequence[Any]) -> Estimates:
        require_able(self.method, job.template)  # or every path would fail, with no word why

        def singly(path: Any) -> Fit:
            return fit(job.template, path, estimator=self.method, **job.constraints)

        parts: list[Estimates] = []
        places: Array = np.zeros(0, int)
        if isinstance(self.method, Method) and not (job.fixed or job.tied):
            parts, places = _side_by_side(self.method, job, paths)
        if len(rest := np.setdiff1d(np.arange(len(paths)), places)):
            parts.append(one_by_one(singly, [paths[k] for k in rest.tolist()], job.level))
        return joined(parts).taken(np.argsort(np.append(places, rest)))

    def first_batch(self, job: Job) -> float:
        batched = isinstance(self.method, Method) and not (job.fixed or job.tied)
        return np.inf if batched and _exponential(job.template) else super().first_batch(job)


def _exponential(template: Model) -> bool:
    """Whether the model is exponentials and a constant baseline, whatever its values."""
    return _of_ones(template).exponentials() is not None


def _of_ones(template: Model) -> Model:
    return map_entries(lambda *_: np.ones(()), template).rebuilt(n_types=1, labels=None)


def _side_by_side(method: Method, job: Job, paths: Sequence[Any]) -> tuple[list[Estimates], Array]:
    """The estimates of those data sets that need no search, if the model is one exponential."""
    parts: list[Estimates] = []
    waiting: dict[int, list] = collections.defaultdict(list)
    template, places = job.template, [np.zeros(0, int)]
    template.check()
    model = _of_ones(template)
    single = len(model.parts) == 1 and template.n_types in (None, 1)
    single &= all(np.ndim(entry.value) == 0 for entry in entries(template).values())
    if not (single and model.parts[0].relaxes):
        return parts, places[0]

    def settle(pairs: list) -> None:
        numbers, items = zip(*pairs, strict=True)
        values, errors = fit_lanes(model, list(items))
        clear = np.isfinite(errors).all(1)
        columns = dict(zip(entries(model), range(3), strict=True)) | {"branching_ratio": 1}
        found = {name: values[clear, k] for name, k in columns.items()}
        low, high, widths = {}, {}, critical_value(job.level) * errors[clear]
        for name, k in columns.items():
            low[name], high[name] = wald_interval(model, name, found[name], widths[:, k], True)
        flags = np.full(clear.sum(), np.nan), clear[clear], ~clear[clear]
        parts.append(Estimates(found, low, high, *flags))
        places.append(np.array(numbers)[clear])
        pairs.clear()

    for number, path in enumerate(paths):
        with contextlib.suppress(InputError):  # `fit` will say why
            sample = Sample(as_realisations(path, template.n_types, template.labels))
            if sample.n_types == 1 and sample.counts.sum() and sample.duration > 0:
                item = method.summarise(sample)
                (group := waiting[id(item.statistics.design)]).append((number, item))
                if len(group) == LANES:
                    settle(group)
    for group in filter(None, waiting.values()):
        settle(group)
    return parts, np.concatenate(places)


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
