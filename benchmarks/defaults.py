"""How often the default fit is right, and what its self-check costs."""

import warnings

import numpy as np
from exponential import with_absent_edges
from ours import TRUTH
from trading import DATA

import hawkes_jax as hj

SCRIPT = {"script": "defaults_ours.py"}
BEST_KNOWN = {
    (False, 1): 53801.853,
    (False, 2): 59479.262,
    (False, 3): 62048.886,
    (False, 4): 62736.980,
    (True, 1): 27358.690,
    (True, 2): 32432.312,
}


def absent_edges(bench):
    found = bench.ours("absent_edges", paths=200, **SCRIPT)
    result = (
        "ratio within 0.05 in {near:.1%}; baselines covered {covered:.1%}; at q ≤ 0.05, "
        "{false:.1%} false discoveries and {power:.1%} of the edges found; {level:.1%} of "
        "absent edges have p ≤ 0.05; the self-check objects to {doubted:.1%}"
    ).format(**found)
    yield "5 types, 14 edges absent, 20,000 events, 200 paths", result
    found = bench.ours("independent", paths=200, **SCRIPT)
    result = (
        "no evidence in {unseen:.1%}; ratio of 1 or more in {explosive:.1%}; median {median:.2f}"
    )
    yield "10 Poisson types of 300 events, 200 paths", result.format(**found)


def small_samples(bench):
    ours, theirs = (ask("small", paths=300, **SCRIPT) for ask in (bench.ours, bench.released))
    for name, errors in ours["errors"].items():
        pairs = zip(("RMSE", "mean", "median"), errors, theirs["errors"][name], strict=True)
        result = "; ".join(f"{kind} {a:.3g} against {b:.3g}" for kind, a, b in pairs)
        yield f"weights' errors, 2 types, 200 events, {name}", result


def false_alarms(bench):
    shares = bench.ours("false_alarms", paths=200, **SCRIPT)["shares"]
    result = ", ".join(f"{name} {share:.1%}" for name, share in shares.items())
    yield "the self-check objects to a true model, 200 paths each", result


def self_check(bench):
    jobs = {f"{n:,} events": bench.data(TRUTH, n) for n in (1000, 50_000, 10**6)}
    jobs["5 types, 200,000 events"] = bench.data(with_absent_edges(11), 200_000)
    if (trades := DATA / "etf_and_two_stocks" / "trades.csv.gz").exists():
        jobs["the real ETF day, 3 types"] = trades
    for name, path in jobs.items():
        found = bench.ours("self_check", path=path, **SCRIPT)
        result = "**{share:.0%}** of {seconds:.3g} s; {first:.0%} of a first call".format(**found)
        yield f"the self-check's share of a fit, {name}", result


def best_known(bench):
    if not (trades := DATA / "etf_and_two_stocks" / "trades.csv.gz").exists():
        return
    for (typed, order), best in BEST_KNOWN.items():
        events = hj.read_events(trades, type="symbol" if typed else None)
        model = hj.Hawkes(kernel=sum(hj.Exponential() for _ in range(order)))
        with warnings.catch_warnings(action="ignore", category=hj.HawkesWarning):
            fits = [hj.fit(model, events, search=x, check=False) for x in ("exhaustive", "auto")]
        heights = np.array([x.log_likelihood for x in fits])
        result = f"exhaustive {heights[0]:.3f}, default {heights[1]:.3f}, {len(fits[1].held)} held"
        result += f"; the best known is {best:.3f}"
        yield f"ETF day, {'by symbol' if typed else 'pooled'}, order {order}", result


JOBS = [absent_edges, small_samples, false_alarms, self_check, best_known]
