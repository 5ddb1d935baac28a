"""The other kernels and the links, on cases computed elsewhere with 25 digits."""

import numpy as np
import pytest
from shared import reference

import hawkes_jax as hj

KERNELS = {
    "polynomial_exponential": lambda x: hj.PolynomialExponential(
        coefficients=x["a"], decay=x["beta"]
    ),
    "power_law": lambda x: hj.PowerLaw(x["n"], x["c"], x["p"]),
    "hyperbolic_mixture": lambda x: sum(map(hj.PowerLaw.raw, x["k"], x["c"], x["p"])),
    "weibull_mixture": lambda x: sum(map(hj.Weibull, x["n"], x["shape"], x["scale"])),
    "gamma_mixture": lambda x: sum(map(hj.Gamma, x["n"], x["shape"], x["scale"])),
    "piecewise_linear": lambda x: hj.PiecewiseLinear(x["knots"], x["heights"], weight=x["n"]),
}
PATHS = pytest.mark.parametrize(("exact", "rtol"), [(True, 1e-10), (False, 1e-6)])


def check(model, name, exact, rtol):
    given, wanted = reference(name)
    events, at = hj.Events(given["times"], end=given["T"]), [*given["times"], given["T"]]
    rates, masses = (f(events, at, exact=exact) for f in (model.intensity, model.compensator))
    found = {
        "log_likelihood": model.log_likelihood(events, exact=exact),
        "intensity_at_events": rates[:-1],
        "intensity_at_T": rates[-1],
        "compensator_at_events": masses[:-1],
        "compensator_at_T": masses[-1],
        "branching_ratio": model.branching_ratio,
        "kernel_at_1": model.kernel(1.0),
        "kernel_tail_mass_at_1": model.kernel.survivor(1.0),
        "kernel_hazard_at_1": model.kernel.hazard(1.0),
    }
    for key, value in wanted.items():
        np.testing.assert_allclose(found[key], value, rtol=rtol, err_msg=key)


@pytest.mark.slow
@PATHS
@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel(name, exact, rtol):
    given, _ = reference(name)
    check(hj.Hawkes(given["mu"], KERNELS[name](given)), name, exact, rtol)


@pytest.mark.slow
@PATHS
@pytest.mark.parametrize("link", ["softplus", "relu"])
def test_a_link(link, exact, rtol):
    given, _ = reference(f"nonlinear_{link}")
    model = hj.NonlinearHawkes(given["mu"], hj.Exponential(given["n"], given["beta"]), link)
    check(model, f"nonlinear_{link}", exact, rtol)
