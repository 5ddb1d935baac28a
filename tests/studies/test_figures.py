"""A study's figures show the table's numbers, and nothing in them covers anything else."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hawkes_jax as hj

NAMES = ["_first", "$a^$", "third"]


@pytest.fixture(scope="module")
def run():
    def shifted(by):
        def estimator(events):
            rate = len(events) / events.end + by
            return {"baseline": (rate, rate - 1, rate + 1), "wild": rate + 1e4 * (rate > by + 2.9)}

        return estimator

    options = {"grid": {"baseline": [1.0, 2.0]}, "true_values": {"wild": 2.0}, "paths": 256}
    estimators = {name: shifted(k / 10) for k, name in enumerate(NAMES)}
    return hj.study(hj.Poisson(2.0), [10.0, 40.0], estimator=estimators, **options)


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def curves(ax):
    return np.array([x[0].get_xydata() for x in ax.containers], float)


def test_each_panel_and_series_shows_its_rows_side_by_side(run):
    axes = run.plot("baseline", ["rmse", "coverage"], x="baseline", panels="end")
    table = run.table().query("parameter == 'baseline'")
    for row, measure in zip(axes, ["rmse", "coverage"], strict=True):
        for ax, end in zip(row, [10.0, 40.0], strict=True):
            places, values = curves(ax).T
            assert ax.get_title() == f"end = {end:g}"
            assert_allclose(values.ravel(), table[table["end"] == end][measure])
            assert (np.diff(places.ravel()) > 0).all()
            assert_allclose(places.mean(1), [1.0, 2.0])
    figure = axes[0, 0].figure
    figure.canvas.draw()
    (legend,) = figure.legends
    assert [text.get_text() for text in legend.texts] == NAMES
    boxes = [legend.get_window_extent(), *(ax.get_tightbbox() for ax in axes.flat)]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_text_goes_on_the_x_axis(run):
    ax = run.select(end=10.0).plot("baseline", x="estimator")
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_xticklabels()] == NAMES
    assert [text.get_text() for text in ax.get_legend().texts] == ["baseline = 1", "baseline = 2"]


def test_the_median_stands_in_for_a_wild_mean_and_the_figure_says_so(run):
    part = run.select(baseline=2.0, estimator="third")
    table = part.table().set_index("parameter")
    for name, centre in (("baseline", "mean"), ("wild", "median")):
        for measure, column in (("bias", f"{centre}_bias"), ("estimate", centre)):
            ax = part.plot(name, measure)
            assert_allclose(curves(ax)[0, :, 1], table.loc[name, column])
            assert ax.get_ylabel() == f"{centre} {measure} of {name}"
            assert ("wild fits" in " ".join(ax.figure.get_supxlabel().split())) == (name == "wild")
    ax = part.plot("wild", "mean_bias", ax=plt.subplots()[1])
    assert_allclose(curves(ax)[0, :, 1], table.loc["wild", "mean_bias"])
    assert "wild fits" in ax.texts[0].get_text()


def test_boxes_show_the_quartiles_and_a_histogram_counts_what_it_leaves_out(run):
    part = run.select(baseline=2.0, end=10.0)
    corners = [x.get_path().vertices for x in part.plot_estimates("wild").patches]
    for name, box in zip(NAMES, corners, strict=True):
        values = part.select(estimator=name).estimates["wild"]
        assert_allclose(np.unique(box[:, 1]), np.quantile(values, [0.25, 0.75]))
    assert all(a[:, 0].max() < b[:, 0].min() for a, b in itertools.pairwise(corners))
    ax = part.select(estimator="third").plot_estimates("wild")
    assert ax.get_xlabel() == f"wild ({np.sum(values > 1e3)} off the plot)"
    assert ax.patches[0].get_data().values.sum() == pytest.approx(np.mean(values < 1e3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "ends"}, "Did you mean 'end'"),
        ({"panels": "model"}, "panels='model' is not known"),
        ({"x": "end", "panels": "end"}, "both"),
        ({"measure": "rms"}, "Did you mean 'rmse'"),
        ({"panels": "end", "ax": [None]}, "2 panels"),
    ],
)
def test_bad_input_names_the_cause(run, options, message):
    with pytest.raises(hj.InputError, match=message):
        run.plot("baseline", **options)
