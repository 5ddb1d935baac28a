"""Our side of the jobs in defaults.py. The release can run `small` too."""

import time
import warnings

import numpy as np
from exponential import with_absent_edges
from harness import serve
from ours import events_in

import hawkes_jax as hj

E = hj.Exponential
FINDINGS = "No evidence", "The rate of events", "The residuals suggest", "A time scale of"
SMALL = {
    "one decay": E([[0.3, 0.2], [0.2, 0.3]], 2.0),
    "decays 1 to 10": E([[0.3, 0.2], [0.15, 0.4]], [[4.0, 1.0], [2.0, 10.0]]),
    "decays 0.3 and 30": E(np.full((2, 2), 0.2), [[30.0, 0.3], [0.3, 30.0]]),
}
_LAW = hj.GutenbergRichter(threshold=3.0, b=1.0, maximum=7.0)
TRUE = {  # a truth, its template and the window's end
    "exponential": (hj.Hawkes(1.0, E(0.5, 2.0)), hj.Hawkes(), 500.0),
    "150 events": (hj.Hawkes(1.0, E(0.6, 5.0)), hj.Hawkes(), 60.0),
    "200,000 events": (hj.Hawkes(1.0, E(0.5, 2.0)), hj.Hawkes(), 1e5),
    "ratio 0.93": (hj.Hawkes(0.1, E(0.93, 1.0)), hj.Hawkes(), 3000.0),
    "slow kernel": (hj.Hawkes(1.0, E(0.6, 0.05)), hj.Hawkes(), 2000.0),
    "order 2": (hj.Hawkes(0.5, E(0.3, 50.0) + E(0.4, 0.5)), hj.Hawkes(kernel=E() + E()), 2000.0),
    "power law": (hj.Hawkes(1.0, hj.PowerLaw(0.6, 0.1, 1.5)), hj.Hawkes(kernel=hj.PowerLaw()), 1e3),
    "ETAS": (
        hj.Hawkes(0.5, hj.PowerLaw(0.3, 0.01, 1.3), marks=hj.Marks(1.0, _LAW)),
        hj.Hawkes(kernel=hj.PowerLaw.raw(), marks=hj.Marks(law=hj.GutenbergRichter())),
        1000.0,
    ),
    "nonlinear": (hj.NonlinearHawkes(2.0, E(-0.6, 2.0)), hj.NonlinearHawkes(), 1000.0),
    "Poisson": (hj.Poisson(1.0), hj.Poisson(), 2000.0),
}


def _doubted(fit):
    return any(text.startswith(FINDINGS) for text in fit.warnings)


def absent_edges(paths):
    """Each path has a network of its own."""
    rows = []
    for seed in range(paths):
        truth = with_absent_edges(14, seed)
        fit = hj.fit(hj.Hawkes(), hj.simulate(truth, 20_000 / truth.mean_rate.sum(), seed=seed))
        (low, high), edges = fit.interval("baseline"), fit.edges()
        real, found = truth.kernel.weight[edges.target, edges.source] > 0, edges.q_value <= 0.05
        rows.append(
            {
                "near": abs(fit.model.branching_ratio - 0.6) < 0.05,
                "covered": np.mean((low <= truth.baseline) & (truth.baseline <= high)),
                "false": (found & ~real).sum() / max(found.sum(), 1),
                "power": found[real].mean(),
                "level": np.mean(edges.p_value[~real] <= 0.05),
                "doubted": _doubted(fit),
            }
        )
    return {name: np.mean([row[name] for row in rows]) for name in rows[0]}


def independent(paths):
    fits = [hj.fit(hj.Hawkes(), x) for x in hj.simulate(hj.Poisson(np.ones(10)), 300, paths=paths)]
    ratios = np.array([fit.model.branching_ratio for fit in fits])
    unseen = np.mean([any(x.startswith("No evidence") for x in fit.warnings) for fit in fits])
    return {"unseen": unseen, "explosive": np.mean(ratios >= 1), "median": np.median(ratios)}


def small(paths):
    errors = {}
    for name, kernel in SMALL.items():
        truth = hj.Hawkes(0.5, kernel)
        simulated = hj.simulate(truth, 200 / truth.mean_rate.sum(), paths=paths)
        weights = np.array([hj.fit(hj.Hawkes(), x).params["kernel.weight"] for x in simulated])
        gaps = np.abs(weights - kernel.weight)
        errors[name] = np.sqrt(np.mean(gaps**2)), gaps.mean(), np.median(gaps)
    return {"errors": errors}


def false_alarms(paths):
    def share(truth, template, end):
        simulated = (hj.simulate(truth, end, seed=seed) for seed in range(paths))
        return np.mean([_doubted(hj.fit(template, x)) for x in simulated])

    return {"shares": {name: share(*case) for name, case in TRUE.items()}}


def self_check(path):
    """Fits with and without it take turns. The second call compiles the check alone."""
    events = events_in(path) if path.endswith("npz") else hj.read_events(path, type="symbol")

    def seconds(check):
        began = time.perf_counter()
        hj.fit(hj.Hawkes(), events, check=check)
        return time.perf_counter() - began

    first, *rest = [(seconds(False), seconds(True)) for _ in range(16)]
    without, whole = np.median(rest, 0)
    extra = first[1] - without
    return {"seconds": whole, "share": 1 - without / whole, "first": extra / (first[0] + extra)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", hj.HawkesWarning)
    serve(globals())
