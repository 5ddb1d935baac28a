"""ETAS: published fits of the 2003 Miyagi sequence, and the laws of marks."""

import numpy as np
import pytest
import zoo
from scipy import integrate, stats
from shared import data

import hawkes_jax as hj

WINDOWS = {"A": (2.5, 0.01, 18.68), "B": (3.0, 0.05, 10.0), "C": (2.0, 0.2, 18.68)}
PUBLISHED = {  # baseline, k, c, p, alpha
    "A": (1.18032015183503, 68.41617407796, 0.0490275912718311, 1.0517351179976, 2.81960037713167),
    "B": (3.166e-16, 26.8570563082586, 0.0127457090726203, 1.05342502152384, 3.10423370602548),
    "C": (2.04926708373106, 305.971495238423, 0.97525142976454, 1.40141755806823, 2.45639096455922),
}
HEIGHTS = {"A": 1806.3088014864, "B": 464.693476650852, "C": 2756.80767759763}
TEMPLATE = hj.Hawkes(
    kernel=hj.PowerLaw.raw(), marks=hj.Marks(law=hj.GutenbergRichter(), reference=6.2)
)


def miyagi(name):
    least, start, end = WINDOWS[name]
    path, where = data("miyagi_2003/events.csv"), f"magnitude >= {least}"
    return hj.read_events(path, time="time", mark="magnitude", where=where, start=start, end=end)


@pytest.mark.parametrize("name", WINDOWS)
def test_the_published_log_likelihoods(name):
    baseline, k, c, p, alpha = PUBLISHED[name]
    model = hj.Hawkes(baseline, hj.PowerLaw.raw(k, c, p), marks=hj.Marks(alpha, reference=6.2))
    assert model.log_likelihood(miyagi(name), exact=True) == pytest.approx(HEIGHTS[name], 1e-10)
    assert model.log_likelihood(miyagi(name)) == pytest.approx(HEIGHTS[name], 1e-6)


@pytest.mark.parametrize("name", ["A", "B"])
def test_the_published_fits_are_found_from_nothing(name):
    fit = hj.fit(TEMPLATE, miyagi(name))
    assert fit.converged
    assert abs(fit.log_likelihood - HEIGHTS[name]) < 1e-5
    np.testing.assert_allclose(list(fit.params.values()), PUBLISHED[name], 1e-4, 1e-12)


def test_the_third_published_fit_is_beaten():
    fit = hj.fit(TEMPLATE, miyagi("C"))
    assert fit.converged
    assert fit.log_likelihood >= 2756.874


def test_the_published_omori_fit():
    fit = hj.fit(hj.Poisson(hj.Omori()), miyagi("A"))
    wanted = 0.796755883710438, 95.155719096355, 0.0678591520128625, 1.00750150796093
    np.testing.assert_allclose(list(fit.params.values()), wanted, rtol=1e-4)
    assert abs(fit.log_likelihood - 1802.3811825459) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("k", "p"), [(0.012, 0.9), (0.025, 1.05)], ids=["p < 1", "ratio > 1"])
def test_an_explosive_model_works_over_a_finite_horizon(k, p, tmp_path):
    law = hj.GutenbergRichter(threshold=3.0, b=1.0, maximum=7.0)
    truth = hj.Hawkes(2.0, hj.PowerLaw.raw(k, 0.01, p), marks=hj.Marks(1.5, law))
    assert truth.branching_ratio > 1 > truth.branching_ratio_within(500.0)
    events = hj.simulate(truth, 500.0)
    fit = hj.fit(hj.Hawkes(kernel=hj.PowerLaw.raw(), marks=hj.Marks(law=law)), events)
    zoo.assert_recovered(fit, truth)
    assert any("Within the length of the window" in x for x in fit.warnings) != fit.stationary
    assert hj.diagnose(truth, events).tests["ks"].p_value > 1e-3
    hj.save(fit, tmp_path / "fit.json")
    assert hj.load(tmp_path / "fit.json").summary() == fit.summary()


