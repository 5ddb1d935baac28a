import matplotlib.pyplot as plt
import numpy as np
import pytest

import hawkes_jax as hj
from hawkes_jax.diagnostics.result import VIEWS
from hawkes_jax.events.events import Clock
from hawkes_jax.plots.residuals import extremes

PAIR = hj.Hawkes(
    [0.3, 0.6], hj.Exponential(np.full((2, 2), 0.3), [[1.0, 2], [3, 4]]), labels=["a", "b"]
)


@pytest.fixture(scope="module")
def result():
    return hj.diagnose(PAIR, hj.simulate(PAIR, 1000.0).replace(clock=Clock("min")))


@pytest.mark.parametrize("name", VIEWS)
def test_each_plot_draws_on_the_given_axes_and_labels_them(result, name):
    ax = plt.subplots()[1]
    assert result.plot(name, type="b", ax=ax) is ax
    assert ax.has_data()
    assert ax.get_xlabel()
    assert ("min" in ax.get_xlabel() + ax.get_ylabel()) == (
        name in ("intensity", "counts", "spectrum")
    )


def test_the_curves_show_the_statistics(result):
    for name, test in (("probability", "ks"), ("band", "uniformity"), ("lewis", "lewis")):
        heights = result.plot(name).lines[-1].get_ydata()
        assert np.abs(heights).max() == pytest.approx(result.tests[test].statistic)
    peak = result.plot("brownian").lines[-1].get_xdata()
    assert peak == pytest.approx(0.95 * result.tests["arcsine"].statistic)


def test_counts_add_up_and_a_close_view_shows_the_intensity(result):
    ax = result.plot("counts", type="a")
    assert ax.lines[0].get_ydata().sum() == np.sum(result.types == 0)
    assert ax.patches[1].get_data().values.sum() == pytest.approx(result.rescaled("a").length)
    times, rates = result.plot("intensity", window=(10, 20)).lines[0].get_data()
    np.testing.assert_allclose(rates, PAIR.intensity(result.realisations[0], times).sum(1))


def test_the_periodogram_of_the_true_model_follows_its_spectrum(result):
    predicted, observed = (line.get_ydata() for line in result.plot("spectrum").lines)
    np.testing.assert_allclose(observed[-10:], predicted[-10:], 0.12)
    assert predicted[0] > 5 * predicted[-1]


def test_thinning_a_curve_keeps_its_spikes():
    values = np.zeros(10**6 + 7)
    values[[12_345, 999_999]] = 1, -1
    assert {12_345, 999_999} < set(extremes(values))
    assert len(extremes(values)) < 1300


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"what": "q"}, "Did you mean 'qq'"),
        ({"what": "qq", "type": "c"}, "no type"),
        ({"what": "counts", "window": (0, 2000)}, "inside"),
        ({"what": "counts", "realisation": 1}, "1 realisation"),
        ({"ax": object()}, "One ax"),
    ],
)
def test_bad_options_are_refused(result, options, message):
    with pytest.raises(hj.InputError, match=message):
        result.plot(**options)
