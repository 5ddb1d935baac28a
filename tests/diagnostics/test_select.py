"""Ranking models on held-out events."""

import numpy as np
import pytest
from scipy.special import xlogy

import hawkes_jax as hj
from hawkes_jax.diagnostics.folds import Folds
from hawkes_jax.events.sample import Sample
from hawkes_jax.forecasting.arguments import log_likelihoods
from hawkes_jax.numerics.random import seed_words

E, EVENTS = hj.Exponential, hj.sample_events()


def test_the_stretches_share_out_the_log_likelihood():
    model, rounded = hj.Hawkes(1.0, E(0.5, 0.2)), EVENTS.replace(times=EVENTS.times // 0.25 * 0.25)
    runs = [rounded.replace(start=100.0), EVENTS]
    pairs = Folds(Sample(runs), seed_words(0)).pairs(model)
    heights = np.array([[log_likelihoods([model], x)[0] for x in pair] for pair in pairs])
    np.testing.assert_allclose([*heights.sum(1), heights[:, 1].sum()], model.log_likelihood(runs))


def test_poissons_held_out_score_has_its_closed_form():
    found, wanted = hj.select(EVENTS, [hj.Poisson(), hj.Hawkes()]), 0.0
    for training, test in Folds(Sample([EVENTS]), seed_words(0)).pairs(hj.Poisson()):
        rate = training.counts[0] / training.duration
        wanted += xlogy(test.counts[0], rate) - rate * test.duration
    assert found.table().loc["Poisson", "held_out"] == pytest.approx(wanted)
    assert found.best.log_likelihood == hj.fit(hj.Hawkes(), EVENTS).log_likelihood


@pytest.mark.parametrize(
    ("events", "models", "message"),
    [
        (hj.Events([1.0, 2.0]), None, "too few"),
        (EVENTS, [], "models must be"),
        (EVENTS, [1], "a model"),
    ],
)
def test_the_error_names_the_cause(events, models, message):
    with pytest.raises(hj.InputError, match=message):
        hj.select(events, models)


def test_compare_takes_saved_fits_or_a_file(run, as_json, tmp_path):
    files = [tmp_path / "poisson.json", tmp_path / "exp.json"]
    heights = [as_json("fit", "--sample", "--model", x.stem, "--out", x)["aic"] for x in files]
    assert as_json("compare", *files)["models"]["aic"] == heights
    assert "Lowest AIC" in run("compare", *files).out
    ranked = as_json("compare", "--sample", "--model", "poisson", "exp --order 1")
    assert ranked["models"]["model"] == ["exp --order 1", "poisson"]
    assert "invalid choice" in run("compare", "--sample", "--model", "cubic").err
    assert "leave out --order" in run("fit", "--sample", "--model", "auto", "--order", "2").err


@pytest.mark.slow
def test_auto_keeps_one_exponential_for_the_simulated_sample(as_json):
    found = as_json("fit", "--sample", "--model", "auto")
    assert found["ranking"]["model"][0] == "exp"
    assert {"poisson", "power-law", "exp, piecewise baseline"} < set(found["ranking"]["model"])
    assert found["model"] == "Hawkes(Exponential)"


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_time_scales_on_a_step_are_chosen():
    truth = hj.Hawkes(hj.PiecewiseConstant([600.0], [0.3, 1.0]), E(0.3, 100.0) + E(0.3, 1.0))
    assert hj.select(hj.simulate(truth, 1200.0)).names[0] == "exp, order 2, piecewise baseline"


@pytest.mark.slow
@pytest.mark.exhaustive
def test_absent_edges_are_pruned():
    weight = 0.4 * np.eye(3) + 0.3 * np.eye(3, k=-1)
    best = hj.select(hj.simulate(hj.Hawkes(0.3, E(weight, 3.0)), 1500.0)).best
    assert ((best.model.branching_matrix > 0) == (weight > 0)).all()
    assert best.edges()["p_value"].notna().all()
