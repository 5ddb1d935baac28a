"""Simulation-based calibration: a truth from the prior has a uniform rank among its draws."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import hawkes_jax as hj
from hawkes_jax.bayes import draw
from hawkes_jax.bayes.branching.sampler import sweep_many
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


def p_values(method, size, seen=lambda path: path):
    """For each parameter, of a χ² test of its ranks in five bins."""
    truths, paths = simulated(size)
    assert any(len(x) == 0 for x in paths)
    beliefs = Beliefs(priors_for(size), stationary=True)
    problems = [pose(hj.Hawkes(), seen(x), beliefs) for x in paths]
    seeds, plan = [(k,) for k in range(PATHS)], Schedule(80, KEPT * THIN)
    found = (draw.draw_many if method == "nuts" else sweep_many)(problems, seeds, 1, plan)
    ranks = np.array([(values[0, ::THIN] < truths[k]).sum(0) for k, values, _ in found])
    assert len(ranks) == PATHS
    return np.array([stats.chisquare(np.bincount(x // 4, minlength=5)).pvalue for x in ranks.T])


@pytest.mark.parametrize("size", [1, pytest.param(2, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("method", ["nuts", "branching"])
def test_ranks_are_uniform(method, size):
    found = p_values(method, size)
    assert found.min() > 0.01 / len(found)


def test_the_check_catches_a_likelihood_that_has_the_wrong_window():
    found = p_values("nuts", 1, lambda path: path.replace(end=2 * path.end))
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


@pytest.mark.parametrize(
    ("truth", "template"),
    [
        (hj.Hawkes(1.0, hj.Exponential(0.5, 2.0)), hj.Hawkes()),
        pytest.param(hj.ACD(0.1, 0.2, 0.6), hj.ACD(), marks=pytest.mark.exhaustive),
    ],
    ids=["exponential", "ACD"],
)
def test_paths_of_any_length_get_their_own_posteriors_in_any_company(truth, template):
    paths = [hj.simulate(truth, count=count, seed=count) for count in (1500, 200, 700)]
    estimator, job = hj.PosteriorEstimator(warmup=60, draws=100), Job(template)
    together = estimator.estimate(job, paths)
    alone = estimator.estimate(job._replace(numbers=np.array([1])), paths[1:2])
    fit = hj.fit(template, paths[0])
    for name, value in fit.params.items():
        assert alone.values[name][0] == together.values[name][1]
        assert together.low[name][0] < value < together.high[name][0]
