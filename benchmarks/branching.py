"""The branching sampler, where it is meant to beat NUTS or to do what NUTS cannot."""

import numpy as np
from kernels import OURS, network, recovery
from ours import TRUTH
from trading import DATA

SCRIPT = {"script": "branching_ours.py"}


def _speed(run):
    return (
        f"{run['ess'] / run['seconds']:.3g} effective draws a second ({run['ess']:.0f} in "
        f"{run['seconds']:.0f} s, R-hat {run['r_hat']:.3f})"
    )


def against_nuts(bench):
    """NUTS would take hours with the default lengths, so both sides run the same shorter ones."""
    path, lengths = (
        bench.data(network(30, 0.5), 100_000),
        {"chains": 2, "warmup": 100, "draws": 200},
    )
    ours, nuts = (
        bench.ours("network", path=path, method=x, **lengths, **SCRIPT)
        for x in ("branching", "nuts")
    )
    ratio = ours["ess"] / ours["seconds"] / (nuts["ess"] / nuts["seconds"])
    gap = np.abs(np.subtract(ours["weight"], nuts["weight"]) / nuts["sd"]).mean()
    result = (
        f"**{ratio:.1f}×**: {_speed(ours)} against {_speed(nuts)}, at {nuts['steps']:.0f} steps a "
        f"draw; the weights' means differ by {gap:.2f} sd on average; the ratio's interval is "
        f"{np.round(ours['ratio'], 3)} against {np.round(nuts['ratio'], 3)}"
    )
    yield "30 types, 100,000 events, 2 chains of 100 + 200", result
    for sparse in (False, "spike-and-slab"):
        run = bench.ours("network", path=path, method="branching", sparse=sparse, **SCRIPT)
        result = f"{_speed(run)}; converged {run['converged']}; ratio {np.round(run['ratio'], 3)}"
        yield f"the same with the default lengths, sparse={sparse}", result


def spike_and_slab(bench):
    truth = network(100)
    path, weight = bench.data(truth, 500_000), truth.kernel.weight
    run = bench.ours("network", path=path, method="branching", sparse="spike-and-slab", **SCRIPT)
    penalised = bench.ours("sparse", path=path, decay=1.0, fixed=None, **OURS)
    result = (
        f"{recovery(run | {'weight': run['median']}, weight)}; {_speed(run)}, converged "
        f"{run['converged']}, **{run['gigabytes']:.2f} GB**, ratio {np.round(run['ratio'], 3)}; "
        f"fit_sparse: {recovery(penalised, weight)}, {penalised['gigabytes']:.2f} GB"
    )
    yield "spike and slab, 100 types, 500,000 events", result


def rounded_stamps(bench):
    for decay in (10.0, 45.3):
        found = bench.ours("floored", decay=decay, paths=400, **SCRIPT)
        result = "; ".join(f"{name}: {found[name]}" for name in ("tick", "jitter"))
        yield f"stamps floored to 0.1, decay {decay}, 400 paths", result
    if (path := DATA / "mtgox_2013" / "all_trades.csv").exists():
        for options in ({"tick": 1.0}, {"ties": "jitter"}, {"ties": "keep"}):
            run = bench.ours("trades", path=path, **options, **SCRIPT)
            yield f"the real Mt. Gox trades, {options}", f"{run['text']}; {_speed(run)}"


def sweeps(bench):
    small, large = (
        bench.ours("sweep", path=bench.data(TRUTH, n), **SCRIPT) for n in (10**5, 10**6)
    )
    job = "a sweep of the branching sampler, 10⁶ events"
    yield job, bench.growth(small, large)


JOBS = [against_nuts, spike_and_slab, rounded_stamps, sweeps]
