"""Every baseline, beside a formula of its own."""

import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from scipy import integrate, interpolate

import hawkes_jax as hj


def wave(t):
    return 2 + jnp.sin(t)


def wave_integral(t):
    return 2 * t - jnp.cos(t)


def periodic(t):
    hump = interpolate.BSpline.basis_element(np.arange(-2, 3) * 6.0, extrapolate=False)
    return sum(x * hump((t - 6 * k + 12) % 24 - 12) for k, x in enumerate([1, 3, 2, 0.5]))


def in_hours(t):
    knots = [9, 9, 9, 9, 13, 17, 17, 17, 17]
    return interpolate.BSpline(knots, [4, 1, 2, 1, 1.5], 3)(np.minimum((t - 9) % 24 + 9, 17))


STEPS = np.arange(0.0, 1000.0, 10.0)
NEWS = np.random.default_rng(0).normal(size=(100, 2))
CASES = {  # the baseline, its template, and its rate
    "known": (
        hj.KnownBaseline(wave, wave_integral, 0.7, maximum=3.0),
        hj.KnownBaseline(wave, wave_integral, maximum=3.0),
        lambda t: 0.7 * (2 + np.sin(t)),
    ),
    "piecewise": (
        hj.PiecewiseConstant([10.0, 20.0], [1.0, 3.0, 0.5], period=50.0),
        hj.PiecewiseConstant([10.0, 20.0], period=50.0),
        lambda t: np.select([t % 50 < 10, t % 50 < 20], [1.0, 3.0], 0.5),
    ),
    "periodic": (hj.PeriodicSpline(24.0, 4, [1, 3, 2, 0.5]), hj.PeriodicSpline(24.0, 4), periodic),
    "hours": (
        hj.PeriodicSpline(24.0, 2, [4, 1, 2, 1, 1.5], hours=(9, 17)),
        hj.PeriodicSpline(24.0, 2, hours=(9, 17)),
        in_hours,
    ),
    "log-linear": (
        hj.LogLinear(STEPS, NEWS, 0.2, [0.5, -0.3]),
        hj.LogLinear(STEPS, NEWS),
        lambda t: np.exp(0.2 + NEWS[np.int_(t // 10)] @ [0.5, -0.3]),
    ),
    "omori": (
        hj.Omori(1.0, 100.0, 0.5, 1.1, origin=10.0),
        hj.Omori(origin=10.0),
        lambda t: 1 + (t > 10) * 100 * (np.abs(t - 10) + 0.5) ** -1.1,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_rate_its_integral_and_its_bound(name):
    baseline, _, rate = CASES[name]
    times, model = np.linspace(3.3, 77.7, 50), hj.Poisson(baseline)
    events = hj.Events([], start=3.0, end=80.0)
    np.testing.assert_allclose(model.intensity(events, times), rate(times), rtol=1e-12)
    mass = integrate.quad(rate, 3.0, 77.7, points=np.arange(4, 78), limit=500)[0]
    assert model.compensator(events, 77.7) == pytest.approx(mass, 1e-9)
    for first in range(0, 45, 4):
        bound = baseline.ceiling(times[first], times[5] - times[0], 3.0)
        assert bound >= rate(np.linspace(times[first], times[first + 5], 99)).max() * (1 - 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_it_is_recovered_jointly_with_a_kernel(name):
    baseline, template, _ = CASES[name]
    truth = hj.Hawkes(baseline, hj.Exponential(0.4, 5.0))
    events = hj.simulate(truth, 1000.0, method="ogata")
    zoo.assert_recovered(hj.fit(hj.Hawkes(template), events), truth)


def test_each_types_levels_are_its_counts_over_the_time():
    events = hj.Events([0.5, 1.0, 1.5, 2.5, 3.0, 5.0], [0, 1, 0, 0, 1, 1], end=6.0)
    fit = hj.fit(hj.Poisson(hj.PiecewiseConstant([2.0])), events)
    np.testing.assert_allclose(fit.params["baseline.levels"], [[1, 0.25], [0.5, 0.5]], rtol=1e-4)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: hj.PiecewiseConstant([2.0, 1.0]), "rise"),
        (lambda: hj.PiecewiseConstant([1.0], [1.0, 2.0, 3.0]), "shape"),
        (lambda: hj.PiecewiseConstant([5.0], period=4.0), "inside any period"),
        (lambda: hj.PeriodicSpline(-1.0), "positive"),
        (lambda: hj.PeriodicSpline(24.0, hours=(0, 30)), "less than a period"),
        (lambda: hj.LogLinear([0.0, 1.0], [1.0]), "one row for each time"),
        (lambda: hj.fit(hj.Poisson(hj.LogLinear([1.0], [1.0])), hj.Events([2.0])), "begin at 1"),
        (lambda: hj.Poisson(CASES["omori"][0]).mean_rate, "no stationary rate"),
    ],
)
def test_the_error_names_the_cause(action, message):
    with pytest.raises(hj.InputError, match=message):
        action()
