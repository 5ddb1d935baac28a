"""The package as a user gets it."""

import inspect
import json
import subprocess
import sys
import tomllib

import pytest
from shared import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def call(tmp_path, monkeypatch):
    """Run a command outside the checkout, and return its output."""
    monkeypatch.delenv("PYTHONPATH", raising=False)

    def run(*command):
        return subprocess.run(
            command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    return run


def assert_the_command_fits(call):
    found = json.loads(call("env/bin/hawkes-jax", "fit", "--sample", "--json", "--no-cache"))
    assert found["converged"]
    assert abs(found["branching_ratio"] - 0.5) < 3 * found["derived"]["branching_ratio"]["stderr"]


def test_pip_installs_it_with_the_newest_versions_and_no_extras(call):
    source = f"git+{ROOT.as_uri()}" if (ROOT / ".git").exists() else ROOT
    call(sys.executable, "-m", "venv", "env")
    call("env/bin/pip", "install", "--quiet", "--no-compile", source)
    assert_the_command_fits(call)


def test_the_wheel_does_the_main_jobs_with_the_lowest_versions(call, tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    for_users = extras.keys() - {"test", "docs", "dev"}
    bounds = project["dependencies"] + [x for name in for_users for x in extras[name]]
    call(sys.executable, "-m", "build", "--wheel", "--installer=uv", "--outdir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    call(sys.executable, "-m", "venv", "--without-pip", "env")
    # Only requirements on the command line count as direct. A release with no wheel for this
    # Python is passed over, since building it would take many minutes.
    options = "--quiet", "--python=env", "--resolution=lowest-direct", "--only-binary=:all:"
    call(sys.executable, "-m", "uv", "pip", "install", *options, wheel, *bounds)
    assert_the_command_fits(call)
    (tmp_path / "jobs.py").write_text(f"{inspect.getsource(main_jobs)}\nmain_jobs()\n")
    call("env/bin/python", "jobs.py")


def main_jobs():
    """Use each dependency. This runs as a script in the new environment, so it imports its own."""
    import datetime
    from pathlib import Path

    import arviz
    import distributed  # noqa: F401
    import jax
    import matplotlib.figure
    import numpy as np
    import openpyxl
    import optax  # noqa: F401
    import pandas as pd
    from numpy.testing import assert_allclose

    import hawkes_jax as hj

    stamps = pd.to_datetime(["2024-05-17 09:30+05:30", "2024-05-17 11:00+05:30"])
    pd.DataFrame({"time": stamps}).to_parquet("zone.parquet")
    assert_allclose(hj.read_events("zone.parquet", unit="h").times, [9.5, 11])

    Path("old.csv").write_bytes("time;m\n1556-01-23;1,5\n1556-01-25;2".encode("utf-32"))
    assert hj.read_events("old.csv", mark="m").clock.show(0) == "1556-01-23 00:00:00"

    book, hours = openpyxl.Workbook(), [23, 25.5, 49]
    for cell in ["time", *(datetime.timedelta(hours=x) for x in hours)]:
        book.active.append([cell])
    book.save("hours.xlsx")
    assert_allclose(hj.read_events("hours.xlsx", unit="h").times, hours)

    jax.config.update("jax_compilation_cache_dir", "cache")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

    truth, end, name = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0)), 1000.0, "kernel.weight"
    events = hj.simulate(truth, end)
    fit = hj.fit(hj.Hawkes(), events)
    baseline, weight, decay = fit.params.values()
    lags = events.times[:, None] - events.times
    rates = baseline + weight * decay * np.exp(-decay * np.where(lags > 0, lags, np.inf)).sum(1)
    mass = baseline * end - weight * np.expm1(-decay * (end - events.times)).sum()
    assert_allclose(fit.log_likelihood, np.log(rates).sum() - mass, rtol=1e-9)
    assert_allclose(mass, len(events), rtol=1e-4)  # true at the optimum
    assert_allclose(weight, 0.5, atol=4 * fit.stderr[name])
    assert list(Path("cache").glob("*-cache"))
    figure = matplotlib.figure.Figure()
    fit.plot_kernel(ax=figure.add_subplot())
    figure.savefig("kernel.png")

    # With 2,000 events the posterior is close to the normal law of the estimate.
    post = hj.posterior(hj.Hawkes(), events, method="nuts", chains=1, warmup=200, draws=400)
    error = post.ess[name] ** -0.5
    assert_allclose(post.mean[name], weight, atol=4 * error * fit.stderr[name])
    assert_allclose(post.sd[name], fit.stderr[name], rtol=4 * error / 2**0.5)
    table = arviz.summary(post.to_arviz(), kind="stats", round_to="none")
    assert_allclose(table["mean"][name], post.mean[name])

    estimates = hj.study(truth, end, paths=64).estimates[name]
    assert_allclose(estimates.mean(), 0.5, atol=4 * estimates.std() / 64**0.5)
    assert_allclose(estimates.std(), fit.stderr[name], rtol=4 / (2 * 64) ** 0.5)
