"""The samplers on harder models, the other models, and real data."""

import numpy as np
import pytest
from scipy import stats
from shared import data

import hawkes_jax as hj

pytestmark = pytest.mark.slow

CHEN = hj.Hawkes(
    [0.1, 0.5], hj.Exponential(jump=[[0.1, 0.7], [0.5, 0.2]], decay=[[1.2, 1], [0.8, 0.6]])
)


@pytest.mark.parametrize(
    ("truth", "template", "count"),
    [
        pytest.param(CHEN, hj.Hawkes(), 500, marks=pytest.mark.exhaustive),
        (hj.Hawkes(0.5, hj.PowerLaw(0.6, 0.05, 1.8)), hj.Hawkes(kernel=hj.PowerLaw()), 250),
    ],
    ids=["Chen", "power law"],
)
def test_the_samplers_agree(truth, template, count):
    """They are compared on the share of draws below NUTS's quartiles, since tails are heavy."""
    events = hj.simulate(truth, count=count)
    options = {"chains": 2, "warmup": 500, "draws": 2000}
    one = hj.posterior(template, events, method="nuts", seed=1, **options)
    other = hj.posterior(template, events, method="branching", seed=2, **options)
    for name, draws in one.draws.items():
        assert np.min([one.ess[name], other.ess[name]]) > 50
        for share in (0.25, 0.5, 0.75):
            below = (other.draws[name] < np.quantile(draws, share, (0, 1))).mean((0, 1))
            variance = share * (1 - share) * (1 / one.ess[name] + 1 / other.ess[name])
            assert (np.abs(below - share) < 4 * np.sqrt(variance)).all()


@pytest.mark.parametrize(
    ("truth", "template", "method"),
    [
        (hj.ACD(0.1, 0.15, 0.75, errors="weibull", shape=0.8), hj.ACD(errors="weibull"), "nuts"),
        (
            hj.ACDHawkes(hj.ACD(0.05, 0.15, 0.88), hj.Exponential(0.4, 20.0)),
            hj.ACDHawkes(),
            "laplace",
        ),
        (hj.NonlinearHawkes(1.0, hj.Exponential(-0.8, 2.0)), hj.NonlinearHawkes(), "laplace"),
    ],
    ids=["ACD", "hybrid", "nonlinear"],
)
def test_models_with_no_parents(truth, template, method):
    from hawkes_jax.parameters import entries

    post = hj.posterior(template, hj.simulate(truth, count=1000), method=method)
    assert post.converged
    for name, entry in entries(truth).items():
        assert np.all(np.abs(post.median[name] - entry.value) < 4 * post.sd[name])


def test_variational_inference_with_a_sparse_prior_finds_a_network():
    weight = 0.3 * np.eye(6) + 0.25 * np.eye(6, k=1)
    events = hj.simulate(hj.Hawkes(0.3, hj.Exponential(weight, 2.0)), count=4000)
    template = hj.Hawkes(kernel=hj.Exponential(decay=1.0))
    post = hj.posterior(template, events, method="svi", sparse=True)
    found, spread, edges = post.median["kernel.weight"], post.sd["kernel.weight"], weight > 0
    assert np.array_equal(post.interval("kernel.weight")[0] > 0.05, edges)
    assert (np.abs(found - weight)[edges] < 4 * spread[edges]).all()
    assert np.median(found[~edges]) < 0.005


@pytest.mark.parametrize("method", ["laplace", "svi"])
def test_an_approximation_that_importance_weights_reject_has_not_converged(method):
    """A type with no events has an exponential posterior, and 249 are far from jointly normal."""
    model, events = hj.Poisson(n_types=250), hj.Events([1.0], types=[0], end=2.0, n_types=250)
    with pytest.warns(hj.HawkesWarning, match='cannot be trusted.*Use method="nuts"'):
        assert not hj.posterior(model, events, method=method, warmup=100).converged


def assert_mixed(post):
    assert post.converged
    assert max(np.max(x) for x in post.r_hat.values()) < 1.01


def test_tohoku():
    events = hj.read_events(data("tohoku_1885_1980/events.csv"), time="time", mark="magnitude")
    etas = hj.Hawkes(kernel=hj.PowerLaw.raw(), marks=hj.Marks(law=hj.GutenbergRichter()))
    assert_mixed(hj.posterior(etas, events))


def test_miyagi_has_one_posterior_for_either_reference():
    path, window = data("miyagi_2003/events.csv"), {"start": 0.01, "end": 18.68}
    events = hj.read_events(path, time="time", mark="magnitude", where="magnitude >= 2.5", **window)
    found = []
    for seed, reference in enumerate((6.2, 2.5)):
        marks = hj.Marks(law=hj.GutenbergRichter(), reference=reference)
        post = hj.posterior(hj.Hawkes(kernel=hj.PowerLaw.raw(), marks=marks), events, seed=seed)
        assert_mixed(post)
        k = post.draws["kernel.k"] * np.exp(post.draws["marks.alpha"] * (2.5 - reference))
        found.append({name: post.draws[name] for name in post.priors} | {"kernel.k": k})
    for name, draws in found[0].items():
        for share in (0.05, 0.5, 0.95):
            limit = np.quantile([draws, found[1][name]], share)
            below = [(x[name] < limit).reshape(40, -1).mean(1) for x in found]  # batch means
            assert abs(np.subtract(*np.mean(below, 1))) < 4 * np.hypot(*stats.sem(below, 1))


def test_mtgox():
    post = hj.posterior(hj.Hawkes(), hj.read_events(data("mtgox_2013/jittered_times.csv")))
    assert_mixed(post)
    assert abs(post.mean["kernel.decay"] - 1.796977) < 0.2 * 0.06147
    assert post.sd["kernel.decay"] == pytest.approx(0.06147, rel=0.08)


def test_hida_kwanto_converges_or_says_that_it_did_not():
    events = hj.read_events(data("hida_kwanto/events.csv"), time="day", type="region")
    post = hj.posterior(hj.Hawkes(), events)
    mixed = max(np.max(x) for x in post.r_hat.values()) < 1.01
    assert mixed or (not post.converged and any("R-hat" in text for text in post.warnings))
    assert any("say little" in text for text in post.warnings)
