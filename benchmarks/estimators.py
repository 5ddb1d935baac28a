"""Bias, spread and coverage of each estimator, and the periodogram. No peer has these."""

import time

import numpy as np
from harness import timed

import hawkes_jax as hj
from hawkes_jax.fitting.estimates import Job
from hawkes_jax.fitting.estimators import as_estimator


def _studied(name, truth, paths):
    estimator, job = as_estimator(name), Job(hj.Hawkes())
    estimator.estimate(job, paths[:8])
    began = time.perf_counter()
    found = estimator.estimate(job, paths)
    cells = [f"{1000 * (time.perf_counter() - began) / len(paths):.0f} ms a path"]
    for field in ("weight", "decay"):
        key, value = f"kernel.{field}", getattr(truth.kernel, field)
        covered = np.mean((found.low[key] < value) & (value < found.high[key]))
        values = found.values[key]
        cells.append(f"{field} {values.mean():.4g} (s.d. {values.std():.2g}, covers {covered:.1%})")
    return "; ".join([*cells, f"{found.converged.mean():.1%} converged"])


def coarse_clock(bench, count=1000):
    truth, floor = hj.Hawkes(0.503, hj.Exponential(0.434, 45.3)), hj.Observation(tick=0.1)
    paths = [floor(path) for path in hj.simulate(truth, 5000.0, paths=count)]
    job = f"(0.503, 0.434, 45.3), T = 5,000, stamps floored to 0.1, {count:,} paths"
    yield f"coarse: {job}", _studied("coarse", truth, paths)


def estimators(bench, count=500):
    truth = hj.Hawkes(0.7, hj.Exponential(0.6, 1.5))
    paths = list(hj.simulate(truth, 2000.0, paths=count))
    for name in ("whittle", "gmm"):
        job = f"{name}: (0.7, 0.6, 1.5), T = 2,000, {count:,} paths"
        yield job, _studied(name, truth, paths)


def periodogram(bench):
    times = np.sort(np.random.default_rng(0).uniform(0, 10**6, 10**6))
    seconds = timed(lambda: hj.theory.periodogram(hj.Events(times)), 1)[1]["seconds"]
    yield "periodogram of 10⁶ events at 10⁶ frequencies", f"{seconds:.2g} s"


JOBS = [coarse_clock, estimators, periodogram]
