"""The other kernels and the links, on cases computed elsewhere with 25 digits."""

import pytest
from assertions import assert_worked_case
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


@pytest.mark.slow
@PATHS
@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel(name, exact, rtol):
    given, wanted = reference(name)
    model = hj.Hawkes(given["mu"], KERNELS[name](given))
    assert_worked_case(model, given, wanted, rtol, exact=exact)


@pytest.mark.slow
@PATHS
@pytest.mark.parametrize("link", ["softplus", "relu"])
def test_a_link(link, exact, rtol):
    given, wanted = reference(f"nonlinear_{link}")
    model = hj.NonlinearHawkes(given["mu"], hj.Exponential(given["n"], given["beta"]), link)
    assert_worked_case(model, given, wanted, rtol, exact=exact)
