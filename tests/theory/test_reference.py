"""The reference cases, through the exact forms and again through quadrature."""

import numpy as np
import pytest
from shared import reference

import hawkes_jax as hj
from hawkes_jax import theory


def as_gamma(weight, decay):
    """The exponential under another name, for which no exact form is known."""
    return hj.Gamma(weight, 1.0, 1 / np.asarray(decay))


ROUTES = pytest.mark.parametrize(
    ("kernel", "tolerance"), [(hj.Exponential, 1e-11), (as_gamma, 1e-6)], ids=["exact", "numerical"]
)


def assert_all(found, expected, tolerance):
    assert set(found) == set(expected)
    for name, value in found.items():
        np.testing.assert_allclose(value, expected[name], tolerance, tolerance / 100, err_msg=name)


def shared_outputs(model, given):
    return {
        "mean_intensity": theory.mean_rate(model),
        "mean_intensity_at_t_from_empty": theory.mean_intensity(model, given["t"]),
        "mean_count_at_t_from_empty": theory.mean_count(model, given["t"]),
        "covariance_density": theory.covariance_density(model, given["lag"]),
        "count_autocovariance": theory.count_autocovariance(model, given["window"], given["gap"]),
    }


@ROUTES
def test_one_type(kernel, tolerance):
    given, expected = reference("theory_exponential")
    model = hj.Hawkes(given["mu"], kernel(given["n"], given["beta"]))
    exponential = hj.Exponential(given["n"], given["beta"])
    lifted = hj.Hawkes(given["mu"], exponential, initial_intensity=given["lambda0"])
    found = shared_outputs(model, given) | {
        "intensity_variance": theory.intensity_variance(model),
        "mean_intensity_at_t_from_lambda0": theory.mean_intensity(lifted, given["t"]),
        "mean_count_at_t_from_lambda0": theory.mean_count(lifted, given["t"]),
        "spectrum": theory.spectrum(model, given["omega"]),
        "count_variance": theory.count_variance(model, given["window"]),
        "clt_variance_rate": theory.clt_variance(model),
        "cluster_size_mean": theory.cluster_size_mean(model),
        "cluster_size_variance": theory.cluster_size_variance(model),
        "cluster_size_pmf_1_2_3": theory.cluster_size_pmf(model, [1, 2, 3]),
    }
    assert_all(found, expected, tolerance)


@ROUTES
def test_two_types(kernel, tolerance):
    given, expected = reference("theory_bivariate")
    model = hj.Hawkes(given["mu"], kernel(given["n"], given["beta"]))
    spectrum = theory.spectrum(model, given["omega"])
    found = shared_outputs(model, given) | {
        "spectral_radius": model.branching_ratio,
        "spectrum_real": spectrum.real,
        "spectrum_imag": spectrum.imag,
        "count_covariance": theory.count_variance(model, given["window"]),
        "clt_covariance_rate": theory.clt_variance(model),
    }
    assert_all(found, expected, tolerance)
    backwards = theory.covariance_density(model, -given["lag"])
    np.testing.assert_allclose(backwards.T, expected["covariance_density"], tolerance)


@ROUTES
@pytest.mark.parametrize(
    "name",
    [
        "mu0.5_alpha4_beta5",
        "mu0.5_alpha2_beta2.1",
        "mu1_alpha1_beta1.1",
        "mu1_alpha1_beta1.2",
        "mu1_alpha2_beta1.2",
        "mu1.2_alpha0.6_beta0.8",
    ],
)
def test_published_examples(name, kernel, tolerance):
    given, expected = reference(f"example_{name}")
    model = hj.Hawkes(given["mu"], kernel(given["alpha"] / given["beta"], given["beta"]))
    found = {
        "branching_ratio": model.branching_ratio,
        "mean_count_at_10_from_empty": theory.mean_count(model, 10.0),
    }
    if model.branching_ratio < 1:
        found["mean_intensity"] = theory.mean_rate(model)
        found["spectrum_at_0"] = theory.spectrum(model, 0.0)
    assert_all(found, expected, tolerance)


def test_symmetric_example():
    given, expected = reference("example_symmetric_bivariate")
    model = hj.Hawkes(given["mu"], hj.Exponential(jump=given["alpha"], decay=given["beta"]))
    found = {"spectral_radius": model.branching_ratio, "mean_intensity": theory.mean_rate(model)}
    assert_all(found, expected, 1e-12)


def test_whittle_objective():
    given, expected = reference("whittle")
    model = hj.Hawkes(given["mu"], hj.Exponential(given["n"], given["beta"]))
    events = hj.Events(given["times"], end=given["T"])
    frequencies, values = theory.periodogram(events, highest=given["frequencies"][-1])
    np.testing.assert_allclose(frequencies, given["frequencies"])
    spectrum = theory.spectrum(model, frequencies)
    found = {"periodogram": values, "objective": np.sum(np.log(spectrum) + values / spectrum)}
    assert_all(found, expected, 1e-9)


def test_power_law_transform():
    given, expected = reference("kernel_transform_power_law")
    model = hj.Hawkes(1.0, hj.PowerLaw(1.0, given["c"], given["p"]))
    found = theory.kernel_transform(model, given["omega"])
    assert_all({"real": found.real, "imag": found.imag}, expected, 1e-9)
