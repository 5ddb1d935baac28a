"""The generalised F, the q-Weibull and the mixtures, against SciPy and quadrature."""

import jax
import numpy as np
import plain_acd
import pytest
import zoo
from assertions import assert_curvature
from numpy.testing import assert_allclose
from scipy import special, stats

import hawkes_jax as hj
from hawkes_jax.numerics.special import log_beta_survivor

LAWS = {
    "generalised-f": {"shape": 1.3, "kappa": 0.7, "tail": 5.0},
    "q-weibull": {"a": 1.4, "q": 1.2},
    "q-weibull-exponential": {"a": 4.0, "q": 1.4, "share": 0.4, "other_mean": 1.4},
    "q-weibull-weibull": {"a": 4.0, "q": 1.4, "share": 0.4, "other_mean": 1.4, "shape": 1.5},
    "inverse-gaussian-mixture": {"shape": 0.6, "share": 0.3},
}
MODELS = {name: hj.ACD(0.1, 0.1, 0.8, errors=name, **values) for name, values in LAWS.items()}


def one_in_ci(name):
    return [pytest.param(x, marks=[pytest.mark.exhaustive] * (x != name)) for x in LAWS]


@pytest.mark.parametrize("name", LAWS)
def test_the_density_the_survivor_and_the_moments(name):
    law, wanted, errors = (
        MODELS[name].errors,
        plain_acd.law_of(MODELS[name]),
        np.geomspace(0.02, 40),
    )
    logs, spent = jax.jit(lambda x: (law.log_density(x), law.spent(x)))(errors)
    assert_allclose(logs, wanted.logpdf(errors), rtol=1e-9)
    assert_allclose(spent, -wanted.logsf(errors), rtol=1e-8)
    grid, powers = np.arange(-30.0, 15.0, 0.01), np.array([0.0, 0.5, 1.0, 2.0])
    moments = 0.01 * np.exp(wanted.logpdf(np.exp(grid)) + np.outer(1 + powers, grid)).sum(1)
    assert_allclose(moments[[0, 2]], 1, rtol=1e-9)
    assert_allclose(np.exp(jax.jit(lambda: law.log_moment(powers))()), moments, rtol=1e-9)


def test_the_beta_survivor_keeps_its_digits_over_the_range_of_a_fit():
    a, b, level = np.meshgrid([0.02, 1.0, 30.0, 1e3], [0.05, 2.0, 1e3, 5e5], [1e-3, 0.3, 0.5, 0.99])
    logits = np.log(special.betaincinv(a, b, level) / special.betainccinv(b, a, level))
    assert_allclose(jax.jit(log_beta_survivor)(a, b, logits), np.log1p(-level), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", one_in_ci("inverse-gaussian-mixture"))
def test_simulated_errors_have_the_law_and_a_fit_finds_it(name):
    truth, events = MODELS[name], hj.simulate(MODELS[name], [4000.0, 4000.0])
    levels = np.exp(plain_acd.law_of(truth).logsf(truth.standardised_durations(events)))
    assert stats.kstest(levels, "uniform").pvalue > 0.001
    zoo.assert_recovered(hj.fit(hj.ACD(errors=name), events), truth)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", LAWS)
def test_the_curvature_includes_the_unfinished_duration(name):
    times = np.cumsum(np.random.default_rng(0).exponential(size=50))
    assert_curvature(MODELS[name], [hj.Events(times, end=times[-1] + x) for x in (0.2, 4.0)])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_mixture_that_narrows_to_a_spike_says_so():
    waits = np.random.default_rng(0).exponential(size=2000)
    waits[::3] = 0.5
    fit = hj.fit(hj.ACD(errors="q-weibull-exponential"), hj.Events.from_durations(waits))
    assert any("boundary" in text and "errors.a" in text for text in fit.warnings)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_posterior_keeps_a_share_below_one():
    events = hj.simulate(MODELS["inverse-gaussian-mixture"], count=200)
    template = hj.ACD(errors="inverse-gaussian-mixture")
    shares = hj.posterior(template, events, chains=1, warmup=150, draws=200).draws["errors.share"]
    assert 0 < shares.min() < shares.max() < 1


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"errors": "q-weibull", "a": 1.0, "q": 1.6}, "q below 1.5"),
        ({"errors": "q-weibull", "q": 2.5}, "above 2"),
        ({"errors": "q-weibull", "q": 0.9}, "above 1"),
        ({"errors": "q-weibull-weibull", "share": 0.2, "other_mean": 2.0}, "Raise share"),
        ({"errors": "inverse-gaussian-mixture", "share": 1.5}, "above 1"),
        ({"errors": "burr", "share": 0.5}, "no share"),
    ],
)
def test_bad_values_name_their_cause(values, message):
    with pytest.raises(hj.InputError, match=message):
        hj.ACD(**values)
