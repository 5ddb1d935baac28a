"""The one decision that a diagnosis ends with."""

import dataclasses
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import hawkes_jax as hj
from hawkes_jax.cli import _parser, templates
from hawkes_jax.diagnostics.result import Diagnosis, Test
from hawkes_jax.diagnostics.statistics import TESTS
from hawkes_jax.events.sample import Sample

MODEL = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0))
ACD = hj.ACD(omega=0.2, alpha=0.1, beta=0.7)


def made(small, model=MODEL, kind="in-sample", bootstrap=0, n_types=1, count=600, zeros=0):
    """A diagnosis whose p-values are 0.5, but for the `small` ones in its last table."""
    tables = [{}] * (n_types if n_types > 1 else 0) + [small]
    outcomes = tuple({k: Test(0.0, x.get(k, 0.5), kind) for k in TESTS} for x in tables)
    residuals = np.random.default_rng(0).exponential(size=count) * (np.arange(count) >= zeros)
    columns = residuals, np.arange(count) % n_types, np.ones(n_types)
    labels = tuple("abc"[:n_types]) if n_types > 1 else None
    return Diagnosis(model, *columns, outcomes, kind, bootstrap, 10, count, 0.0, 0.0, labels, ())


@pytest.mark.parametrize(
    ("small", "given", "rejected", "words"),
    [
        ({"ks": 0.05 / 7}, {}, True, "wrong distribution"),
        ({"ks": 0.05 / 6, "arcsine": 0.0}, {}, False, "says little"),
        ({"ks": 0.05 / 7}, {"n_types": 3}, False, "25 test"),
        ({"uniformity": 0.05 / 25}, {"n_types": 3}, True, "drifts from the model's (type 'c')"),
        ({"count": 0.005}, {"kind": "held-out"}, False, "somewhat too small"),
        ({"count": 1e-5}, {"kind": "held-out"}, True, "600 events occurred where"),
        ({"anderson_darling": 0.0}, {"zeros": 3}, True, "--ties"),
        ({"ljung_box": 1e-4}, {"count": 20}, False, "20 event(s) the tests have little power"),
        ({"anderson_darling": 1 / 19}, {"bootstrap": 18}, False, "cannot reject"),
        ({"anderson_darling": 1 / 20}, {"bootstrap": 19}, True, "1 test"),
        ({"uniformity": 1 / 20}, {"bootstrap": 19}, False, "--bootstrap 199"),
        ({"ks": 1 / 200}, {"bootstrap": 199}, True, "7 test"),
        ({"ks": 1 / 200}, {"bootstrap": 199, "n_types": 3}, False, "--bootstrap 559"),
        ({"ks": 1 / 560}, {"bootstrap": 559, "n_types": 3}, True, "28 test"),
    ],
)
def test_the_decision_allows_for_the_tests_and_their_kind(small, given, rejected, words):
    result = made(small, **({"kind": "bootstrap"} if "bootstrap" in given else {}) | given)
    assert (result.rejected, "model is rejected" in result.verdict) == (rejected, rejected)
    assert words in result.verdict


@pytest.mark.parametrize(
    ("name", "model", "test", "wanted"),
    [
        ("exp", MODEL, "ks", "--order 2"),
        ("exp", MODEL, "lag_1", "--model power-law"),
        ("exp", MODEL, "uniformity", "--baseline piecewise"),
        ("poisson", hj.Poisson(1.0), "lewis", "--model exp"),
        ("acd", ACD, "ks", "--errors weibull"),
        ("acd", ACD, "ljung_box", "--acd-order 2 2"),
        ("acd", ACD, "uniformity", "--baseline time-of-day"),
        ("acd-hawkes", hj.ACDHawkes(ACD, MODEL.kernel), "ks", "--kernel power-law"),
    ],
)
def test_the_advice_names_flags_that_the_model_takes(name, model, test, wanted):
    text, sample = made({test: 0.0}, model).verdict, Sample([hj.sample_events()])
    advised = set(re.findall(r"--[a-z-]+ [a-z\d-]+(?: \d)?", text)) - {"--model auto"}
    assert wanted in advised
    for flags in advised:
        options = _parser().parse_args(["fit", "--model", name, *shlex.split(flags)])
        templates.template(options, sample)  # which refuses a flag that the model does not take


def test_waits_that_are_too_regular_are_not_sent_to_more_kernels():
    result = dataclasses.replace(made({"ks": 0.0}), residuals=np.linspace(0.5, 1.5, 600))
    assert "--link" in result.verdict


def test_a_file_of_the_first_format_has_a_verdict():
    saved = hj.load(Path(__file__).parent / "samples" / "v1_diagnosis.json")
    assert " ".join(saved.summary().split()).endswith(f"Verdict: {saved.verdict}")


def test_the_command_ends_with_it(run, as_json):
    words = "diagnose", "--sample", "--model", "poisson"
    found = as_json(*words)
    assert found["rejected"] is True
    assert " ".join(run(*words).out.split()).endswith(found["verdict"])


def assert_level(results):
    """At most 5%, within three standard errors."""
    flags = [result.rejected for result in results]
    assert np.mean(flags) <= 0.05 + 3 * (0.05 * 0.95 / len(flags)) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("truth", "paths"), [(MODEL, 400), (hj.Poisson([0.2, 1.0, 2.0]), 200)])
def test_a_true_model_is_rarely_rejected(truth, paths):
    assert_level(hj.diagnose(truth, x) for x in hj.simulate(truth, 100.0, paths=paths))


@pytest.mark.slow
def test_a_true_form_is_rarely_rejected_after_a_fit():
    paths = hj.simulate(MODEL, 100.0, paths=200)
    fits = [hj.fit(hj.Hawkes(), path) for path in paths]
    assert_level(map(hj.diagnose, fits, paths))
    assert_level(map(hj.diagnose, fits[1:], paths))
