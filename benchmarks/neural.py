"""A neural model on EasyTPP's Taxi data, ragged batches, and gradients of simulations.

Each job yields (job, result) rows.
"""

import numpy as np
from trading import DATA

SCRIPT = "neural_ours.py"


def taxi(bench):
    path = DATA / "easytpp_taxi/events.csv.gz"
    if not path.exists():
        yield "Taxi", f"skipped: {path.name} is absent"
        return
    runs = [bench.ours("recurrent", SCRIPT, path=path, seed=seed) for seed in range(5)]
    dev, test, seconds = (np.array([x[key] for x in runs]) for key in ("dev", "test", "first"))
    yield (
        "Taxi, a GRU and log-normal waits, five seeds",
        f"**{test.mean():.4f}** (sd {test.std(ddof=1):.4f}; {test.round(4).tolist()}); dev "
        f"{dev.mean():.4f}; {seconds.min():.0f} to {seconds.max():.0f} s, compiling included; "
        f"{max(x['gigabytes'] for x in runs):.2f} GB",
    )
    found = bench.ours("linear", SCRIPT, path=path)
    yield (
        "Taxi, linear Hawkes with an exponential for each pair",
        f"**{found['test']:.4f}**; dev {found['dev']:.4f}; {found['first']:.0f} s",
    )


def ragged_gradient(bench):
    ours, theirs = (side("ragged", SCRIPT) for side in (bench.ours, bench.released))
    yield (
        "first jitted gradient on a list of 32 ragged sequences",
        f"**{theirs['first'] / ours['first']:.1f}×** the release: {ours['first']:.1f} s against "
        f"{theirs['first']:.1f} s",
    )
    found = bench.ours("ragged", SCRIPT, padded=True)
    yield "the same on hj.pad of them", f"{found['first']:.1f} s"


def expectation(bench):
    for name in "exponential", "ETAS", "ACD":
        found = bench.ours("expectation", SCRIPT, name=name)
        yield (
            f"the mean count of 4,096 paths with its gradient, {name}",
            f"{found['seconds']:.2f} s (first call {found['first']:.1f} s) for "
            f"{found['events']:.0f} events a path; the gradient in {found['parameter']} is right "
            f"to {found['error']:.1%}",
        )


JOBS = [taxi, ragged_gradient, expectation]
