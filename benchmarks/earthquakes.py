"""ETAS in space and time, on real catalogues and on simulated ones.

Each job yields (job, result) rows.
"""

import json
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
from harness import timed
from trading import DATA

SCRIPT, PEER = "earthquakes_ours.py", "earthquakes_peers.py"
FLAGS = (
    "--model etas --kernel power-law --mark magnitude --longitude longitude --latitude latitude "
    "--unit d --background smoothed"
)
COMMANDS = {
    "iran_1973_2015": "--min-magnitude 4.5 --start 1991-01-01 --end 2011-01-01 "
    '--region "52,26 59,25 58,29 45,38 43,35"',
    "italy_2005_2013": "--ties jitter",
}
ENOUGH = -67064.7


def _first_run(*arguments):
    command = [sys.executable, "-m", "hawkes_jax", "fit", *arguments, "--no-cache", "--json"]
    output, timing = timed(lambda: subprocess.check_output(command), 3)
    return json.loads(output), timing["seconds"]


def published_catalogues(bench):
    sample = _first_run("--sample")[1]
    for name, flags in COMMANDS.items():
        if not (path := DATA / name / "events.csv.gz").exists():
            yield name, "skipped: the data are absent"
            continue
        fit, seconds = _first_run(path, *shlex.split(f"{FLAGS} {flags}"))
        yield (
            f"{name}, a first command with a smoothed background",
            f"**{seconds / sample:.1f}×**: {seconds:.1f} s against {sample:.1f} s"
            + "; NOT converged" * (not fit["converged"]),
        )


def _san_jacinto(bench, end):
    """By EarthquakeNPP's conventions, in days from the start of 2009."""
    rows = pd.read_csv(DATA / "san_jacinto_qtm/events.csv.gz")
    rows = rows[rows.longitude.between(-117, -116) & rows.latitude.between(33, 34)]
    days = (
        pd.to_datetime([*rows.time, end], format="ISO8601", utc=True)
        - pd.Timestamp("2009-01-01", tz="UTC")
    ).total_seconds().to_numpy() / 86400
    kept, path = days[:-1] < days[-1], bench.folder / f"{end}.npz"
    columns = {"times": days[:-1], "marks": np.floor(rows.magnitude.to_numpy() / 0.1 + 0.5) * 0.1}
    columns["locations"] = rows[["longitude", "latitude"]].to_numpy()
    np.savez(path, end=days[-1], **{name: x[kept] for name, x in columns.items()})
    return path


def san_jacinto(bench):
    if not (DATA / "san_jacinto_qtm").exists():
        yield "San Jacinto", "skipped: the data are absent"
        return
    paths = {"path": _san_jacinto(bench, "2016-01-01"), "whole": _san_jacinto(bench, "2018-01-01")}
    forms = [("plane", None), ("region", None), ("region", 5.56), ("region", 0.5)]
    fits = [bench.ours("san_jacinto", SCRIPT, integrate=x, bandwidth=h, **paths) for x, h in forms]
    for (integrate, bandwidth), x in zip(forms, fits, strict=True):
        background = f"smoothed from {bandwidth} km" if bandwidth else "uniform"
        yield (
            f"San Jacinto's test score, over the {integrate}, {background}",
            f"**{x['temporal'] + x['spatial']:.4f}** ({x['temporal']:.4f} in time, "
            f"{x['spatial']:.4f} in space); fitted {x['height']:.1f} in {x['first']:.1f} s",
        )
    ours, path = fits[0], paths["path"]
    height = bench.peer("evaluate", PEER, path=path, values=ours["values"])["log_likelihood"]
    yield "San Jacinto's fit, scored by the peer's code", f"**{height:.3f}**"
    theirs = bench.peer("fit", PEER, path=path, enough=ENOUGH)
    seconds = theirs["reached"] or theirs["seconds"]
    yield (
        "San Jacinto from nothing, against numba and L-BFGS-B, compiling included",
        f"**{seconds / ours['first']:.1f}×**: {ours['first']:.1f} s against {seconds:.0f} s to "
        f"reach {ENOUGH}; it ends at {theirs['log_likelihood']:.3f} in {theirs['seconds']:.0f} s",
    )


def large_catalogue(bench):
    small, large = (bench.ours("large", SCRIPT, count=count) for count in (10**4, 10**5))
    yield "ETAS from 10⁴ to 10⁵ events", bench.growth(small, large)
    found = bench.ours("large", SCRIPT, count=10**5, check=True)
    yield (
        "the same 10⁵ events, against exact=True",
        f"estimates within {found['gap']:.3f} standard errors, and the log-likelihood "
        f"{found['off']:+.2f}; exact took {found['exact']:.0f} s. {' '.join(found['warnings'])}",
    )


def etas_coverage(bench):
    found = bench.ours("study", SCRIPT, paths=1000, end=1000.0)
    shares = ", ".join(f"{x['parameter']} {x['coverage']:.1%}" for x in found["rows"])
    yield (
        f"coverage over 1,000 catalogues of {found['events']:.0f} events",
        f"{shares}; {found['first']:.0f} s. {' '.join(found['warnings'])}",
    )


def hidden_events(bench):
    names = {"kernel.exponent": "p", "marks.alpha": "alpha", "kernel.scale": "c"}
    names |= {"branching_ratio": "ratio", "marks.law.b": "b"}
    design = {"paths": 300, "end": 1000.0, "alpha": 1.9, "c": 0.001}
    for title, hidden, corrected in [
        ("complete catalogues", False, False),
        ("small events hidden", True, False),
        ("hidden, and corrected", True, True),
    ]:
        found = bench.ours("study", SCRIPT, hidden=hidden, corrected=corrected, **design)
        cells = (
            f"{names[x['parameter']]} {x['mean_bias']:+.2g} ± {x['mean_bias_error']:.1g} "
            f"({x['coverage']:.0%})"
            for x in found["rows"]
            if x["parameter"] in names
        )
        yield f"bias (coverage), {title}", f"{', '.join(cells)}; {found['first']:.0f} s"


JOBS = [published_catalogues, san_jacinto, large_catalogue, etas_coverage, hidden_events]
