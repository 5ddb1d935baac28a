import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from shared import ROOT

import hawkes_jax as hj

VALUES = "--baseline", 1, "--weight", 0.5, "--decay", 2


def test_simulate_fit_and_simulate_again(run, as_json, tmp_path):
    events, saved = tmp_path / "events.csv.gz", tmp_path / "fit.json"
    assert "Simulated" in run("simulate", *VALUES, "--end", 200, "--paths", 4, "--out", events).err
    found = as_json("fit", events, "--start", 0, "--end", 200, "--by", "path", "--out", saved)
    paths = hj.simulate(hj.Hawkes(1.0, hj.Exponential(0.5, 2.0)), 200.0, paths=4)
    fit = hj.fit(hj.Hawkes(), paths)
    assert (found["n_events"], found["converged"], found["warnings"]) == (
        paths.counts.sum(),
        True,
        [],
    )
    assert found["log_likelihood"] == fit.log_likelihood == hj.load(saved).log_likelihood
    assert found["parameters"]["kernel.decay"]["stderr"] == fit.stderr["kernel.decay"]
    again = as_json("simulate", saved, "--end", 20, "--seed", 7)
    assert again["paths"][0]["time"] == hj.simulate(fit.model, 20.0, seed=7).times.tolist()


def test_each_day_gets_a_row(run, as_json, tmp_path):
    days = hj.simulate(hj.Hawkes(0.002, hj.Exponential(0.5, 0.1)), [86_399.0] * 3)
    stamps = [
        np.datetime64("2024-03-04") + np.timedelta64(k, "D") + (1e9 * x.times).astype("m8[ns]")
        for k, x in enumerate(days)
    ]
    path, table, saved = (tmp_path / x for x in ("trades.csv", "days.csv", "days.json"))
    path.write_text("\n".join(["time", *map(str, np.concatenate(stamps))]))
    flags = "fit", path, "--by", "day", "--each"
    found = as_json(*flags, "--out", table)["fits"]
    wanted = [hj.fit(hj.Hawkes(), x) for x in hj.read_events(path, by="day")]
    assert found["name"] == ["2024-03-04", "2024-03-05", "2024-03-06"]
    assert found["events"] == [x.n_events for x in wanted]
    assert found["log_likelihood"] == pytest.approx([x.log_likelihood for x in wanted], abs=1e-6)
    assert pd.read_csv(table)["kernel.decay"].tolist() == pytest.approx(found["kernel.decay"])
    assert "2024-03-06" in run(*flags, "--out", saved).out
    assert hj.load(saved).table()["kernel.decay"].tolist() == found["kernel.decay"]
    assert "Give --by" in run("fit", "--sample", "--each").err
    assert "cannot be combined with --profile" in run(*flags, "--profile", "baseline").err


def test_a_missing_error_is_null(as_json):
    found = as_json("fit", "--sample", "--fixed", "kernel.decay=2", "--profile", "baseline")
    assert found["parameters"]["kernel.decay"] == {
        "estimate": 2,
        "stderr": None,
        "low": None,
        "high": None,
    }
    low, high = found["profiles"]["baseline"]
    assert low < found["parameters"]["baseline"]["estimate"] < high


def test_labels_are_no_formulas_and_read_back(run, as_json, tmp_path):
    hj.save(hj.Poisson([1.0, 2.0], labels=["=1+1", "a,b"]), tmp_path / "model.json")
    result = run("simulate", tmp_path / "model.json", "--end", 200)
    text = result.out
    assert "give --start 0 --end 200 --type type." in result.err
    assert ",'=1+1" in text
    assert ",=" not in text
    (tmp_path / "events.csv").write_text(text)
    found = as_json("fit", tmp_path / "events.csv", "--type", "type", "--decays", "receiver")
    assert found["labels"] == ["=1+1", "a,b"]
    assert np.shape(found["parameters"]["kernel.decay"]["estimate"]) == (2, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit"], "FILE"),
        (["fit", "absent.csv"], "Cannot read absent.csv"),
        (["fit", "--sample", "--type", "side"], "no column 'side'"),
        (["fit", "--sample", "--where", "time < 0"], "no events"),
        (["fit", "--sample", "--order", 0], "--order"),
        (["fit", "--sample", "--ties", "drop"], "invalid choice"),
        (["fit", "--sample", "--fixed", "baseline"], "NAME=NUMBER"),
        (["fit", "--sample", "--out", "absent/fit.json"], "no folder"),
        (["simulate", "--end", 1], "--baseline"),
        (["simulate", "--baseline", -1, "--end", 1], "not negative"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(run, arguments, message):
    result = run(*arguments)
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err


@pytest.mark.slow
def test_a_whole_process_caches_its_compiled_code_unless_told_not_to(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    command = [sys.executable, "-m", "hawkes_jax", "fit", "--sample", "--model", "poisson"]
    for flags, cached in ((["--no-cache"], False), ([], True)):
        done = subprocess.run(
            command + flags, env=environment, cwd=ROOT, capture_output=True, text=True
        )
        assert (done.returncode, done.stderr) == (0, "")
        assert "simulated" in done.stdout
        assert any(tmp_path.glob("hawkes-jax/*")) == cached


def test_importing_loads_no_heavy_library():
    heavy = {"pandas", "matplotlib", "numpyro", "scipy.stats", "optax"}
    code = f"import sys; from hawkes_jax import *; print(*{heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip() == ""


@pytest.mark.parametrize("words", ["fit --help", "fit", "forecast x.csv --horizn 1"])
def test_help_and_usage_errors_do_not_load_the_library(words):
    command = [sys.executable, "-X", "importtime", "-m", "hawkes_jax", *words.split()]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == (0 if "help" in words else 2)
    assert "hawkes_jax.cli.arguments" in done.stderr
    assert "equinox" not in done.stderr
