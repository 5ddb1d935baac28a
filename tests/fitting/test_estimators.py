"""EM, GMM, Whittle and the estimator for coarse clocks, against plain versions and the truth."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from shared import data, reference
from zoo import CASES, assert_recovered

import hawkes_jax as hj
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.binned.statistics import binned
from hawkes_jax.fitting.estimates import Job, as_row
from hawkes_jax.fitting.estimators import as_estimator, of_fit

TRUTH = hj.Hawkes(0.7, hj.Exponential(0.6, 1.5))
SHARP = hj.Hawkes(0.503, hj.Exponential(0.434, 45.3))
FLOOR = hj.Observation(tick=0.1)
NAMES = "baseline", "kernel.weight", "kernel.decay"


@pytest.fixture(scope="module")
def events():
    return hj.simulate(TRUTH, 2000.0)


@pytest.fixture(scope="module")
def rounded():
    return FLOOR(hj.simulate(SHARP, 5000.0))


def vector(values):
    return np.array([values[name] for name in NAMES])


def exponential(point):
    return hj.Hawkes(point[0], hj.Exponential(*point[1:]))


def test_an_em_step_is_the_branching_update():
    given, expected = reference("branching")
    times, parents = np.array(given["times"]), np.array(expected["parent_probability"])
    start, events = exponential([given[x] for x in ("mu", "n", "beta")]), hj.Events(times, end=5.0)
    fit = hj.fit(start, events, estimator="em", search=False, max_steps=1)
    weight, left = parents.sum() / expected["exposure_sum_F"], 5 - times
    lag = (parents * (times[:, None] - times)).sum() + weight * left @ np.exp(-1.5 * left)
    wanted = sum(expected["immigrant_probability"]) / 5, weight, parents.sum() / lag
    np.testing.assert_allclose(vector(fit.params), wanted, 1e-10)
    assert not fit.converged


def test_em_reaches_the_maximum_with_history_and_several_windows(events):
    windows = [events.replace(start=500.0), hj.Events([], end=3.0)]
    em, newton = (hj.fit(hj.Hawkes(), windows, estimator=x) for x in ("em", "mle"))
    assert em.converged
    assert em.log_likelihood == pytest.approx(newton.log_likelihood, abs=1e-6)
    np.testing.assert_allclose(vector(em.stderr), vector(newton.stderr), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "template", "options"),
    [
        (
            hj.Hawkes([0.5, 0.3], hj.Exponential([[0.4, 0.0], [0.3, 0.2]], [[2.0], [5.0]])),
            hj.Hawkes(kernel=hj.Exponential(decay=[[1.0], [1.0]])),
            {"fixed": {"kernel.weight[1,1]": 0.2}},
        ),
        (
            hj.Hawkes(
                hj.PiecewiseConstant([400.0], [0.3, 0.8]),
                hj.PowerLaw(0.3, 0.05, 1.6),
                marks=hj.Marks(1.0, hj.GutenbergRichter(0.0, 1.0)),
            ),
            hj.Hawkes(hj.PiecewiseConstant([400.0]), hj.PowerLaw(), marks=hj.Marks()),
            {},
        ),
    ],
    ids=["two types", "etas"],
)
def test_em_serves_any_linear_model(truth, template, options):
    path = hj.simulate(truth, 1000.0)
    em, newton = (hj.fit(template, path, estimator=x, **options) for x in ("em", "mle"))
    assert em.converged
    assert em.log_likelihood == pytest.approx(newton.log_likelihood, abs=1e-4)


@pytest.mark.parametrize("width", [0.004, 0.5], ids=["sparse", "dense"])
def test_autocovariances_are_those_of_the_counts(width):
    random, lags = np.random.default_rng(0), 5
    paths = [
        hj.Events(np.sort(random.uniform(0, end, 900)), random.integers(2, size=900), end=end)
        for end in (200.0, 300.0)
    ]
    edges = [[np.arange(round(x.end / width) + 1) * width, 2] for x in paths]
    tables = [np.histogram2d(x.times, x.types, e)[0] for x, e in zip(paths, edges, strict=True)]
    mean = np.vstack(tables).mean(0)
    found = binned(Sample(paths), width, False).covariances(lags)[0].sum(0) * width
    found[0] += np.diag(mean)
    for k in range(lags):
        later, earlier = (
            np.vstack([x[a : len(x) - b] for x in tables]) - mean for a, b in ((k, 0), (0, k))
        )
        np.testing.assert_allclose(found[k], later.T @ earlier / len(later), atol=1e-7)


def test_gmm_with_one_lag_solves_the_three_moments(events):
    fit = hj.fit(hj.Hawkes(), events, estimator=hj.GMM(width=1.0, lags=1))
    counts = np.histogram(events.times, np.arange(2001))[0]
    centred = counts - counts.mean()
    moments = hj.theory.mean_rate(fit.model), hj.theory.count_variance(fit.model, 1.0)
    found = *moments, hj.theory.count_autocovariance(fit.model, 1.0)
    np.testing.assert_allclose(
        found, [counts.mean(), counts.var(), np.mean(centred[1:] * centred[:-1])], 1e-4
    )


def test_whittle_is_close_to_the_minimum_over_the_raw_periodogram(events):
    frequencies, values = hj.theory.periodogram(events, highest=30.0)

    def objective(point):
        spectrum = (
            len(events)
            / 2000
            / (2 * np.pi)
            / np.abs(1 - point[0] / (1 + 1j * frequencies / point[1])) ** 2
        )
        return np.sum(np.log(spectrum) + values / spectrum)

    plain = minimize(objective, [0.5, 1.0], method="Nelder-Mead").x
    fit = hj.fit(hj.Hawkes(), events, estimator="whittle")
    assert (np.abs(vector(fit.params)[1:] - plain) < 0.3 * vector(fit.stderr)[1:]).all()
    assert_recovered(fit, TRUTH)
    assert np.isnan(fit.aic)
    assert "Whittle" in fit.summary()


def test_the_coarse_clock_warning_points_to_an_estimator_that_is_right(rounded):
    assert any('estimator="coarse"' in text for text in hj.fit(hj.Hawkes(), rounded).warnings)
    fit = hj.fit(hj.Hawkes(), rounded, estimator="coarse")
    assert_recovered(fit, SHARP)
    assert fit.warnings == ()
    assert fit.stderr["kernel.decay"] < 4


def test_counts_rounding_and_units_make_no_difference(rounded):
    fit = hj.fit(hj.Hawkes(), rounded, estimator="coarse")
    counts = np.bincount(np.round(rounded.times * 10).astype(int), minlength=50_000)
    frame = hj.Counts(pd.DataFrame({"trades": counts}), 0.1, start=7.0)
    shifted = hj.Events(60 * rounded.times + 1e6 + 2.5, start=1e6, end=1e6 + 300_000)
    for other, unit in ((frame, 1), (shifted, 60)):
        again = hj.fit(hj.Hawkes(), other, estimator="coarse" if unit > 1 else "whittle")
        np.testing.assert_allclose(vector(again.params) * [unit, 1, unit], vector(fit.params), 1e-5)
        assert again.n_events == len(rounded)


def test_constraints_hold_and_a_fit_survives_saving(events, tmp_path):
    fit = hj.fit(hj.Hawkes(), events, estimator="gmm", fixed={"kernel.decay": 1.5})
    assert fit.params["kernel.decay"] == 1.5
    assert abs(fit.params["kernel.weight"] - 0.6) < 4 * fit.stderr["kernel.weight"] < 0.1
    hj.save(fit, tmp_path / "fit.json")
    for copy in (hj.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert copy.summary() == fit.summary()
    old = hj.load(Path(__file__).parent / "samples" / "gmm_fit.json")
    assert of_fit(old).name == "gmm(width=0.5, lags=6)"


def test_a_few_crowded_bins_give_the_poisson_error():
    counts = hj.Counts(np.random.default_rng(0).poisson(1e6, 300), 1.0)
    fit = hj.fit(hj.Poisson(), counts, estimator="gmm")
    assert fit.stderr["baseline"] == pytest.approx((1e6 / 300) ** 0.5, 0.3)


def test_noise_and_trends_are_flagged():
    random = np.random.default_rng(0)
    noise = hj.fit(hj.Hawkes(), hj.Counts(random.poisson(1.0, 5000), 1.0), estimator="whittle")
    assert np.isnan(noise.stderr["kernel.decay"])
    assert any("Not identified" in text for text in noise.warnings)
    trend = hj.Counts(random.poisson(np.linspace(1, 100, 5000)), 1.0)
    assert any(
        "beyond the longest" in x or "at that limit" in x
        for x in hj.fit(hj.Hawkes(), trend, estimator="gmm").warnings
    )


@pytest.mark.parametrize("name", ["gmm", pytest.param("whittle", marks=pytest.mark.slow)])
def test_a_batch_agrees_with_single_fits(name):
    paths = [*hj.simulate(TRUTH, 80.0, paths=8), hj.Events([], end=80.0)]
    found = pickle.loads(pickle.dumps(as_estimator(name))).estimate(Job(hj.Hawkes()), paths)
    assert found.converged.tolist() == [True] * 8 + [False]
    for k, path in enumerate(paths[:-1]):
        single = as_row(hj.fit(hj.Hawkes(), path, estimator=name), 0.95)
        assert found.boundary[k] == single.boundary[0]
        for field in ("values", "low", "high"):
            for key, value in getattr(single, field).items():
                np.testing.assert_allclose(getattr(found, field)[key][k], value[0], 2e-3, 1e-4)


@pytest.mark.slow
def test_floored_stamps_leave_no_bias_and_intervals_cover():
    paths = [FLOOR(x) for x in hj.simulate(SHARP, 5000.0, paths=400)]
    found = as_estimator("coarse").estimate(Job(hj.Hawkes()), paths)
    assert found.converged.all()
    assert abs(found.values["kernel.weight"].mean() - 0.434) < 0.01
    assert abs(found.values["kernel.decay"].mean() / 45.3 - 1) < 0.05
    for name, truth in zip(NAMES, (0.503, 0.434, 45.3), strict=True):
        covered = (found.low[name] < truth) & (truth < found.high[name])
        assert abs(covered.mean() - 0.95) < 3 * (0.95 * 0.05 / 400) ** 0.5


@pytest.mark.slow
def test_days_of_two_types_with_two_time_scales():
    fast = hj.Exponential([[0.3, 0.1], [0.2, 0.25]], [[20.0, 5.0], [30.0, 12.0]])
    truth = hj.Hawkes([0.3, 0.5], fast + hj.Exponential(0.15, 0.2), labels=["buy", "sell"])
    days = [FLOOR(x) for x in hj.simulate(truth, [10_000.0] * 3)]
    template = hj.Hawkes(kernel=hj.Exponential() + hj.Exponential(0.01, 1.0))
    fit = hj.fit(template, days, estimator="coarse")
    assert_recovered(fit, truth)
    assert fit.model.labels == ("buy", "sell")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["power law", "weibull", "piecewise", "user's"])
def test_any_kernel_is_recovered_from_rounded_stamps(name):
    truth = hj.Hawkes(0.5, CASES[name].kernel)
    path = FLOOR(hj.simulate(truth, 20_000.0))
    assert_recovered(
        hj.fit(hj.Hawkes(kernel=CASES[name].template), path, estimator="coarse"), truth
    )


@pytest.mark.slow
def test_longest_ignores_a_time_of_day_pattern():
    pattern = hj.PeriodicSpline(5000.0, 4, [1.5, 0.5, 0.2, 0.5])
    days = [FLOOR(x) for x in hj.simulate(hj.Hawkes(pattern, TRUTH.kernel), [5000.0] * 4)]
    fit = hj.fit(hj.Hawkes(), days, estimator=hj.Coarse(longest=60.0))
    assert abs(fit.params["kernel.weight"] - 0.6) < 3 * fit.stderr["kernel.weight"] < 0.05
    assert hj.fit(hj.Hawkes(), days, ties="jitter").params["kernel.weight"] > 0.65


@pytest.mark.slow
def test_real_trades_in_whole_seconds():
    days = hj.read_events(data("acdm_trades/trades.csv.gz"), by="day")
    kernel = hj.Exponential() + hj.Exponential() + hj.Exponential()
    fit = hj.fit(hj.Hawkes(kernel=kernel), days, estimator="coarse")
    assert fit.converged
    assert any("share a bin" in text for text in fit.warnings)
    counts = np.concatenate([np.bincount((x.times - x.start).astype(int)) for x in days])
    assert hj.theory.count_variance(fit.model, 1.0) == pytest.approx(counts.var(), 0.1)


def test_drawn_models_have_the_fits_covariance(events):
    fit = hj.fit(hj.Hawkes(), events)
    models = fit.draw_models(1000, seed=1)
    draws = np.array([[x.baseline, x.kernel.weight, x.kernel.decay] for x in models])
    errors = vector(fit.stderr)
    np.testing.assert_allclose(
        np.cov(draws.T) / np.outer(errors, errors),
        fit.covariance / np.outer(errors, errors),
        atol=0.15,
    )
    assert fit.draw_models(2, seed=1)[1].kernel.decay == models[1].kernel.decay
    noise = hj.fit(hj.Hawkes(), hj.Events(np.arange(1.0, 2000.0)))
    with pytest.warns(hj.HawkesWarning, match="understate"):
        assert noise.draw_models(1)[0].kernel.weight == 0


COUNTS = hj.Counts(np.arange(100) % 3, 1.0)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: hj.fit(hj.Hawkes(), x, estimator="witle"), "whittle"),
        (lambda x: hj.fit(hj.Hawkes(), x, estimator="coarse"), "regular grid"),
        (lambda x: hj.fit(hj.Hawkes(), FLOOR(x), estimator=hj.GMM(width=0.25)), "multiple of 0.1"),
        (lambda x: hj.fit(hj.Hawkes(), x, estimator=hj.Whittle(width=500.0)), "whole bin"),
        (lambda x: hj.fit(hj.Hawkes(), x, estimator="coarse", ties="jitter"), "does not apply"),
        (lambda x: hj.fit(hj.Hawkes(), x, estimator="em", optimizer="lbfgs"), "does not apply"),
        (lambda x: hj.fit(hj.NonlinearHawkes(), x, estimator="em"), "linear"),
        (lambda x: hj.fit(hj.Hawkes(hj.PeriodicSpline(9.0)), x, estimator="gmm"), "varies"),
        (
            lambda x: hj.fit(hj.Hawkes(), x, estimator="gmm", fixed={"kernel.weight": 1.2}),
            "stationary",
        ),
        (lambda x: hj.compare([hj.fit(hj.Hawkes(), x, estimator="gmm")]), "no likelihood"),
        (lambda x: hj.fit(hj.Hawkes(), COUNTS), "whittle"),
        (lambda x: hj.fit(hj.Hawkes(), [COUNTS, x], estimator="gmm"), "nothing else"),
        (lambda x: hj.fit(hj.Hawkes(), hj.Counts([0] * 99, 1.0), estimator="gmm"), "no events"),
        (lambda x: hj.Counts([1, np.nan], 1.0), "whole numbers"),
        (lambda x: hj.Counts([1, 2], 0.0), "positive"),
        (lambda x: hj.GMM(lags=0), "lags"),
        (lambda x: hj.Coarse(resolution=-1.0), "positive"),
    ],
)
def test_bad_input(events, call, words):
    with pytest.raises(hj.InputError, match=words):
        call(events)
