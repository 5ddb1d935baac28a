"""Files on the command line, and exports as their sources give them."""

import io
import sys

import pytest
from shared import data

EXPORTS = {
    "raw_cat_trades/taq-cat-t-jan042010.txt.gz": ("", [37_716], 29_150, 23_400),
    "raw_lobster_amzn/message.csv.gz": (
        "--type 2 --start 34200 --end 57600",
        [27_845, 16, 18_235, 8974, 2445],
        4232,
        23_400,
    ),
    "raw_scedc_search/SearchResults.txt": ("--mark MAG --unit d", [2150], 0, 8399.95753),
    "raw_usgs_month/all_month.csv.gz": ("", [11_214], 1, 30 * 86_400 - 279.936),
    "taq_two_days/trades.csv.gz": ("--hours 09:30-16:00", [77_263 - 216 - 235], None, 46_800),
    "mtgox_2013/all_trades.csv": ("--type d.type_str", [2056, 2944], 2697, 24_360),
}


@pytest.mark.parametrize("command", ["read", pytest.param("fit", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", EXPORTS)
def test_a_raw_export_takes_one_command(as_json, command, name):
    flags, counts, ties, duration = EXPORTS[name]
    found = as_json(command, data(name), *flags.split())
    assert (found["counts"], found["duration"]) == (counts, pytest.approx(duration, rel=1e-8))
    assert ties in (None, found["n_ties"])
    assert command == "read" or found["converged"]
    assert not any("night" in text or "hole" in text for text in found["warnings"])


def test_no_night_is_taken_for_quiet_trading(as_json):
    whole, split = (
        as_json("read", data("taq_two_days/trades.csv.gz"), *x) for x in ([], ["--by", "day"])
    )
    assert "nights: 2018-01-02 19:58" in whole["warnings"][0]
    assert (split["n_events"], split["n_ties"], split["warnings"]) == (77_263, 41_757, [])
    assert [x["name"] for x in split["windows"]] == ["2018-01-02", "2018-01-03"]
    hours = as_json("read", data("taq_two_days/trades.csv.gz"), "--hours", "09:30-16:00")
    assert split["resolution"] == hours["resolution"] == 0.01


def test_an_empty_mark_gives_its_line(run, as_json):
    words = "read", data("raw_usgs_month/all_month.csv.gz"), "--mark", "mag"
    assert "'mag' on line 5792 is empty" in run(*words).err
    assert as_json(*words, "--skip-bad", "--where", "type == earthquake")["n_events"] == 11_052


def test_the_output_says_what_was_read(run, tmp_path, monkeypatch):
    rows = [f"17.05.2024;09:30:{k // 2:02d};{'ab'[k % 2]}" for k in range(40)]
    text = "\n".join(["Datum;Zeit;Art", *rows]).encode()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text)))
    out = run("read", "-", "--type", "art").out
    for words in (
        "'Zeit' were read as times of day on the day-first dates in 'Datum'",
        "2024-05-17 09:30:00 to 2024-05-17 09:30:19",
        "a: 20, b: 20",
        "20 events share a timestamp",
        "ticks every 1 s",
    ):
        assert words in out


def test_several_files_and_durations(run, as_json, tmp_path):
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path in paths:
        path.write_text("time,wait\n1,0.5\n4,2\n")
    assert as_json("read", *paths)["duration"] == 6
    assert as_json("read", *paths, "--durations", "wait")["duration"] == 5
    assert "--start needs times" in run("read", paths[0], "--durations", "wait", "--start", 1).err
    assert "overwrite" in run("fit", *paths, "--out", paths[1]).err


@pytest.mark.slow
def test_other_commands_take_a_saved_fit(run, as_json, tmp_path):
    saved = tmp_path / "fit.json"
    assert run("fit", "--sample", "--out", saved).status == 0
    assert as_json("simulate", saved, "--end", 50)["n_events"] > 0
    for words in (["diagnose"], ["forecast", "--horizon", 5]):
        assert as_json(*words, "--sample", "--fit", saved)["data"]["n_events"] == 1854
    saved.write_text(saved.read_text()[:-30])
    assert "damaged" in run("diagnose", "--sample", "--fit", saved).err
