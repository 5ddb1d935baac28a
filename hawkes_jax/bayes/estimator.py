"""A posterior as the estimator of a study."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hawkes_jax.bayes.infer import checked_method, checked_schedule
from hawkes_jax.bayes.predictive import quantiles
from hawkes_jax.bayes.problem import Beliefs, Problem, pose
from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.fitting.estimates import (
    Estimates,
    Estimator,
    Job,
    as_row,
    b_value,
    failed_row,
    joined,
)
from hawkes_jax.fitting.free import flats, form_of, positions
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.numerics.arrays import Array, as_count

_METHODS, _POINTS = ("nuts", "branching"), {"mean": np.mean, "median": np.median}
_R_HAT, _DIVERGENT = 1.1, 0.05  # looser than for one posterior: a study averages over paths


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class PosteriorEstimator(Estimator):
    """For `hj.study(estimator=...)`: a posterior's mean or median, with its credible intervals.

    The arguments are those of `posterior`, and `point` is "mean" or "median". Default priors
    scale with each path's own rate. A path counts as converged if every R-hat is under 1.1 and at
    most 5% of its steps diverged. Paths with no events have posteriors too.

    Notes:
        Each path's chain starts from the mode nearest the template's values, and its draws do not
        depend on the other paths.

    Example:
        >>> hj.PosteriorEstimator(point="median").name
        'posterior median'
    """

    point: str = "mean"
    method: str | None = None
    priors: Mapping[str, Any] | None = None
    sparse: bool | float | str = False
    edge_density: float | None = None
    tick: float | None = None
    chains: int = 1
    warmup: int = 200
    draws: int = 500
    target_accept: float = 0.8

    def __post_init__(self) -> None:
        require_choice("point", self.point, _POINTS)
        checked_method(Hawkes(), self.method, _METHODS, self.sparse, self.tick)
        checked_schedule(self.warmup, as_count(self.draws, "draws", 8), self.target_accept)
        as_count(self.chains, "chains")
        object.__setattr__(self, "name", f"posterior {self.point}")

    def first_batch(self, job: Job) -> float:
        from hawkes_jax.bayes.draw import batch_size

        # With several batches' worth at hand, each can be of paths of about one length.
        return 4 * batch_size(form_of(job.template, job.template.n_types or 1))

    def estimate(self, job: Job, paths: Sequence[Any]) -> Estimates:
        from hawkes_jax.bayes.branching.sampler import sweep_many
        from hawkes_jax.bayes.draw import Schedule, draw_many

        method = checked_method(job.template, self.method, _METHODS, self.sparse, self.tick)
        constraints = job.stationary, job.fixed, job.tied
        beliefs = Beliefs(self.priors, self.sparse, *constraints, self.edge_density)
        numbers = range(len(paths)) if job.numbers is None else np.asarray(job.numbers).tolist()
        rows, posed = [as_row(None, job.level)] * len(paths), {}
        for k, path in enumerate(paths):
            try:
                posed[k] = pose(
                    job.template, path, beliefs, "keep", (*job.seed, numbers[k]), self.tick
                )
            except InputError as error:
                rows[k] = failed_row(error, job.level)
        places, problems = list(posed), list(posed.values())
        seeds = [(*job.seed, numbers[k]) for k in places]
        plan = Schedule(self.warmup, self.draws, self.target_accept)
        run = sweep_many if method == "branching" else draw_many
        for k, values, diverging in run(problems, seeds, self.chains, plan):
            rows[places[k]] = self._row(problems[k], values, diverging, seeds[k], job.level)
        return joined(rows)

    def _row(
        self, problem: Problem, values: Array, diverging: Array, seed: tuple, level: float
    ) -> Estimates:
        from hawkes_jax.bayes.conclusion import derived_at
        from hawkes_jax.bayes.convergence import mixing

        pooled = np.concatenate(values)
        flat = flats(problem.free, pooled)
        draws = {name: flat[:, index] for name, index in positions(problem.free.model).items()}
        draws |= {
            k: x for k, x in derived_at(problem, pooled, seed).items() if k == "branching_ratio"
        }
        point: Any = _POINTS[self.point]
        found = {k: (point(x, 0), *quantiles(x, level)[::2]) for k, x in draws.items()}
        row = as_row(found | b_value(problem.free.model, level), level)
        mixed = (mixing(values)[0] < _R_HAT)[pooled.any(0)].all() and diverging.mean() <= _DIVERGENT
        return dataclasses.replace(row, converged=row.converged & mixed)
