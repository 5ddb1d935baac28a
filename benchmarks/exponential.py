"""Fits of exponential kernels. Each job yields (job, result) rows."""

import numpy as np
from ours import TRUTH, events_in

import hawkes_jax as hj


def network(size, per_pair):
    random = np.random.default_rng(size)
    weight = random.uniform(0.2, 1.0, (size, size)) + size / 4 * np.eye(size)
    weight *= 0.6 / np.abs(np.linalg.eigvals(weight)).max()
    decay = 10 ** random.uniform(0, 1, (size, size if per_pair else 1))
    return hj.Hawkes(random.uniform(0.5, 1.5, size) / size, hj.Exponential(weight, decay))


def with_absent_edges(absent, seed=5):
    """Five types with a decay for each pair, and a branching ratio of 0.6."""
    random = np.random.default_rng(seed)
    weight = random.uniform(0.2, 1.0, (5, 5)) + np.eye(5)
    weight.flat[random.permutation(np.flatnonzero(1 - np.eye(5)))[:absent]] = 0.0
    weight *= 0.6 / np.abs(np.linalg.eigvals(weight)).max()
    return hj.Hawkes(np.full(5, 0.2), hj.Exponential(weight, 10 ** random.uniform(0, 1, (5, 5))))


def scored(theirs, path):
    baseline, *kernel = theirs["values"]
    return hj.Hawkes(baseline, hj.Exponential(*kernel)).log_likelihood(events_in(path))


def gradient(bench):
    path = bench.data(TRUTH, 10**6)
    ours, theirs = bench.ours("gradient", path=path), bench.peer("gradient", path=path)
    gap = ours["log_likelihood"] - theirs["log_likelihood"]
    yield "value and gradient, 10⁶ events", bench.race(ours, theirs, gap)


def fits(bench):
    jobs = [
        ("whole fit with errors, 10⁶ events", TRUTH, 10**6),
        ("5 types, a decay per pair, 200,000 events", network(5, True), 200_000),
        ("the same, 11 of 25 edges absent", with_absent_edges(11), 200_000),
    ]
    for job, truth, count in jobs:
        path = bench.data(truth, count)
        ours, theirs = bench.ours("fit", path=path), bench.peer("fit", path=path)
        yield job, bench.race(ours, theirs, ours["log_likelihood"] - scored(theirs, path))


def small_fit(bench):
    path = bench.data(TRUTH, 1000)
    ours = bench.ours("fit", path=path, repeats=50)
    peers = {"intensify": "fit", "hawkes-rs": "rust_fit"}
    found = {name: bench.peer(job, path=path, repeats=50) for name, job in peers.items()}
    name = min(found, key=lambda name: found[name]["seconds"])
    result = bench.race(ours, found[name], ours["log_likelihood"] - scored(found[name], path))
    yield "one fit with errors, 1,000 events", result


def floor(bench):
    found = bench.ours("floor")
    result = ", ".join(f"{name} {x * 1e3:.2f} ms" for name, x in found["seconds"].items())
    yield "10⁶ calls alone, in the cache of one core", result


def scale(bench):
    small, large = (bench.ours("fit", path=bench.data(TRUTH, count)) for count in (10**6, 10**7))
    result = bench.growth(small, large)
    yield "10⁷ events of one type", result


def many_types(bench):
    path = bench.data(network(50, False), 200_000)
    ours = bench.ours("fit", path=path, per_receiver=True, repeats=1)
    result = (
        "{state} in {seconds:.1f} s (first call {first:.1f} s), {gigabytes:.2f} GB; of "
        "{parameters} parameters, {errors} have errors and {boundary} are on a boundary"
    ).format(state="converged" if ours["converged"] else "NOT converged", **ours)
    yield "50 types, a decay per receiver, 200,000 events", result


def lengths(bench):
    ours = bench.ours("lengths", path=bench.data(TRUTH, 10**4))
    result = (
        "{objectives} of the objective, {compilations} in all; {first:.1f} s, and {seconds:.1f} s "
        "when repeated"
    ).format(**ours)
    yield "100 fits of 500 to 5,000 events", result


JOBS = [gradient, fits, small_fit, floor, scale, many_types, lengths]
