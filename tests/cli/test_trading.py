import numpy as np
import pandas as pd
import pytest
from shared import data

import hawkes_jax as hj


def test_plain_durations_with_weibull_errors(as_json):
    flags = "--durations", "adjusted_duration", "--model", "acd", "--errors", "weibull"
    found = as_json("fit", data("ibm_1990/durations_5days.csv"), *flags)
    assert abs(found["log_likelihood"] + 7631.3737) < 1e-4
    assert abs(found["parameters"]["errors.shape"]["estimate"] - 0.88052) < 1e-5


@pytest.mark.slow
def test_trading_days_restart_and_zero_durations_get_a_remedy(run, as_json, tmp_path):
    flags = data("ibm_1990/trades.csv.gz"), "--hours", "09:30-16:00", "--model", "acd"
    assert "--ties" in run("fit", *flags).err
    out = tmp_path / "fit.json"
    found = as_json("fit", *flags, "--ties", "merge", "--baseline", "time-of-day", "--out", out)
    assert (found["n_realisations"], found["converged"]) == (63, True)
    model, total = hj.load(out).model, 0.0
    omega, alpha, beta = (np.asarray(x).item() for x in (model.omega, model.alpha, model.beta))
    days = [hj.resolve_ties(x, "merge") for x in hj.read_events(flags[0], hours=flags[2])]
    assert model.time_of_day == hj.time_of_day(days)
    for day in days:
        edges, psi = np.union1d(day.start, day.times), float(model.initial)
        *durations, rest = np.diff(model.time_of_day.integral(np.append(edges, day.end)))
        for duration, rate in zip(durations, model.time_of_day.rate(edges[1:]), strict=True):
            total += np.log(rate / psi) - duration / psi
            psi = omega + alpha * duration + beta * psi
        total -= rest / psi
    assert abs(found["log_likelihood"] - total) < 1e-6


@pytest.mark.slow
def test_the_hybrid_contains_the_hawkes_process(as_json):
    hawkes, hybrid = (as_json("fit", "--sample", "--model", x) for x in ("exp", "acd-hawkes"))
    assert hybrid["log_likelihood"] > hawkes["log_likelihood"] - 1e-6
    assert "acd.alpha" in hybrid["parameters"]


def test_rolling_writes_its_table_and_its_plot(as_json, tmp_path):
    window = "--start", 0, "--end", 1000, "--window", 500, "--step", 250
    outputs = "--out", tmp_path / "table.csv", "--plot", tmp_path / "ratio.png"
    found = as_json("rolling", "--sample", *window, *outputs)["windows"]["branching_ratio"]
    wanted = hj.rolling(hj.Hawkes(), hj.sample_events(), window=500.0, step=250.0)
    np.testing.assert_allclose(found, wanted.estimates["branching_ratio"])
    np.testing.assert_allclose(pd.read_csv(tmp_path / "table.csv")["branching_ratio"], found)
    assert (tmp_path / "ratio.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit --errors weibull", "--errors does not apply"),
        ("fit --model acd --startup zero", "startup='zero'"),
        ("fit --model acd --order 2 --acd-order 1 1", "one of the two"),
        ("fit --model acd --baseline omori", "time-of-day"),
        ("fit --model acd-hawkes --errors burr", "--errors does not apply"),
        ("fit --model acd-hawkes --kernel gamma --degree 2", "--degree"),
        ("fit --kernel gamma", "--kernel"),
        ("rolling", "--window"),
        ("rolling --window 5000", "shorter window"),
        ("rolling --window 50 --plot ratio.bmp", ".png"),
    ],
)
def test_bad_flags_exit_with_2(run, arguments, message):
    result = run(*arguments.split(), "--sample")
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err
