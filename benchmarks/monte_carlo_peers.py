"""A Python loop over hawkes-rs, which uses one core."""

import numpy as np
from harness import serve, timed
from hawkes import univariate


def paths_of(truth, count):
    values = univariate.Parameters(*truth)
    return [univariate.simulate(values, 500.0, seed) for seed in range(count)]


def simulate(truth, paths):
    found, figures = timed(lambda: paths_of(truth, paths))
    return figures | {"events": np.mean([len(x) for x in found])}


def study(truth, paths, file):
    fits, figures = timed(lambda: [univariate.fit(x, 500.0) for x in paths_of(truth, paths)], 1)
    times, heights = paths_of(truth, paths), [-x.negative_log_likelihood for x in fits]
    counts = [len(x) for x in times]
    np.savez(file, times=np.concatenate(times), counts=counts, log_likelihood=heights)
    return figures


if __name__ == "__main__":
    serve(globals())
