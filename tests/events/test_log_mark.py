"""The logarithm of a mark."""

import math

import numpy as np
import pandas as pd
import pytest
from shared import data

import hawkes_jax as hj

FRAME = pd.DataFrame({"time": [1.0, 2.0, 3.0], "size": [1, 0, 100]})


def test_marks_are_logarithms_and_a_note_says_so():
    events = hj.read_events(FRAME, mark="size", log_mark=True, where="size > 0")
    assert events.marks.tolist() == pytest.approx([0, math.log(100)])
    assert "The marks are the natural logarithms of 'size'." in events.notes


def test_a_mark_of_zero_is_refused_with_cures_that_work():
    with pytest.raises(hj.InputError, match=r"row 1 is '0'.*--log-mark 1\+x.*--skip-bad"):
        hj.read_events(FRAME, mark="size", log_mark=True)
    shifted = hj.read_events(FRAME, mark="size", log_mark="1+x")
    assert shifted.marks.tolist() == pytest.approx([math.log(2), 0, math.log(101)])
    assert len(hj.read_events(FRAME, mark="size", log_mark=True, skip_bad=True)) == 2


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"mark": "size", "log_mark": True}, "not above 0.*Drop log_mark"),
        ({"mark": "size", "log_mark": "1+x"}, "not above -1.*Drop log_mark"),
        ({"mark": "size", "log_mark": 10}, "must be True or"),
        ({"log_mark": True}, "needs marks"),
    ],
)
def test_what_has_no_logarithm_is_refused(given, words):
    with pytest.raises(hj.InputError, match=words):
        hj.read_events(FRAME.assign(size=[1, -1, 5]), **given)


def test_the_followers_of_a_real_cascade(run):
    words = "read", data("seismic_cascade/retweets.csv"), "--mark", "number_of_followers"
    assert "--log-mark 1+x" in run(*words, "--log-mark").err
    assert "logarithms of 1 + 'number_of_followers'" in run(*words, "--log-mark", "1+x").out


@pytest.mark.slow
def test_a_saved_fit_remembers_it_and_above_is_written_as_in_the_file(run, as_json, tmp_path):
    times, table, saved = hj.sample_events().times, tmp_path / "sizes.csv", tmp_path / "fit.json"
    sizes = np.floor(100 * np.random.default_rng(0).pareto(1.0, len(times))) + 100
    pd.DataFrame({"time": times, "size": sizes}).to_csv(table, index=False)
    flags = "--model", "poisson", "--mark", "size", "--log-mark", "1+x"
    assert run("fit", table, *flags, "--out", saved).status == 0
    words = "forecast", table, "--fit", saved, "--horizon", 1, "--point", "--paths", 64
    found = as_json(*words, "--above", 500, "--out", tmp_path / "ahead.json")
    largest = np.expm1(hj.load(tmp_path / "ahead.json").largest_marks)
    assert 0 < found["probability_above"]["500"] == np.mean(largest >= 500)
    assert "has no logarithm" in run(*words, "--above", -1).err
    raw = hj.read_events(table, mark="size")
    assert "on another scale" in " ".join(hj.diagnose(hj.load(saved), raw).warnings)
