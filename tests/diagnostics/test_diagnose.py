import pickle
from pathlib import Path

import direct
import numpy as np
import pytest
from scipy import stats

import hawkes_jax as hj
from hawkes_jax.diagnostics.residuals import rescale_many
from hawkes_jax.diagnostics.statistics import TESTS
from hawkes_jax.fitting.replicas import job_of

MODEL = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0))
VALUES = np.array([0.3, 0.6]), np.full((1, 2, 2), 0.3), np.array([[[1.0, 2], [3, 4]]])
PAIR = hj.Hawkes(VALUES[0], hj.Exponential(VALUES[1][0], VALUES[2][0]), labels=["a", "b"])
SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture(scope="module")
def events():
    return hj.simulate(MODEL, 500.0)


@pytest.fixture(scope="module")
def fit(events):
    return hj.fit(hj.Hawkes(), events)


def test_residuals_and_tests_equal_the_double_sum_and_scipy():
    events = hj.simulate(PAIR, 100.0).replace(start=10.0)
    result, scored = hj.diagnose(PAIR, events), events.times >= 10
    at = np.append(events.times[scored], 100.0)
    rescaled, joined = direct.compensator(*VALUES, events.times, events.types, 10.0, at), []
    for kind, label in enumerate("ab"):
        points = rescaled[:-1][events.types[scored] == kind, kind]
        gaps, tests = np.diff(points, prepend=0), result.by_type[label]
        np.testing.assert_allclose(result.residuals[result.types == kind], gaps, rtol=1e-8)
        assert tests["ks"].p_value == pytest.approx(stats.kstest(gaps, "expon").pvalue)
        uniform = stats.kstest(points / rescaled[-1, kind], "uniform")
        assert tests["uniformity"].p_value == pytest.approx(uniform.pvalue)
        assert result.moments(label)["mean"] == pytest.approx(gaps.mean())
        joined += list(points + kind * rescaled[-1, 0])
    pooled = stats.kstest(np.diff(joined, prepend=0), "expon")
    assert result.tests["ks"].statistic == pytest.approx(pooled.statistic)
    assert result.log_likelihood == pytest.approx(PAIR.log_likelihood(events))


def test_many_short_realisations_do_not_count_against_the_truth():
    paths = hj.simulate(MODEL, 2.0, paths=1500)
    assert min(x.p_value for x in hj.diagnose(MODEL, paths).tests.values()) > 1e-3
    assert hj.diagnose(hj.Poisson(1.57), paths).tests["ks"].p_value < 1e-9


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (hj.Events([], end=1.0), "no events"),
        (hj.Events([1, 1]), "tied"),
        (hj.Events([1, 2]), "little power"),
    ],
)
def test_doubtful_tests_say_so(events, message):
    with pytest.warns(hj.HawkesWarning) as caught:
        assert message in hj.diagnose(MODEL, events).summary()
    assert any(message in str(x.message) for x in caught)


def test_each_result_says_which_kind_of_p_value_it_holds(events, fit):
    early, late = hj.hold_out(events, 0.2)
    first = hj.fit(hj.Hawkes(), early)
    cases = [
        (MODEL, events, "given"),
        (fit, events, "in-sample"),
        (fit, late, "in-sample"),
        (first, events, "in-sample"),
        (first, late, "held-out"),
        (fit, hj.simulate(MODEL, 500.0, seed=1), "held-out"),
    ]
    for source, tested, kind in cases:
        result = hj.diagnose(source, tested)
        assert {result.kind, *(x.kind for x in result.tests.values())} == {kind}
        assert any("too large" in x for x in result.warnings) == (kind == "in-sample")
        assert f"{kind}:" in result.summary()


def test_one_day_of_the_fitted_days_is_in_the_sample(tmp_path):
    seconds = np.sort(np.random.default_rng(0).uniform(0, 2 * 86400, 200)) + 86400 * 20_000
    np.savetxt(tmp_path / "days.csv", seconds, "%.3f", header="time", comments="")
    days = hj.read_events(tmp_path / "days.csv", by="day")
    assert hj.diagnose(hj.fit(hj.Poisson(), days), days[1]).kind == "in-sample"
    assert hj.diagnose(hj.fit(hj.Poisson(), days[0]), days[1]).kind == "held-out"
    with pytest.raises(hj.InputError, match="per s.*unit is h"):
        hj.diagnose(hj.fit(hj.Poisson(), days), hj.read_events(tmp_path / "days.csv", unit="h"))


def test_a_fit_empties_the_count_tests_unless_its_scale_is_fixed(events, fit):
    tests = hj.diagnose(fit, events).tests
    assert np.isnan([tests["count"].p_value, tests["m1"].p_value]).all()
    held = hj.fit(hj.Hawkes(), events, fixed={"baseline": 2.0, "kernel.weight": 0.5})
    assert hj.diagnose(held, events).tests["count"].p_value < 1e-6


def test_held_out_scores_the_late_events_given_the_early_ones(events, fit):
    count = int(np.sum(events.times < 400))
    first = hj.fit(hj.Hawkes(), hj.Events(events.times[:count], end=400.0))
    height, later = first.model.log_likelihood(events) - first.log_likelihood, len(events) - count
    for source in (fit, hj.Hawkes()):
        result = hj.diagnose(source, events, held_out=0.2)
        assert (result.kind, result.n_events) == ("held-out", later)
        assert result.log_likelihood_per_event == pytest.approx(height / later, 1e-4)
        constant = later * np.log(count / 400) - count / 4
        assert result.gain_per_event == pytest.approx((height - constant) / later, 1e-3)


