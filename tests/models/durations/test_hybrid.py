import functools

import numpy as np
import plain_acd
import pytest
import zoo
from assertions import assert_curvature, assert_worked_case
from numpy.testing import assert_allclose
from shared import reference

import hawkes_jax as hj
from hawkes_jax.events.padded import padded

TIMES = np.cumsum(np.random.default_rng(1).exponential(size=1100))
WINDOWS = [hj.Events(TIMES, end=TIMES[-1] + 1), hj.Events(TIMES[:50], start=9.0, end=TIMES[50])]
ACD = hj.ACD(0.3, 0.15, 0.7)
TRUTH = hj.ACDHawkes(hj.ACD(0.05, 0.15, 0.88), hj.Exponential(0.4, 20.0))


def test_reference_case():
    given, wanted = reference("acd_hawkes")
    acd = hj.ACD(given["omega"], given["a"], given["b"], initial=given["psi_init"])
    model = hj.ACDHawkes(acd, hj.Exponential(given["n"], given["beta"]))
    assert_worked_case(model, given, wanted, 1e-10)


def plain(case, events, baseline):
    times, edges = events.times, np.array([events.start, events.end])
    stamps = times if times[0] <= events.start else np.append(events.start, times)
    psi = plain_acd.expected(ACD, stamps, 1.0)
    own = times[times >= events.start]
    rates = 1 / psi[np.searchsorted(stamps[1:], own)] + zoo.summed(case.value, times, own)
    inside = np.diff(np.clip(np.append(stamps, events.end), *edges))
    spent = np.diff(baseline * edges + zoo.summed(case.integral, times, edges))[0]
    return np.log(rates + baseline).sum() - spent - (inside / psi).sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exponential", "power law", "piecewise", "sum"])
def test_any_kernel_gives_the_double_sum(name):
    model = hj.ACDHawkes(ACD, zoo.CASES[name].kernel, baseline=0.2)
    wanted = [plain(zoo.CASES[name], events, 0.2) for events in WINDOWS]
    assert_allclose(model.log_likelihood(WINDOWS), sum(wanted), rtol=1e-6)
    if name == "exponential":
        assert_allclose(model.log_likelihood(padded(WINDOWS)), wanted, rtol=1e-10)


@pytest.mark.slow
def test_the_curvature_is_the_likelihoods():
    assert_curvature(TRUTH, WINDOWS)


@pytest.mark.slow
def test_a_fit_finds_the_truth_and_is_no_worse_than_the_models_within():
    events = hj.simulate(TRUTH, 3000.0, seed=0)
    assert hj.diagnose(TRUTH, events).tests["ks"].p_value > 0.001
    zoo.assert_recovered(hj.fit(hj.ACDHawkes(), events), TRUTH)
    for inner in (hj.Hawkes(1.0, hj.Exponential(0.6, 0.5)), ACD):
        events = hj.simulate(inner, 1500.0, seed=1)
        templates = hj.Hawkes(), hj.ACD(startup="floor"), hj.ACDHawkes()
        *within, hybrid = (hj.fit(x, events).log_likelihood for x in templates)
        assert hybrid > max(within) - 1e-6


def test_each_model_of_a_list_must_suit_its_start_up_rule():
    models = [hj.ACDHawkes(hj.ACD(0.05, 0.1, beta), TRUTH.kernel) for beta in (0.8, 0.9, 1.01)]
    with pytest.raises(hj.InputError, match="Model 2 of the list.*initial="):
        hj.simulate(models, 10.0)
    with pytest.raises(hj.InputError, match="Model 1 of the list.*initial="):
        hj.simulate([ACD, hj.ACD(0.3, 0.4, 0.7)], 10.0)
    assert hj.simulate([hj.ACD(0.3, x, 0.7, initial=1.0) for x in (0.15, 0.4)], 10.0).counts.all()


@pytest.mark.slow
@pytest.mark.parametrize("verb", [hj.fit, functools.partial(hj.posterior, method="laplace")])
def test_drawn_models_suit_the_start_up_rule(verb):
    """So few events leave beta near 1, past which the first ψ would be negative."""
    truth = hj.ACDHawkes(hj.ACD(0.3, 0.3, 0.7), hj.Exponential(0.4, 20.0))
    events = hj.simulate(truth, 200.0)
    models = verb(hj.ACDHawkes(), events).draw_models(4000, seed=1)
    assert 0.97 < max(x.acd.beta for x in models) < 1
    assert hj.simulate(models[:512], 210.0, history=events).counts.max() < 1000
