"""Past each stated limit comes a refusal, and each can be raised."""

import gzip
import io
import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from shared import ROOT

import hawkes_jax as hj
from hawkes_jax.limits import DEFAULTS

MODEL = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0))
EVENTS = hj.Events(np.arange(1.0, 101.0))
TABLE = "time,id\n" + "".join(f"{k},{k}\n" for k in range(100))
JOBS = {
    "types": lambda: hj.read_events(io.StringIO(TABLE), type="id"),
    "parameters": lambda: hj.fit(hj.Hawkes(), hj.sample_events()),
    "joint_parameters": lambda: hj.fit(hj.Hawkes(), hj.sample_events()),
    "baseline_levels": lambda: hj.fit(hj.Poisson(hj.PeriodicSpline(10.0, knots=5)), EVENTS),
    "simulated_events": lambda: hj.simulate(MODEL, 100.0),
    "paths": lambda: hj.simulate(MODEL, 1e-3, paths=3),
    "estimates": lambda: hj.study(MODEL, 1.0, paths=3),
    "refits": lambda: hj.debias(hj.fit(hj.Poisson(), EVENTS), bootstrap=100),
    "pairs": lambda: MODEL.log_likelihood(EVENTS, exact=True),
    "decompressed_bytes": lambda: hj.read_events(io.BytesIO(gzip.compress(TABLE.encode()))),
}


@pytest.fixture(autouse=True)
def _own_environment(monkeypatch):
    monkeypatch.setattr(os, "environ", dict(os.environ))


@pytest.mark.parametrize("name", DEFAULTS)
def test_a_limit_refuses_and_says_how_to_raise_it(name):
    hj.set_limits(**{name: 2})
    with pytest.raises(hj.InputError, match=f"--limit {name}=N"):
        JOBS[name]()


def near_critical(kernel):
    return lambda: hj.simulate(hj.Hawkes(1.0, kernel), 1.0, stationary_start=True)


def fitted(template):
    return hj.fit(template, hj.sample_events())


@pytest.mark.parametrize(
    ("job", "name"),
    [
        (lambda: hj.study(MODEL, 1.0, paths=10**9), "estimates"),
        (lambda: hj.debias(fitted(hj.Poisson()), bootstrap=10**7), "refits"),
        (lambda: hj.diagnose(MODEL, EVENTS, bootstrap=10**7), "refits"),
        (
            lambda: hj.likelihood_ratio(
                *map(fitted, (hj.Poisson(), hj.Hawkes())), hj.sample_events(), bootstrap=10**7
            ),
            "refits",
        ),
        (lambda: hj.simulate(MODEL, 1e-3, paths=10**9), "paths"),
        (lambda: fitted(hj.Hawkes(hj.PeriodicSpline(100.0, knots=1000))), "baseline_levels"),
        (near_critical(hj.Exponential(1 - 1e-7, 2.0)), "simulated_events"),
        (near_critical(hj.PowerLaw(1 - 1e-7, 1.0, 3.0)), "simulated_events"),
        (lambda: hj.simulate(hj.ACD(0.1, 0.1, 0.8), 1e12), "simulated_events"),
        (lambda: hj.simulate(hj.Hawkes(1.0, hj.PowerLaw(0.5, 1.0, 3.0)), 1e12), "simulated_events"),
    ],
)
def test_a_job_that_could_not_finish_is_refused_before_it_is_done(job, name):
    with pytest.raises(hj.InputError, match=f"--limit {name}=N"):
        job()


def test_the_manual_lists_every_limit():
    page = (ROOT / "docs" / "limits.md").read_text()
    assert re.findall(r"^\| `(\w+)` \|", page.partition("\n## ")[0], re.MULTILINE) == list(DEFAULTS)


def test_a_limit_can_be_raised_and_restored():
    frame = pd.DataFrame({"time": range(1500), "id": range(1500)})
    assert hj.set_limits(types="2e3")["types"] == 2000
    assert hj.read_events(frame, type="id").n_types == 1500
    hj.set_limits(types=None)
    with pytest.raises(hj.InputError, match="identifier"):
        hj.Events(frame.time, types=frame.id)
    with pytest.raises(hj.InputError, match="300 distinct values in 300 rows"):
        hj.read_events(frame[:300], type="id")


@pytest.mark.parametrize("change", [{"type": 5}, {"types": 0}, {"types": "many"}, {"pairs": 1.5}])
def test_a_bad_limit_is_refused(change):
    with pytest.raises(hj.InputError, match="Did you mean 'types'|whole number"):
        hj.set_limits(**change)


CAPPED = """
import contextlib, io, json, resource, sys, time
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
from hawkes_jax.cli import main
for words in json.loads(sys.argv[1]):
    began = time.process_time()
    with contextlib.redirect_stderr(io.StringIO()) as error:
        status = main([*words.split(), "--no-cache"])
    print(json.dumps([status, error.getvalue(), time.process_time() - began]), flush=True)
"""


@pytest.mark.slow
@pytest.mark.skipif(not sys.platform.startswith("linux"), reason="caps the address space")
def test_each_default_refuses_within_4_gigabytes(tmp_path):
    count = np.arange(10**6)
    columns = {"time": count, "id": count, "stock": count % 900, "venue": count % 70}
    pd.DataFrame(columns).to_csv(tmp_path / "trades.csv", index=False)
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(b"1\n" * 10**7) * 1000)  # 20 GB
    jobs = {
        "types": "fit trades.csv --type id",
        "parameters": "fit trades.csv --type stock",
        "joint_parameters": "fit trades.csv --type venue --decays shared",
        "simulated_events": "simulate --baseline 1e6 --weight 0.5 --decay 2 --end 1e6",
        "baseline_levels": "fit trades.csv --baseline periodic --period 1000 --knots 1000",
        "paths": "simulate --baseline 1 --end 1e-3 --paths 1000000000",
        "estimates": "study --baseline 1 --end 1 --paths 1000000000",
        "refits": "diagnose --sample --bootstrap 10000000",
        "pairs": "fit trades.csv --model power-law --exact",
        "decompressed_bytes": "fit bomb.gz",
    }
    command = [sys.executable, "-c", CAPPED, json.dumps(list(jobs.values()))]
    # Each thread's arena and stack take address space, which is not memory in use.
    environment = os.environ | {"MALLOC_ARENA_MAX": "2", "OMP_NUM_THREADS": "2"}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    print(done.stdout)
    assert done.returncode == 0, done.stderr[-2000:]
    for name, line in zip(jobs, done.stdout.splitlines(), strict=True):
        status, message, _ = json.loads(line)
        assert (status, f"--limit {name}=N" in message) == (2, True), message
