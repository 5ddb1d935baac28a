"""Against the fits and tests that R's ACDm prints for its own durations."""

import acdm
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hawkes_jax as hj

IN_CI = ("SNIACD", "exponential"), ("ACD", "genf")
NO_INTERIOR_MAXIMUM = {"gengamma": "errors.kappa", "genf": "errors.kappa", "AACD": "delta1"}


@pytest.mark.slow
@pytest.mark.parametrize(("form", "law"), acdm.CASES)
def test_the_log_likelihood_at_acdms_values(form, law):
    (events, first), printed = acdm.events_and_first(form), acdm.printed(form, law)
    found = acdm.model(form, law, printed["parameters"], first).log_likelihood(events)
    assert abs(found - printed["log_likelihood"]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "law"),
    [pytest.param(*x, marks=[pytest.mark.exhaustive] * (x not in IN_CI)) for x in acdm.CASES],
)
def test_a_fit_from_no_values_is_at_least_as_good(form, law):
    events, _ = acdm.events_and_first(form)
    # ACDm's inverse Gaussian mixture has a third value, whose only effect is to scale the first ψ.
    start = {"startup": "fitted"} if law == "mixinvgauss" else {}
    fit = hj.fit(acdm.template(form, law, **start), events)
    assert fit.converged
    assert round(fit.log_likelihood, 4) >= acdm.printed(form, law)["better_log_likelihood"]
    if name := NO_INTERIOR_MAXIMUM.get(law, NO_INTERIOR_MAXIMUM.get(form)):
        assert any(name in text and "no standard error" in text for text in fit.warnings)


def test_the_lagrange_multiplier_statistics():
    events, first = acdm.events_and_first("ACD")
    values = acdm.printed("ACD", "exponential")["parameters"]
    model = acdm.model("ACD", "exponential", values, first)
    found = hj.acd.lm_tests(model, events, times=pd.to_datetime(acdm.durations()["time"]))
    wanted = [[2, 113.406472, 154.276671], [4, 120.130525, 97.669860], [6, 19.031420, 19.564165]]
    assert_allclose(found[["degrees", "robust", "plain"]], wanted, rtol=0, atol=1e-6)
