import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from shared import data

import hawkes_jax as hj


def test_acdms_durations_come_exactly_from_its_trades():
    trades = hj.Trades.read(data("acdm_trades/trades.csv.gz"), price="price", hours="10:00-18:25")
    merged = trades.merged(0, any_price=True)
    wanted = pd.read_csv(data("acdm_trades/durations.csv.gz"))
    assert len(wanted) == 34_767
    assert_array_equal(merged.durations, wanted["duration"])
    assert merged.steps[0].removed == 96_330 - 1_773 - 34_767 - 10


def test_merging_follows_price_type_and_tolerance():
    times = 34200 + np.array([0.0, 0.001, 0.002, 0.004, 0.004, 0.0061, 0.0061])
    rows = hj.Events(times, ["b", "b", "b", "b", "s", "b", "b"], marks=np.arange(7.0))
    trades = hj.Trades(rows, price=[10, 11, 10, 10, 10, 10, 10], volume=2 ** np.arange(7))
    merged = trades.merged()
    assert merged.events.marks.tolist() == [0, 1, 4, 5]
    assert merged.column("volume").tolist() == [1 + 4 + 8, 2, 16, 32 + 64]
    assert "within 0.002 removed 3 of 7 rows" in merged.events.notes[-1]
    assert trades.merged(any_price=True).column("volume").tolist() == [15, 16, 96]
    assert len(trades) == 7


def test_the_tolerance_follows_the_unit():
    frame = pd.DataFrame({"time": ["09:30:00", "09:30:00.002", "09:30:00.005"], "price": 1.0})
    assert len(hj.Trades.read(frame, price="price", unit="min").merged()) == 2


def test_price_mid_and_volume_events_restart_each_day():
    days = [hj.Events([1.0, 2.0, 3.0, 4.0, 5.0]), hj.Events([], end=5.0), hj.Events([1.0, 2.0])]
    prices = [np.array(x) for x in ([10.1, 10.2, 10.3, 10.3, 10.0], [], [20.0, 20.1])]
    volumes = [[5, 5, 30, 4, 4], [], [4, 6]]
    trades = hj.Trades(days, price=prices, volume=volumes, bid=prices, ask=[x + 1 for x in prices])
    moves = trades.price_moves(0.2, signed=True)
    assert [x.times.tolist() for x in moves.events] == [[3, 5], [], []]
    assert [moves.events[0].labels[k] for k in moves.events[0].types] == ["up", "down"]
    assert (moves.column("volume").tolist(), moves.durations.tolist()) == ([40, 8], [2])
    assert [x.times.tolist() for x in trades.mid_changes().events] == [[2, 3, 5], [], [2]]
    assert [x.times.tolist() for x in trades.volume_steps(10).events] == [[2, 3], [], [2]]
    assert [x.removed for x in trades.merged().mid_changes().volume_steps(10).steps] == [0, 3, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rows: hj.Trades(rows).merged(), "price="),
        (lambda rows: hj.Trades(rows, price=[1, 2]).mid_changes(), "bid="),
        (lambda rows: hj.Trades(rows, price=[1]), "2 events"),
        (lambda rows: hj.Trades([rows], price=[1, 2]), "each realisation"),
        (lambda rows: hj.Trades(rows, price=[1, np.nan]), "at 2 is nan"),
        (lambda rows: hj.Trades(rows, volume=[1, -1]), "at 2 is -1"),
        (lambda rows: hj.Trades(rows, price=[1, 2]).price_moves(0), "positive"),
        (lambda rows: hj.Trades(rows, price=[1, 2]).merged(-1), "0 or more"),
        (lambda rows: hj.Trades.read("absent.csv", hour="9-16"), "Did you mean 'hours'"),
        (lambda rows: hj.time_of_day(rows, spacing=0), "positive"),
        (lambda rows: hj.time_of_day(hj.Events([], end=1.0)), "needs events"),
        (lambda rows: hj.TimeOfDay([0, 1], [1, 0]), "positive"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(hj.InputError, match=message):
        call(hj.Events([1.0, 2.0]))


def test_the_daily_pattern_is_crowleys_recipe():
    random = np.random.default_rng(0)
    days = [np.sort(34200 + 23400 * random.beta(0.7, 0.6, size)) for size in (3000, 5000)]
    pattern = hj.time_of_day([hj.Events(x, start=34200.0, end=57600.0) for x in days])
    knots = 34200 + 1800 * np.arange(14)
    counts = (np.abs(np.concatenate(days)[:, None] - knots) <= 1800).sum(0)
    ratios = pattern.rate(knots) / (counts / np.array([1, *[2] * 12, 1]))
    assert_allclose(pattern.knots, knots)
    assert_allclose(ratios, ratios[0], rtol=1e-6)
    grid = np.linspace(34200, 34200 + 86400, 86400, endpoint=False) + 0.5
    assert_allclose(pattern.integral([57600.0, 120600.0]), [23400, pattern.rate(grid).sum()], 1e-7)


@pytest.mark.parametrize(("start", "end"), [(22.0, 27.0), (5.0, 24 * 20.0)])
def test_hours_may_span_midnight_or_never_close(start, end):
    pattern = hj.time_of_day(hj.Events(np.arange(start, end, 0.002), start=start), period=24)
    assert_allclose(np.ptp(pattern.knots), min(end - start, 24), atol=0.01)
    assert_allclose(pattern.rates, 1, atol=0.01)


def test_a_pattern_stays_positive_through_empty_hours():
    times = np.concatenate([np.linspace(9, 10, 5000), np.linspace(15, 16, 5000)])
    pattern = hj.time_of_day(hj.Events(times, start=9.0), period=24)
    assert 0 < pattern.rate(np.linspace(0, 24, 10_000)).min() < 1e-3
    assert len(pattern.plot().lines) == 2


def test_trades_are_a_list_exactly_when_events_are():
    frame = pd.DataFrame({"time": ["09:31:00", "09:32:00"], "price": [10.0, 10.5]})
    for source, options in ((frame, {"by": "none"}), ([frame], {}), (frame, {})):
        found = hj.Trades.read(source, price="price", **options).events
        assert type(found) is type(hj.read_events(source, **options))
