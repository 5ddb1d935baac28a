"""What a posterior offers, on one that is close to normal."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import special
from shared import ROOT

import hawkes_jax as hj
from hawkes_jax.cli import main

EVENTS = hj.sample_events()
SAMPLE = Path(__file__).parent / "samples" / "v1_posterior.json"


@pytest.fixture(scope="module")
def post():
    return hj.posterior(hj.Hawkes(), EVENTS, method="laplace")


def test_laplace_agrees_with_the_fit(post):
    fit = hj.fit(hj.Hawkes(), EVENTS)
    assert (post.converged, post.warnings) == (True, ())
    for name in [*fit.params, "mean_rate"]:
        assert abs(post.median[name] - fit.params[name]) < 0.2 * fit.stderr[name]
        assert post.sd[name] == pytest.approx(fit.stderr[name], rel=0.06)
    low, high = post.interval("kernel.decay", 0.5)
    inside = (post.draws["kernel.decay"] > low) & (post.draws["kernel.decay"] <= high)
    assert (inside.mean(), post.table(0.5)["high"]["kernel.decay"]) == (0.5, high)


def test_bands_are_quantiles_over_the_draws(post):
    baseline, weight, decay = (x.ravel() for x in post.draws.values())
    lags = 30.0 - EVENTS.times[EVENTS.times < 30, None]
    rates = baseline + (weight * decay * np.exp(-decay * lags)).sum(0)
    bands = post.kernel_band([0.5], 0.8), post.intensity_band(EVENTS, [30.0], 0.8, draws=500)
    for band, draws in zip(bands, (weight * decay * np.exp(-decay / 2), rates), strict=True):
        shares = [np.mean(draws < x) for x in band]
        np.testing.assert_allclose(shares, [0.1, 0.5, 0.9], atol=4 * 0.5 / 500**0.5)
    assert post.plot_kernel().get_xlabel() == "lag"


def test_held_out_events_prefer_the_true_model():
    early, late = hj.Events(EVENTS.times[EVENTS.times < 800], end=800.0), EVENTS.replace(start=800)
    models = {"Poisson": hj.Poisson(), "Hawkes": hj.Hawkes()}
    posts = {k: hj.posterior(x, early, method="laplace") for k, x in models.items()}
    table = hj.compare_posteriors(posts, late, draws=400)
    assert table["delta"]["Poisson"] < -10 < table["delta"]["Hawkes"]
    shape, rate, count = len(early) + 1, 800 + 800 / len(early), len(EVENTS) - len(early)
    exact = special.gammaln(shape + count) - special.gammaln(shape) + shape * np.log(rate)
    exact -= (shape + count) * np.log(rate + 200)
    assert abs(table["log_predictive"]["Poisson"] - exact) < 4 * table["mc_error"]["Poisson"]
    with pytest.warns(hj.HawkesWarning, match="was drawn from these events"):
        posts["Hawkes"].log_predictive(early, draws=50)


def test_predictive_paths_carry_the_uncertainty():
    prior = hj.posterior(hj.Poisson(), hj.Events([1.0, 2.0], end=2.0), method="prior")
    counts = prior.simulate(10.0, paths=1000).counts  # geometric, with mean 10
    assert abs(np.mean(counts == 0) - 1 / 11) < 4 * (10 / 121 / 1000) ** 0.5


def test_it_is_saved_whole_and_opened_without_numpyro(post, tmp_path):
    hj.save(post, tmp_path / "post.json")
    for copy in (hj.load(tmp_path / "post.json"), pickle.loads(pickle.dumps(post))):
        assert copy.summary() == post.summary()
        assert np.array_equal(copy.draws["kernel.decay"], post.draws["kernel.decay"])
    code = (
        "import sys, hawkes_jax as hj; post = hj.load(sys.argv[1]); post.summary(); "
        "post.draw_models(2); print('numpyro' in sys.modules)"
    )
    found = subprocess.check_output([sys.executable, "-c", code, SAMPLE], cwd=ROOT, text=True)
    assert found.strip() == "False"


def test_the_saved_samples_open():
    post, families = hj.load(SAMPLE), hj.load(SAMPLE.with_name("v1_families.json"))
    assert post.draws["kernel.weight"].shape == (2, 10, 2, 2)
    assert np.array_equal(post.draws["kernel.weight[b,a]"], post.draws["kernel.weight"][..., 1, 0])
    assert post.draws["branching_ratio"].shape == (2, 10)
    assert np.isnan(post.r_hat["kernel.decay"]).all()  # it was fixed
    assert post.ess["baseline[a]"] > 0
    with pytest.raises(KeyError, match="not an entry"):
        post.draws["baseline[0,0]"]
    assert families.immigrant.round(3).tolist() == [1.0, 0.69, 0.401]


def test_the_saved_sample_with_edges_a_tick_and_a_b_value_opens():
    post = hj.load(SAMPLE.with_name("v2_posterior.json"))
    assert (post.ties, post.data.resolution) == ("latent", 0.5)
    chances = (post.draws["kernel.weight"] > 0).mean((0, 1))
    assert np.array_equal(post.edges().probability, chances.T.ravel())
    assert 0 < chances.mean() < 1
    assert post.draws["edge_density"].shape == (2, 10)
    assert post.draw_models(1)[0].marks.law.b in post.draws["marks.law.b"]


def test_the_command(capsys, tmp_path, post):
    out, table = tmp_path / "post.json", tmp_path / "families.csv"
    flags = ["--method", "laplace", "--out", str(out), "--families", str(table), "--json"]
    assert main(["posterior", "--sample", *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    decay = found["parameters"]["kernel.decay"]
    assert decay["mean"] == hj.load(out).mean["kernel.decay"]
    assert (decay["r_hat"], found["probability_stationary"]) == (None, 1.0)
    assert decay["low"] < post.mean["kernel.decay"] < decay["high"]
    lines = table.read_text().splitlines()
    assert (len(lines), lines[1].endswith(",,")) == (len(EVENTS) + 1, True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--prior", "baseline"], "NAME=LAW"),
        (["--prior", "baseline=print(1)"], "no distribution called print"),
        (["--prior", "baseline=Gamma(1)"], "2 number"),
        (["--prior", "baseline=Gamma(-1,1)"], "other numbers"),
        (["--prior", "mu=Gamma(1,1)"], "no parameter"),
        (["--level", "95"], "level"),
        (["--link", "relu", "--method", "branching"], "linear Hawkes"),
        (["--families", "absent/x.csv"], "no folder"),
    ],
)
def test_the_command_refuses_bad_input(capsys, flags, message):
    assert main(["posterior", "--sample", *flags]) == 2
    assert message in capsys.readouterr().err
