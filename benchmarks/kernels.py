"""Kernels with long memory, and sparse networks. Each job yields (job, result) rows."""

import numpy as np
from kernels_ours import KERNELS
from ours import events_in

import hawkes_jax as hj

OURS, PEERS = {"script": "kernels_ours.py"}, {"script": "kernels_peers.py"}


def power_law(bench):
    path = bench.data(hj.Hawkes(1.0, KERNELS["power law"][0]), 5000)
    ours = bench.ours("fit", path=path, kernel="power law", **OURS)
    theirs = bench.peer("power_law", path=path, **PEERS)
    baseline, *kernel = theirs["values"]
    model = hj.Hawkes(baseline, hj.PowerLaw.raw(*kernel))
    gap = ours["log_likelihood"] - model.log_likelihood(events_in(path), exact=True)
    yield "power-law fit, 5,000 events", bench.race(ours, theirs, gap)


def every_kernel(bench):
    for name, (kernel, _) in KERNELS.items():
        path = bench.data(hj.Hawkes(1.0, kernel), 10**6)
        both = bench.ours("growth", path=path, kernel=name, **OURS)
        result = bench.growth(both["small"], both["large"] | {"gigabytes": both["gigabytes"]})
        yield f"{name} fit, 10⁶ events", result


def network(size, ratio=0.6):
    random = np.random.default_rng(0)
    edges = (random.uniform(size=(size, size)) < 4 / size) | np.eye(size, dtype=bool)
    weight = edges * random.uniform(0.2, 1.0, (size, size))
    return hj.Hawkes(
        0.2, hj.Exponential(weight * ratio / np.abs(np.linalg.eigvals(weight)).max(), 2)
    )


def recovery(side, weight):
    found, edges = np.array(side["weight"]), weight > 0
    return (
        f"{side['seconds']:.1f} s, {np.count_nonzero(found[edges])} of {edges.sum()} edges and "
        f"{np.count_nonzero(found[~edges])} false ones, weights off by "
        f"{np.linalg.norm(found - weight) / np.linalg.norm(weight):.0%}"
    )


def sparse_network(bench):
    truth = network(100)
    path, weight = bench.data(truth, 500_000), truth.kernel.weight

    def mistakes(side):
        return np.count_nonzero((np.array(side["weight"]) > 0) != (weight > 0))

    ours = bench.ours("sparse", path=path, decay=2.0, **OURS)
    theirs = bench.peer("sparse", path=path, decay=2.0, **PEERS)["fits"]
    result = (
        f"ours, with compiling and the choice of strength: {recovery(ours, weight)}, "
        f"{ours['gigabytes']:.2f} GB; tick's least squares at the best of {len(theirs)} strengths, "
        f"picked with the truth: {recovery(min(theirs, key=mistakes), weight)} "
        f"({sum(x['seconds'] for x in theirs):.1f} s for all)"
    )
    yield "sparse network, 100 types, 500,000 events", result


def _by_generations(truth, count):
    """Simulate edge by edge. `hj.simulate` visits every pair of types, which is slow here."""
    random, weight, end = (
        np.random.default_rng(0),
        truth.kernel.weight,
        count / truth.mean_rate.sum(),
    )
    parents = [random.uniform(0, end, random.poisson(truth.baseline * end)) for _ in weight]
    by_type = parents
    while any(map(len, parents)):
        children = [[np.zeros(0)] for _ in weight]
        for target, source in np.argwhere(weight):
            born = parents[source].repeat(
                random.poisson(weight[target, source], len(parents[source]))
            )
            born = born + random.exponential(1 / truth.kernel.decay, len(born))
            children[target].append(born[born < end])
        parents = [np.concatenate(x) for x in children]
        by_type = [np.append(*pair) for pair in zip(by_type, parents, strict=True)]
    times, types = np.concatenate(by_type), np.arange(len(weight)).repeat([*map(len, by_type)])
    order = np.argsort(times)
    return {"times": times[order], "types": types[order], "end": end}


def huge_network(bench):
    truth = network(1000)
    path = bench.folder / "network.npz"
    np.savez(path, **_by_generations(truth, 10**7))
    for name, decay, fixed in ("known", 2.0, "kernel.decay"), ("free", 0.1, None):
        ours = bench.ours("sparse", path=path, decay=decay, fixed=fixed, **OURS)
        result = recovery(ours, truth.kernel.weight)
        result += f", decay {ours['decay']:.3f}, **{ours['gigabytes']:.2f} GB**"
        yield (f"sparse network, 1,000 types, 10⁷ events, a {name} shared decay", result)


JOBS = [power_law, every_kernel, sparse_network, huge_network]
