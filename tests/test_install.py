"""The package as a user gets it."""

import json
import subprocess
import sys

import pytest
from shared import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("form", ["wheel", "git"])
def test_it_installs_and_runs_outside_the_checkout(form, tmp_path, monkeypatch):
    def call(*command):
        return subprocess.run(
            command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    monkeypatch.delenv("PYTHONPATH", raising=False)
    source = f"git+{ROOT.as_uri()}"
    if form == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
        (source,) = tmp_path.glob("*.whl")
    elif not (ROOT / ".git").exists():
        pytest.skip("this copy of the source is not a git repository")
    call(sys.executable, "-m", "venv", "env")
    call("env/bin/pip", "install", "--quiet", "--no-compile", source)
    found = json.loads(call("env/bin/hawkes-jax", "fit", "--sample", "--json", "--no-cache"))
    assert found["converged"]
    assert abs(found["branching_ratio"] - 0.5) < 3 * found["derived"]["branching_ratio"]["stderr"]
