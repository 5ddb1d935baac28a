"""Our side of the jobs on trades."""

import time
import warnings

import numpy as np
from harness import serve, timed
from ours import described, events_in

import hawkes_jax as hj

HOURS = 34200.0, 57600.0
KINDS = {1: "new", 2: "cancel", 3: "cancel", 4: "trade", 5: "hidden"}


def acd(path):
    events = events_in(path)
    fit, figures = timed(lambda: hj.fit(hj.ACD(), events), 5)
    return figures | described(fit)


def rolling(path, window, step):
    events = events_in(path)
    found, figures = timed(lambda: hj.rolling(hj.Hawkes(), events, window=window, step=step), 3)
    return figures | {"heights": found.log_likelihood, "converged": found.converged.sum()}


def _fitted(model, events, **options):
    began = time.process_time()
    fit, figures = timed(lambda: hj.fit(model, events, **options), 0)
    figures |= {"cpu": time.process_time() - began, "events": fit.n_events}
    return fit, figures | described(fit) | {"ratio": fit.model.branching_ratio}


def order_book(path, out):
    import pandas as pd

    rows = pd.read_csv(path, names=["time", "kind", "id", "size", "price", "side"])
    rows = rows.assign(kind=rows["kind"].map(KINDS), side=rows["side"].map({1: "bid", -1: "ask"}))
    events = hj.read_events(rows, time="time", type=["kind", "side"], hours="09:30-16:00")
    daily = hj.PeriodicSpline(86400.0, 13, hours=HOURS)
    fit, figures = _fitted(hj.Hawkes(daily, hj.Exponential() + hj.Exponential()), events)
    hj.save(fit.model, out)
    return figures | {"types": fit.model.n_types}


def simulate_days(model, scale, days, out):
    """The fitted day, with `scale` times as many events."""
    fitted = hj.load(model)
    daily = hj.PeriodicSpline(86400.0, 13, fitted.baseline.levels * scale, hours=HOURS)
    truth = hj.Hawkes(daily, fitted.kernel, labels=fitted.labels)
    paths = hj.simulate(truth, HOURS[1], start=HOURS[0], paths=days, method="cluster")
    np.savez(out, *(column for day in paths for column in (day.times, day.types)))
    return {"ratio": truth.branching_ratio}


def many_days(path, model):
    """A warm start, with no search: the real day's kernel, refitted to one day and then to all."""
    columns, fitted = list(np.load(path).values()), hj.load(model)
    days = [
        hj.Events(times, types, start=HOURS[0], end=HOURS[1], labels=fitted.labels)
        for times, types in zip(columns[::2], columns[1::2], strict=True)
    ]
    del columns
    start = hj.Hawkes(hj.PeriodicSpline(86400.0, 13, hours=HOURS), fitted.kernel)
    first, before = _fitted(start, days[0], search=False)
    fit, figures = _fitted(first.model, days, search=False)
    totals = {name: figures[name] + before[name] for name in ("cpu", "seconds")}
    return figures | totals | {"ratio_error": fit.stderr["branching_ratio"]}


if __name__ == "__main__":
    warnings.simplefilter("ignore", hj.HawkesWarning)
    serve(globals())
