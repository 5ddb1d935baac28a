"""`forecast` gives the real count where --end cut it from the file."""

import io
import sys

import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj

DAYS = "2024-05-16", "2024-05-17"


@pytest.fixture(scope="module")
def trades(tmp_path_factory):
    """Two days from 09:00 to 17:00, in whole minutes so that there are ties; and a model."""
    folder, random = tmp_path_factory.mktemp("observed"), np.random.default_rng(0)
    minutes = pd.to_timedelta(np.sort(random.integers(540, 1020, 400)), "min")
    frame = pd.DataFrame({"time": np.concatenate([pd.Timestamp(x) + minutes for x in DAYS])})
    frame = frame.assign(side=random.choice(["a", "b"], 800), size=random.integers(1, 9, 800))
    frame.to_csv(folder / "trades.csv", index=False)
    hj.save(hj.Poisson([0.4, 0.4], labels=["a", "b"]), folder / "model.json")
    return frame, folder


def command(folder, horizon, *more, file=None):
    model = "--fit", folder / "model.json"
    flags = "--type", "side", "--unit", "min", "--horizon", horizon, "--paths", 32
    return "forecast", file or folder / "trades.csv", *model, *flags, *more


def between(frame, low, high):
    return frame[(frame["time"] > low) & (frame["time"] <= high)]


@pytest.mark.parametrize("more", [(), ("--by", "day"), ("--hours", "09:30-16:00"), ("-",)])
def test_the_count_is_that_of_the_filtered_later_rows(as_json, trades, more, monkeypatch):
    frame, folder = trades
    piped = io.BytesIO((folder / "trades.csv").read_bytes())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(piped))
    file, more = ("-", ()) if more == ("-",) else (None, more)
    flags = "--end", "2024-05-17 15:00", "--where", "size > 2", *more
    found = as_json(*command(folder, 60, *flags, file=file))["observed"]
    wanted = between(frame, "2024-05-17 15:00", "2024-05-17 16:00").query("size > 2")["side"]
    assert found["count"] == len(wanted)
    assert {k: x["count"] for k, x in found["by_type"].items()} == dict(wanted.value_counts())


def test_the_text_places_the_count_among_the_paths(run, trades, tmp_path):
    frame, folder = trades
    result = run(*command(folder, 60, "--end", "2024-05-17 15:00", "--out", tmp_path / "out.json"))
    count = len(between(frame, "2024-05-17 15:00", "2024-05-17 16:00"))
    fewer = np.mean(hj.load(tmp_path / "out.json").counts < count)
    assert f"Observed: {count} event(s), inside the 95% interval; {fewer:.1%} of" in result.out
    assert (result.out + result.err).count("--by day") == 1  # the warning of the night


@pytest.mark.parametrize(
    ("more", "covered"),
    [
        (("--end", "2024-05-17 15:00"), 118),
        (("--end", "2024-05-16 15:00", "--by", "day"), 118),
        (("--end", "2024-05-16 15:00", "--hours", "09:30-16:00", "--by", "none"), 60),
        (("--end", "2024-05-17 15:00", "--hours", "09:00-23:00"), 118),
        (("--end", "2024-05-17 18:00"), None),
        ((), None),
    ],
)
def test_a_horizon_that_the_file_does_not_cover_gets_no_count(run, as_json, trades, more, covered):
    frame, folder = trades
    assert str(frame["time"].max()) == "2024-05-17 16:58:00"
    found = as_json(*command(folder, 180, *more))
    assert (found["observed"], found["horizon_in_file"]) == (None, pytest.approx(covered))
    assert (f"cover only {covered} min" in run(*command(folder, 180, *more)).out) == bool(covered)


@pytest.mark.slow
def test_a_saved_fit_lends_its_filter_and_its_rule_for_ties(run, as_json, trades, monkeypatch):
    frame, folder = trades
    table, saved, end = folder / "trades.csv", folder / "fit.json", ("--end", "2024-05-17 15:00")
    flags = "--where", "size > 2", "--ties", "merge", "--unit", "min", "--by", "day"
    assert run("fit", table, "--model", "poisson", *flags, *end, "--out", saved).status == 0
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(table.read_bytes())))
    found = as_json("forecast", "-", "--fit", saved, *end, "--horizon", 60, "--paths", 32)
    wanted = between(frame, "2024-05-17 15:00", "2024-05-17 16:00").query("size > 2")
    assert found["observed"]["count"] == wanted["time"].nunique() < len(wanted)


def test_types_that_begin_after_the_end_are_counted_apart(as_json, trades, tmp_path):
    table = tmp_path / "new.csv"
    table.write_text("time,side\n1,a\n2,b\n3,A0\n4,b\n5,b\n9,a\n")
    found = as_json(*command(trades[1], 2.5, "--end", 2.5, file=table))["observed"]
    assert [x["count"] for x in found["by_type"].values()] == [0, 2]
    assert (found["count"], found["n_of_other_types"]) == (2, 1)
