"""Inhibition: the quadrature, its derivatives, the score test, and fits."""

import jax
import numpy as np
import pytest
import zoo
from scipy import integrate
from shared import data

import hawkes_jax as hj
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.data_sets import _probe, packed_curvature

pytestmark = pytest.mark.slow

LINKS = {"softplus": lambda x: np.logaddexp(0, x), "relu": lambda x: max(x, 0), "exp": np.exp}


@pytest.fixture(scope="module", params=LINKS)
def truth(request):
    return hj.NonlinearHawkes(1.0, hj.Exponential(-0.5, 4.0), request.param)


@pytest.fixture(scope="module")
def path(truth):
    return hj.simulate(truth, 1500.0)


def direct(link, point, events):
    baseline, weight, decay = point

    def rate(t):
        lags = t - events.times[events.times < t]
        return LINKS[link](baseline + weight * decay * np.exp(-decay * lags).sum())

    scored = events.times[events.times >= events.start]
    edges = np.array([events.start, *scored, events.end])
    spent = (
        integrate.quad(rate, *pair, epsabs=1e-13, epsrel=1e-13, limit=500, full_output=1)[0]
        for pair in zip(edges[:-1], edges[1:], strict=True)  # noqa: RUF007
    )
    return np.log([rate(t) for t in scored]).sum() - sum(spent)


def test_the_value_and_derivatives_equal_those_of_scipys_quadrature(truth, path):
    events, point = hj.Events(path.times[:30], start=2.0), np.array([1.0, -0.5, 4.0])
    piece, table = jax.device_put(truth.piece(0)), truth.table(Sample([events]), 0)

    def differences(function):
        return (
            np.array([function(point + x) - function(point - x) for x in 1e-4 * np.eye(3)]) / 2e-4
        )

    found = np.asarray(packed_curvature(point, piece, table))
    assert abs(found[0] - direct(truth.link, point, events)) < 1e-8 * len(events)
    slopes = differences(lambda x: direct(truth.link, x, events))
    np.testing.assert_allclose(found[1:4], slopes, rtol=1e-3, atol=1e-4)
    curvatures = differences(lambda x: np.asarray(packed_curvature(x, piece, table))[1:4])
    np.testing.assert_allclose(found[4:13], curvatures.ravel(), rtol=1e-3, atol=1e-4)


def test_the_score_of_a_trial_is_the_gradient_in_its_weight(truth, path):
    """A trial at the kernel's own decay is the kernel. It must agree to 0.1 standard errors."""
    piece, table = truth.piece(0), truth.table(Sample([path]), 0)
    packed = np.asarray(packed_curvature(np.array([1.0, -0.5, 4.0]), jax.device_put(piece), table))
    probe = _probe(np.array([1.0, -0.5, 4.0]), piece, table, np.full(28, 4.0))
    assert abs(probe.score[0, 0] - packed[2]) < 0.1 * np.sqrt(-packed[8])


def test_a_fit_from_nothing_recovers_it(truth, path):
    zoo.assert_recovered(hj.fit(hj.NonlinearHawkes(link=truth.link), path), truth)


def test_neurons_are_refractory_and_then_excited():
    events = hj.read_events(data("cockroach_spikes/spikes.csv"), type="neuron", start=0.0)
    part = hj.Exponential(decay=np.ones((4, 1)))
    fit = hj.fit(hj.NonlinearHawkes(kernel=part + part, link="exp"), events)
    fast, slow = (np.diag(fit.params[f"kernel.{k}.weight"]) for k in range(2))
    assert fit.converged
    assert (fast < 0).all()
    assert (slow > 0).all()
    assert fit.aic < -20544.9
    assert hj.fit(hj.Hawkes(kernel=part + part), events).aic > fit.aic + 2000
