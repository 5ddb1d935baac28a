"""Every kernel against quadrature and simulation; derivatives; bad input."""

import jax
import numpy as np
import pytest
from scipy import integrate, special
from zoo import CASES

import hawkes_jax as hj
from hawkes_jax import theory

pytestmark = pytest.mark.filterwarnings("error::hawkes_jax.errors.HawkesWarning")
PLAIN = hj.Hawkes(0.7, hj.Exponential(0.6, 1.5))
PAIR = hj.Hawkes([0.1, 0.5], hj.Exponential([[0.1, 0.7], [0.3, 0.2]], [[1.2, 1.0], [8.0, 0.6]]))
FINITE = [name for name in CASES if name != "raw"]


def quad(function, low, high, **options):
    return integrate.quad(function, low, high, limit=200, **options)[0]


def nodes(low, high):
    """A rule whose panels crowd towards both ends."""
    steps = np.geomspace(1e-13, 0.5, 60)
    edges = low + (high - low) * np.concatenate([[0], steps, 1 - steps[-2::-1], [1]])
    x, w = np.polynomial.legendre.leggauss(10)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + x)).ravel(), (half * w).ravel()


@pytest.mark.parametrize("name", CASES)
def test_the_transform_and_the_renewal_equation_hold(name):
    case, model = CASES[name], hj.Hawkes(0.7, CASES[name].kernel)
    (near, weights), omega = nodes(0, 3), 2.0
    far = [quad(case.value, 3, np.inf, weight=x, wvar=omega) for x in ("cos", "sin")]
    expected = weights @ (case.value(near) * np.exp(-1j * omega * near)) + far[0] - 1j * far[1]
    assert (
        abs(theory.kernel_transform(model, omega) - expected) < 3e-4 * (name == "piecewise") + 1e-6
    )
    lags, weights = nodes(0, 0.9)
    counts = theory.mean_count(model, np.append(0.9 - lags, 0.9))
    assert counts[-1] == pytest.approx(0.63 + weights @ (case.value(lags) * counts[:-1]), 1e-5)


@pytest.mark.parametrize("name", FINITE)
def test_second_moments_agree_with_one_another(name):
    model = hj.Hawkes(0.7, CASES[name].kernel)
    lags, weights = nodes(0, 0.9)
    pairs = 2 * weights @ ((0.9 - lags) * theory.covariance_density(model, lags))
    one, two, three = theory.count_variance(model, [0.9, 1.8, 2.7])
    assert one == pytest.approx(0.9 * model.mean_rate + pairs, 1e-5)
    across = theory.count_autocovariance(model, 0.9, [0.0, 0.9])
    np.testing.assert_allclose(across, [two / 2 - one, (three + one) / 2 - two], 1e-5)
    limit = theory.count_variance(model, 1e10) / 1e10
    assert limit == pytest.approx(0.7 / (1 - model.branching_ratio) ** 3, 1e-5)
    angles = np.pi * (np.arange(200) + 0.5) / 200
    aliased = 2 * np.pi * 0.9 * theory.spectrum(model, angles / 0.9, width=0.9)
    assert np.mean(aliased * (1 - np.cos(angles))) == pytest.approx(one - across[0], 1e-5)


def test_a_heavy_tail_and_a_pole_have_their_known_transforms():
    omega = np.geomspace(1e-8, 1e6, 5000)
    z = 0.01j * omega
    found = theory.kernel_transform(hj.Hawkes(1.0, hj.PowerLaw(1.0, 0.01, 1.5)), omega)
    expected = 1 - np.sqrt(np.pi * z) * special.erfcx(np.sqrt(z))
    np.testing.assert_allclose(found, expected, atol=1e-8)
    pole = hj.Hawkes(1.0, hj.Gamma(0.5, 0.3, 2.0))
    expected = 0.5 * (1 - 2j * omega) ** -0.3
    np.testing.assert_allclose(theory.kernel_transform(pole, -omega), expected, atol=1e-8)
    assert theory.intensity_variance(pole) == np.inf


@pytest.mark.slow
def test_a_history_and_a_critical_weight():
    past = hj.Events([0.5, 1.2, 1.3, 2.9, 4.0], end=4.0)
    now = 0.7 + 0.9 * np.exp(-1.5 * (4 - past.times)).sum()
    waits = np.array([0.0, 0.01, 2.0])
    for model in (PLAIN, hj.Hawkes(0.7, hj.Gamma(0.6, 1.0, 1 / 1.5))):
        found = theory.mean_intensity(model, 4 + waits, history=past)
        np.testing.assert_allclose(found, 1.75 + (now - 1.75) * np.exp(-0.6 * waits), 1e-5)
    critical = hj.Hawkes(0.7, hj.Exponential(1.0, 1.5))
    assert theory.mean_count(critical, 12.0, start=2.0) == pytest.approx(7 + 0.7 * 1.5 * 50)
    assert theory.count_variance(hj.Poisson([1.0, 2.0]), 3.0).tolist() == [[3, 0], [0, 6]]


