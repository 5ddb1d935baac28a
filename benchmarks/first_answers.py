"""Whole runs of the command, as a new user meets them, beside the release's.

Each job yields (job, result) rows.
"""

import os
import statistics
import subprocess
import sys
import time

from harness import FOLDER
from trading import DATA

MIYAGI = [DATA / "miyagi_2003/events.csv", "--time", "time", "--mark", "magnitude"]
MIYAGI += ["--where", "magnitude >= 2.5", "--end", "1"]


def _seconds(source, *words, status=0, cache=None):
    """The time of one process, with the package in the folder `source`."""
    environment = os.environ | ({"JAX_COMPILATION_CACHE_DIR": str(cache)} if cache else {})
    command, began = [sys.executable, *map(str, words)], time.perf_counter()
    done = subprocess.run(command, cwd=source, env=environment, capture_output=True, text=True)
    if done.returncode != status:
        print(done.stderr, file=sys.stderr)
        raise subprocess.CalledProcessError(done.returncode, command)
    return time.perf_counter() - began


def _sources(bench):
    """Ours and the release's, each with its bytecode, as after an install."""
    for source in (FOLDER.parent, bench.release):
        _seconds(source, "-m", "compileall", "-q", "hawkes_jax")
    return FOLDER.parent, bench.release


def _race(bench, *words, cached=False, rounds=3):
    """The medians of runs that take turns. With `cached`, a run before those fills the cache."""
    sources = _sources(bench)

    def seconds(source):
        if not cached:
            return _seconds(source, "-m", "hawkes_jax", *words, "--no-cache")
        cache = bench.folder / f"cache of {source.name}"
        return _seconds(source, "-m", "hawkes_jax", *words, cache=cache)

    times = [list(map(seconds, sources)) for _ in range(cached + rounds)][-rounds:]
    ours, theirs = map(statistics.median, zip(*times, strict=True))
    return f"**{theirs / ours:.1f}×**: {ours:.1f} s against {theirs:.1f} s"


def help_and_usage(bench):
    ours, theirs = _sources(bench)
    for name, words, status in ("`--help`", ["--help"], 0), ("a usage error", ["fit", "--x"], 2):
        rounds = [
            [
                _seconds(ours, "-c", "import jax"),
                *(_seconds(x, "-m", "hawkes_jax", *words, status=status) for x in (ours, theirs)),
            ]
            for _ in range(5)
        ]
        floor, own, other = map(statistics.median, zip(*rounds, strict=True))
        result = (
            f"**{own / floor:.2f}×** the time of `import jax`: {own:.2f} s against {floor:.2f} s"
        )
        yield name, f"{result}; the release takes {other:.2f} s"


def first_fit(bench):
    yield "`fit --sample`, nothing cached", _race(bench, "fit", "--sample")
    yield "the same, cached", _race(bench, "fit", "--sample", cached=True)


def first_forecast(bench):
    saved, ahead = bench.folder / "fit.json", ["--horizon", "7", "--above", "5"]
    result = _race(bench, "forecast", *MIYAGI, "--model", "etas", *ahead)
    yield "ETAS fit and a week's forecast from Miyagi's first day, nothing cached", result
    fit = "fit", *MIYAGI, "--model", "etas", "--out", saved, "--no-cache"
    _seconds(bench.release, "-m", "hawkes_jax", *fit)
    result = _race(bench, "forecast", *MIYAGI, "--fit", saved, *ahead, cached=True)
    yield "the same from a saved fit, cached", result


def first_report(bench):
    words = DATA / "etf_and_two_stocks/trades.csv.gz", "--type", "symbol"
    result = _race(bench, "fit", *words, "--report", bench.folder / "fit.html")
    yield "the ETF day with `--report`, nothing cached", result


def first_inhibition(bench):
    words = DATA / "cockroach_spikes/spikes.csv", "--type", "neuron", "--link", "relu"
    result = _race(bench, "fit", *words, rounds=1)
    yield "the cockroach spikes with `--link relu`, nothing cached", result


JOBS = [help_and_usage, first_fit] + [
    first_forecast,
    first_report,
    first_inhibition,
] * DATA.exists()
