"""Worked cases, computed elsewhere with 25 digits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from assertions import assert_worked_case
from shared import reference

import hawkes_jax as hj


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-10, atol=1e-12)


def baseline(given):
    if "kappa" in given:
        return hj.KnownBaseline(
            lambda t: 2 + jnp.sin(t), lambda t: 2 * t - jnp.cos(t), given["kappa"]
        )
    return given["mu"]


def exponential_model(given):
    if "n" not in given:
        return hj.Poisson(baseline(given))
    kernel = sum(map(hj.Exponential, np.atleast_1d(given["n"]), np.atleast_1d(given["beta"])))
    return hj.Hawkes(baseline(given), kernel, initial_intensity=given.get("lambda0"))


@pytest.mark.parametrize(
    "name",
    [
        "poisson",
        "poisson_inhomogeneous",
        "exponential",
        "exponential_ties",
        "exponential_initial_intensity",
        "sum_of_exponentials",
    ],
)
def test_one_type(name):
    given, wanted = reference(name)
    model, events = exponential_model(given), hj.Events(given["times"], end=given["T"])
    assert_worked_case(model, given, wanted, 1e-10, 1e-12)
    close(jax.jit(lambda m, e: m.log_likelihood(e))(model, events), wanted["log_likelihood"])


def test_derivatives():
    given, wanted = reference("exponential_derivatives")
    events = hj.Events(given["times"], end=given["T"])

    def value(x):
        return hj.Hawkes(x[0], hj.Exponential(x[1], x[2])).log_likelihood(events)

    point = np.array([given["mu"], given["n"], given["beta"]])
    close(jax.grad(value)(point), wanted["gradient"])
    close(jax.jit(jax.hessian(value))(point), wanted["hessian"])


@pytest.mark.parametrize("name", ["bivariate", "bivariate_order_2", "trivariate"])
def test_several_types(name):
    given, wanted = reference(name)
    model, events = (
        exponential_model(given),
        hj.Events(given["times"], given["types"], end=given["T"]),
    )
    own = np.arange(len(events)), events.types
    close(model.log_likelihood(events), wanted["log_likelihood"])
    close(model.intensity(events, events.times)[own], wanted["own_intensity_at_events"])
    close(model.compensator(events, events.times)[own], wanted["own_compensator_at_events"])
    close(model.compensator(events, given["T"]), wanted["compensator_at_T"])


@pytest.mark.parametrize(
    "name",
    [
        "example_symmetric_bivariate",
        "example_mu0.5_alpha4_beta5",
        "example_mu1_alpha2_beta1.2",
        "example_mu1.2_alpha0.6_beta0.8",
    ],
)
def test_branching_ratio_and_mean_rate(name):
    given, wanted = reference(name)
    level = given["mu"]
    jumps, decays = (np.reshape(given[x], (-1, *np.shape(level) * 2)) for x in ("alpha", "beta"))
    parts = (hj.Exponential(jump=a, decay=b) for a, b in zip(jumps, decays, strict=True))
    model = hj.Hawkes(level, sum(parts))
    close(model.branching_ratio, wanted.get("branching_ratio", wanted.get("spectral_radius")))
    if "mean_intensity" in wanted:
        close(model.mean_rate, wanted["mean_intensity"])
