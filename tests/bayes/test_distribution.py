"""A process inside a user's own numpyro model."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, Predictive
from scipy import stats

import hawkes_jax as hj

MODEL = hj.Hawkes(0.7, hj.Exponential(0.6, 1.5))
EVENTS = hj.Events([0.5, 1.2, 1.3, 2.9, 4.0], end=5.0)


def test_log_prob_is_the_likelihood_of_each_realisation():
    days = [EVENTS.replace(start=1.0), hj.Events([], end=2.0)]
    rates = np.array([0.7, 2.0])
    models = jax.vmap(lambda rate: hj.Hawkes(rate, MODEL.kernel))(rates)
    process = hj.as_distribution(models, days, stacked=True)
    expected = MODEL.log_likelihood(days[0]), -4.0
    np.testing.assert_allclose(process.log_prob(process.observed), expected)
    assert process.to_events(process.observed)[0].times.tolist() == EVENTS.times.tolist()
    with pytest.raises(hj.InputError, match="process.observed"):
        process.log_prob(EVENTS)
    with pytest.raises(hj.InputError, match="a model for each"):
        hj.as_distribution(MODEL, days, stacked=True)


@pytest.mark.slow
def test_samples_follow_the_history_and_are_never_cut_silently():
    process = hj.as_distribution(MODEL, EVENTS.replace(start=1.25), capacity=128)
    paths = process.to_events(process.sample(jax.random.key(0), (2000,)))
    assert all(x.times[:2].tolist() == [0.5, 1.2] for x in paths)
    counts, initial = [len(x) - 2 for x in paths], float(MODEL.intensity(EVENTS, 1.25))
    expected = 1.75 * 3.75 - (initial - 1.75) * np.expm1(-0.6 * 3.75) / 0.6
    assert abs(np.mean(counts) - expected) < 4 * stats.sem(counts)
    small = hj.as_distribution(hj.Poisson(100.0), EVENTS)
    value = small.sample(jax.random.key(0))
    assert np.isnan(small.log_prob(value))
    with pytest.raises(hj.InputError, match="capacity"):
        small.to_events(value)


@pytest.mark.slow
def test_a_hierarchy_recovers_each_days_rate():
    rates = np.array([0.4, 0.8, 1.6])
    days = [hj.simulate(hj.Hawkes(x, MODEL.kernel), 60.0, seed=k) for k, x in enumerate(rates)]

    def hierarchy(observe=True):
        centre = numpyro.sample("centre", dist.Normal(0.0, 1.0))
        kernel = hj.Exponential(numpyro.sample("weight", dist.Beta(2.0, 2.0)), 1.5)
        with numpyro.plate("day", len(days)):
            rate = numpyro.sample("rate", dist.LogNormal(centre, 0.7))
            models = jax.vmap(lambda own: hj.Hawkes(own, kernel))(rate)
            process = hj.as_distribution(
                models, days, stacked=True, capacity=None if observe else 800
            )
            numpyro.sample("events", process, obs=process.observed if observe else None)

    mcmc = MCMC(NUTS(hierarchy), num_warmup=200, num_samples=300, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws = mcmc.get_samples()
    for name, truth in {"rate": rates, "weight": 0.6}.items():
        assert (np.abs(draws[name].mean(0) - truth) < 4 * draws[name].std(0)).all()
    assert draws["weight"].std() < 0.12
    again = Predictive(hierarchy, draws)(jax.random.key(1), observe=False)["events"]
    counts = np.asarray((again[..., 1] >= 0).sum(-1))
    assert (np.abs(counts.mean(0) - [len(x) for x in days]) < 2 * counts.std(0)).all()
