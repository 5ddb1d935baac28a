"""A fit names what its model leaves out, the advice works, and a true model is left alone."""

import re

import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj

E = hj.Exponential
OPENINGS = "No evidence", "The rate of events", "The residuals suggest", "A time scale of"
WAVE = hj.PeriodicSpline(100.0, 6, [0.4, 0.8, 1.6, 1.8, 1.0, 0.4])
RISE = hj.PiecewiseConstant(np.arange(1, 10) * 200, np.linspace(0.5, 2, 10))
WRONG = {  # a truth, and the flags that the plain fit must name first
    "noise": (hj.Poisson(1.0), "--model poisson"),
    "step": (hj.Poisson(hj.PiecewiseConstant([1000.0], [1.0, 2.0])), "--baseline piecewise"),
    "trend": (hj.Poisson(RISE), "--baseline piecewise"),
    "period": (hj.Hawkes(WAVE, E(0.4, 10.0)), "--baseline periodic --period"),
    "two scales": (hj.Hawkes(0.5, E(0.3, 50.0) + E(0.4, 0.5)), "--model power-law"),
    "inhibition": (hj.NonlinearHawkes(2.0, E(-0.6, 2.0), link="relu"), "--link relu"),
}


def findings(warnings):
    return [text for text in warnings if text.startswith(OPENINGS)]


@pytest.mark.parametrize("name", ["noise", "step", "period"])
def test_the_fault_is_named(name):
    truth, flags = WRONG[name]
    events = hj.simulate(truth, 2000.0)
    assert flags in findings(hj.fit(hj.Hawkes(), events).warnings)[0]
    assert not findings(hj.fit(hj.Hawkes(), events, check=False).warnings)


@pytest.mark.slow
@pytest.mark.parametrize("name", WRONG)
def test_following_the_advice_gives_a_better_fit(name, as_json, tmp_path):
    (truth, flags), path = WRONG[name], tmp_path / "events.csv"
    np.savetxt(path, hj.simulate(truth, 2000.0).times, header="time", comments="")
    plain = as_json("fit", path)
    (text,) = [x for x in findings(plain["warnings"]) if flags in x]
    for advice in re.findall(r"\((--.*?)\)", text):
        followed = as_json("fit", path, *advice.split())
        assert followed["converged"]
        if name == "trend":  # a kernel that never fades follows it with fewer parameters
            assert followed["branching_ratio"] < 1 < plain["branching_ratio"]
        else:
            score = "bic" if name == "noise" else "aic"
            assert followed[score] < plain[score]
        assert not any(advice in x for x in followed["warnings"])


def test_a_daily_pattern_is_named_on_dated_events():
    daily = hj.PeriodicSpline(24.0, 6, [0.4, 0.8, 1.6, 1.8, 1.0, 0.4])
    events = hj.simulate(hj.Hawkes(daily, E(0.4, 10.0)), 1200.0)
    events = hj.read_events(pd.DataFrame({"time": events.times}), unit="h")
    assert "--baseline time-of-day" in findings(hj.fit(hj.Hawkes(), events).warnings)[0]


def test_poisson_is_told_of_clustering():
    assert "--model exp" in findings(hj.fit(hj.Poisson(), hj.sample_events()).warnings)[-1]


def test_a_baseline_of_zero_is_told_where_to_start():
    events, held = hj.sample_events(), {"fixed": {"baseline": 0}}
    with pytest.raises(hj.InputError, match="nothing can cause the first event") as caught:
        hj.fit(hj.Hawkes(), events, **held)
    start = float(re.search(r"start=(.*?)\)", str(caught.value))[1])
    assert hj.fit(hj.Hawkes(), events.replace(start=start), **held).n_events == len(events) - 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "template", "end", "tick"),
    [
        (hj.Hawkes(1.0, E(0.5, 2.0)), hj.Hawkes(), 500.0, None),
        (hj.Hawkes(1.0, E(0.5, 2.0)), hj.Hawkes(), 1000.0, 0.01),
        (hj.Hawkes(0.1, E(0.9, 1.0)), hj.Hawkes(), 3000.0, None),
        (hj.Hawkes(1.0, E(0.6, 0.05)), hj.Hawkes(), 2000.0, None),
        (hj.Hawkes(0.5, E([[0.4, 0.0], [0.3, 0.3]], 4.0)), hj.Hawkes(), 500.0, None),
        (hj.Poisson(1.0), hj.Poisson(), 2000.0, None),
    ],
    ids=["plain", "rounded", "nearly critical", "slow", "an absent edge", "Poisson"],
)
def test_a_true_model_is_seldom_doubted(truth, template, end, tick):
    paths, observed = hj.simulate(truth, end, paths=150), hj.Observation(tick=tick)
    share = np.mean([bool(findings(hj.fit(template, observed(x)).warnings)) for x in paths])
    assert share < 0.05 + 2 * (0.05 * 0.95 / 150) ** 0.5
