"""What a reader sees: dates on the axes, intervals, numbers, history, and a clear legend."""

import dataclasses
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from shared import ROOT

import hawkes_jax as hj
from hawkes_jax.diagnostics.result import VIEWS
from hawkes_jax.events.events import Clock
from hawkes_jax.plots.axes import label_times, plain_number
from hawkes_jax.plots.kernels import plot_curves
from hawkes_jax.plots.series import plot_counts
from hawkes_jax.plots.time_axis import TimeAxis
from hawkes_jax.plots.trees import plot_trees, tree_rows


def read(stamps, **options):
    return hj.read_events(pd.DataFrame({"time": stamps}), **options)


def ticks(ax):
    """The labels along the x axis, and their positions."""
    return [x.get_text() for x in ax.get_xticklabels()], ax.get_xticks().tolist()


def axis_over(events):
    ax = plt.subplots()[1]
    ax.set_xlim(events.start, events.end)
    label_times(ax.xaxis, TimeAxis.of(events))
    return ax


def assert_the_legend_covers_nothing(ax):
    """Without the legend, the pixels in its place are all white."""
    canvas, legend = ax.figure.canvas, ax.get_legend()
    canvas.draw()
    box = legend.get_window_extent()
    assert ax.figure.bbox.contains(box.x0, box.y0)
    assert ax.figure.bbox.contains(box.x1, box.y1)
    ax.figure.set_layout_engine("none")
    legend.set_visible(False)
    canvas.draw()
    left, bottom, right, top = box.extents.round().astype(int)
    assert (np.asarray(canvas.buffer_rgba())[::-1][bottom:top, left:right] == 255).all()


# --------------------------------------------------------------------------------------------------
# Dates and clock times.

DAY = ["2014-09-17 09:30:00", "2014-09-17 11:00:00", "2014-09-17 12:15:00"]


@pytest.mark.parametrize(("unit", "hour"), [("s", 3600), ("min", 60), ("d", 1 / 24)])
def test_ticks_are_clock_times_at_the_events_own_numbers(unit, hour):
    labels, places = ticks(axis_over(read(DAY, unit=unit)))
    assert labels == ["09:30\n2014-09-17", "10:00", "10:30", "11:00", "11:30", "12:00"]
    np.testing.assert_allclose(places, hour * np.arange(9.5, 12.1, 0.5))


@pytest.mark.parametrize(
    ("first", "last", "wanted"),
    [
        ("1885-02-09 02:00", "1980-05-01 00:00", ["1900", "1920", "1940", "1960", "1980"]),
        ("2012-11-20 00:00", "2013-03-05 00:00", ["Dec\n2012", "Jan\n2013", "Feb\n2013"]),
        ("2003-07-26 07:13", "2003-08-05 12:00", ["27 Jul", "29 Jul", "1 Aug", "3 Aug"]),
        ("2020-02-28 22:10", "2020-02-29 01:20", ["23:00\n2020-02-28", "00:00\n2020-02-29"]),
        ("2020-01-01 10:00:01", "2020-01-01 10:00:31", ["10:00:10\n2020-01-01", "10:00:20"]),
        ("2020-01-01 10:00:00.05", "2020-01-01 10:00:00.45", ["10:00:00.1\n2020-01-01"]),
    ],
)
def test_labels_suit_the_span(first, last, wanted):
    assert ticks(axis_over(read([first, last])))[0][: len(wanted)] == wanted


@pytest.mark.parametrize("seconds", np.geomspace(1e-3, 3e9, 14))
def test_labels_differ_and_do_not_touch_at_any_span(seconds):
    ax = plt.figure(figsize=(5.6, 3.5)).add_axes((0.145, 0.18, 0.71, 0.73))
    ax.set_xlim(1234.567, 1234.567 + seconds)
    label_times(ax.xaxis, TimeAxis("s", 16000.0))
    labels = ax.get_xticklabels()
    assert len({x.get_text() for x in labels}) == len(labels) >= 2
    boxes = [x.get_window_extent() for x in labels]
    assert all(a.x1 < b.x0 for a, b in itertools.pairwise(boxes))


def test_ticks_follow_a_zone_through_a_change_of_its_clocks():
    events = read(["2021-03-13T17:00:00Z", "2021-03-17T16:00:00Z"], zone="America/New_York")
    ax = axis_over(events)
    labels, places = ticks(ax)
    assert labels == ["14 Mar", "15 Mar", "16 Mar", "17 Mar"]
    np.testing.assert_allclose(np.array(places) / 3600, [24, 47, 71, 95])
    assert "America/New_York" in ax.get_xlabel()


def test_times_of_day_get_no_date_and_plain_numbers_stay_numbers():
    assert ticks(axis_over(read([x[11:] for x in DAY])))[0][:2] == ["09:30", "10:00"]
    assert axis_over(read([1.0, 50.0], unit="s")).get_xlabel() == "time, s"
    assert axis_over(hj.Events([1e9], clock=Clock("d", 0))).get_xlabel() == "time, d"
    assert "12:00" in ticks(hj.TimeOfDay([34200.0, 57600.0], [1.5, 0.5]).plot())[0]


