"""Tests of fit and forecasts: their speed, and how often they are right.

Only `residuals` is timed. The last two jobs need the real data.
Each job yields (job, result) rows.
"""

import os
import warnings
from pathlib import Path

import numpy as np
from harness import FOLDER
from ours import TRUTH

import hawkes_jax as hj
from hawkes_jax.diagnostics.bootstrap import share_as_extreme, textbook
from hawkes_jax.diagnostics.held_out import until
from hawkes_jax.diagnostics.residuals import rescale_many
from hawkes_jax.diagnostics.statistics import TESTS
from hawkes_jax.fitting.estimates import Job
from hawkes_jax.fitting.many import estimates_for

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
    yield "residuals and all tests, 10⁶ events", result
    slowest = max(ours["plots"], key=ours["plots"].get)
    result = (
        f"{sum(ours['plots'].values()):.1f} s; at most {ours['plots'][slowest]:.2f} s ({slowest})"
    )
    yield "all ten plots drawn, 10⁶ events", result
    result = "{seconds:.2f} s (first call {first:.1f} s)".format(**ours["backtest"])
    yield "backtest with every median wait, 10⁶ events", result
    yield "live update and intensity, one event", f"{ours['live'] * 1e3:.2f} ms"


def _rates(name, chances):
    """From [paths, tests] p-values, the percentage of paths that each test rejects at 5%."""
    cells = (
        f"{key} " + ("–" if np.isnan(p).all() else f"{100 * np.mean(p <= 0.05):.1f}")
        for key, p in zip(TESTS, np.transpose(chances), strict=True)
    )
    return f"{name}, {len(chances):,} paths", ", ".join(cells)


def _chances(results):
    return [[test.p_value for test in result.tests.values()] for result in results]


def _refitted(like, paths):
    """Fit each path, and return the fits with their [paths, tests] textbook p-values."""
    fits = estimates_for(Job(like), paths)
    rescaled = rescale_many(like, fits.values, paths, np.arange(len(paths)))
    chances = np.array([textbook(like, x, 10)[0] for x in rescaled])
    chances[:, :2] = np.nan  # the fit empties the count tests
    return fits, chances


def _fitted(name, like, paths, end, bootstrap=19):
    """The steps of `diagnose(fit, path, bootstrap=19)`, for all paths at once.

    With 19 data sets a test at 5% is exact.
    """
    fits, observed = _refitted(like, paths)
    yield _rates(f"{name}, in-sample", observed)
    if bootstrap:
        models = [fits.model(k, like) for k in range(len(paths))]
        rounds = [_refitted(like, hj.simulate(models, end, seed=100 + k)) for k in range(bootstrap)]
        usable = np.array([refits.converged for refits, _ in rounds])[..., None]
        chances = share_as_extreme(np.array([x for _, x in rounds]) <= observed, usable)
        yield _rates(f"{name}, bootstrap", np.where(np.isnan(observed), np.nan, chances))


def _sizes(setting, name, count, bootstrap):
    warnings.simplefilter("ignore", hj.HawkesWarning)
    truth, end = setting
    paths = hj.simulate(truth, end, paths=2000, seed=6)
    yield _rates(f"{name}, given", _chances(hj.diagnose(truth, x) for x in paths))
    fewer = hj.simulate(truth, end, paths=count, seed=6)
    yield from _fitted(name, truth, fewer, end, bootstrap)
    if bootstrap:
        chances = _chances(hj.diagnose(hj.Hawkes(), x, held_out=0.2) for x in paths[:400])
        yield _rates(f"{name}, held-out", chances)


def sizes(bench):
    yield from _sizes(MODERATE, "size, moderate", 1000, 19)
    yield from _sizes(NEAR_CRITICAL, "size, near-critical", 500, 0)


