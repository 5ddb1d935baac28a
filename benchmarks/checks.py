"""Tests of fit and forecasts: their speed, and how often they are right.

Only `residuals` is timed. Each job yields (job, target, result) rows.
"""

import os
import warnings
from pathlib import Path

import numpy as np
from harness import FOLDER
from ours import TRUTH

import hawkes_jax as hj

SHARED = Path(os.environ.get("HAWKES_JAX_SHARED", FOLDER.parents[1] / "shared"))
MODERATE = hj.Hawkes(0.4, hj.Exponential(0.6, 1.5)), 1000.0
NEAR_CRITICAL = hj.Hawkes(0.5, hj.Exponential(jump=2.0, decay=2.1)), 105.0
POWER_LAW = hj.Hawkes(0.4, hj.PowerLaw(0.6, 0.1, 2.0)), 1000.0


def residuals(bench):
    ours = bench.ours("residuals", "checks_ours.py", path=bench.data(TRUTH, 10**6))
    tests, fit = ours["diagnose"], ours["fit"]
    result = (
        f"**{tests['seconds'] / fit['seconds']:.2f}×**: {tests['seconds']:.3g} s against "
        f"{fit['seconds']:.3g} s (first calls {tests['first']:.1f} s and {fit['first']:.1f} s)"
    )
    yield "residuals and all tests, 10⁶ events", "at most 2× the fit", result
    slowest = max(ours["plots"], key=ours["plots"].get)
    result = (
        f"{sum(ours['plots'].values()):.1f} s; at most {ours['plots'][slowest]:.2f} s ({slowest})"
    )
    yield "all ten plots drawn, 10⁶ events", "none", result
    result = "{seconds:.2f} s (first call {first:.1f} s)".format(**ours["backtest"])
    yield "backtest with every median wait, 10⁶ events", "none", result
    yield "live update and intensity, one event", "none", f"{ours['live'] * 1e3:.2f} ms"


def _rates(setting, name, target, count, test):
    """The percentage of paths on which each test rejects at the 5% level."""
    truth, end = setting
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.HawkesWarning)
        paths = hj.simulate(truth, end, paths=count, seed=6)
        tables = [test(path, seed).tests for seed, path in enumerate(paths)]
    chances = {key: np.array([x[key].p_value for x in tables]) for key in tables[0]}
    cells = (
        f"{key} " + ("–" if np.isnan(p).all() else f"{100 * np.mean(p <= 0.05):.1f}")
        for key, p in chances.items()
    )
    return f"{name}, {count:,} paths of {paths.counts.mean():,.0f} events", target, ", ".join(cells)


def _fitted(template, **options):
    """Fit each path and test the fit. With 19 data sets, a bootstrap at 5% is exact."""
    return lambda path, seed: hj.diagnose(hj.fit(template, path), path, seed=seed, **options)


def sizes(bench):
    for setting, name, count in (
        (MODERATE, "moderate", 2000),
        (NEAR_CRITICAL, "near-critical", 1000),
    ):
        cases = [
            ("given", "3.5 to 6.5%", 2000, lambda path, _, x=setting[0]: hj.diagnose(x, path)),
            ("in-sample", "none", 1000, _fitted(hj.Hawkes())),
            (
                "held-out",
                "none",
                1000,
                lambda path, _: hj.diagnose(hj.Hawkes(), path, held_out=0.2),
            ),
            ("bootstrap", "5% within error", count, _fitted(hj.Hawkes(), bootstrap=19)),
        ]
        for kind, *case in cases:
            yield _rates(setting, f"size, {name}, {kind}", *case)


def powers(bench):
    cases = [
        (MODERATE, "Poisson fitted to moderate", hj.Poisson()),
        (NEAR_CRITICAL, "Poisson fitted to near-critical", hj.Poisson()),
        (POWER_LAW, "exponential fitted to a power law", hj.Hawkes()),
    ]
    for setting, name, template in cases:
        yield _rates(setting, f"power, {name}, in-sample", "none", 400, _fitted(template))
    test = _fitted(template, bootstrap=19)
    yield _rates(setting, f"power, {name}, bootstrap", "none", 400, test)


def _before(events, end):
    count = np.searchsorted(events.times, end, "right")
    return events.replace(times=events.times[:count], types=events.types[:count], end=end)


def coverage(bench):
    (truth, _), count, random = MODERATE, 1000, np.random.default_rng(0)
    paths, levels = hj.simulate(truth, 40.0, paths=count, seed=6), []
    for seed, path in enumerate(paths):
        recent = path.times[path.times <= 20][-16:]  # one shape compiles; the rest have faded
        counts = hj.forecast(truth, hj.Events(recent, end=20.0), 20.0, paths=256, seed=seed).counts
        seen = np.sum(path.times > 20)
        rank = np.sum(counts < seen) + random.random() * (1 + np.sum(counts == seen))
        levels.append(rank / (len(counts) + 1))
    inside = (
        f"{100 * np.mean(np.abs(np.array(levels) - 0.5) < x / 2):.1f}%" for x in (0.5, 0.8, 0.95)
    )
    job = f"count forecasts, {count:,} simulated paths, ties split at random"
    yield job, "cover 50%, 80%, 95%", ", ".join(inside)
    past = hj.Events([0.5, 1.2, 1.3, 2.9, 4.0])
    counts = hj.forecast(truth, past, 5.0, paths=50_000).counts
    closed = float(hj.theory.mean_count(truth, 9.0, history=past))
    error = counts.std() / len(counts) ** 0.5
    yield "mean count, 50,000 paths", f"{closed:.3f}", f"{counts.mean():.3f} ± {error:.3f}"


def trades(bench):
    path = SHARED / "data" / "etf_and_two_stocks" / "trades.csv.gz"
    if not path.exists():
        yield "held-out trades", "none", "not run: set HAWKES_JAX_SHARED"
        return
    events = hj.read_events(path, time="time", type="symbol")
    early, late = hj.hold_out(events, 0.2)
    minutes = np.arange(late.start, late.end - 60, 60.0)
    seen = np.histogram(events.times, np.append(minutes, minutes[-1] + 60))[0]
    for template in (
        hj.Poisson(),
        hj.Hawkes(),
        hj.Hawkes(kernel=hj.Exponential() + hj.Exponential()),
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hj.HawkesWarning)
            fit = hj.fit(template, early)
            waits = hj.backtest(fit, late)
            pasts = [_before(events, x) for x in minutes]
            ends = [x.interval(0.95) for x in hj.forecast(fit.model, pasts, 60.0, paths=256)]
        low, high = np.transpose(ends)
        covered = ", ".join(f"{x:.1%}" for x in waits.coverage([0.5, 0.8, 0.95]))
        result = (
            f"log-score {waits.log_score:.3f}; the 50, 80 and 95% intervals of {len(waits.waits):,} "
            f"waits cover {covered}; the 95% intervals of {len(seen)} one-minute counts cover "
            f"{np.mean((low <= seen) & (seen <= high)):.1%}"
        )
        yield f"last fifth of a day of trades, {fit.model.title}", "none", result


JOBS = [residuals, sizes, powers, coverage, trades]
