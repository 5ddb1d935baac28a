import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from shared import ROOT

import hawkes_jax as hj

EVENTS = hj.sample_events()
DAYS = [EVENTS.replace(name="=one"), hj.Events([], end=600.0), hj.Events([1.0], end=2.0)]


@pytest.fixture(scope="module")
def found():
    return hj.rolling(hj.Hawkes(), DAYS, window=500.0, step=250.0)


def test_each_window_is_a_fit_of_its_own_events_shifted_to_zero(found):
    assert (found.starts.tolist(), found.realisations.tolist()) == ([0, 250, 500, 0], [0, 0, 0, 1])
    for k, start in enumerate(found.starts[:3]):
        times = EVENTS.times[(EVENTS.times >= start) & (EVENTS.times < start + 500)]
        fit = hj.fit(hj.Hawkes(), hj.Events(times - start, end=500.0))
        ratios = [x["branching_ratio"][k] for x in (found.low, found.high)]
        assert_allclose(ratios, fit.interval("branching_ratio"), rtol=1e-3)
        assert_allclose(found.log_likelihood[k], fit.log_likelihood, atol=1e-4)
        assert found.counts[k] == len(times)


def test_an_empty_window_is_reported(found):
    assert found.converged.tolist() == [True, True, True, False]
    assert any("1 of 4 windows have no estimate" in text for text in found.warnings)
    assert "no estimate" in found.summary()
    assert_array_equal(found.table()["kernel.decay"], found.estimates["kernel.decay"])
    drawn = found.plot("kernel.decay").lines[-1].get_ydata()
    assert_array_equal(drawn[:3], found.estimates["kernel.decay"][:3])


def test_a_model_with_no_single_number_shows_its_first_entry():
    events = hj.Events([0.5, 1.0, 1.5, 2.5, 3.0], ["a", "b", "a", "a", "b"], end=4.0)
    found = hj.rolling(hj.Poisson(), events, window=2.0)
    assert "baseline[a]" in found.summary()
    assert_allclose(found.plot().lines[-1].get_ydata(), [1.0, 0.5], rtol=1e-4)


def test_it_is_saved_and_pickled(found, tmp_path):
    hj.save(found, tmp_path / "rolling.json")
    for copy in (hj.load(tmp_path / "rolling.json"), pickle.loads(pickle.dumps(found))):
        assert copy.summary() == found.summary()
    old = hj.load(ROOT / "tests/finance/samples/v1_rolling.json")
    assert_allclose(
        old.estimates["kernel.weight"][:3], found.estimates["kernel.weight"][:3], rtol=1e-3
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 2000.0}, "shorter window"),
        ({"window": -1.0}, "positive"),
        ({"window": 10.0, "step": 1e-9}, "longer step"),
        ({"window": 10.0, "level": 95}, "level"),
        ({"window": 10.0, "fixed": {"decay": 1.0}}, "kernel.decay"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.rolling(hj.Hawkes(), EVENTS, **options)


@pytest.mark.slow
def test_a_change_of_ratio_is_followed_and_the_intervals_cover():
    calm, tense = (hj.Hawkes(2 * (1 - n), hj.Exponential(n, 2.0)) for n in (0.3, 0.7))
    events = hj.simulate(tense, 100_000.0, history=hj.simulate(calm, 50_000.0), seed=1)
    found = hj.rolling(hj.Hawkes(), events.replace(start=0.0), window=500.0)
    truth = np.repeat([0.3, 0.7], 100)
    covered = (found.low["branching_ratio"] < truth) & (truth < found.high["branching_ratio"])
    assert covered.mean() > 0.95 - 4 * (0.95 * 0.05 / 200) ** 0.5