def test_times_that_are_on_no_clock_stay_numbers():
    adjusted = hj.TimeOfDay([34200.0, 57600.0], [1.5, 0.5]).adjust(read(DAY))
    assert axis_over(adjusted).get_xlabel() == "time, s"
    assert axis_over(read(pd.to_timedelta([1, 30], "D"))).get_xlabel() == "time, s"


@pytest.mark.parametrize("name", ["intensity", "counts"])
def test_a_diagnosis_shows_the_date_of_the_chosen_day(name):
    days = read(DAY + [x.replace("-17", "-18") for x in DAY], hours="09:00-13:00")
    ax = hj.diagnose(hj.Poisson(1e-3), days).plot(name, realisation=1)
    assert ticks(ax)[0][0] == "09:00\n2014-09-18"
    assert "realisation 1" in ax.get_title()


# --------------------------------------------------------------------------------------------------
# Rolling estimates.


def rolled(values, days=1):
    """A result with these branching ratios ± 0.1 in hourly windows, on each of some days."""
    old, count = hj.load(ROOT / "tests/finance/samples/v1_rolling.json"), len(values)
    values, starts = np.tile(values, days), np.tile(3600.0 * (9 + np.arange(count)), days)
    data = dataclasses.replace(
        old.data,
        windows=np.tile([starts[0], starts[-1] + 3600], (days, 1)),
        origins=tuple(pd.date_range("2018-01-02", periods=days).as_unit("ns").asi8.tolist()),
        names=(None,) * days,
        unit="s",
    )
    tables = {"estimates": values, "low": values - 0.1, "high": values + 0.1}
    return dataclasses.replace(
        old,
        **{name: {"branching_ratio": x} for name, x in tables.items()},
        converged=np.isfinite(values),
        starts=starts,
        ends=starts + 3600,
        realisations=np.arange(days).repeat(count),
        data=data,
    )


def test_every_window_has_its_interval_even_between_gaps():
    ax = rolled([0.5, np.nan, 0.9, np.nan, 300.0]).plot()
    bars, wild = ax.collections
    np.testing.assert_allclose(
        bars.get_segments()[:2], [[[34200, 0.4], [34200, 0.6]], [[41400, 0.8], [41400, 1.0]]]
    )
    assert (wild.get_offsets().tolist(), wild.get_label()) == ([[48600, 2]], "above 2")
    assert ticks(ax)[0][0] == "09:00\n2018-01-02"
    assert_the_legend_covers_nothing(ax)


def test_many_windows_have_a_band_and_many_days_their_dates():
    ax = rolled([0.5, 0.6, np.nan, 0.7], days=30).plot()
    band, alone = ax.collections[:2]
    np.testing.assert_allclose(band.get_paths()[0].get_extents().intervaly, [0.4, 0.7])
    np.testing.assert_allclose(np.array(alone.get_segments())[:, :, 1], [[0.6, 0.8]] * 30)
    labels, places = ticks(ax)
    days = pd.Timestamp("2018-01-02") + pd.to_timedelta(np.array(places) / (4 * 3600), "D")
    assert labels == list(days.strftime("%Y-%m-%d"))
    assert 3 <= len(labels) <= 7


def test_a_few_days_have_clock_times_within_each():
    labels, places = ticks(rolled([0.5] * 4, days=2).plot())
    (second,) = (k for k, x in enumerate(labels) if x.endswith("2018-01-03"))
    assert places[second] / 3600 == pytest.approx(4 + int(labels[second][:2]) - 9)


# --------------------------------------------------------------------------------------------------
# The fan chart.


def test_a_fan_chart_continues_the_history_of_its_type(tmp_path):
    stamps = [*DAY, "2014-09-17 12:30:00"]
    frame = pd.DataFrame({"time": stamps, "side": ["b", "a", "b", "b"]})
    events = hj.read_events(frame, type="side", unit="h", zone="Asia/Tokyo")
    hj.save(hj.forecast(hj.Poisson([1.0, 2.0]), events, 1.0), tmp_path / "forecast.json")
    ax = hj.load(tmp_path / "forecast.json").plot(type="b")
    (past,) = (x for x in ax.lines if x.get_label() == "observed")
    assert past.get_xydata().tolist() == [[-2, -2], [-1.5, -2], [-0.25, -1], [0, 0], [0, 0]]
    assert dict(zip(*ticks(ax), strict=True))["13:00"] == pytest.approx(0.5)
    assert_the_legend_covers_nothing(ax)
    assert ax.child_axes[0].get_ylim()[0] == 1  # one event of this type came before


def test_a_long_history_is_kept_short_and_exact():
    times = np.sort(np.random.default_rng(0).random(10**5))
    history = hj.forecast(hj.Poisson([1.0, 2.0]), hj.Events([times, []], n_types=2), 1.0).history
    assert len(history) <= 258
    np.testing.assert_array_equal(history[:, 1], times.searchsorted(history[:, 0], "right"))


def test_saved_forecasts_are_drawn_with_or_without_a_history():
    assert hj.load(ROOT / "tests/forecasting/samples/v2_forecast.json").plot().get_xlim() == (-2, 1)
    old = hj.load(ROOT / "tests/forecasting/samples/v1_forecast.json")
    assert old.plot().get_xlim() == (0, old.horizon)


