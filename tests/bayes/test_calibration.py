"""Simulation-based calibration: a truth from the prior has a uniform rank among its draws."""

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import hawkes_jax as hj
from hawkes_jax.bayes import draw
from hawkes_jax.bayes.chains import Schedule
from hawkes_jax.bayes.problem import Beliefs, pose
from hawkes_jax.fitting.estimates import Job

pytestmark = pytest.mark.slow
PATHS, KEPT, THIN = 208, 19, 6


def priors_for(size):
    weight = dist.Gamma(2.0, 3.0 * size)
    return {"baseline": dist.Gamma(2.0, 2.0 * size), "kernel.weight": weight} | {
        "kernel.decay": dist.Gamma(3.0, 4.0)
    }


def simulated(size):
    """Truths by plain rejection, and their paths on a window of about two mean delays."""
    random, truths = np.random.default_rng(size), []
    while len(truths) < PATHS:
        baseline = random.gamma(2, 1 / (2 * size), size)
        weight, decay = (
            random.gamma(2, 1 / (3 * size), (size, size)),
            random.gamma(3, 1 / 4, (size, size)),
        )
        if np.abs(np.linalg.eigvals(weight)).max() < 1:
            truths.append((baseline, weight, decay))
    models = [hj.Hawkes(b, hj.Exponential(w, d)) for b, w, d in truths]
    values = np.array([np.concatenate([x.ravel() for x in truth]) for truth in truths])
    return values, list(hj.simulate(models, 3.0, seed=size))


def p_values(method, size):
    """For each parameter, of a χ² test of its ranks in five bins."""
    truths, paths = simulated(size)
    assert any(len(x) == 0 for x in paths)
    problems = [pose(hj.Hawkes(), x, Beliefs(priors_for(size), stationary=True)) for x in paths]
    seeds, plan = [(k,) for k in range(PATHS)], Schedule(80, KEPT * THIN)
    found = draw.draw_many(problems, seeds, method, 1, plan)
    ranks = np.array([(values[0, ::THIN] < truths[k]).sum(0) for k, values, _ in found])
    assert len(ranks) == PATHS
    return np.array([stats.chisquare(np.bincount(x // 4, minlength=5)).pvalue for x in ranks.T])


@pytest.mark.parametrize("size", [1, pytest.param(2, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("method", ["nuts", "branching"])
def test_ranks_are_uniform(method, size):
    found = p_values(method, size)
    assert found.min() > 0.01 / len(found)


def test_the_check_catches_an_exposure_that_ignores_the_windows_end(monkeypatch):
    def without_end(*arguments, exact=draw.lineage_of):
        lineage = exact(*arguments)
        return eqx.tree_at(lambda x: x.end, lineage, lineage.end + 1e9)  # which makes X = N

    monkeypatch.setattr(draw, "lineage_of", without_end)
    found = p_values("branching", 1)
    assert found.min() < 0.01 / len(found)


def test_an_estimators_intervals_cover_and_a_path_does_not_depend_on_its_batch():
    truths, paths = simulated(1)
    estimator = hj.PosteriorEstimator(priors=priors_for(1), warmup=80, draws=150)
    job = Job(hj.Hawkes(), stationary=True, level=0.8)
    found = estimator.estimate(job, paths)
    assert found.converged.mean() > 0.9
    for name, truth in zip(priors_for(1), truths.T, strict=True):
        covered = (found.low[name] < truth) & (truth < found.high[name])
        assert abs(covered.mean() - 0.8) < 4 * 0.4 / PATHS**0.5
        errors = found.values[name] - truth
        assert abs(errors.mean()) < 4 * stats.sem(errors)
    few = estimator.estimate(job._replace(numbers=np.array([40, 7])), [paths[40], paths[7]])
    np.testing.assert_allclose(few.values["baseline"], found.values["baseline"][[40, 7]], 1e-9)
