"""Our side of the jobs in neural.py."""

import warnings

import jax
import numpy as np
import pandas as pd
from harness import serve, timed

import hawkes_jax as hj

UNITS, COMPONENTS, RIDGE = 64, 4, 3.0  # the best of seven settings on `dev`


def splits(path):
    """By EasyTPP's conventions: the first event is history, and the last ends the window."""

    def sequence(rows):
        times, types = rows["time"].to_numpy(), rows["type"].to_numpy()
        return hj.Events(times, types, start=1e-12, end=times[-1], n_types=10)

    parts = pd.read_csv(path).groupby("split")
    return {name: [sequence(x) for _, x in rows.groupby("sequence")] for name, rows in parts}


def scores(model, data):
    """The log-likelihood for each scored event."""
    batches = {name: hj.pad(data[name]) for name in ("dev", "test")}
    return {name: model.log_likelihood(x).sum() / x.counts.sum() for name, x in batches.items()}


def recurrent(path, seed):
    from taxi_model import RecurrentMixture

    data = splits(path)
    centre = np.log(np.concatenate([np.diff(x.times) for x in data["train"]])).mean()

    def ridge(model):
        arrays = jax.tree.leaves((model.embedding, model.cell, model.head.weight))
        return RIDGE * sum((x**2).sum() for x in arrays)

    def trained():
        model = RecurrentMixture(10, UNITS, COMPONENTS, centre, jax.random.key(seed))
        return hj.fit(model, data["train"], validation=data["dev"], penalty=ridge, seed=seed)

    fit, timing = timed(trained, 0)
    return timing | scores(fit.model, data)


def linear(path):
    data = splits(path)
    fit, timing = timed(lambda: hj.fit(hj.Hawkes(), data["train"]), 0)
    return timing | scores(fit.model, data)


def ragged(padded=False):
    model = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0))
    events = hj.simulate(model, list(np.linspace(20.0, 200.0, 32)))
    events = hj.pad(events) if padded else events
    gradient = jax.jit(jax.grad(lambda model, events: model.log_likelihood(events).sum()))
    return timed(lambda: jax.block_until_ready(gradient(model, events)))[1]


def expectation(name):
    magnitudes = hj.Marks(1.0, hj.GutenbergRichter(3.0, 1.0, 6.0))
    model, parameter = {
        "exponential": (hj.Hawkes(1.0, hj.Exponential(0.5, 2.0)), "kernel.weight"),
        "ETAS": (hj.Hawkes(1.0, hj.PowerLaw(0.3, 0.05, 1.3), marks=magnitudes), "kernel.weight"),
        "ACD": (hj.ACD(0.1, 0.2, 0.6), "alpha"),
    }[name]

    def mean(model, **options):
        given = {"paths": 4096, "capacity": 256} | options
        return hj.expectation(lambda path: path.counts, model, 20.0, **given)

    both = jax.jit(jax.value_and_grad(mean))
    (events, _), timing = timed(lambda: jax.block_until_ready(both(model)))
    found = mean(model, stderr=True)
    error = abs(found.gradient_stderr[parameter] / found.gradient[parameter])
    return timing | {"events": events, "parameter": parameter, "error": error}


if __name__ == "__main__":
    warnings.simplefilter("ignore", hj.HawkesWarning)
    serve(globals())
