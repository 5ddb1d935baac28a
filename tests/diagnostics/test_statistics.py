import numpy as np
import pytest
from scipy import stats
from shared import reference

import hawkes_jax as hj
from hawkes_jax.diagnostics import statistics
from hawkes_jax.diagnostics.statistics import TESTS, Rescaled, run_tests

UNIT = hj.Poisson(1.0)


def test_the_reference_case():
    given, wanted = reference("goodness_of_fit")
    events = hj.Events(given["rescaled_times"], end=given["rescaled_horizon"])
    result = hj.diagnose(UNIT, events, lags=2)
    tests, process = result.tests, result.rescaled()
    found = {f"{name}_statistic": x.statistic for name, x in tests.items()}
    found |= {f"{name}_p": x.p_value for name, x in tests.items()}
    found |= {
        "autocorrelation_of_u": result.moments()["autocorrelation"],
        "ljung_box_2_lags": tests["ljung_box"].statistic,
        "conditional_uniformity_statistic": tests["uniformity"].statistic,
        "conditional_uniformity_p": tests["uniformity"].p_value,
        "durbin_points": process.durbin_points,
        "arcsine_argmax": tests["arcsine"].statistic,
    }
    half_width = wanted.pop("band_half_width_95")
    for name, value in wanted.items():
        np.testing.assert_allclose(found[name], value, 1e-10, err_msg=name)
    band = result.plot("band").collections[0].get_paths()[0].vertices
    assert np.abs(band[:, 1] - band[:, 0]).max() == pytest.approx(half_width, 1e-4)


def test_the_anderson_darling_law_has_its_published_points_and_its_moments():
    assert statistics.anderson_darling_p_value(2.492) == pytest.approx(0.05, abs=1e-4)
    assert statistics.anderson_darling_p_value(1.933) == pytest.approx(0.10, abs=1e-4)
    grid = np.arange(0.005, 30, 0.01)
    tail = np.array([statistics.anderson_darling_p_value(x) for x in grid])
    assert tail.sum() * 0.01 == pytest.approx(1.0, abs=1e-6)
    assert 2 * tail @ grid * 0.01 - 1 == pytest.approx(2 * (np.pi**2 - 9) / 3, abs=1e-4)


@pytest.mark.parametrize("height", [0.5, 1.0, 1.36, 2.0])
def test_the_corrected_limit_meets_kolmogorovs_exact_law(height):
    count = 10_001
    exact = stats.kstwo.sf(height / count**0.5, count)
    assert statistics.kolmogorov_p_value(height / count**0.5, count, True) == pytest.approx(
        exact, 1e-3
    )


def test_moments_equal_scipys():
    gaps = np.random.default_rng(0).exponential(size=50)
    wanted = gaps.mean(), gaps.var(ddof=1), stats.skew(gaps)
    np.testing.assert_allclose(list(Rescaled(gaps, 1.0).moments().values()), wanted)


def test_a_window_from_the_first_event_to_the_last_tests_what_lies_between():
    times = np.cumsum(np.random.default_rng(0).exponential(size=40))
    tests = hj.diagnose(UNIT, hj.Events(times, start=times[0])).tests
    shares = (times[1:-1] - times[0]) / np.ptp(times)
    assert tests["uniformity"].p_value == pytest.approx(stats.kstest(shares, "uniform").pvalue)
    assert tests["ks"].p_value == pytest.approx(stats.kstest(np.diff(times), "expon").pvalue)
    assert np.isfinite(tests["anderson_darling"].statistic)


@pytest.mark.parametrize("gaps", [[], [0.0], [1.0], [1.0, 1.0, 1.0], [0.0, 0.0]])
@pytest.mark.parametrize("rest", [0.0, 1.0])
def test_degenerate_points_give_a_probability_or_nan(gaps, rest):
    found = run_tests(Rescaled(np.array(gaps), rest), 10, 0.95)
    assert list(found) == list(TESTS)
    assert all(np.isnan(p) or 0 <= p <= 1 for _, p in found.values())
    assert np.isnan(found["ljung_box"][1])
