"""The log-likelihood by stretches, and the b-value's share in a posterior."""

import numpy as np
import pytest
from scipy import stats

import hawkes_jax as hj
from hawkes_jax.bayes import export
from hawkes_jax.events.sample import Sample
from hawkes_jax.parameters import flatten

EVENTS = hj.sample_events()


def test_loo_and_waic_count_the_parameters_and_prefer_the_true_model(tmp_path):
    az = pytest.importorskip("arviz")
    posts = [
        hj.posterior(x, EVENTS, method="laplace", draws=250) for x in (hj.Hawkes(), hj.Poisson())
    ]
    hawkes, poisson = (x.to_arviz() for x in posts)
    terms = np.asarray(hawkes.log_likelihood["events"])
    assert terms.shape == (4, 250, 98)
    assert az.compare({"Poisson": poisson, "Hawkes": hawkes}).index[0] == "Hawkes"
    spreads = terms.var((0, 1))
    assert abs(spreads.sum() - 3) < 4 * len(spreads) * stats.sem(spreads)
    if hasattr(az, "waic"):  # ArviZ 1.0 has none
        assert az.waic(hawkes).elpd_waic == pytest.approx(az.loo(hawkes).elpd_loo, abs=0.1)

    model = posts[0].free.moved(posts[0].values[2, 7]).model
    first, last = EVENTS.times[[18, 37]]
    second = hj.Events(EVENTS.times[:38], start=np.nextafter(first, np.inf), end=last)
    assert terms[2, 7, 1] == pytest.approx(model.log_likelihood(second))

    hj.save(posts[0], tmp_path / "post.json")
    loaded = hj.load(tmp_path / "post.json")
    assert not hasattr(loaded.to_arviz(), "log_likelihood")
    np.testing.assert_allclose(loaded.to_arviz(EVENTS).log_likelihood["events"], terms)
    with pytest.raises(hj.InputError, match="not the events"):
        loaded.to_arviz(EVENTS.replace(start=5.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        hj.Hawkes(0.5, hj.Exponential([[0.2, 0.1], [0.3, 0.0]], 2.0)),
        hj.NonlinearHawkes(1.0, hj.Exponential(-0.5, 2.0)),
        hj.ACD(0.1, 0.15, 0.75, errors="weibull", shape=0.8),
        hj.ACDHawkes(hj.ACD(0.05, 0.15, 0.8), hj.Exponential(0.4, 20.0)),
    ],
    ids=lambda x: x.title,
)
def test_the_stretches_add_up_to_the_log_likelihood(model):
    days = [hj.simulate(model, end, seed=k) for k, end in enumerate((60.0, 25.0))]
    days[0] = days[0].replace(start=10.0)
    post = hj.posterior(model, days, method="prior", chains=1, draws=1)
    post.values[:] = flatten(model)
    terms = export.by_stretches(post, Sample(days), 10)[0, 0]
    assert 9 <= len(terms) <= 12
    assert terms.sum() == pytest.approx(post.draw_models(1)[0].log_likelihood(days), rel=1e-7)


def test_the_branching_ratio_has_the_b_values_uncertainty():
    marks = 3 + np.random.default_rng(0).exponential(1 / np.log(10), 40)
    events = hj.Events(np.arange(40.0), marks=marks)
    law = hj.GutenbergRichter(threshold=3.0, maximum=np.inf)
    template = hj.Hawkes(None, hj.Exponential(0.4, 1.0), marks=hj.Marks(1.0, law))
    fixed = ["kernel.weight", "kernel.decay", "marks.alpha"]
    post = hj.posterior(template, events, method="prior", fixed=fixed)
    rates = post.draws["marks.law.b"].ravel() * np.log(10)
    assert stats.kstest(rates, stats.gamma(40, 0, 1 / (marks - 3).sum()).cdf).pvalue > 1e-3
    np.testing.assert_allclose(post.draws["branching_ratio"].ravel(), 0.4 * rates / (rates - 1))
    ratios = [float(x.branching_ratio) for x in post.draw_models(5)]
    assert all(np.isclose(x, post.draws["branching_ratio"], 1e-12).any() for x in ratios)
    assert len(set(ratios)) == 5
    assert post.probability_stationary < 1
    cut = hj.posterior(template, events, method="prior", fixed=fixed, stationary=True)
    assert cut.probability_stationary == 1
