"""Timing, and running one job in a process of its own, in our environment or the peers'."""

import io
import json
import os
import resource
import statistics
import subprocess
import sys
import time
import zipfile
from pathlib import Path

FOLDER = Path(__file__).parent


def timed(function, repeats=5):
    """The result, the seconds of the first call (with compiling), and the median of the rest."""
    seconds = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return result, {"first": seconds[0], "seconds": statistics.median(seconds[1:] or seconds)}


def gigabytes():
    """The most memory that this process has held so far."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would include the peak of the parent
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def serve(jobs):
    """Run the job named on the command line, and print its figures with the peak memory."""
    figures = jobs[sys.argv[1]](**json.loads(sys.argv[2]))
    print(json.dumps(figures | {"gigabytes": gigabytes()}, default=lambda x: x.tolist()))


def ask(python, script, job, source=None, **arguments):
    """The figures of one job of `script`, with the package in the folder `source` if given."""
    command = [python, FOLDER / script, job, json.dumps(arguments, default=str)]
    environment = os.environ | ({} if source is None else {"PYTHONPATH": str(source)})
    output = subprocess.check_output(command, env=environment, text=True)
    return json.loads(output.splitlines()[-1])


def checked_out(commit, folder):
    """A folder with the package and its benchmarks as they were at a commit."""
    command = ["git", "archive", "--format=zip", commit, "hawkes_jax", "benchmarks"]
    archive = subprocess.check_output(command, cwd=FOLDER.parent)
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    return folder


def peer_python():
    """The peers' own environment, which is made on first use."""
    python = FOLDER / ".venv-peers" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
    install = [python, "-m", "pip", "install", "--quiet", "-r", FOLDER / "peers.txt"]
    subprocess.run(install, check=True)
    return python
