"""Studies of each family of models, and one small fit, beside the release."""

import numpy as np
from families_ours import FAMILIES
from ours import TRUTH

SCRIPT = {"script": "families_ours.py"}


def _rate(found):
    return found["paths"] / found["seconds"]


def families(bench):
    for family in FAMILIES:
        paths = 512 if family == "five types" else 2048
        theirs = bench.released("study", family=family, paths=paths // 8, **SCRIPT)
        ours = bench.ours("study", family=family, paths=paths, repeats=3, **SCRIPT)
        gaps = np.subtract(ours["log_likelihood"][: theirs["paths"]], theirs["log_likelihood"])
        result = (
            f"**{_rate(ours) / _rate(theirs):.1f}×**: {_rate(ours):,.0f} paths a second against "
            f"{_rate(theirs):.1f} (first calls {ours['first']:.1f} s and {theirs['first']:.1f} s); "
            f"{ours['converged']:.1%} converged; of {len(gaps)} shared paths, "
            f"{np.sum(gaps > 1e-4)} higher and {np.sum(gaps < -1e-4)} lower, by at most "
            f"{-np.nanmin(gaps):.1g}"
        )
        yield f"study of {family}, {ours['events']:,.0f} events a path", result


def small_estimate(bench):
    path = bench.data(TRUTH, 1000)
    theirs = bench.released("fit", path=path, repeats=50)
    for job in ("fit", "estimate"):
        ours = bench.ours(job, path=path, repeats=50)
        result = bench.race(ours, theirs, ours["log_likelihood"] - theirs["log_likelihood"])
        yield f"`{job}` with errors, 1,000 events", result


def small_batches(bench):
    for end, refits in (500.0, 1000), (100.0, 100):
        theirs = bench.released("debias", end=end, refits=refits, **SCRIPT)
        ours = bench.ours("debias", end=end, refits=refits, **SCRIPT)
        result = (
            f"**{theirs['seconds'] / ours['seconds']:.2f}×**: {ours['seconds']:.3g} s against "
            f"{theirs['seconds']:.3g} s (first calls {ours['first']:.1f} s and "
            f"{theirs['first']:.1f} s)"
        )
        yield f"`debias` of 8 fits, {refits:,} refits of {2 * end:,.0f} events each", result


def million_durations(bench):
    ours = bench.ours("million", **SCRIPT)
    result = "**{gigabytes:.2f} GB**, {first:.0f} s; {converged:.4%} converged".format(**ours)
    yield "a study of 10⁶ Weibull ACD paths of 100 events", result


JOBS = [families, small_estimate, small_batches, million_durations]
