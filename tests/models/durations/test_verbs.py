"""ACD models through the common verbs, and against published fits."""

import numpy as np
import pandas as pd
import pytest
import zoo
from numpy.testing import assert_allclose
from shared import data

import hawkes_jax as hj

WEIBULL = hj.ACD(0.1, 0.1, 0.8, errors="weibull", shape=0.8)
HYBRID = hj.ACDHawkes(hj.ACD(0.05, 0.15, 0.88), hj.Exponential(0.4, 20.0))


def ljung_box(values, lags):
    centred, size, steps = values - values.mean(), len(values), np.arange(1, lags + 1)
    found = np.array([centred[k:] @ centred[:-k] for k in steps]) / (centred @ centred)
    return size * (size + 2) * np.sum(found**2 / (size - steps))


@pytest.fixture(scope="module")
def ibm():
    durations = pd.read_csv(data("ibm_1990/durations_5days.csv"))["adjusted_duration"]
    return hj.Events.from_durations(durations, history=1)


def test_tsays_weibull_fit(ibm):
    fit = hj.fit(hj.ACD(errors="weibull", initial=1.0), ibm, covariance="outer-product")
    assert np.round(list(fit.params.values()), 3).tolist() == [0.169, 0.064, 0.885, 0.879]
    assert np.round(list(fit.stderr.values()), 3).tolist() == [0.039, 0.010, 0.018, 0.012]
    assert abs(fit.log_likelihood + 7633.6540) < 1e-4
    errors = fit.model.standardised_durations(ibm)
    found = [ljung_box(errors**power, lags) for power in (1, 2) for lags in (10, 20)]
    assert_allclose(found, [4.96, 10.75, 6.20, 11.16], atol=0.011)
    plain, robust = (hj.fit(fit.model, ibm, covariance=x) for x in ("hessian", "sandwich"))
    assert_allclose(list(plain.stderr.values()), [0.0511, 0.0106, 0.0223, 0.0113], atol=6e-5)
    wanted = plain.covariance @ np.linalg.solve(fit.covariance, plain.covariance)
    assert_allclose(robust.covariance, wanted, rtol=1e-3)
    points, line = fit.model.plot_weibull(ibm).lines
    assert_allclose(np.polyfit(*line.get_data(), 1)[0], fit.params["errors.shape"])
    assert points.get_xdata()[-1] == np.log(errors.max())


@pytest.mark.slow
def test_tsays_generalised_gamma_fit(ibm):
    fit = hj.fit(hj.ACD(errors="generalised-gamma", initial=1.0), ibm)
    assert fit.converged
    assert fit.log_likelihood >= -7583.667


def test_acdms_conventions_are_the_default():
    durations = pd.read_csv(data("acdm_trades/durations.csv.gz"))["adjusted_duration"]
    fit = hj.fit(hj.ACD(), hj.Events.from_durations(durations))
    assert_allclose(list(fit.params.values()), [0.012734, 0.058702, 0.929449], atol=2e-6)
    assert abs(fit.log_likelihood + 33300.7758) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        hj.ACD(0.2, [0.1, 0.05], [0.4, 0.25], errors="weibull", shape=0.8),
        hj.ACD(0.2, 0.1, 0.7, errors="burr", shape=1.3, tail=9.0),
        hj.LogACD(0.1, 0.15, 0.7, errors="generalised-gamma", shape=0.7, kappa=2.0),
        hj.LogACD(-0.1, 0.08, [0.5, 0.2], variant=2, errors="weibull", shape=1.2),
    ],
    ids=lambda x: x.title,
)
def test_simulated_moments_match_the_closed_forms(model):
    paths = hj.simulate(model, count=2100, paths=64)
    centred = np.array([np.diff(x.times)[100:] for x in paths]) - model.mean_duration
    found = [centred, centred**2, *(centred[:, k:] * centred[:, :-k] for k in (1, 2, 5))]
    found = np.array([x.mean(1) for x in found])
    wanted = [0, *model.duration_variance * model.autocorrelation([0, 1, 2, 5])]
    assert (np.abs(found.mean(1) - wanted) < 4 * found.std(1) / 8).all()


def test_moments_that_do_not_exist_are_infinite():
    assert hj.ACD(0.1, 0.5, 0.6).mean_duration == np.inf
    assert hj.ACD(0.1, 0.6, 0.3).duration_variance == np.inf
    assert np.isnan(hj.ACD(0.1, 0.1, 0.3, errors="burr", shape=1, tail=1.5).autocorrelation(1))
    assert hj.LogACD(0, 0.1, 0.5, variant=2, errors="weibull", shape=0.9).mean_duration == np.inf
    wanted = np.prod(1 / (1 - 0.3 * 0.5 ** np.arange(60)))
    assert_allclose(hj.LogACD(0, 0.3, 0.5, variant=2).mean_duration, wanted, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "template"),
    [
        (hj.ACD(0.2, 0.1, 0.7, errors="burr", shape=1.3, tail=3.0), hj.ACD(errors="burr")),
        (hj.LogACD(-0.1, 0.1, 0.9, variant=2), hj.LogACD(variant=2)),
    ],
)
def test_a_fit_finds_the_truth(truth, template):
    zoo.assert_recovered(hj.fit(template, hj.simulate(truth, [5000.0, 5000.0])), truth)


@pytest.mark.slow
def test_no_order_fits_worse_than_a_lower_one_and_stationarity_can_be_imposed():
    events = hj.simulate(WEIBULL, count=400, seed=3)
    templates = hj.Poisson(), hj.ACD(order=(1, 0)), hj.ACD()
    heights = [hj.fit(x, events).log_likelihood for x in templates]
    assert (np.diff(heights) > -1e-6).all()
    growing = hj.simulate(hj.ACD(0.1, 0.3, 0.75, initial=1.0), count=400)
    assert any("persistence" in text for text in hj.fit(hj.ACD(), growing).warnings)
    assert 0.99 < hj.fit(hj.ACD(), growing, stationary=True).model.persistence < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "template", "name"),
    [
        (WEIBULL, hj.ACD(errors="weibull"), "alpha"),
        pytest.param(HYBRID, hj.ACDHawkes(), "kernel.weight", marks=pytest.mark.exhaustive),
    ],
)
def test_every_verb_takes_them(truth, template, name):
    events = hj.simulate(truth, count=2000)
    fit = hj.fit(template, events)
    assert hj.diagnose(truth, events).tests["ks"].p_value > 0.001
    draws = hj.posterior(template, events, chains=1, warmup=150, draws=200).draws[name]
    assert abs(draws.mean() - fit.params[name]) < fit.stderr[name]
    estimates = hj.study(truth, end=float(events.end), paths=16).estimates[name]
    assert 0.4 < estimates.std() / fit.stderr[name] < 2
    median = float(hj.next_event(truth, events).quantile(0.5))
    masses = truth.compensator(events, [events.end, events.end + median])
    assert_allclose(np.diff(masses), np.log(2), rtol=1e-7)
    counts = hj.forecast(truth, events, median, paths=2000).counts
    assert abs(np.mean(counts == 0) - 0.5) < 4 * 0.5 / 2000**0.5
