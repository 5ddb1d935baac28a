"""The timed side of histories.py. It uses public names alone, so that a release can run it."""

import statistics
import time
import warnings

import jax
import numpy as np
from harness import gigabytes, serve, timed

import hawkes_jax as hj

KERNELS = {"exponential": hj.Exponential, "power law": hj.PowerLaw}


def from_a_fit(path, kernel):
    stored = np.load(path)
    events = hj.Events(stored["times"], end=float(stored["end"]))
    fit = hj.fit(hj.Hawkes(kernel=KERNELS[kernel]()), events)
    fitted = gigabytes()
    return timed(lambda: hj.forecast(fit, events, 10.0), 0)[1] | {"fitted": fitted}


def in_a_loop(path, kernel, calls):
    """The history begins with 1,000 events, to which the model was fitted."""
    times, seconds, held, compiled = np.load(path)["times"], [], [], set()
    model = hj.fit(hj.Hawkes(kernel=KERNELS[kernel]()), hj.Events(times[:1000])).model

    def note(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            compiled.add(len(seconds))

    jax.monitoring.register_event_duration_secs_listener(note)
    for call in range(1, calls + 1):
        began = time.perf_counter()
        hj.forecast(model, hj.Events(times[: 1000 + call]), 10.0, paths=16, seed=call)
        seconds.append(time.perf_counter() - began)
        held += [gigabytes()] * (call % (calls // 5) == 0)
    timing = {"first": seconds[0], "seconds": statistics.median(seconds[1:])}
    return timing | {"held": held, "compiled": len(compiled)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", hj.HawkesWarning)
    serve(globals())
