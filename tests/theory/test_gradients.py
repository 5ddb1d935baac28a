"""The means inside a trace, against the adaptive ones outside it and their differences."""

import jax
import numpy as np
import own
import pytest
from numpy.testing import assert_allclose

import hawkes_jax as hj
from hawkes_jax.parameters import flatten, unflatten

MAGNITUDES = hj.Marks(1.0, hj.GutenbergRichter(3.0, 1.0, 6.0))
PAST = hj.Events([0.2, 1.0, 2.0], marks=[5.0, 3.0, 4.0], end=2.0)
MODELS = {
    "piecewise": hj.Hawkes(
        hj.Omori(0.5, 2, 0.3, 1.1), hj.PiecewiseLinear([0, 1, 2], [0.2, 0.4, 0.1])
    ),
    "ETAS": hj.Hawkes(1.0, hj.PowerLaw(0.3, 0.001, 1.2), marks=MAGNITUDES),
    "explosive pair": hj.Hawkes([1.0, 0.5], hj.Gamma([[0.3, 0.2], [0.9, 0.8]], 0.5, 1.0)),
    "Weibull": hj.Hawkes(1.0, hj.Weibull(0.6, 2.0, 0.5)),
    "polynomial": hj.Hawkes(1.0, hj.PolynomialExponential([0.2, 0.3], 2.0)),
    "own": hj.Hawkes(own.Wave(1.0, 3.0), own.Mixture(0.6, [1.0, 30.0], 0.3)),
}
SLOW, LONG = [pytest.mark.slow], [pytest.mark.slow, pytest.mark.exhaustive]
CASES = [
    pytest.param("piecewise", "mean_count"),
    pytest.param("ETAS", "mean_intensity", marks=SLOW),
    pytest.param("explosive pair", "mean_count", marks=SLOW),
    *(pytest.param(x, "mean_count", marks=LONG) for x in ("ETAS", "Weibull", "polynomial", "own")),
]


@pytest.mark.parametrize(("name", "mean"), CASES)
def test_a_mean_has_the_gradient_of_its_differences(name, mean):
    model, history = MODELS[name], PAST if name == "ETAS" else None

    def total(vector):
        at = np.array([2.0, 3.0, 20.0])
        return getattr(hj.theory, mean)(unflatten(model, vector), at, history=history).sum()

    point = flatten(model)
    value, gradient = jax.jit(jax.value_and_grad(total))(point)
    assert_allclose(value, total(point), rtol=1e-5)
    steps = np.diag(1e-4 * point)
    wanted = [(total(point + x) - total(point - x)) / (2 * x.sum()) for x in steps]
    assert_allclose(gradient, wanted, rtol=1e-3)


def test_a_mean_that_the_fixed_grid_cannot_follow_is_nan():
    model = hj.Hawkes(1.0, hj.PiecewiseLinear([0, 1, 2], [1.1, 0.55, 0.0]))
    found = jax.jit(hj.theory.mean_count)(model, np.array([10.0, 3000.0]))
    assert np.isnan(found).tolist() == [False, True]
