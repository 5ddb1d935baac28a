"""`study`, `fit_many`, `estimate` and `fit` are one estimator."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj
from hawkes_jax.fitting import many
from hawkes_jax.fitting.estimates import one_by_one
from hawkes_jax.studies.study import blank

TRUTH = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0))
TWO_SCALES = hj.Hawkes(0.6, hj.Exponential(0.3, 300.0) + hj.Exponential(0.35, 0.5))
PAIR = hj.Hawkes(
    [0.3, 0.4], hj.Exponential([[0.4, 0.3], [0.25, 0.35]], [[4.0], [9.0]]), labels=["buy", "sell"]
)
THREE = hj.Hawkes(
    [0.3, 0.4, 0.3],
    hj.Exponential(
        [[0.4, 0.2, 0.0], [0.0, 0.3, 0.2], [0.3, 0.0, 0.2]], [[4, 1, 1], [1, 9, 2], [20, 1, 3]]
    ),
)
POWER_LAW = hj.Hawkes(1.0, hj.PowerLaw(0.5, 0.1, 2.0))
WEIBULL_ACD = hj.ACD(0.1, 0.1, 0.8, errors="weibull", shape=0.8)
ETAS = hj.Hawkes(
    0.5, hj.PowerLaw(0.3, 0.01, 1.5), marks=hj.Marks(1.0, hj.GutenbergRichter(3.0, 1.0, step=0.1))
)


def assert_as_fit(template, paths, monkeypatch, level=0.95, **options):
    wanted = one_by_one(lambda path: hj.fit(template, path, **options), paths, level)
    monkeypatch.setattr(many, "fit", lambda *_, **__: pytest.fail("it fell back on fit"))
    found = hj.fit_many(template, paths, level=level, **options)
    np.testing.assert_allclose(found.log_likelihood, wanted.log_likelihood, 0, 1e-6)
    np.testing.assert_array_equal(found.boundary, wanted.boundary)
    clear = ~wanted.boundary
    assert clear.mean() > 0.3
    pairs = (
        (found.estimates, wanted.values),
        (found.stderr, wanted.stderr),
        (found.high, wanted.high),
    )
    for ours, theirs in pairs:
        assert list(ours) == list(theirs)
        for name in theirs:
            np.testing.assert_allclose(ours[name][clear], theirs[name][clear], rtol=1e-2)


@pytest.mark.parametrize("stationary", [False, True])
def test_short_paths_with_boundary_fits(stationary, monkeypatch):
    paths = hj.simulate(TRUTH, 50.0, paths=256)[:40]
    assert_as_fit(hj.Hawkes(), paths, monkeypatch, stationary=stationary)


def test_the_higher_of_two_distant_maxima_in_any_unit(monkeypatch):
    paths = hj.simulate(TWO_SCALES, 80.0, paths=16)
    assert_as_fit(hj.Hawkes(), [hj.Events(x.times * 1e9, end=80e9) for x in paths], monkeypatch)


@pytest.mark.slow
def test_history_ties_and_unequal_numbers_of_realisations(monkeypatch):
    days = [
        x.replace(times=np.floor(20 * x.times) / 20, start=10.0)
        for x in hj.simulate(TRUTH, 50.0, paths=256)[:30]
    ]
    assert_as_fit(hj.Hawkes(), [days[k : k + 1 + k % 2] for k in range(20)], monkeypatch, 0.8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "options"),
    [
        pytest.param(TRUTH, {"fixed": {"kernel.decay": 1.0}}, id="fixed"),
        pytest.param(TRUTH, {"estimator": "em"}, id="EM"),
        pytest.param(PAIR, {}, id="two types"),
        pytest.param(PAIR, {"tied": [("baseline[buy]", "baseline[sell]")]}, id="tied"),
        pytest.param(ETAS, {}, id="ETAS"),
        pytest.param(
            hj.Hawkes(hj.PiecewiseConstant([99.0], [0.5, 1.5]), TRUTH.kernel), {}, id="steps"
        ),
        pytest.param(hj.Hawkes(0.7, hj.Gamma(0.6, 3.0, 0.1)), {}, id="Gamma"),
        pytest.param(hj.NonlinearHawkes(1.5, hj.Exponential(-0.9, 2.0)), {}, id="link"),
        pytest.param(hj.ACDHawkes(hj.ACD(0.2, 0.3, 0.6), hj.Exponential(0.4, 30)), {}, id="hybrid"),
    ],
)
def test_every_family_side_by_side(truth, options, monkeypatch):
    assert_as_fit(blank(truth), hj.simulate(truth, 400.0, paths=12), monkeypatch, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "truth",
    [
        pytest.param(TRUTH, id="one exponential"),
        pytest.param(TWO_SCALES, id="two exponentials", marks=pytest.mark.exhaustive),
        pytest.param(POWER_LAW, id="power law", marks=pytest.mark.exhaustive),
        pytest.param(THREE, id="three types", marks=pytest.mark.exhaustive),
        pytest.param(WEIBULL_ACD, id="Weibull ACD", marks=pytest.mark.exhaustive),
    ],
)
def test_the_four_ways_agree_on_every_one_of_500_short_paths(truth):
    template, paths = blank(truth), hj.simulate(truth, 100.0, paths=500)
    wanted = [hj.fit(template, path).log_likelihood for path in paths]
    mapped = jax.jit(jax.vmap(lambda path: hj.estimate(template, path)))(hj.pad(paths))
    studied = hj.study(truth, 100.0, paths=500).cells[0].found
    for found in (studied, hj.fit_many(template, paths), mapped):
        np.testing.assert_allclose(found.log_likelihood, wanted, 0, 1e-6)


def test_a_data_set_that_cannot_be_fitted_fails_alone():
    path = hj.simulate(TRUTH, 50.0)
    with pytest.warns(hj.HawkesWarning, match="1 of 3 data sets have no estimate.* no events"):
        found = hj.fit_many(hj.Hawkes(), [path, hj.Events([], end=50.0), path])
    assert found.converged.tolist() == [True, False, True]
    assert np.isnan(found.table()["baseline"]).tolist() == [False, True, False]


def test_stored_fits_still_open():
    """The table holds the numbers that they showed when they were saved."""
    stem = Path(__file__).parent / "samples" / "v2_fits"
    table = hj.load(stem.with_suffix(".json")).table()
    wanted = pd.read_csv(stem.with_suffix(".csv"), dtype={"name": str})
    pd.testing.assert_frame_equal(table, wanted, check_dtype=False)


def test_data_sets_of_very_different_lengths_keep_their_order():
    sets = hj.simulate(hj.Poisson(2.0), [20.0, 3000.0, 30.0, 40_000.0])
    found = hj.fit_many(hj.Poisson(), sets)
    np.testing.assert_allclose(found.estimates["baseline"], [len(x) / x.end for x in sets])
    np.testing.assert_allclose(found.stderr["baseline"], [len(x) ** 0.5 / x.end for x in sets])


def test_labels_that_differ_between_data_sets_are_matched():
    sets = [hj.Events([1.0, 2.0], ["b", "b"], end=4.0), hj.Events([1.0, 2.0], ["a", "b"], end=4.0)]
    table = hj.fit_many(hj.Poisson(), sets).table()
    np.testing.assert_allclose(table[["baseline[a]", "baseline[b]"]], [[0, 0.5], [0.25, 0.25]])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (hj.Events([1.0]), {}, "a list of data sets"),
        ([], {}, "a list of data sets"),
        ([hj.Events([], end=1.0)], {}, "No data set could be fitted. There are no events"),
        ([hj.Events([1.0])], {"fixed": {"kernel.decy": 1}}, "Did you mean"),
    ],
)
def test_the_error_names_the_cause(data, options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.fit_many(hj.Hawkes(), data, **options)


def test_a_padded_batch_has_a_length_and_takes_any_index():
    items = [hj.Events([1.0, 2.0], [0, 1], [5.0, 6.0], end=3.0), hj.Events([], end=1.0)] * 2
    batch = hj.pad(items)
    assert (len(batch), len(batch[1:]), batch.counts.tolist()) == (4, 3, [2, 0, 2, 0])
    assert batch[np.array([1, 2])].counts.tolist() == batch[[3, 0]].counts.tolist() == [0, 2]
    assert batch[2].marks.tolist() == [5.0, 6.0]
    assert jax.jit(lambda x, k: x[k].counts)(batch, np.array([2, 1])).tolist() == [2, 0]
    with pytest.raises(hj.InputError, match="marks"):
        hj.pad([items[0], hj.Events([1.0], [1])])
    with pytest.raises(hj.InputError, match="capacity of 2"):
        hj.pad(items, capacity=1)


@pytest.mark.slow
def test_a_second_catalogue_compiles_nothing():
    template, compiled = (
        hj.Hawkes(kernel=hj.PowerLaw(), marks=hj.Marks(law=hj.GutenbergRichter())),
        [],
    )
    first, second = (hj.simulate(ETAS, 500.0, seed=k) for k in range(2))
    for model in (template, hj.Hawkes(kernel=hj.PowerLaw(), marks=hj.Marks())):
        hj.fit(model, first)

        def listener(event, *_, **__):
            compiled.extend([event] * ("backend_compile" in event))

        jax.monitoring.register_event_duration_secs_listener(listener)
        fit = hj.fit(model, second.replace(marks=second.marks + 0.5))
        jax.monitoring.unregister_event_duration_listener(listener)
        assert (fit.model.marks.reference, compiled) == (3.5, [])
