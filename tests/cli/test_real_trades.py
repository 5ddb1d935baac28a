"""Published fits and best known maxima, from no starting values."""

import numpy as np
import optax
import pytest
from shared import data

import hawkes_jax as hj


def test_mtgox(as_json):
    found = as_json("fit", data("mtgox_2013/jittered_times.csv"))
    assert abs(found["log_likelihood"] + 6891.194591) < 1e-5
    values = found["parameters"] | found["derived"]
    names = "baseline", "kernel.jump", "kernel.decay"
    estimates, errors = ([values[name][key] for name in names] for key in ("estimate", "stderr"))
    np.testing.assert_allclose(estimates, [0.07023299, 1.182651, 1.796977], rtol=1e-5)
    np.testing.assert_allclose(errors, [0.001904, 0.04223, 0.06147], rtol=3e-4)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.05)], ids=["lbfgs", "adam"])
def test_optax_on_mtgox(optimizer):
    events = hj.read_events(data("mtgox_2013/jittered_times.csv"))
    fit = hj.fit(hj.Hawkes(), events, optimizer=optimizer)
    assert fit.converged
    assert abs(fit.log_likelihood + 6891.194591) < 1e-4
    assert abs(hj.diagnose(fit, events).tests["ks"].statistic - 0.0433) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "best"),
    [
        ("--order 1", 53801.853),
        ("--order 2", 59479.262),
        pytest.param("--order 3", 62048.886, marks=pytest.mark.slow),
        pytest.param("--order 4", 62736.980, marks=pytest.mark.slow),
        ("--type symbol", 27358.690),
        pytest.param("--type symbol --order 2", 32432.312, marks=pytest.mark.slow),
    ],
)
def test_etf_and_two_stocks(as_json, flags, best):
    found = as_json("fit", data("etf_and_two_stocks/trades.csv.gz"), *flags.split())
    assert found["converged"]
    assert found["log_likelihood"] > best - 0.05


@pytest.mark.parametrize(("by", "ratio"), [("day", 0.739), ("none", 0.999)])
def test_ibm(as_json, by, ratio):
    flags = "--hours", "09:30-16:00", "--ties", "merge", "--by", by
    found = as_json("fit", data("ibm_1990/trades.csv.gz"), *flags)
    assert round(found["branching_ratio"], 3) == ratio
    assert any("nights" in text for text in found["warnings"]) == (by == "none")
