"""Models, counts, covariances, true values and grids, against plain simulations and fits."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hawkes_jax as hj

TRUTH = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0))
POISSON = hj.Poisson(2.0)


def rate(events):
    return {"baseline": len(events) / events.end}


@pytest.mark.usefixtures("cpu")  # an accelerator gives a lone model a program that rounds otherwise
def test_several_models_are_fitted_to_the_same_paths(tmp_path):
    def run(**options):
        return hj.study(TRUTH, 50.0, paths=256, model=[None, hj.Poisson()], **options)

    both = run(checkpoint=tmp_path)
    assert both.factors["model"] == ["true form", "Poisson"]
    alone, poisson = hj.study(TRUTH, 50.0, paths=256), both.select(model="Poisson")
    assert_allclose(poisson.estimates["baseline"], alone.counts / 50)
    for name, values in both.select(model="true form").estimates.items():
        assert_array_equal(values, alone.estimates[name])
    row = both.paired().set_index("parameter").loc["baseline"]
    assert (row["model"], row["against"]) == ("Poisson", "true form")
    assert row["mean_bias"] == pytest.approx(
        np.mean(alone.counts / 50 - alone.estimates["baseline"])
    )
    with ThreadPoolExecutor(1) as pool:
        pd.testing.assert_frame_equal(run(checkpoint=tmp_path, executor=pool).table(), both.table())


def test_a_count_stops_each_path():
    """The n-th event of a Poisson process gives the estimate n / Gamma(n), of mean n / (n − 1)."""
    run = hj.study(POISSON, count=[5, 20], paths=256)
    table = run.table().query("parameter == 'baseline'")
    assert "end" not in table
    assert (abs(table["mean_bias"] - 2 / (table["count"] - 1)) < 4 * table["mean_bias_error"]).all()
    wanted = [20 / path.times[-1] for path in hj.simulate(POISSON, count=20, paths=256)]
    assert_allclose(run.select(count=20).estimates["baseline"], wanted)
    assert "ending at 5, 20 events" in run.summary()
    earlier = hj.study(POISSON, 10.0, count=20, paths=16, estimator=rate)
    assert_array_equal(earlier.counts, hj.simulate(POISSON, 10.0, count=20, paths=16).counts)


def test_the_intervals_come_from_the_form_of_the_covariance():
    forms = ["hessian", "sandwich", "outer-product"]
    run = hj.study(TRUTH, 50.0, paths=3, covariance=forms, estimator=["mle", rate])
    for form in forms:
        fits = [
            hj.fit(hj.Hawkes(), path, covariance=form, check=False)
            for path in hj.simulate(TRUTH, 50.0, paths=3)
        ]
        found = run.select(covariance=form).intervals("kernel.weight")
        assert_allclose(np.transpose(found), [x.interval("kernel.weight") for x in fits], 1e-3)
    assert run.select(estimator="rate").factors["covariance"] == ["its own"]
    assert list(run.paired()["covariance"]) == ["its own"] * 3
    assert set(run.paired("hessian")["covariance"]) == {"sandwich", "outer-product"}


def test_true_values_judge_a_users_own_quantities():
    def wait(events):
        return {"wait": (1 / max(len(events), 1), 0.0, 0.075)}

    options = {"paths": 16, "estimator": wait, "grid": {"baseline": [1.0, 2.0]}}
    run = hj.study(POISSON, 10.0, true_values=lambda x: {"wait": 0.1 / x.baseline}, **options)
    table = run.table()
    assert_allclose(table[["true", "coverage"]], [[0.1, 0.0], [0.05, 1.0]])
    assert_allclose(table["mean_bias"], table["mean"] - [0.1, 0.05])
    for given, message in (({"wiat": 1}, "Did you mean 'wait'"), ({"wait": [1, 2]}, "shape")):
        with pytest.warns(hj.HawkesWarning, match=message):
            assert (
                hj.study(POISSON, 10.0, true_values=given, **options).table()["true"].isna().all()
            )


def named_factors():
    def every(events, step):
        return events.replace(times=events.times[::step], types=None)

    return hj.study(
        lambda level: hj.Poisson(level),
        count=12,
        grid={"level": {"low": 1.0, "high": 4.0}, "step": np.array([1, 3]), "unit": [0.5, 2.0]},
        observe=every,
        estimator={"scaled": lambda events, unit: {"x": unit * len(events), "end": events.end}},
        true_values=lambda truth, step: {"x": 12 / step},
        paths=16,
    )


def test_each_function_gets_the_factors_that_it_names():
    run = named_factors()
    table = run.table().query("parameter == 'x'")
    assert list(table.columns[:6]) == ["truth", "level", "step", "unit", "count", "estimator"]
    assert len(table) == 8
    assert_array_equal(table["mean"], table["unit"] * 12 / table["step"])
    assert_array_equal(table["true"], 12 / table["step"])
    wanted = [path.end for path in hj.simulate(hj.Poisson(4.0), count=12, paths=16)]
    assert_array_equal(run.select(level="high", step=1, unit=2.0).estimates["end"], wanted)
    assert run.select(step=[1, 3], level="low").factors["step"] == [1, 3]
    with pytest.raises(hj.InputError, match="Did you mean 'level'"):
        run.select(levels="low")


def test_a_stored_study_keeps_its_factors():
    stored = hj.load(Path(__file__).parent / "samples" / "v2_study.json")
    pd.testing.assert_frame_equal(stored.table(), named_factors().table())


def test_a_factor_sets_an_entry_of_the_truth_or_the_recording():
    def seen(events):
        return {"second": np.sum(events.types == 1), "off": np.any(events.times % 1)}

    grid = {"baseline[1]": [1.0, 3.0], "tick": [0.25, 1.0]}
    run = hj.study(hj.Poisson([2.0, 2.0]), 10.0, grid=grid, paths=16, estimator=seen)
    wanted = [np.sum(x.types == 1) for x in hj.simulate(hj.Poisson([2.0, 3.0]), 10.0, paths=16)]
    for tick in (0.25, 1.0):
        found = run.select(**{"baseline[1]": 3.0}, tick=tick).estimates
        assert_array_equal(found["second"], wanted)
        assert found["off"].all() == found["off"].any() == (tick < 1)
    with pytest.raises(hj.InputError, match=r"select\(\*\*\{'baseline\[1\]': 1.0, 'tick'"):
        _ = run.estimates


def test_what_listed_truths_and_observations_differ_in_is_a_column():
    truths, seen = [POISSON, hj.Poisson(3.0)], [None, hj.Observation(missed=0.5)]
    run = hj.study(truths, 10.0, paths=16, observe=seen, estimator=rate)
    assert run.table()[["baseline", "observe", "missed"]].to_numpy().tolist() == [
        [baseline, *rest]
        for baseline in (2.0, 3.0)
        for rest in (["as simulated", 0.0], ["missed 0.5", 0.5])
    ]
    assert (run.paired()["mean_bias"] < 0).tolist() == [True, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"end": None}, "give end, a time, or count"),
        ({"count": 2.5}, "count must be a whole number"),
        ({"count": [3, 3]}, "different"),
        ({"model": [hj.Hawkes(), hj.Hawkes()]}, "one name"),
        ({"model": [None, hj.Poisson()], "estimator": rate}, "'rate' is a function"),
        ({"model": [None, hj.Poisson()], "fixed": {"kernel.decay": 2.0}}, "not suit 'Poisson'"),
        ({"model": [None, hj.ACD()], "estimator": "em"}, "ACD"),
        ({"covariance": "robust"}, "not known"),
        ({"covariance": "sandwich", "estimator": "gmm"}, "covariance= applies"),
        ({"true_values": 0.5}, "dictionary"),
        ({"grid": [0.1]}, "dictionary"),
        ({"grid": {"kernel.wieght": [0.1]}}, "Did you mean 'kernel.weight'"),
        ({"grid": {"kernel.decay": [-1.0]}}, "decay must be"),
        ({"grid": {"kernel.decay": 1.0}}, "list of values"),
        ({"grid": {"kernel.decay": [1.0, 1]}}, "different"),
        ({"grid": {"kernel": [hj.Gamma()]}}, "a name in a dictionary"),
        ({"grid": {"end": [1.0]}}, "column of the table"),
        ({"truth": lambda n: POISSON}, "List its values in grid"),
        ({"observe": lambda events, random, share: events}, "List its values in grid"),
        ({"observe": {"a": 0.1}}, "Observation"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.study(**{"truth": TRUTH, "end": 50.0, "paths": 16} | options)
