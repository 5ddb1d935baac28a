"""Our side of the Monte Carlo jobs."""

import os
import warnings

import numpy as np
from harness import serve, timed

import hawkes_jax as hj
from hawkes_jax.fitting.estimates import Job
from hawkes_jax.fitting.many import estimates_for


def model_of(truth):
    return hj.Hawkes(truth[0], hj.Exponential(*truth[1:]))


def simulate(truth, paths):
    found, figures = timed(lambda: hj.simulate(model_of(truth), 500.0, paths=paths), 9)
    return figures | {"events": found.counts.mean()}


def study(truth, paths, file=None, cores=None):
    if cores is not None:  # before JAX starts its threads, which inherit this
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    run, figures = timed(lambda: hj.study(model_of(truth), 500.0, paths=paths), 5 if file else 3)
    if file is not None:
        theirs = dict(np.load(file))
        times = np.split(theirs["times"], np.cumsum(theirs["counts"])[:-1])
        found = estimates_for(Job(hj.Hawkes()), [hj.Events(x, end=500.0) for x in times])
        figures["worst"] = np.min(found.log_likelihood - theirs["log_likelihood"])
    return figures | {"converged": run.converged.mean()}


def million(truth):
    run, figures = timed(lambda: hj.study(model_of(truth), 50.5, paths=10**6), 0)
    return figures | {"converged": run.converged.mean()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", hj.HawkesWarning)
    serve(globals())
