"""Durations, rolling windows and real trades. Each job yields (job, result) rows."""

import os
import sys
from pathlib import Path

import numpy as np
from harness import FOLDER
from ours import TRUTH

import hawkes_jax as hj

DATA = Path(os.environ.get("HAWKES_JAX_SHARED", FOLDER.parents[1] / "shared")) / "data"
OURS, PEERS = {"script": "trading_ours.py"}, {"script": "trading_peers.py"}
FITTED = (
    "{state} in {seconds:.0f} s ({cpu:.0f} s of CPU, compiling included), {gigabytes:.2f} GB; "
    "{events:,} events; of {parameters} parameters, {errors} have errors and {boundary} are on a "
    "boundary; branching ratio {ratio:.4f}"
)


def acd(bench):
    path = bench.data(hj.ACD(0.02, 0.06, 0.92), 10**6)
    ours = bench.ours("acd", path=path, **OURS)
    for gradient in (False, True):
        theirs = bench.peer("acd", path=path, gradient=gradient, **PEERS)
        job = "ACD(1, 1) with errors, 10⁶ durations" + ", peer with its own gradient" * gradient
        yield (job, bench.race(ours, theirs, ours["log_likelihood"] - theirs["log_likelihood"]))


def rolling(bench):
    windows = {"path": bench.data(TRUTH, 2 * (600 + 999 * 60)), "window": 600.0, "step": 60.0}
    ours = bench.ours("rolling", **windows, **OURS)
    theirs = bench.peer("rolling", count=len(ours["heights"]), **windows, **PEERS)
    gap = np.min(np.subtract(ours["heights"], theirs["heights"]))
    result = f"{bench.race(ours, theirs, gap)} at worst; {ours['converged']:,} converged"
    yield "1,000 rolling windows of 1,200 events", result


def crowley(bench):
    """Its tables go to standard error, and its figure replaces the one in the docs."""
    path, figure = DATA / "taq_two_days/trades.csv.gz", FOLDER.parent / "docs/crowley.png"
    if not path.exists():
        yield "Crowley's models", f"not run: there is no {path}"
        return
    found = bench.ours("pooled", script="crowley.py", path=path, figure=figure)
    print(found["text"], file=sys.stderr)
    result = (
        "{converged} of {models} converged on {events:,} events; the least gain on a model within "
        "is {least_gain:+.2g}; Nelder–Mead falls short at orders 1 to 6 by {below}"
    ).format(below=", ".join(found["shortfalls"]), **found)
    yield "Crowley's models on two real days", result
    found = bench.ours("venues", script="crowley.py", path=path)
    print(found["text"], file=sys.stderr)
    result = (
        "{state} on {events:,} events; log-likelihood {log_likelihood:.1f}, {gain:+.1f} on order "
        "1; AIC {aic:.1f}; {errors} of {parameters} have errors; branching ratio {ratio}"
    ).format(state=_state(found), **found)
    yield "five venues at order 2", result


def order_book(bench):
    path = DATA / "raw_lobster_amzn/message.csv.gz"
    if not path.exists():
        yield "an order book", f"not run: there is no {path}"
        return
    model, days = bench.folder / "model.json", bench.folder / "days.npz"
    real = bench.ours("order_book", path=path, out=model, **OURS)
    job = f"a real order book, {real['types']} types, order 2, time of day"
    yield job, FITTED.format(state=_state(real), **real)
    scale = 500_000 / real["events"]
    truth = bench.ours("simulate_days", model=model, scale=scale, days=20, out=days, **OURS)
    found = bench.ours("many_days", path=days, model=model, **OURS)
    result = FITTED.format(state=_state(found), **found)
    result += f" ± {found['ratio_error']:.4f}, truly {truth['ratio']:.4f}"
    yield ("20 simulated days of 500,000 such events, from the real day's kernel", result)


def _state(figures):
    return "converged" if figures["converged"] else "NOT converged"


JOBS = [acd, rolling, crowley, order_book]
