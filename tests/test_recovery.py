"""The verbs recover a simulated truth with a user's own kernel, and with a sum of like parts."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hawkes_jax as hj

pytestmark = pytest.mark.slow


class Rayleigh(hj.Kernel):
    """The least that the manual asks for: no sampler, and no mode."""

    scale: float = hj.parameter("positive", time=1)

    def density(self, lag):
        return lag / self.scale**2 * jnp.exp(-0.5 * (lag / self.scale) ** 2)

    def cdf(self, lag):
        return -jnp.expm1(-0.5 * (lag / self.scale) ** 2)


TRUE = {"baseline": 0.3, "kernel.weight": 0.6, "kernel.scale": 0.4}
TRUTH, TEMPLATE = hj.Hawkes(0.3, Rayleigh(weight=0.6, scale=0.4)), hj.Hawkes(kernel=Rayleigh())
END = 500.0
CHAIN = {"chains": 1, "warmup": 200, "draws": 500}


@pytest.fixture(scope="module")
def events():
    return hj.simulate(TRUTH, END, seed=0)


def assert_recovered(post, true):
    """Within four standard deviations of the truth, and those small enough to exclude zero."""
    for name, value in true.items():
        assert post.ess[name] > 100, post.summary()
        assert abs(post.mean[name] - value) < 4 * post.sd[name] < value, post.summary()


def exact_moments(events, points=21):
    """Posterior means and deviations under flat priors, from SciPy's law on a grid."""
    lags = events.times[:, None] - events.times
    baselines, weights = np.linspace(0.15, 0.45, points), np.linspace(0.35, 0.85, points)
    scales, heights = np.linspace(0.25, 0.55, points), []
    for scale in scales:
        law = stats.rayleigh(0, scale)
        rates = baselines[:, None, None] + weights[:, None] * law.pdf(lags).sum(1)
        mass = baselines[:, None] * END + weights * law.cdf(END - events.times).sum()
        heights.append(np.log(rates).sum(-1) - mass)
    chance = np.exp(np.stack(heights, -1) - np.max(heights))
    axes = dict(zip(TRUE, np.meshgrid(baselines, weights, scales, indexing="ij"), strict=True))
    means = {name: np.average(x, weights=chance) for name, x in axes.items()}
    return {
        name: (means[name], np.average((x - means[name]) ** 2, weights=chance) ** 0.5)
        for name, x in axes.items()
    }


@pytest.mark.parametrize("method", ["nuts", "branching"])
def test_the_posterior_of_an_own_kernel_is_the_exact_one(method, events):
    from numpyro.distributions import Uniform

    priors = dict.fromkeys(TRUE, Uniform(0.0, 2.0))
    post = hj.posterior(TEMPLATE, events, method=method, priors=priors, seed=0, **CHAIN)
    assert_recovered(post, TRUE)
    for name, (mean, sd) in exact_moments(events).items():
        draws = post.draws[name]
        assert abs(post.mean[name] - mean) < 4 * sd / np.sqrt(post.ess[name])
        # Squares mix more slowly than the draws, so their error comes from ten batches.
        squares = ((draws - mean) ** 2).reshape(10, -1).mean(1)
        assert abs(squares.mean() - sd**2) < stats.t(9).isf(1e-4) * stats.sem(squares)


def test_a_forecast_with_an_own_kernel_carries_on_from_the_history():
    burst, horizon = hj.Events(np.linspace(9.5, 9.9, 8), end=10.0), 2.0
    counts = hj.forecast(TRUTH, burst, horizon, paths=2000, seed=0).counts

    law, step = stats.rayleigh(0, 0.4), 1e-3  # the renewal equation, by the midpoint rule
    grid = np.arange(step / 2, horizon, step)
    rates = 0.3 + 0.6 * law.pdf(burst.end + grid[:, None] - burst.times).sum(1)
    kernel = 0.6 * law.pdf(grid - grid[0])
    for k in range(1, len(grid)):
        rates[k] += step * rates[:k] @ kernel[k:0:-1]
    assert abs(counts.mean() - step * rates.sum()) < 4 * stats.sem(counts)


def test_a_study_of_an_own_kernel_centres_on_the_truth_and_covers_it():
    paths = 32
    run = hj.study(TRUTH, END, paths=paths, batch_size=paths, seed=0)
    assert run.converged.all()
    table = run.table().set_index("parameter")
    for name, value in TRUE.items():
        estimates = run.estimates[name]
        assert table.loc[name, "true"] == value
        assert abs(estimates.mean() - value) < 4 * stats.sem(estimates) < value / 4
        assert table.loc[name, "coverage"] >= stats.binom(paths, 0.95).ppf(1e-4) / paths


def test_the_posterior_of_two_exponentials_has_the_faster_first():
    slow, fast = hj.Exponential(0.4, 1.0), hj.Exponential(0.3, 40.0)
    truth = hj.Hawkes(0.2, slow + fast)
    # The template starts the chain with the slow part first.
    post = hj.posterior(truth, hj.simulate(truth, count=4000, seed=0), seed=0, **CHAIN)
    assert (post.draws["kernel.0.decay"] > post.draws["kernel.1.decay"]).all()
    true = {"baseline": 0.2, "kernel.0.weight": 0.3, "kernel.0.decay": 40.0}
    assert_recovered(post, true | {"kernel.1.weight": 0.4, "kernel.1.decay": 1.0})
