"""A saved fit remembers how its file was read."""

import io
import sys

import numpy as np
import pandas as pd
import pytest
from shared import data

import hawkes_jax as hj

FLAGS = "--mark", "magnitude", "--where", "magnitude >= 2.5", "--start", 5, "--end", 290


@pytest.fixture
def files(run, tmp_path):
    """A simulated catalogue, and a saved fit of its larger events."""
    marks = hj.Marks(1.0, hj.GutenbergRichter(2.0, 1.0, 6.0))
    events = hj.simulate(hj.Hawkes(2.0, hj.Exponential(0.3, 2.0), marks=marks), 300.0)
    table, saved = tmp_path / "quakes.csv", tmp_path / "fit.json"
    pd.DataFrame({"time": events.times, "magnitude": events.marks}).to_csv(table, index=False)
    assert run("fit", table, *FLAGS, "--out", saved).status == 0
    return table, saved


def test_diagnose_reads_the_file_as_the_fit_did(run, as_json, files, monkeypatch):
    table, saved = files
    wanted = as_json("diagnose", table, *FLAGS)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(table.read_bytes())))
    for name in table, "-":
        found = as_json("diagnose", name, "--fit", saved)
        assert (found["kind"], found["tests"]) == ("in-sample", wanted["tests"])
    assert "--where 'magnitude >= 2.5'" in " ".join(
        run("diagnose", table, "--fit", saved).out.split()
    )


def test_a_forecast_keeps_the_filter_and_begins_where_the_file_ends(as_json, files):
    table, saved = files
    large = pd.read_csv(table).query("magnitude >= 2.5 and time >= 5")
    found = as_json("forecast", table, "--fit", saved, "--horizon", 1, "--point", "--paths", 16)
    assert found["data"]["n_events"] == len(large)


def test_flags_that_are_given_win_and_the_saved_ones_can_be_turned_off(as_json, files):
    table, saved = files
    marks = pd.read_csv(table)["magnitude"]
    words = "diagnose", table, "--fit", saved, "--start", 0, "--end", 300
    assert as_json(*words, "--where", "magnitude >= 3")["data"]["n_events"] == np.sum(marks >= 3)
    found = as_json(*words, "--no-saved-flags", "--mark", "magnitude")
    assert found["data"]["n_events"] == len(marks)
    assert any("these were not" in text for text in found["warnings"])


def test_another_file_keeps_the_filter_but_not_the_window(as_json, files, tmp_path):
    table, saved = files
    later = pd.read_csv(table).eval("time = time + 1000")
    later.to_csv(tmp_path / "later.csv", index=False)
    found = as_json("diagnose", tmp_path / "later.csv", "--fit", saved)
    assert found["data"]["n_events"] == np.sum(later["magnitude"] >= 2.5)


def test_a_file_that_lacks_the_filtered_column_is_read_without_it(run, as_json, tmp_path):
    frame = pd.DataFrame({"time": hj.sample_events().times}).assign(size=lambda x: x.index % 3)
    whole, chosen, saved = (tmp_path / x for x in ("whole.csv", "chosen.csv", "fit.json"))
    frame.to_csv(whole, index=False)
    frame.query("size > 0")[["time"]].to_csv(chosen, index=False)
    run("fit", whole, "--where", "size > 0", "--out", saved)
    found = as_json("diagnose", chosen, "--fit", saved)
    assert found["data"]["n_events"] == np.sum(frame["size"] > 0)
    assert any("does not allow" in text for text in found["data"]["warnings"])


def test_python_warns_of_events_that_the_fit_does_not_describe(files):
    table, _ = files
    template = hj.Hawkes(marks=hj.Marks(law=hj.GutenbergRichter()))
    fit = hj.fit(template, hj.read_events(table, mark="magnitude", where="magnitude >= 2.5"))
    found = " ".join(hj.diagnose(fit, hj.read_events(table, mark="magnitude")).warnings)
    assert "below the model's threshold" in found
    assert "where='magnitude >= 2.5'" in found


@pytest.mark.slow
def test_the_published_model_of_miyagi_passes_from_its_saved_fit(run, as_json, tmp_path):
    table, saved = data("miyagi_2003/events.csv"), tmp_path / "fit.json"
    flags = *FLAGS[:4], "--start", 0.01, "--end", 18.68, "--model", "etas", "--time", "time"
    assert run("fit", table, *flags, "--out", saved).status == 0
    found = as_json("diagnose", table, "--fit", saved, "--mark", "magnitude")
    assert (found["kind"], found["data"]["n_events"]) == ("in-sample", 536)
    assert found["tests"]["ks"]["p_value"] > 0.05
