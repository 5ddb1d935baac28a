import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hawkes_jax as hj
from hawkes_jax.numerics.random import generator, seed_words
from hawkes_jax.studies import result
from hawkes_jax.studies.study import blank, values_of_truth

TRUTH = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0))
POISSON = hj.Poisson(2.0)


def rate(events):
    estimate, error = len(events) / events.end, (2 / events.end) ** 0.5
    return {"baseline": (estimate, estimate - error, estimate + error)}


def padded_rate(events):
    return {"baseline": (len(events) + 1) / events.end}


@pytest.fixture(scope="module")
def grid():
    estimators = [rate, padded_rate]
    return hj.study({"$a$": POISSON}, [10.0, 40.0], paths=1024, estimator=estimators)


def row_of(run, name):
    return run.table().set_index("parameter").loc[name]


def test_the_measures_equal_those_of_the_poisson_law(grid):
    row = row_of(grid.select(end=10.0, estimator="rate"), "baseline")
    coverage = stats.poisson(20).cdf(20 + 20**0.5) - stats.poisson(20).cdf(20 - 20**0.5)
    wanted = {"mean_bias": 0, "spread": 0.2**0.5, "rmse": 0.2**0.5, "coverage": coverage}
    for name, value in wanted.items():
        assert abs(row[name] - value) < 4 * row[f"{name}_error"]


def test_monte_carlo_errors_equal_the_spread_between_studies():
    samples = np.random.default_rng(0).gamma(3.0, size=(1000, 400))
    rows = pd.DataFrame([result.judge(x, (x < 6).astype(float), 2.5) for x in samples])
    pairs = [
        result.contrast(np.array([x, x**0.9]), np.array([x < 6, x < 5]) * 1.0, 2.5) for x in samples
    ]
    for table in (rows, pd.DataFrame(pairs)):
        for name in (x.removesuffix("_error") for x in table if x.endswith("_error")):
            ratio = (table[f"{name}_error"] ** 2).mean() ** 0.5 / table[name].std()
            assert abs(ratio - 1) < 4 / 2000**0.5, name


def test_estimators_share_the_paths_of_simulate(grid):
    counts = hj.simulate(POISSON, 40.0, paths=1024).counts
    cell = grid.select(end=40.0, estimator="rate")
    np.testing.assert_array_equal(cell.estimates["baseline"], counts / 40)
    np.testing.assert_array_equal(cell.counts, counts)
    paired = grid.paired()
    np.testing.assert_allclose(paired["mean_bias"], [1 / 10, 1 / 40])
    assert paired["mean_bias_error"].max() < 1e-12
    with pytest.raises(hj.InputError, match="select.end=10.0, estimator='rate'"):
        _ = grid.estimates


def test_it_is_saved_whole_and_pickles(grid, tmp_path):
    hj.save(grid, tmp_path / "study.json")
    for copy in (hj.load(tmp_path / "study.json"), pickle.loads(pickle.dumps(grid))):
        pd.testing.assert_frame_equal(copy.table(), grid.table(), check_exact=True)
        assert (copy.seed, copy.summary()) == (grid.seed, grid.summary())


@pytest.mark.parametrize("name", ["study", "debiased"])
def test_a_stored_result_still_opens(name):
    """Each comes with the numbers that it showed when it was saved."""
    stem = Path(__file__).parent / "samples" / f"v1_{name}"
    found = hj.load(stem.with_suffix(".json"))
    table = found.table() if name == "study" else pd.DataFrame([found.params])
    wanted = pd.read_csv(stem.with_suffix(".csv"))
    pd.testing.assert_frame_equal(table[wanted.columns], wanted, check_dtype=False)


@pytest.mark.slow
def test_the_known_bias_of_the_weight_and_its_wild_fits():
    """Independent runs gave −0.017 and −0.023, each ± 0.002."""
    with pytest.warns(hj.HawkesWarning) as caught:
        free = hj.study(TRUTH, 100.0, paths=10_000)
    assert abs(row_of(free, "kernel.weight")["median_bias"] + 0.017) < 0.004
    assert any("wild" in str(x.message) and "kernel.weight" in str(x.message) for x in caught)
    assert f"{free.boundary.sum()} of 10,000 fits" in free.warnings[0]
    held = hj.study(TRUTH, 100.0, paths=10_000, stationary=True)
    assert abs(row_of(held, "kernel.weight")["mean_bias"] + 0.023) < 0.004
    assert held.converged.all()
    assert held.estimates["kernel.weight"].max() < 1


@pytest.mark.slow
def test_intervals_cover_on_long_paths():
    coverage = hj.study(TRUTH, 5000.0, paths=10_000).table()["coverage"]
    assert coverage.between(0.94, 0.96).all()


def test_failed_fits_are_counted_and_kept_in_place():
    run = hj.study(POISSON, 0.5, paths=256)
    np.testing.assert_array_equal(run.converged, run.counts > 0)
    np.testing.assert_allclose(
        run.estimates["baseline"], np.where(run.counts, 2 * run.counts, np.nan)
    )
    assert row_of(run, "baseline")["failed"] == (run.counts == 0).sum() > 0
    assert "no events" in run.warnings[0]


