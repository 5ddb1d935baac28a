"""Whether tests at the 5% level reject a true model 5% of the time."""

import numpy as np
import pytest

import hawkes_jax as hj
from hawkes_jax.diagnostics.statistics import TESTS

pytestmark = pytest.mark.slow
TRUTH = hj.Hawkes(0.4, hj.Exponential(0.6, 1.5))


def rejected(results, names):
    return np.mean([[x.tests[name].p_value <= 0.05 for name in names] for x in results], 0)


def test_each_test_has_its_size_under_the_true_model():
    paths = hj.simulate(TRUTH, 1000.0, paths=2000)
    sizes = rejected((hj.diagnose(TRUTH, path) for path in paths), TESTS)
    assert ((sizes >= 0.035) & (sizes <= 0.065)).all(), dict(zip(TESTS, sizes, strict=True))


def test_the_bootstrap_makes_p_values_on_fitted_events_uniform():
    """The mean of 100 p-values on (0.1, ..., 1) is 0.55 ± 0.029; the textbook's is near 0.8."""
    textbook, honest, names = [], [], ("ks", "anderson_darling", "lewis")
    for seed, path in enumerate(hj.simulate(TRUTH, 500.0, paths=100)):
        fit = hj.fit(hj.Hawkes(), path)
        for rows, count in ((textbook, None), (honest, 9)):
            tests = hj.diagnose(fit, path, bootstrap=count, seed=seed).tests
            rows.append([tests[name].p_value for name in names])
    assert (np.abs(np.mean(honest, 0) - 0.55) < 3.5 * 0.029).all(), np.mean(honest, 0)
    assert (np.mean(textbook, 0) > 0.55 + 3.5 * 0.029).all()


def test_the_likelihood_ratio_has_uniform_p_values_on_poisson_events():
    chances = []
    for seed, path in enumerate(hj.simulate(hj.Poisson(1.0), 300.0, paths=40)):
        fits = hj.fit(hj.Poisson(), path), hj.fit(hj.Hawkes(), path)
        chances.append(hj.likelihood_ratio(*fits, path, bootstrap=9, seed=seed).p_value)
    assert abs(np.mean(chances) - 0.55) < 3.5 * 0.29 / 40**0.5
