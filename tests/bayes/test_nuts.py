"""The sampler and its densities, against closed forms, quadrature and the exact likelihood."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import hawkes_jax as hj
from hawkes_jax.bayes import draw
from hawkes_jax.bayes.mode import admitted
from hawkes_jax.bayes.problem import Beliefs, pose
from hawkes_jax.numerics import workers

NAMES = "baseline", "kernel.weight", "kernel.decay"
PRIORS = dict(zip(NAMES, map(dist.Gamma, (2.0, 2.0, 2.0), (2.0, 4.0, 1.0)), strict=True))


def assert_shares(draws, limits, shares):
    """The share of draws below each limit, within four errors of the means of 40 batches."""
    below = (draws.reshape(40, -1, 1) < np.asarray(limits)).mean(1)
    assert (np.abs(below.mean(0) - shares) < 4 * stats.sem(below)).all()


@pytest.mark.parametrize(
    ("chains", "target_accept"),
    [(4, 0.6), (4, 0.99), pytest.param(40, 0.8, marks=pytest.mark.slow)],
    ids=["short trajectories", "long ones", "in batches"],
)
def test_the_tails_of_a_gamma_posterior(chains, target_accept, monkeypatch):
    monkeypatch.setenv("HAWKES_JAX_THREADS", "2")
    options = {"chains": chains, "draws": 40_000 // chains, "target_accept": target_accept}
    post = hj.posterior(hj.Hawkes(), hj.Events([], end=6.0), priors=PRIORS, **options)
    shares = np.array([0.01, 0.2, 0.5, 0.8, 0.99])
    for name, rate in zip(NAMES, (8, 4, 1), strict=True):
        assert_shares(post.draws[name], stats.gamma(2, 0, 1 / rate).ppf(shares), shares)


@pytest.mark.slow
def test_a_marked_posterior_equals_quadrature():
    """The grid is of the productivity at the threshold, which has the default prior."""
    times, marks = np.array([0.5, 1.2, 1.3, 1.5, 2.9, 4.0]), np.array([3.5, 5, 3, 3.2, 4, 3.1])
    model = hj.Hawkes(0.7, hj.Exponential(None, 2.0), marks=hj.Marks(reference=5.0))
    events, fixed = hj.Events(times, marks=marks, end=5.0), ["baseline", "kernel.decay"]
    post = hj.posterior(model, events, fixed=fixed, draws=5000)
    logs, alphas = np.linspace(-30, 4, 681), np.linspace(-14, 14, 561)
    weight, alpha = np.exp(logs)[:, None], alphas[None]
    mass = weight * np.exp(-weight) * stats.norm(0, 2 / marks.std()).pdf(alpha)
    amounts, lags = np.exp(alpha[..., None] * (marks - 3)), times[:, None] - times
    for row in np.where(lags > 0, 2 * np.exp(-2 * lags), 0.0):
        mass = mass * (0.7 + weight * (amounts @ row))
    mass *= np.exp(-weight * (amounts @ -np.expm1(-2 * (5 - times))))
    drawn = post.draws["marks.alpha"]
    both = np.log(post.draws["kernel.weight"]) - 2 * drawn, drawn
    for grid, own, draws in zip((logs, alphas), (mass.sum(1), mass.sum(0)), both, strict=True):
        shares = np.cumsum(own) / own.sum()
        places = shares.searchsorted([0.05, 0.5, 0.95])
        assert_shares(draws, grid[places] + 0.025, shares[places])


def in_stretches():
    """Two types on a coarse clock, with a pile of ties that is longer than a stretch."""
    model = hj.Hawkes([0.6, 0.4], hj.Exponential([[0.4, 0.2], [0.3, 0.3]], [[4, 0.02], [1, 9]]))
    random = np.random.default_rng(0)
    times = np.sort(np.append(random.uniform(0, 300, 1000).round(1), [150.0] * 100 + [300.0]))
    return model, hj.Events(times, random.integers(0, 2, len(times)), start=-1.0, end=300.0)


def in_one_column():
    model = hj.Hawkes(0.5, hj.PowerLaw.raw(0.1, 0.05, 1.1), marks=hj.Marks(0.8, reference=4.0))
    return model, hj.Events([0.5, 1.2, 1.2, 2.9, 4], marks=[3, 5, 3, 4, 3.5], start=1.0, end=5.0)


@pytest.mark.parametrize(
    "case", [in_stretches, pytest.param(in_one_column, marks=pytest.mark.slow)]
)
def test_the_density_has_the_exact_likelihood_and_its_gradient(case):
    model, events = case()
    problem = pose(model, events, Beliefs())
    space, target = problem.space, draw.target_of(problem)
    if workers.on_cpu():  # an accelerator takes tables
        assert target.data.joined == (case is in_stretches)

    @jax.jit
    def prior(point):
        values, jacobian = space.outward(point)
        return values, jacobian + space.log_priors(values).sum()

    def exact(point):
        values, height = prior(point)
        moved = problem.free.moved(np.asarray(values)).model
        return float(height) + moved.log_likelihood(events, exact=True)

    point = admitted(problem, problem.free.values)
    height, gradient = draw.slopes_of(target)(point[None])
    nudges = 1e-5 * np.eye(len(point))
    differences = [(exact(point + x) - exact(point - x)) / 2e-5 for x in nudges]
    np.testing.assert_allclose(height[0], exact(point), rtol=1e-7)
    np.testing.assert_allclose(gradient[0], differences, rtol=1e-5, atol=1e-6)