def test_another_model_and_a_distorted_record():
    seen = hj.Observation(missed=0.25, tick=0.5, jitter=True)
    run = hj.study(TRUTH, 50.0, paths=256, model=hj.Poisson(), observe=seen)
    row = row_of(run, "baseline")
    assert abs(row["mean"] - 0.75 * 99 / 50) < 4 * row["mean_bias_error"]

    def off_the_grid(events):
        return {"share": np.mean(events.times % 0.5 != 0)}

    for observe, share in ((seen, 1), (hj.Observation(tick=0.5), 0), (lambda events: events, 1)):
        run = hj.study(TRUTH, 50.0, paths=16, estimator=off_the_grid, observe=observe)
        assert set(run.estimates["share"]) == {share}
        assert np.isnan(row_of(run, "share")["mean_bias"])


def test_the_default_template_keeps_the_form_and_no_value():
    def form(scale):
        slow, fast = (
            hj.Exponential(0.1 * scale, [[1.0], [2.0]]),
            hj.Exponential(0.2, [[9.0], [8.0 * scale]]),
        )
        return hj.Hawkes([1.0, scale], slow + fast)

    assert pickle.dumps(blank(form(1.0))) == pickle.dumps(blank(form(2.0)))
    assert blank(form(1.0)).kernel[0].decay.shape == (2, 1)
    assert values_of_truth(form(1.0), blank(form(1.0)), True)["kernel.0.weight"] == 0.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"end": [1.0, 1.0]}, "different"),
        ({"truth": hj.Hawkes()}, "template"),
        ({"estimator": "guess"}, "not known"),
        ({"estimator": [rate, rate]}, "one name"),
        ({"fixed": {"decay": 1.0}}, "no parameter"),
        ({"model": hj.Poisson(), "fixed": "baseline"}, "no value"),
        ({"executor": 2}, "Dask client"),
        ({"observe": 0.1}, "Observation"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_input_names_the_cause(options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.study(**{"truth": TRUTH, "end": 50.0, "paths": 16} | options)


def test_true_values_are_ordered_as_fits_are_where_each_receiver_has_its_decays():
    slow_first, weights = np.array([[1.0], [50.0]]), np.full((2, 2), 0.1)
    kernel = hj.Exponential(weights, slow_first) + hj.Exponential(2 * weights, [[9.0], [2.0]])
    true = values_of_truth(hj.Hawkes(1.0, kernel), hj.Hawkes(1.0, kernel), True)
    assert true["kernel.0.decay"].tolist() == [[9.0], [50.0]]
    assert true["kernel.0.weight"].tolist() == [[0.2, 0.2], [0.1, 0.1]]


def test_an_infinite_estimate_is_a_failure():
    def estimator(events):
        return {"baseline": np.inf if len(events) % 2 else len(events) / events.end}

    run = hj.study(POISSON, 10.0, paths=16, estimator=estimator)
    row, even = row_of(run, "baseline"), run.counts % 2 == 0
    assert 0 < row["failed"] == np.sum(~even)
    assert row["mean_bias"] == pytest.approx(run.counts[even].mean() / 10 - 2)


def seen_by(observe, paths=16):
    return hj.study(POISSON, 10.0, paths=paths, observe=observe, estimator=padded_rate)


def test_a_second_argument_of_observe_keeps_its_default():
    def every(events, step=2):
        return events.replace(times=events.times[::step], types=None)

    run = seen_by(every)
    np.testing.assert_allclose(10 * run.estimates["baseline"] - 1, np.ceil(run.counts / 2))


def test_observe_has_a_random_stream_of_its_own():
    """The jitter of ties is drawn from the seed's words alone."""
    words, first = seed_words(0), []
    seen_by(lambda events, random=None: first.append(random.random()) or events)
    first.append(np.random.default_rng(words).random())
    first += [generator([*words, number], "chain").random() for number in range(4)]
    first += [generator(words, purpose).random() for purpose in ("approximation", "families")]
    assert len(set(first)) == 16 + 1 + 4 + 2


@pytest.mark.slow
def test_the_law_of_marks_is_fitted_on_each_path():
    """Small marks are hidden, so the truth's law no longer describes those that are seen."""
    law = hj.GutenbergRichter(threshold=2.0, b=1.0)
    truth = hj.Hawkes(2.0, hj.Exponential(0.2, 2.0), marks=hj.Marks(1.5, law=law, reference=2.0))

    def large(events):
        seen = events.marks >= 2.7
        return hj.Events(events.times[seen], marks=events.marks[seen], end=events.end)

    run = hj.study(truth, 600.0, paths=4, observe=large)
    found = run.estimates
    for k, path in enumerate(map(large, hj.simulate(truth, 600.0, paths=4))):
        least, alpha = path.marks.min(), found["marks.alpha"][k]
        beta = found["marks.law.b"][k] * np.log(10)
        seen = stats.truncexpon(beta * np.ptp(path.marks), least, 1 / beta)
        assert seen.mean() == pytest.approx(path.marks.mean())  # so b is the likeliest
        productivity = seen.expect(lambda mark, alpha=alpha: np.exp(alpha * (mark - 2.0)))
        wanted = found["kernel.weight"][k] * productivity
        assert found["branching_ratio"][k] == pytest.approx(wanted)
    assert row_of(run, "marks.law.b")["true"] == 1.0
