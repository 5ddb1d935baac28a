import pandas as pd
import pytest

import hawkes_jax as hj

VALUES = "--baseline", 1, "--weight", 0.5, "--decay", 2


def test_the_command_equals_the_verb(run, as_json, tmp_path):
    flags = "--end", 40, 50, "--paths", 256, "--missed", 0.1, "--stationary"
    found = as_json("study", *VALUES, *flags, "--out", tmp_path / "study.json")
    truth, observe = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0)), hj.Observation(missed=0.1)
    wanted = hj.study(truth, [40.0, 50.0], paths=256, observe=observe, stationary=True)
    assert found["rows"] == wanted.rows == hj.load(tmp_path / "study.json").rows
    assert found["warnings"] == list(wanted.warnings)
    assert "holds a Study" in run("simulate", tmp_path / "study.json", "--end", 1).err


def test_factors_a_table_and_a_figure(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    models = {"=a.json": hj.Poisson(1.0), "b.json": hj.Poisson(3.0)}
    for name, model in models.items():
        hj.save(model, name)
    words = (
        "study --baseline 2 --count 5 20 --paths 256 --grid baseline=1,2 --template =a.json "
        "--template b.json --out table.csv --plot figure.svg --x baseline --panels count"
    )
    assert run(*words.split()).status == 0
    grid = {"baseline": [1.0, 2.0]}
    wanted = hj.study(hj.Poisson(2.0), count=[5, 20], grid=grid, model=models, paths=256).table()
    wanted["model"] = wanted["model"].replace("=a.json", "'=a.json")
    pd.testing.assert_frame_equal(pd.read_csv("table.csv"), wanted)
    assert "count = 20" in (tmp_path / "figure.svg").read_text()


def test_the_form_of_the_covariance(as_json):
    found = as_json("study", *VALUES, "--end", 50, "--paths", 2, "--covariance", "sandwich")
    assert {row["covariance"] for row in found["rows"]} == {"sandwich"}


def test_simulate_to_a_count(as_json):
    assert as_json("simulate", *VALUES, "--count", 7, "--paths", 3)["counts"] == [7, 7, 7]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--jitter"], "tick"),
        (["--paths", 0], "paths"),
        (["--checkpoint", __file__], "folder"),
        (["--grid", "kernel.decay"], "name and numbers"),
        (["--x", "end"], "--plot"),
        (["--plot", "a.png", "--panels", "count"], "not known"),
    ],
)
def test_bad_input_exits_with_2(run, flags, message):
    result = run("study", *VALUES, "--end", 10, *flags)
    assert (result.status, result.err.count("\n")) == (2, 1)
    assert message in result.err