def powers(bench):
    warnings.simplefilter("ignore", hj.HawkesWarning)
    for (truth, end), name in ((MODERATE, "moderate"), (NEAR_CRITICAL, "near-critical")):
        paths = hj.simulate(truth, end, paths=256, seed=6)
        yield from _fitted(f"power, Poisson fitted to {name}", hj.Poisson(1.0), paths, end, 0)
    truth, end = POWER_LAW
    paths = hj.simulate(truth, end, paths=256, seed=6)
    yield from _fitted("power, exponential fitted to a power law", TRUTH, paths, end)


def coverage(bench):
    (truth, _), count, random = MODERATE, 500, np.random.default_rng(0)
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
    yield job, ", ".join(inside)
    past = hj.Events([0.5, 1.2, 1.3, 2.9, 4.0])
    counts = hj.forecast(truth, past, 5.0, paths=50_000).counts
    closed = float(hj.theory.mean_count(truth, 9.0, history=past))
    error = counts.std() / len(counts) ** 0.5
    result = f"{counts.mean():.3f} ± {error:.3f}; the closed form gives {closed:.3f}"
    yield "mean count, 50,000 paths", result


def _real(name, **options):
    return hj.read_events(SHARED / "data" / name, time="time", **options)


def aftershocks(bench):
    warnings.simplefilter("ignore", hj.HawkesWarning)
    options = {"mark": "magnitude", "where": "magnitude >= 2.5"}
    events = _real("miyagi_2003/events.csv", start=0.01, end=1.0, **options)
    week = _real("miyagi_2003/events.csv", start=1.0, end=8.0, **options)
    came = week.marks[week.times > 1]
    yield ("Miyagi, days 1 to 8, observed", f"{len(came)} events, {np.sum(came >= 5)} of M ≥ 5")
    omori = hj.fit(hj.Poisson(hj.Omori()), events, fixed={"baseline.level": 0})
    etas = hj.Hawkes(kernel=hj.PowerLaw.raw(), marks=hj.Marks(law=hj.GutenbergRichter()))
    etas = hj.fit(etas, events, fixed={"baseline": 0})
    for name, fit, law in (("Omori", omori, hj.GutenbergRichter()), ("ETAS", etas, None)):
        for source, how in ((fit.model, "known"), (fit, "drawn")):
            ahead = hj.forecast(source, events, 7.0, marks=law)
            low, median, high = ahead.quantile([0.025, 0.5, 0.975])
            result = (
                f"P(M ≥ 5) {ahead.probability(mark=5):.2f}; median {median}, 95% from {low} to "
                f"{high}; {np.sum(~ahead.complete)} ran away; {len(ahead.warnings)} warning(s)"
            )
            yield f"Miyagi, days 1 to 8, {name}, parameters {how}", result


def trades(bench):
    events = _real("etf_and_two_stocks/trades.csv.gz", type="symbol")
    early, late = hj.hold_out(events, 0.2)
    minutes = np.arange(late.start, late.end - 60, 60.0)
    seen = np.histogram(events.times, np.append(minutes, minutes[-1] + 60))[0]
    for template in (hj.Poisson(), hj.Hawkes()):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hj.HawkesWarning)
            fit = hj.fit(template, early)
            waits = hj.backtest(fit, late)
            pasts = [until(events, events.start, x) for x in minutes]
            ends = [x.interval(0.95) for x in hj.forecast(fit.model, pasts, 60.0, paths=256)]
        low, high = np.transpose(ends)
        covered = ", ".join(f"{x:.1%}" for x in waits.coverage([0.5, 0.8, 0.95]))
        result = (
            f"log-score {waits.log_score:.3f}; 50, 80 and 95% intervals of {len(waits.waits):,} "
            f"waits cover {covered}; the 95% intervals of {len(seen)} one-minute counts cover "
            f"{np.mean((low <= seen) & (seen <= high)):.1%}"
        )
        yield f"last fifth of a day of trades, {fit.model.title}", result


JOBS = [residuals, sizes, powers, coverage] + [aftershocks, trades] * (SHARED / "data").exists()
