"""Worked cases, computed elsewhere with 25 digits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from shared import reference

import hawkes_jax as hj


def close(actual, expected, rtol=1e-10):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=1e-12)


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


def check_case(model, given, wanted, rtol=1e-10):
    events = hj.Events(given["times"], end=given["T"])
    found = {
        "log_likelihood": lambda: model.log_likelihood(events),
        "intensity_at_events": lambda: model.intensity(events, events.times),
        "compensator_at_events": lambda: model.compensator(events, events.times),
        "intensity_at_T": lambda: model.intensity(events, given["T"]),
        "compensator_at_T": lambda: model.compensator(events, given["T"]),
        "branching_ratio": lambda: model.branching_ratio,
        "kernel_at_1": lambda: model.kernel(1.0),
        "kernel_tail_mass_at_1": lambda: model.kernel.survivor(1.0),
        "kernel_hazard_at_1": lambda: model.kernel.hazard(1.0),
    }
    for name, value in wanted.items():
        close(found[name](), value, rtol)
    close(jax.jit(lambda m, e: m.log_likelihood(e))(model, events), wanted["log_likelihood"], rtol)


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
    check_case(exponential_model(given), given, wanted)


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
    [f"crowley_table{table}_order_{order}" for table in (2, 3) for order in range(1, 7)]
    + ["crowley_five_types_order_1", "crowley_five_types_order_2", "example_symmetric_bivariate"]
    + [
        "example_mu0.5_alpha4_beta5",
        "example_mu1_alpha2_beta1.2",
        "example_mu1.2_alpha0.6_beta0.8",
    ],
)
def test_branching_ratio_and_mean_rate(name):
    given, wanted = reference(name)
    level = given.get("mu", given.get("kappa"))
    jumps, decays = (np.reshape(given[x], (-1, *np.shape(level) * 2)) for x in ("alpha", "beta"))
    parts = (hj.Exponential(jump=a, decay=b) for a, b in zip(jumps, decays, strict=True))
    model = hj.Hawkes(level, sum(parts))
    close(model.branching_ratio, wanted.get("branching_ratio", wanted.get("spectral_radius")))
    if "mean_intensity" in wanted:
        close(model.mean_rate, wanted["mean_intensity"])
