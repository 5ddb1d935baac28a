"""Least squares, and the sparse fit that starts from it."""

import itertools

import direct
import jax
import numpy as np
import pandas as pd
import pytest
from assertions import assert_mean
from numpy.testing import assert_allclose
from scipy import integrate, optimize
from shared import data

import hawkes_jax as hj
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting import covariance, networks
from hawkes_jax.fitting.free import FreeVector
from hawkes_jax.likelihood.network import Features

DECAYS = np.array([0.7, 3.0])
RUNS = [  # with a history, ties within and across types, and a type that never occurs
    hj.Events([0.2, 0.5, 1.2, 1.2, 1.2, 2.0, 3.5], [1, 0, 1, 0, 0, 1, 0], None, 0.4, 4, n_types=3),
    hj.Events([], end=1.0, n_types=3),
    hj.Events([0.1, 0.3, 0.3], [0, 1, 0], n_types=3),
]  # fmt: skip
SHARED = hj.Hawkes(kernel=hj.Exponential(decay=2.0))


def features_at(events, time):
    lags = time - events.times
    terms = DECAYS[:, None] * np.exp(-DECAYS[:, None] * lags.clip(0)) * (lags > 0)
    return np.append(1.0, terms @ (events.types[:, None] == np.arange(3)))


def sparse_network(size, end, decay=2.0):
    weight = 0.25 * np.eye(size) + 0.25 * np.roll(np.eye(size), 1, 1)
    return weight, hj.simulate(hj.Hawkes(0.3, hj.Exponential(weight, decay)), end)


def test_the_statistics_equal_direct_sums_and_quadrature():
    features, rows, products = Features(Sample(RUNS), DECAYS), [[], [], []], 0.0
    for events in RUNS:
        for time, kind in zip(events.times, events.types, strict=True):
            rows[kind] += [features_at(events, time)] * bool(time >= events.start)
        edges = np.unique([events.start, *events.times[events.times > events.start], events.end])
        for gap in itertools.pairwise(edges):
            products += integrate.quad_vec(
                lambda t, x=events: np.outer(*[features_at(x, t)] * 2), *gap
            )[0]
    assert_allclose(features.totals(), [np.reshape(x, (-1, 7)).sum(0) for x in rows], atol=1e-12)
    assert_allclose(features.products(features.totals()), products, atol=1e-9)
    for kind in 0, 1:
        assert_allclose(features.columns(kind, np.arange(7)), rows[kind], atol=1e-12)


def test_least_squares_minimises_its_criterion():
    events = hj.simulate(hj.Hawkes(1.0, hj.Exponential(0.5, 2.0)), 100.0)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    edges = np.array([0.0, *events.times, 100.0])
    halves = np.diff(edges)[:, None] / 2
    grid = np.append((edges[:-1, None] + halves * (nodes + 1)).ravel(), events.times)

    def criterion(logs):
        values = np.exp(logs).reshape(3, 1, 1, 1)
        rates = direct.intensity(values[0, 0, 0], *values[1:], events.times, events.types, grid)[
            :, 0
        ]
        return (
            rates[: -len(events)] ** 2 @ (halves * weights).ravel()
            - 2 * rates[-len(events) :].sum()
        )

    fit = hj.fit(hj.Hawkes(), events, estimator="least-squares")
    theirs = optimize.minimize(criterion, np.log([1, 0.5, 2]), method="BFGS")
    assert fit.converged
    assert_allclose(list(fit.params.values()), np.exp(theirs.x), rtol=1e-3)
    assert "by least squares" in fit.summary()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (hj.Hawkes(kernel=hj.PowerLaw()), {}, "exponential kernels"),
        (hj.Hawkes(kernel=hj.Exponential(decay=np.ones((3, 1)))), {}, "share each decay"),
        (hj.Hawkes(), {"stationary": True}, "does not apply"),
    ],
)
def test_the_error_names_the_cause(model, options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.fit(model, RUNS, estimator="least-squares", **options)


@pytest.mark.slow
def test_least_squares_intervals_cover():
    truth = hj.Hawkes([0.6, 0.4], hj.Exponential([[0.4, 0.2], [0.3, 0.3]], 4.0))
    fits = hj.fit_many(
        hj.Hawkes(), hj.simulate(truth, 3000.0, paths=100), estimator="least-squares"
    )
    for name, value in zip(fits.estimates, jax.tree.leaves(truth), strict=False):
        scores = (fits.estimates[name] - value) / fits.stderr[name]
        assert_mean(scores**2, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("screen", [2.25, 1e9], ids=["screened", "with a useless screen"])
def test_a_large_penalised_network_meets_the_conditions_for_an_optimum(screen, monkeypatch):
    monkeypatch.setattr(networks, "_SCREEN", screen)
    monkeypatch.setattr(networks, "_SPARE", 1)
    events = sparse_network(40, 500.0)[1]
    fit = hj.fit_sparse(SHARED, events, strength=40.0, refit=False, fixed="kernel.decay")
    slopes = np.asarray(
        jax.grad(lambda model: model.log_likelihood(events))(fit.model).kernel.weight
    )
    kept = fit.params["kernel.weight"] > 0
    assert 80 <= kept.sum() < 400
    assert_allclose(slopes[kept], 40.0, atol=1e-2)
    assert (slopes[~kept] <= 40.0).all()
    assert fit.log_likelihood == pytest.approx(fit.model.log_likelihood(events), rel=1e-12)


@pytest.mark.slow
def test_a_large_network_is_recovered_with_its_decay():
    weight, events = sparse_network(70, 2000.0, decay=7.0)
    fit = hj.fit_sparse(SHARED, events)
    assert fit.params["kernel.decay"] == pytest.approx(7.0, rel=0.1)
    assert any("estimated by least squares" in text for text in fit.warnings)
    edges = fit.edges()
    found, real = edges["q_value"] <= 0.05, weight[edges.target, edges.source] > 0
    assert found[real].all()
    assert (found & ~real).sum() <= 0.05 * found.sum()
    free, horizon = FreeVector(fit.model, fit.variable), fit.data.horizon
    for name, error in covariance.propagate(free, fit.spreads, covariance.derived, horizon).items():
        assert_allclose(fit.stderr[name], error, rtol=1e-6, err_msg=name)


@pytest.mark.slow
def test_held_out_taxi_trips_have_a_finite_likelihood():
    trips = pd.read_csv(data("easytpp_taxi/events.csv.gz"))

    def sequences(split):
        own = trips[trips["split"] == split].groupby("sequence")
        return [hj.Events(x["time"], x["type"], start=1e-9, n_types=10) for _, x in own]

    fit = hj.fit_sparse(SHARED, sequences("train"), fixed="kernel.decay")
    assert np.isfinite(fit.selection.scores).all()
    assert fit.model.log_likelihood(sequences("test")) / 14_420 > -0.6269  # constant rates' score
