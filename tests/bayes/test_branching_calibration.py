"""Truths from the prior: edges' probabilities come true, and ranks are uniform under rounding."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from shared import data

import hawkes_jax as hj
from hawkes_jax.bayes.branching.sampler import sweep_many
from hawkes_jax.bayes.chains import Schedule
from hawkes_jax.bayes.problem import Beliefs, pose

pytestmark = pytest.mark.slow
NAMES = "baseline", "kernel.weight", "kernel.decay"


def drawn(template, paths, beliefs, plan, tick=None):
    """[path, draw, variable]"""
    problems = [pose(template, x, beliefs, seed=(1, k), tick=tick) for k, x in enumerate(paths)]
    found = {
        k: x[0] for k, x, _ in sweep_many(problems, [(k,) for k in range(len(paths))], 1, plan)
    }
    return np.array([found[k] for k in range(len(paths))])


def test_edges_are_calibrated_over_200_networks():
    random, laws = np.random.default_rng(0), ((4.0, 8.0), (2.0, 10.0), (6.0, 2.0))
    edges = random.random((200, 3, 3)) < random.random((200, 1, 1))
    shapes = (200, 3), edges.shape, 200
    baselines, weights, decays = (
        random.gamma(a, 1 / b, shape) for (a, b), shape in zip(laws, shapes, strict=True)
    )
    truths = list(map(hj.Hawkes, baselines, map(hj.Exponential, weights * edges, decays)))
    priors = {name: dist.Gamma(*law) for name, law in zip(NAMES, laws, strict=True)}
    template, paths = hj.Hawkes(kernel=hj.Exponential(decay=3.0)), hj.simulate(truths, count=250)
    values = drawn(template, paths, Beliefs(priors, "spike-and-slab"), Schedule(76, 250))
    chances, edges = (values[..., 3:12] > 0).mean(1), edges.reshape(200, 9)
    assert np.mean((chances - edges) ** 2) < 0.25 / 2
    for low in np.arange(5) / 5:  # a network's edges are not independent, so it counts as one
        inside = (chances >= low) & (chances <= low + 0.2)
        errors = (inside * (edges - chances)).sum(1)
        assert inside.sum() > 100
        assert abs(errors.mean()) < 3.5 * stats.sem(errors)


@pytest.mark.exhaustive
@pytest.mark.parametrize("decay", [10.0, 45.3])
def test_ranks_are_uniform_for_floored_stamps_and_not_for_jitter(decay):
    random, laws = np.random.default_rng(0), ((40.0, 40.0), (50.0, 100.0), (16.0, 16 / decay))
    truths = np.array([random.gamma(a, 1 / b, 150) for a, b in laws]).T
    paths = hj.simulate([hj.Hawkes(b, hj.Exponential(w, d)) for b, w, d in truths], 180.0)
    stamps = [x.replace(times=np.floor(x.times * 10) / 10) for x in paths]
    jittered = [hj.resolve_ties(x, "jitter", seed=k, resolution=0.1) for k, x in enumerate(stamps)]
    beliefs = Beliefs({name: dist.Gamma(*law) for name, law in zip(NAMES, laws, strict=True)})

    def p_values(paths, tick):
        values = drawn(hj.Hawkes(), paths, beliefs, Schedule(100, 19 * 6), tick)
        ranks = (values[:, ::6] < truths[:, None]).sum(1)
        return [stats.chisquare(np.bincount(x // 4, minlength=5)).pvalue for x in ranks.T]

    found = p_values(stamps, 0.1), p_values(jittered, None)
    assert min(found[0]) > 0.01 / 3, found
    assert min(found[1]) < 1e-6, found


@pytest.mark.exhaustive
def test_whole_seconds_of_mtgox_hide_a_faster_decay_than_jitter_shows():
    post = hj.posterior(hj.Hawkes(), hj.read_events(data("mtgox_2013/all_trades.csv")), tick=1.0)
    assert (post.converged, post.warnings) == (True, ())
    assert (
        post.interval("kernel.decay")[0] > 1.796977 + 4 * 0.06147
    )  # the published fit to a jitter