@pytest.mark.parametrize("share", [0.25, 0.5, 0.6, 0.9])
def test_a_split_scores_each_event_once(share):
    days = [hj.Events(np.arange(11.0), end=10.0)] * 2
    early, late = hj.hold_out(days, share)
    assert sum(float(x.end - x.start) for x in late) == pytest.approx(20 * share)
    assert sum(np.sum(x.times >= x.start) for x in early + late) == 22


@pytest.mark.slow
def test_a_refit_keeps_what_was_fixed_and_tied():
    events = hj.simulate(PAIR, 100.0)
    fit = hj.fit(hj.Hawkes(), events, tied="symmetric", fixed={"kernel.decay": 2.0})
    job = job_of(fit)
    again = hj.fit(job.template, hj.simulate(PAIR, 100.0, seed=1), fixed=job.fixed, tied=job.tied)
    assert again.variable.tolist() == fit.variable.tolist()
    assert (again.params["kernel.decay"] == 2).all()


def test_the_bootstrap_rejects_a_wrong_model_and_repeats_itself(events):
    fit = hj.fit(hj.Poisson(), events)
    first, second = (hj.diagnose(fit, events, bootstrap=19, seed=3) for _ in range(2))
    assert (first.kind, first.bootstrap, first.tests["ks"].p_value) == ("bootstrap", 19, 0.05)
    assert np.isnan(first.tests["count"].p_value)
    assert first.summary() == second.summary()
    assert "fall to 0.05" in hj.diagnose(fit, events, bootstrap=5).warnings[0]
    late = hj.diagnose(fit, events, held_out=0.3, bootstrap=19)
    assert late.tests["ks"].p_value == 0.05 <= late.tests["count"].p_value


def test_without_a_fit_the_bootstrap_meets_the_exact_law():
    events = hj.simulate(MODEL, 30.0)
    exact, simulated = hj.diagnose(MODEL, events), hj.diagnose(MODEL, events, bootstrap=399)
    assert (simulated.kind, simulated.bootstrap) == ("given", 399)
    for name in ("ks", "uniformity", "lewis"):
        p = exact.tests[name].p_value
        assert abs(simulated.tests[name].p_value - p) < 4 * (p * (1 - p) / 399) ** 0.5 + 1 / 400


@pytest.mark.slow
def test_the_likelihood_ratio_finds_excitement(events, fit):
    null = hj.fit(hj.Poisson(), events)
    result = hj.likelihood_ratio(null, fit, events, bootstrap=19)
    assert result.statistic == pytest.approx(2 * (fit.log_likelihood - null.log_likelihood))
    assert (result.p_value, result.kind, result.warnings) == (0.05, "bootstrap", ())
    assert -1e-4 < result.simulated.min() < result.simulated.max() < 20
    with pytest.raises(hj.InputError, match="comes first"):
        hj.likelihood_ratio(fit, null, events)
    with pytest.raises(hj.InputError, match="exactly these events"):
        hj.likelihood_ratio(null, fit, events.replace(start=1.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"held_out": 1.0}, "between 0 and 1"),
        ({"held_out": 0.999999}, "No event comes before"),
        ({"bootstrap": True}, "whole number"),
        ({"lags": 0}, "whole number"),
        ({"lags": 10**6}, "limit"),
    ],
)
def test_bad_options_are_refused(events, fit, options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.diagnose(fit, events, **options)


def test_a_bootstrap_refuses_events_that_were_partly_fitted(events, fit):
    with pytest.raises(hj.InputError, match="overlap"):
        hj.diagnose(fit, events.replace(start=250.0), bootstrap=19)


def test_results_are_saved_and_pickled(tmp_path):
    result = hj.diagnose(PAIR, hj.simulate(PAIR, 100.0))
    hj.save(result, tmp_path / "diagnosis.json")
    loaded, copied = hj.load(tmp_path / "diagnosis.json"), pickle.loads(pickle.dumps(result))
    assert loaded.summary() == copied.summary() == result.summary()
    assert loaded.plot("qq", type="b").get_title() == "QQ plot"
    with pytest.raises(hj.InputError, match="no events"):
        loaded.plot("counts")


def test_files_of_the_first_format_still_open():
    result = hj.load(SAMPLES / "v1_diagnosis.json")
    assert result.residuals.tolist() == [0.5, 1.0, 2.0]
    assert list(result.tests) == list(TESTS)
    assert hj.load(SAMPLES / "v1_likelihood_ratio.json").p_value == 0.05


def test_paths_rescaled_side_by_side_equal_those_rescaled_one_by_one():
    history = hj.Events([0.5, 1.0], ["b", "a"], end=1.0)
    paths, chosen = hj.simulate(PAIR, 20.0, history=history, paths=4), np.array([0, 1, 3])
    values = {"baseline": np.arange(1.0, 9.0).reshape(4, 2)}
    together, apart = (rescale_many(PAIR, values, x, chosen) for x in (paths, list(paths)))
    for first, second in zip(together, apart, strict=True):
        for ours, theirs in zip(first, second, strict=True):
            np.testing.assert_allclose([*ours.gaps, ours.rest], [*theirs.gaps, theirs.rest], 1e-9)