# --------------------------------------------------------------------------------------------------
# Heat maps, bands and legends.


def test_a_heat_map_has_its_numbers_while_they_fit():
    ax = hj.Hawkes(1.0, hj.Exponential([[0.75, 0], [0.004, 0.126]], 2.0)).plot_matrix()
    written = {x.get_position(): x.get_text() for x in ax.texts}
    assert written == {(0, 0): "0.75", (1, 0): "0", (0, 1): "0.004", (1, 1): "0.13"}
    assert [x.get_color() for x in ax.texts[::2]] == ["white", "black"]
    both = hj.NonlinearHawkes(1.0, hj.Exponential(-0.25, 20.0) + hj.Exponential(0.5, 2.0))
    assert [x.get_text() for x in both.plot_matrix().texts] == ["0.50", "−0.25"]
    assert not hj.Hawkes(1.0, hj.Exponential(np.eye(30) / 2, 2.0)).plot_matrix().texts


def test_the_band_of_counts_is_poissons():
    means = np.geomspace(1e-4, 1e6, 50)
    band = plot_counts(np.arange(51.0), means, means, TimeAxis(), None).patches[0].get_data()
    np.testing.assert_array_equal([band.baseline, band.values], stats.poisson.interval(0.95, means))


def test_numbers_on_logarithmic_axes():
    labels = [plain_number(x) for x in (2e-6, 0.001, 1.0, 5000.0, 1e5)]
    assert labels == ["2×10⁻⁶", "0.001", "1", "5,000", "10⁵"]


@pytest.mark.parametrize("name", [x for x in VIEWS if x not in ("intensity", "lag")])
def test_no_legend_covers_a_diagnosis(name):
    # These events come early, so several of the curves run through the upper left corner.
    events = hj.Events(np.linspace(0.01, 1, 200) ** 4 * 200)
    ax = plt.subplots(figsize=(4, 2.5), layout="constrained")[1]
    assert_the_legend_covers_nothing(hj.diagnose(hj.Poisson(1.0), events).plot(name, ax=ax))


@pytest.mark.parametrize("labels", [["a"], ["a", "b", "c"], [f"a long name {k}" for k in range(4)]])
def test_no_legend_covers_a_kernel_or_its_band(labels):
    lags = np.geomspace(1e-3, 1e3, 50)
    curves = (1 + lags[:, None]) ** -np.linspace(2, 0.1, len(labels) ** 2)
    ax = plot_curves(lags, curves, labels, None, band=(curves / 30, 30 * curves))
    assert_the_legend_covers_nothing(ax)


def test_no_legend_covers_a_curve_that_is_added_later():
    lags, flat = np.linspace(0, 1, 5), np.ones((5, 1))
    ax = plot_curves(lags, flat, ["a"], None, band=(0 * flat, 2 * flat))
    assert_the_legend_covers_nothing(plot_curves(lags, 5 * flat, ["a"], ax))


# --------------------------------------------------------------------------------------------------
# Family trees.


def test_no_branches_of_a_close_up_cross():
    random = np.random.default_rng(0)
    parents = np.array([-1, *(random.integers(k) for k in range(1, 200))])
    rows, children = tree_rows(parents), np.arange(1, 200)
    begins, row, foot = parents[1:], rows[1:], rows[parents[1:]]  # the times are the positions
    passes = (begins < begins[:, None]) & (begins[:, None] < children)
    assert not (passes & (foot[:, None] < row) & (row <= row[:, None])).any()
    assert len(set(rows)) == 200 - len(set(begins))  # a row for each childless event


def test_the_largest_families_of_2000_events_get_a_panel_each():
    sizes = [5] * 338 + [30, 40, 50, 60, 65, 65]
    parents = np.arange(2000) - 1
    parents[np.cumsum([0, *sizes[:-1]])] = -1
    ax = plot_trees(np.arange(2000.0), parents, TimeAxis("min", 0.0), None)
    assert len(ax.collections[1].get_offsets()) == 2000
    panels = ax.figure.axes[1:]
    assert [len(x.collections[1].get_offsets()) for x in panels] == sizes[-6:]
    assert panels[0].get_title("left") == "A: 30 events from 1970-01-02 04:10:00"
    given = plt.subplots()[1]
    assert plot_trees(np.arange(2000.0), parents, TimeAxis(), given).figure.axes == [given]


def test_saved_families_keep_their_dates(tmp_path):
    model = hj.Hawkes(baseline=0.7, kernel=hj.Exponential(weight=0.6, decay=1.5))
    hj.save(hj.decluster(model, read(DAY, unit="h")), tmp_path / "families.json")
    assert "11:00" in ticks(hj.load(tmp_path / "families.json").plot())[0]
    assert hj.load(ROOT / "tests/bayes/samples/v1_families.json").plot().get_xlabel() == "time"


def test_plots_of_no_events_are_empty():
    assert not len(
        plot_trees(np.zeros(0), np.zeros(0, int), TimeAxis(), None).collections[1].get_offsets()
    )
