"""Forecasts from a long history, and from one that grows at every call.

Each job yields (job, result) rows.
"""

from ours import TRUTH

import hawkes_jax as hj

SCRIPT = "histories_ours.py"
POWER_LAW = hj.Hawkes(1.0, hj.PowerLaw(0.5, 0.1, 2.0))


def _cost(found):
    return (
        f"**{found['gigabytes']:.2f} GB**, of which the fit {found['fitted']:.2f}; "
        f"{found['first']:.1f} s, compiling included"
    )


def long_history(bench):
    for name, truth in ("exponential", TRUTH), ("power law", POWER_LAW):
        found = bench.ours("from_a_fit", SCRIPT, path=bench.data(truth, 10**6), kernel=name)
        yield f"2,000 paths from a fit of 10⁶ events, {name}", _cost(found)
    job = {"path": bench.data(TRUTH, 200_000), "kernel": "exponential"}
    ours, theirs = (side("from_a_fit", SCRIPT, **job) for side in (bench.ours, bench.released))
    yield "the same of 200,000, exponential", f"{_cost(ours)}; released: {_cost(theirs)}"


def _growth(found):
    return (
        f"**{' GB, '.join(f'{x:.2f}' for x in found['held'])} GB** after each fifth; "
        f"{1e3 * found['seconds']:.1f} ms a call (first call {found['first']:.1f} s); "
        f"{found['compiled']} calls compiled"
    )


def growing_history(bench):
    for name, truth in ("exponential", TRUTH), ("power law", POWER_LAW):
        job = {"path": bench.data(truth, 8000), "kernel": name}
        found = bench.ours("in_a_loop", SCRIPT, calls=5000, **job)
        yield f"5,000 forecasts, one event more each time, {name}", _growth(found)
        found = bench.released("in_a_loop", SCRIPT, calls=100, **job)
        yield "the first 100 of those, released", _growth(found)


JOBS = [long_history, growing_history]
