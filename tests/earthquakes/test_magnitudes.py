"""The test of the Gutenberg–Richter law, the completeness magnitude, and b-positive."""

import numpy as np
import pytest
from assertions import assert_mean
from numpy.testing import assert_allclose
from scipy import special
from shared import data

import hawkes_jax as hj
from hawkes_jax.fitting.notation import etas_values, named


def magnitudes(seed, count, step=0.1, least=2.0):
    exact = least + np.random.default_rng(seed).exponential(1 / np.log(10), count)
    return least + step * np.floor((exact - least) / step) if step else exact


def fitted(marks, **options):
    return hj.GutenbergRichter(**options).completed(marks, marks)


@pytest.mark.parametrize("step", [0.0, 0.01, 0.1, 0.5])
@pytest.mark.parametrize("count", [60, 1000, 50_000])
def test_a_complete_catalogue_gets_no_warning(step, count):
    samples = [magnitudes(seed, count, step) for seed in range(20 if count > 1000 else 100)]
    assert not [text for x in samples for text in fitted(x).warnings(x)]


@pytest.mark.parametrize("step", [0.01, 0.1])
def test_an_incomplete_one_is_given_a_threshold_from_which_b_is_right(step):
    marks = magnitudes(0, 100_000, step, least=1.0)
    marks = marks[np.random.default_rng(1).random(len(marks)) < special.ndtr((marks - 2) / 0.2)]
    found = hj.completeness(hj.Events(np.arange(len(marks)), marks=marks))
    (warning,) = fitted(marks).warnings(marks)
    assert f"--min-magnitude {found.threshold:g}" in warning
    assert 2.2 <= found.threshold <= 2.6  # where 84% are detected, and 99.9%
    assert abs(found.b - 1) < 0.05 + 3 * found.b_stderr < 1 - fitted(marks).b
    kept = marks[marks >= found.threshold - 1e-9]
    assert (len(kept), fitted(kept).warnings(kept)) == (found.n_events, [])


def test_b_positive_withstands_a_threshold_that_drifts():
    def both(seed):
        marks = magnitudes(seed, 20_000)
        marks = marks[marks >= np.linspace(3.2, 2.0, len(marks))]
        return [fitted(marks, estimator=x) for x in ("classic", "b-positive")]

    laws = [both(seed) for seed in range(60)]
    classic, positive = np.array([[law.b for law in pair] for pair in laws]).T
    assert classic.mean() < 0.8
    assert_mean(positive, 1.0)
    assert_allclose(positive.std(), laws[0][1].b_stderr, rtol=4 / 120**0.5)


def test_a_few_magnitudes_off_the_grid_do_not_hide_it():
    marks = magnitudes(0, 5000)
    marks[::40] += 0.03
    assert fitted(marks).step == 0.1


@pytest.mark.parametrize("step", [0.0, 0.1])
def test_the_survivor_is_the_share_of_quantiles(step):
    law = hj.GutenbergRichter(3.0, 1.2, 5.0, step)
    drawn = np.asarray(law.quantile((np.arange(10**5) + 0.5) / 10**5))
    for mark in 2.0, 3.0, 3.25, 4.5, 5.0, 6.0:
        assert abs(law.survivor(mark) - np.mean(drawn >= mark - 1e-9)) < 1e-5


def test_the_notation_of_a_model_of_times():
    marks = hj.Marks(1.5, hj.GutenbergRichter(3.0, 1.1), reference=6.0)
    model = hj.Hawkes(0.4, hj.PowerLaw.raw(2.0, 0.01, 1.2), marks=marks)
    assert named(model).startswith("ETAS")
    wanted = {"mu": 0.4, "K": 2.0, "c": 0.01, "p": 1.2, "alpha": 1.5, "b": 1.1}
    assert etas_values(model) == wanted | {"threshold": 3.0, "reference": 6.0}
    assert etas_values(hj.Hawkes(0.4, hj.Exponential(0.1, 1.0), marks=marks)) is None


@pytest.mark.slow
def test_the_ratios_error_includes_that_of_b():
    marks = hj.Marks(law=hj.GutenbergRichter(3.0, maximum=7.0))
    truth = hj.Hawkes(
        1.0, hj.Exponential(0.2, 5.0), marks=hj.Marks(1.5, hj.GutenbergRichter(3.0, 1.0, 7.0))
    )
    template, fixed = hj.Hawkes(marks=marks), {"marks.alpha": 1.5}
    paths = hj.simulate(truth, 300.0, paths=400)
    fits = hj.fit_many(template, paths, fixed=fixed)
    ratios, errors = fits.estimates["branching_ratio"], fits.stderr["branching_ratio"]
    assert_allclose(ratios.std(), np.mean(errors**2) ** 0.5, rtol=4 / 800**0.5)
    assert_allclose(
        hj.fit(template, paths[0], fixed=fixed).stderr["branching_ratio"], errors[0], 1e-3
    )


def test_the_usgs_feed_is_complete_from_about_four_and_a_half():
    quakes = hj.read_events(data("raw_usgs_month/all_month.csv.gz"), mark="mag", skip_bad=True)
    found = hj.completeness(quakes)
    assert 4.3 <= found.threshold <= 4.7
    assert 0.9 < found.b < 1.3
    assert "--min-magnitude" in fitted(quakes.marks).warnings(quakes.marks)[0]
