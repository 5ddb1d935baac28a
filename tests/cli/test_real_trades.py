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
    trades = data("etf_and_two_stocks/trades.csv.gz")
    found = as_json("fit", trades, *flags.split(), "--search", "exhaustive")
    assert found["converged"]
    assert found["log_likelihood"] > best - 0.05


@pytest.mark.slow
def test_the_plain_etf_fit_is_told_to_follow_the_time_of_day(as_json):
    flags = data("etf_and_two_stocks/trades.csv.gz"), "--type", "symbol", "--hours", "09:30-16:00"
    plain = as_json("fit", *flags)
    assert any("--baseline time-of-day" in text for text in plain["warnings"])
    daily = as_json("fit", *flags, "--baseline", "time-of-day")
    assert not any("--baseline" in text for text in daily["warnings"])
    assert daily["aic"] < plain["aic"]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_trades_that_are_moved_by_five_minutes_have_no_fast_edge():
    trades = data("etf_and_two_stocks/trades.csv.gz")
    (day,) = hj.read_events([trades], type="symbol", hours="09:30-16:00")
    times = day.times + 300 * (day.types == day.labels.index("AAA"))
    kept = times <= day.end
    edges = hj.select(day.replace(times=times[kept], types=day.types[kept], sort=True)).best.edges()
    found = edges[edges["q_value"] <= 0.05]
    crossing = found[(found["source"] == "AAA") != (found["target"] == "AAA")]
    assert (crossing["time_scale"] > 60).all()
    assert ("ETF", "BBB") in zip(found["source"], found["target"], strict=True)


@pytest.mark.slow
def test_the_advice_on_a_coarse_clock_can_be_followed(as_json):
    flags = data("taq_two_days/trades.csv.gz"), "--hours", "09:30-16:00"
    assert any("--estimator coarse" in text for text in as_json("fit", *flags)["warnings"])
    moving = as_json("fit", *flags, "--baseline", "time-of-day")["warnings"]
    assert any("clock is too coarse" in text and "--estimator" not in text for text in moving)
    coarse = as_json("fit", *flags, "--estimator", "coarse")["warnings"]
    assert any("far below the bins' width" in text for text in coarse)


@pytest.mark.slow
def test_a_cascade_with_no_baseline_is_told_to_start_after_its_first_post(run, as_json):
    flags = (
        data("seismic_cascade/retweets.csv"),
        "--time",
        "relative_time_second",
        "--fixed",
        "baseline=0",
    )
    assert "(--start 0.5)" in run("fit", *flags).err
    assert as_json("fit", *flags, "--start", "0.5")["converged"]


@pytest.mark.parametrize(("by", "ratio"), [("day", 0.739), ("none", 0.999)])
def test_ibm(as_json, by, ratio):
    flags = "--hours", "09:30-16:00", "--ties", "merge", "--by", by
    found = as_json("fit", data("ibm_1990/trades.csv.gz"), *flags)
    assert round(found["branching_ratio"], 3) == ratio
    assert any("nights" in text for text in found["warnings"]) == (by == "none")
