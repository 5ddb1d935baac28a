"""A forecast warns where it goes beyond the events, and its advice works."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from shared import data

import hawkes_jax as hj
from hawkes_jax.forecasting.extrapolation import extrapolation_warnings

BACKGROUND = "background rate that the events do not determine"


@pytest.fixture(scope="module")
def sample():
    events = hj.sample_events()
    return hj.fit(hj.Hawkes(), events), events


def warned(source, past, horizon, count):
    """The warnings on a forecast whose paths all have this count, with no simulation."""
    counts = np.full((3, past.n_types), count)
    return " ".join(extrapolation_warnings(source, past, horizon, counts))


def test_an_ordinary_forecast_does_not_warn(sample):
    assert hj.forecast(*sample, horizon=60.0, paths=200).warnings == ()
    assert not warned(*sample, 5000.0, 10_000)


def test_a_long_horizon_warns_until_it_is_shortened_as_advised(sample):
    text = warned(*sample, 86_400.0, 170_000)
    assert "86 times the longest window" in text
    assert not warned(*sample, float(re.search(r"horizon to (\S+)", text)[1]), 20_000)
    assert not warned(sample[0].model, sample[1], 86_400.0, 170_000)


@pytest.mark.parametrize(
    ("hours", "end", "unit", "left"),
    [
        ("09:30-16:00", "2024-05-17 15:50", "s", 600),
        ("09:30-16:00", "2024-05-17 15:50", "h", 1 / 6),
        ("15:00-02:00", "2024-05-18 01:00", "min", 60),
        ("09:30-16:00", None, "d", 0),
        ("00:00-24:00", None, "s", np.inf),
    ],
)
def test_a_horizon_that_leaves_the_hours_warns(hours, end, unit, left):
    frame, model = pd.DataFrame({"time": ["2024-05-17 15:10", "2024-05-17 15:20"]}), hj.Poisson(1.0)
    (past,) = hj.read_events(frame, hours=hours, end=end, unit=unit)
    text = warned(model, past, 1.01 * min(left, 1e6) + 1e-3, 1)
    assert ("closed hours" in text) == (left < np.inf)
    if 0 < left < np.inf:
        advised = float(re.search(r"close after (\S+)", text)[1])
        assert advised == pytest.approx(left, rel=1e-3)
        assert not warned(model, past, advised, 1) + warned(model, past, left, 1)


@pytest.mark.slow
def test_a_fit_lends_its_hours_and_forecast_raises_the_warning():
    frame = pd.DataFrame({"time": np.linspace(9.5, 16, 100)})
    fit = hj.fit(hj.Poisson(), hj.read_events(frame, hours="09:30-16:00", unit="h"))
    with pytest.warns(hj.HawkesWarning, match="passes their close after 1 h"):
        hj.forecast(fit, hj.Events([10.0], end=15.0), 2.0, paths=16)


@pytest.mark.slow
def test_an_omori_level_warns_if_it_matters_and_not_once_it_is_held():
    """A day of aftershocks, with no background."""
    events = hj.Events(0.05 * (21 ** (np.arange(1, 301) / 301) - 1), end=1.0)
    fit = hj.fit(hj.Poisson(hj.Omori()), events)
    assert "--fixed baseline.level=0" in warned(fit, events, 7.0, 200)
    assert not warned(fit, events, 0.01, 1)
    held = hj.fit(hj.Poisson(hj.Omori()), events, fixed={"baseline.level": 0})
    assert not warned(held, events, 7.0, 200)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_late", "words"),
    [(0, "levels[1] is estimated at 0"), (4, "levels[1] is 0.4,"), (100, "last level, fitted to")],
)
def test_the_last_step_of_a_baseline_warns_when_it_is_extended(n_late, words):
    times = np.r_[np.linspace(0.1, 89.9, 180), np.linspace(90.1, 99.9, n_late)]
    events = hj.Events(times, end=100.0)
    fit = hj.fit(hj.Poisson(hj.PiecewiseConstant([90.0])), events)
    assert words in warned(fit, events, 100.0, 10 * n_late)
    assert not warned(fit, events, 2.0, n_late // 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        "--model poisson --baseline omori",
        pytest.param("--model etas --mark magnitude", marks=pytest.mark.exhaustive),
        pytest.param("--model etas --mark magnitude --point", marks=pytest.mark.exhaustive),
    ],
)
def test_the_week_after_miyagis_first_day_warns_and_the_advice_works(as_json, model):
    words = [
        *("forecast", data("miyagi_2003/events.csv"), *model.split()),
        *("--where", "magnitude >= 2.5", "--start", 0.01, "--end", 1, "--horizon", 7),
        *("--paths", 256),
    ]
    before = as_json(*words)
    (text,) = [x for x in before["warnings"] if BACKGROUND in x]
    after = as_json(*words, *shlex.split(re.search(r"\((--fixed .*)\)", text)[1]))
    assert before["observed"]["count"] == after["observed"]["count"] == 204
    assert after["observed"]["inside"]
    assert abs(after["counts"]["median"] - 204) < abs(before["counts"]["median"] - 204) / 2
    assert not any(BACKGROUND in x for x in after["warnings"])
