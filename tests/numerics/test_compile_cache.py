"""Compiled programs are kept between runs."""

import os
import subprocess
import sys

import jax
import pytest
from shared import ROOT

import hawkes_jax as hj

PROGRAM = """
import sys, jax, hawkes_jax as hj
jax.numpy.ones(2) + 1  # the cache may be turned on after something has compiled
hj.use_compile_cache(sys.argv[1])
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.rpartition("/")[2]))
hj.Poisson(2.0).log_likelihood(hj.Events([1.0], end=2.0))
print(events.count("cache_hits"), events.count("cache_misses"))
"""


def test_a_second_run_compiles_nothing(tmp_path):
    clean = {k: x for k, x in os.environ.items() if not k.startswith(("JAX_COMP", "JAX_PERS"))}
    command = [sys.executable, "-c", PROGRAM, tmp_path / "new"]
    first, second = (subprocess.check_output(command, cwd=ROOT, env=clean).split() for _ in "12")
    assert int(first[0]) == 0 < int(first[1])
    assert second == first[::-1]


def test_a_folder_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(hj.InputError, match="cannot be kept in .*file.*can be written to"):
        hj.use_compile_cache(tmp_path / "file")


def test_the_cache_gives_up_the_entries_used_longest_ago(tmp_path, monkeypatch):
    folder = tmp_path / "hawkes-jax"
    folder.mkdir()
    for age, name in enumerate(["c-cache", "a-cache", "b-cache", "notes.txt"]):
        with (folder / name).open("wb") as stream:
            stream.truncate(200_000_000)  # a sparse file
        os.utime(folder / name, (10**9 - age, 10**9))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    assert hj.use_compile_cache() == folder
    assert {x.name for x in folder.iterdir()} == {"c-cache", "a-cache", "notes.txt"}
