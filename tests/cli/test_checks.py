import numpy as np
import pytest

import hawkes_jax as hj

SAMPLE = "--sample", "--start", 0, "--end", 1000


@pytest.fixture
def saved(tmp_path):
    hj.save(hj.fit(hj.Hawkes(), hj.sample_events()), tmp_path / "fit.json")
    return tmp_path / "fit.json"


def test_diagnose_fits_or_takes_a_saved_fit(as_json, saved):
    wanted = hj.diagnose(hj.load(saved), hj.sample_events()).tests["ks"]
    for flags in ((), ("--fit", saved)):
        found = as_json("diagnose", *SAMPLE, *flags)
        assert found["tests"]["ks"]["p_value"] == pytest.approx(wanted.p_value, 1e-4)
        assert (found["kind"], found["tests"]["count"]["p_value"]) == ("in-sample", None)
        assert "too large" in found["warnings"][0]


def test_diagnose_holds_out_and_saves(run, tmp_path):
    flags = "--model", "poisson", "--held-out", 0.3, "--out", tmp_path / "tests.json"
    result, loaded = run("diagnose", "--sample", *flags), hj.load(tmp_path / "tests.json")
    assert loaded.summary() in result.out
    assert (loaded.kind, loaded.tests["ks"].p_value < 1e-6) == ("held-out", True)


def test_forecast_agrees_with_the_library(as_json, saved):
    events, fit = hj.sample_events(), hj.load(saved)
    found = as_json("forecast", *SAMPLE, "--fit", saved, "--horizon", 10, "--point", "--seed", 4)
    assert found["counts"]["mean"] == hj.forecast(fit.model, events, 10.0, seed=4).mean
    assert found["next_event"]["median"] == hj.next_event(fit, events).quantile(0.5)
    assert not found["uncertain"]


@pytest.mark.slow
def test_forecast_gives_the_chance_of_a_large_mark_and_both_commands_draw(run, tmp_path):
    random, path = np.random.default_rng(0), tmp_path / "quakes.csv"
    rows = np.c_[np.cumsum(random.exponential(size=400)), 3 + random.exponential(0.43, 400)]
    np.savetxt(path, rows, "%.5f", ",", header="time,magnitude", comments="")
    flags = "--mark", "magnitude", "--model", "poisson", "--horizon", 5, "--above", 4, 9
    text = run("forecast", path, *flags, "--plot", tmp_path / "fan.svg").out
    assert float(text.split("mark of 4 or more: ")[1].split()[0]) == pytest.approx(0.39, abs=0.15)
    assert "gives 9 no chance" in text
    assert "<svg" in (tmp_path / "fan.svg").read_text()
    assert run("diagnose", path, "--model", "poisson", "--plot", tmp_path / "all.png").status == 0
    assert (tmp_path / "all.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("diagnose --sample --fit {fit} --order 2", "leave out --order"),
        ("diagnose --sample --fit {fit} --out {fit}", "named twice"),
        ("diagnose --sample --fit {fit}.absent", "Cannot read"),
        ("diagnose --sample --plot {fit}.txt", "must end in"),
        ("diagnose --sample --held-out 20", "between 0 and 1"),
        ("forecast --sample", "--horizon"),
        ("forecast --sample --horizon -1", "positive length"),
        ("forecast --sample --horizon 1 --above 5", "--mark"),
        ("forecast --sample --horizon 1 --level 95", "between 0 and 1"),
    ],
)
def test_bad_input_exits_with_2(run, saved, words, message):
    result = run(*(x.format(fit=saved) for x in words.split()))
    assert (result.status, message in result.err) == (2, True), result.err
