"""Standard output, a terminal, and the cache of compiled code."""

import errno
import io
import os
import subprocess
import sys

import pytest
from shared import ROOT

import hawkes_jax as hj

ESCAPE = "\x1b[31mtitle"


class Full(io.StringIO):
    def write(self, text):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize("words", ["read --sample", "simulate --baseline 1 --end 5"])
def test_a_full_standard_output_exits_with_2_and_one_line(run, words, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", Full())
        result = run(*words.split())
    assert (result.status, result.err.count("\n")) == (2, 1)
    assert "No space left" in result.err


def test_escape_characters_in_labels_reach_a_file_but_no_terminal(run, tmp_path, monkeypatch):
    model, table = tmp_path / "model.json", tmp_path / "events.csv"
    hj.save(hj.Poisson([1.0, 2.0], labels=[ESCAPE, "b"]), model)
    run("simulate", model, "--end", 50, "--out", table)
    assert ESCAPE in hj.read_events(table, type="type").labels
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    for words in (
        ("simulate", model, "--end", 50),
        ("read", table, "--type", "type"),
        ("fit", table, "--type", "type", "--model", "poisson"),
        ("diagnose", table, "--type", "type", "--fit", model),
        ("forecast", table, "--type", "type", "--fit", model, "--horizon", 1, "--paths", 16),
    ):
        result = run(*words)
        assert "title" in result.out
        assert "\x1b" not in result.out + result.err, words


def test_the_help_says_what_unit_does_to_plain_numbers(run, as_json):
    assert "only labelled with it" in " ".join(run("read", "--help").out.split())
    durations = {as_json("read", "--sample", "--unit", unit)["duration"] for unit in ("s", "h")}
    assert len(durations) == 1


def in_a_process(folder, *words, **streams):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-m", "hawkes_jax", *words]
    environment["XDG_CACHE_HOME"] = str(folder)
    return subprocess.run(command, env=environment, cwd=ROOT, stderr=subprocess.PIPE, **streams)


@pytest.mark.slow
def test_appending_through_dev_stdout_and_mending_the_cache(tmp_path):
    table = tmp_path / "all.csv"
    table.write_text("earlier\n")

    def simulate():
        words = "simulate", "--baseline", "1", "--end", "5", "--out", "/dev/stdout"
        with table.open("a") as stream:
            done = in_a_process(tmp_path, *words, stdout=stream)
        assert (done.returncode, done.stderr.count(b"\n")) == (0, 1), done.stderr
        return {x: x.stat().st_size for x in tmp_path.glob("hawkes-jax/*-cache")}

    whole = simulate()
    entry = max(whole, key=whole.get)
    entry.write_bytes(entry.read_bytes()[:100])
    assert simulate()[entry] > whole[entry] / 2
    lines = table.read_text().splitlines()
    assert (lines[0], lines.count("time")) == ("earlier", 2)