def test_a_moving_baseline_follows_its_differential_equation():
    steps = hj.PiecewiseConstant([2.0], [1.0, 3.0])

    def slope(t, y):
        rate = (1.0 if t < 2 else 3.0) + y[0]
        return [0.9 * rate - 1.5 * y[0], rate]

    expected = integrate.solve_ivp(slope, (0, 5), [0, 0], rtol=1e-11, atol=1e-12).y[:, -1]
    model = hj.Hawkes(steps, PLAIN.kernel)
    assert theory.mean_count(model, 5.0) == pytest.approx(expected[1], 1e-5)
    assert theory.mean_intensity(model, 5.0) == pytest.approx(3 + expected[0], 1e-5)
    assert theory.mean_count(hj.Poisson(steps), 5.0) == pytest.approx(11)


@pytest.mark.slow
def test_marked_counts_agree_with_simulation():
    marks = hj.Marks(1.0, hj.GutenbergRichter(0.0, 1.0, 3.0))
    kernel = hj.Gamma([[0.2, 0.1], [0.25, 0.0]], 2.0, [[0.3, 1.0], [0.1, 1.0]])
    model = hj.Hawkes([0.5, 0.2], kernel, marks=marks)
    events = hj.simulate(model, 200_000.0)
    counts = np.histogram2d(events.times, events.types, [np.arange(100, 200_000, 2.0), 2])[0]
    counts -= counts.mean(0)
    for lag, expected in enumerate(
        [theory.count_variance(model, 2.0), theory.count_autocovariance(model, 2.0)]
    ):
        products = np.roll(counts, -lag, 0)[:, :, None] * counts[:, None]
        means = np.array([x.mean(0) for x in np.array_split(products, 100)])
        assert (np.abs(means.mean(0) - expected) < 4 * means.std(0) / 10).all()


def test_the_law_of_clusters_of_two_types_has_their_moments():
    sizes = np.arange(1, 600)
    law = theory.cluster_size_pmf(PAIR, sizes)
    np.testing.assert_allclose(law.sum(0), 1)
    np.testing.assert_allclose(sizes @ law, theory.cluster_size_mean(PAIR))
    np.testing.assert_allclose(
        sizes**2 @ law - (sizes @ law) ** 2, theory.cluster_size_variance(PAIR)
    )
    generations = sum(theory.generation_size(PAIR, k) for k in range(100))
    np.testing.assert_allclose(generations.sum(0), theory.cluster_size_mean(PAIR))


def test_exponential_moments_have_derivatives():
    def moments(scale):
        model = hj.Hawkes(
            PAIR.baseline, hj.Exponential(scale * PAIR.kernel.weight, PAIR.kernel.decay)
        )
        return (
            theory.count_variance(model, 2.0)[0, 1]
            + theory.count_autocovariance(model, 2.0, scale)[0, 1]
            + theory.mean_count(model, 3 * scale)[1]
            + theory.spectrum(model, 1.0)[0, 1].imag
        )

    value, slope = jax.jit(jax.value_and_grad(moments))(1.0)
    assert value == pytest.approx(moments(1.0), 1e-10)
    assert slope == pytest.approx((moments(1 + 1e-5) - moments(1 - 1e-5)) / 2e-5, 1e-6)


def test_the_periodogram_is_the_direct_sum():
    random = np.random.default_rng(0)
    events = hj.Events(np.sort(random.uniform(0, 50, 200)), random.integers(2, size=200), start=5.0)
    frequencies, values = theory.periodogram(events)
    inside = events.times >= 5
    sums = (
        np.exp(-1j * frequencies[:, None] * events.times[inside]) @ np.eye(2)[events.types[inside]]
    )
    expected = sums[:, :, None] * sums[:, None].conj() / (2 * np.pi * (events.end - 5))
    np.testing.assert_allclose(values, expected, atol=1e-9)
    assert len(frequencies) == inside.sum()
    binned = theory.periodogram(hj.Counts([2, 0, 1, 0], 0.5))
    stamped = theory.periodogram(hj.Events([0, 0, 1], end=2), highest=2 * np.pi)
    np.testing.assert_allclose(binned, stamped)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: theory.spectrum(hj.Hawkes(), 1.0), "template"),
        (lambda: theory.spectrum(hj.NonlinearHawkes(1.0, PLAIN.kernel), 1.0), "linear models"),
        (lambda: theory.clt_variance(hj.Hawkes(1.0, hj.Exponential(1.0, 1.0))), "no stationary"),
        (lambda: theory.count_variance(PLAIN, -1.0), "0 or more"),
        (lambda: theory.mean_count(PLAIN, np.nan), "finite"),
        (lambda: theory.mean_count(hj.Hawkes(1.0, hj.Exponential(2.0, 1.0)), 1e4), "overflows"),
        (lambda: theory.cluster_size_pmf(PLAIN, 1.5), "whole"),
        (lambda: theory.periodogram(hj.Events([1.0]), highest=1e12), "Lower highest"),
        (
            lambda: jax.grad(theory.intensity_variance)(hj.Hawkes(1.0, hj.Gamma(0.5, 2.0, 1.0))),
            "Call it outside",
        ),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(hj.InputError, match=words):
        call()