@pytest.mark.parametrize("alpha", [1.0, np.log(10), 3.0])
def test_the_branching_ratio_averages_over_the_law(alpha):
    def ratio(law):
        marks = hj.Marks(alpha, law, reference=4.0)
        return hj.Hawkes(1.0, hj.Exponential(0.1, 1.0), marks=marks).branching_ratio

    def amount(marks):
        return 0.1 * np.exp(alpha * (np.asarray(marks) - 4))

    density = stats.truncexpon(4 * np.log(10), 3, 1 / np.log(10)).pdf
    mean = integrate.quad(lambda x: amount(x) * density(x), 3, 7)[0]
    assert ratio(hj.GutenbergRichter(3.0, 1.0, 7.0)) == pytest.approx(mean, 1e-10)
    grid = np.linspace(3, 7, 41)
    mean = np.average(amount(grid), weights=10**-grid)
    assert ratio(hj.GutenbergRichter(3.0, 1.0, 7.0, step=0.1)) == pytest.approx(mean, 1e-10)
    assert ratio(hj.Resampled([3.0, 5.5])) == pytest.approx(amount([3.0, 5.5]).mean())
    assert np.isinf(ratio(hj.GutenbergRichter(3.0, 1.0))) == (alpha > 2)


def test_the_laws_give_quantiles_at_a_list_of_levels():
    assert hj.Resampled([3.0, 1.0]).quantile([0.25, 0.75]).tolist() == [1.0, 3.0]
    np.testing.assert_allclose(hj.GutenbergRichter(3.0, 1.0).quantile([0.9, 0.99]), [4.0, 5.0])


@pytest.mark.parametrize("step", [0, 0.1])
def test_the_b_value_is_recovered_with_its_error(step):
    levels = np.random.default_rng(0).uniform(size=4000)
    marks = np.asarray(hj.GutenbergRichter(2.0, 0.9, 6.0, step).quantile(levels))
    law = hj.GutenbergRichter(threshold=2.0).completed(marks, marks)
    assert (law.step, law.maximum) == (step, marks.max())
    assert abs(law.b - 0.9) < 3 * law.b_stderr
    assert law.b_stderr == pytest.approx(0.9 / 4000**0.5, 0.1)


MARKED = hj.Events([1.0, 2.0, 3.0], marks=[1.0, 2.0, 4.0], end=4.0)
LAWLESS = hj.Hawkes(1.0, hj.Exponential(0.1, 1.0), marks=hj.Marks(1.0))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: LAWLESS.log_likelihood(hj.Events([1.0])), "events have none"),
        (lambda: hj.simulate(LAWLESS, 1.0), "law of the marks"),
        (lambda: hj.fit(hj.Hawkes(marks=hj.Marks(law=hj.GutenbergRichter(2))), MARKED), "below"),
        (lambda: hj.GutenbergRichter(3.0, 1.0, maximum=2.0), "maximum above"),
        (lambda: hj.GutenbergRichter(3.0, b=-1.0), "positive"),
        (lambda: hj.Hawkes(marks=[1.0, 2.0]), "go in the events"),
        (lambda: hj.NonlinearHawkes(marks=hj.Marks()), "cannot scale"),
    ],
)
def test_the_error_names_the_cause(action, message):
    with pytest.raises(hj.InputError, match=message):
        action()


@pytest.mark.slow
def test_a_threshold_far_below_every_mark_is_named_as_the_cause():
    law = hj.GutenbergRichter(threshold=3.0, b=1.0)
    truth = hj.Hawkes(1.0, hj.Exponential(0.2, 2.0), marks=hj.Marks(1.5, law))
    events = hj.simulate(truth, 600.0)

    def fitted(threshold):
        return hj.fit(hj.Hawkes(marks=hj.Marks(law=hj.GutenbergRichter(threshold))), events)

    (text,) = fitted(2.2).warnings
    assert f"Give threshold={events.marks.min():g}" in text
    assert "trend" not in text
    cured = fitted(float(text.split("threshold=")[1].split(",")[0]))
    assert cured.warnings == fitted(3.0).warnings == ()
    assert abs(cured.model.marks.law.b - 1) < 3 * cured.model.marks.law.b_stderr


@pytest.mark.slow
def test_marks_that_fail_the_law_do_not_hide_that_a_fit_is_explosive():
    random = np.random.default_rng(0)
    times = np.log1p(np.cumsum(random.exponential(0.2, 2000)))  # a rate that grows exponentially
    events = hj.Events(times, marks=random.gamma(3.0, 0.2, 2000).round(1))
    fit = hj.fit(hj.Hawkes(marks=hj.Marks(law=hj.GutenbergRichter())), events)
    assert fit.model.branching_ratio > 1
    assert any("do not follow the Gutenberg" in text for text in fit.warnings)
    assert any("explosive" in text for text in fit.warnings)
