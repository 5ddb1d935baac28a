"""Run the benchmarks beside their peers, and print a Markdown table. Keep the machine idle."""

import argparse
import functools
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import branching
import checks
import defaults
import earthquakes
import estimators
import exponential
import families
import files
import first_answers
import histories
import jax
import kernels
import monte_carlo
import neural
import numpy as np
import posteriors
import trading
from harness import ask, checked_out, peer_python

import hawkes_jax as hj

MODULES = (
    first_answers,
    exponential,
    defaults,
    kernels,
    monte_carlo,
    families,
    estimators,
    posteriors,
    branching,
    checks,
    histories,
    trading,
    files,
    neural,
    earthquakes,
)
RELEASE = "91e6393"
WITHOUT_A_RELEASED_FORM = (
    *first_answers.JOBS,
    *families.JOBS,
    *histories.JOBS,
    *defaults.JOBS,
    *branching.JOBS,
    *neural.JOBS,
    *earthquakes.JOBS,
    kernels.huge_network,
    files.reading_forms,
)
JOBS = {job.__name__: job for module in MODULES for job in module.JOBS}


class Bench:
    """What a job needs: simulated data, the two sides, and the wording of a result."""

    def __init__(self, folder, peers):
        self.folder, self.peers = Path(folder), peers

    def data(self, model, count):
        """The path of a file with about `count` simulated events."""
        events = hj.simulate(model, count / np.sum(model.mean_rate))
        path = self.folder / f"{len(list(self.folder.iterdir()))}.npz"
        np.savez(path, times=events.times, types=events.types, end=events.end)
        return path

    def ours(self, job, script="ours.py", **arguments):
        return ask(sys.executable, script, job, **arguments)

    @functools.cached_property
    def release(self):
        """The folder of the release's source."""
        return checked_out(RELEASE, self.folder / RELEASE)

    def released(self, job, script="ours.py", **arguments):
        return self.ours(job, script, source=self.release, **arguments)

    def peer(self, job, script="peers.py", **arguments):
        self.peers = self.peers or peer_python()
        return ask(self.peers, script, job, **arguments)

    @staticmethod
    def race(ours, theirs, gap):
        return (
            f"**{theirs['seconds'] / ours['seconds']:.1f}×**: {ours['seconds']:.3g} s against "
            f"{theirs['seconds']:.3g} s (first call {ours['first']:.1f} s); "
            f"log-likelihood {gap:+.1g} on theirs"
        )

    @staticmethod
    def growth(small, large):
        state = "" if small["converged"] and large["converged"] else "; NOT converged"
        return (
            f"**{large['seconds'] / small['seconds']:.1f}×**: {large['seconds']:.3g} s against "
            f"{small['seconds']:.3g} s (first call {large['first']:.1f} s), "
            f"{large['gigabytes']:.2f} GB{state}"
        )


def run_released(name, bench):
    """Print the rows of the release's own form of a job."""
    source = bench.release
    command = [sys.executable, source / "benchmarks" / "run.py", name]
    command += ["--peers", bench.peers] if bench.peers else []
    environment = {"HAWKES_JAX_SHARED": str(trading.DATA.parent)} | os.environ
    environment["PYTHONPATH"] = str(source)
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True).stdout
    for row in output.splitlines()[4:]:
        job, _, result = row.strip("| ").split(" | ", 2)
        print(f"| {RELEASE}: {job} | {result} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"some of {', '.join(JOBS)} (default: all)")
    parser.add_argument("--peers", metavar="PYTHON", help="an interpreter that has peers.txt")
    parser.add_argument("--release", action="store_true", help=f"follow each job with {RELEASE}'s")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"unknown jobs: {sorted(unknown)}")
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, jax {jax.__version__}\n")
    print("| Job | Measured |\n|---|---|")
    failed = []
    for name in options.jobs or JOBS:
        began = time.perf_counter()
        try:
            with tempfile.TemporaryDirectory() as folder:
                for row in JOBS[name](bench := Bench(folder, options.peers)):
                    print(f"| {' | '.join(row)} |", flush=True)
                if options.release and JOBS[name] not in WITHOUT_A_RELEASED_FORM:
                    run_released(name, bench)
        except subprocess.CalledProcessError:  # its error is shown, and the other jobs go on
            failed.append(name)
        print(f"{name} took {time.perf_counter() - began:.0f} s", file=sys.stderr, flush=True)
    if failed:
        sys.exit(f"These jobs failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
