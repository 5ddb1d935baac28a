"""Our side of each job."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from harness import serve, timed

import hawkes_jax as hj

TRUTH = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0))


def events_in(path):
    data = np.load(path)
    return hj.Events(data["times"], data["types"] if data["types"].any() else None, end=data["end"])


def gradient(path):
    events = jax.device_put(events_in(path))
    function = jax.jit(jax.value_and_grad(lambda m, e: m.log_likelihood(e)))
    (value, _), figures = timed(lambda: jax.block_until_ready(function(TRUTH, events)), 30)
    return figures | {"log_likelihood": value}


def described(fit):
    errors = np.concatenate([np.ravel(x) for x in fit.stderr.values()])
    remarks = fit.table()["remark"][: len(errors)]
    return {
        "log_likelihood": fit.log_likelihood,
        "converged": fit.converged,
        "parameters": len(errors),
        "errors": np.isfinite(errors).sum(),
        "boundary": (remarks == "boundary").sum(),
    }


def fit(path, per_receiver=False, repeats=5):
    events = events_in(path)
    decay = np.ones((events.n_types, 1)) if per_receiver else None
    template = hj.Hawkes(kernel=hj.Exponential(decay=decay))
    result, figures = timed(lambda: hj.fit(template, events), repeats)
    return figures | described(result)


def estimate(path, repeats):
    events = events_in(path)
    found, figures = timed(lambda: jax.block_until_ready(hj.estimate(hj.Hawkes(), events)), repeats)
    return figures | {"log_likelihood": found.log_likelihood}


def floor():
    """Each function feeds itself, 1,000 times over on 1,000 numbers, in the faster form of loop."""
    from hawkes_jax.numerics.special import vector_log  # the release runs this file too
    from hawkes_jax.numerics.xla import one_kernel, tuned_jit

    steps = {
        "exp": lambda x: jnp.exp(-x),
        "XLA's log": lambda x: jnp.log(x + 2),
        "our log": lambda x: vector_log(x + 2),
    }

    def timing(run):
        values = jnp.linspace(0.5, 2.0, 1000)
        return timed(lambda: run(values).block_until_ready(), 30)[1]["seconds"]

    def seconds(step):
        def loop(values):
            return jax.lax.fori_loop(0, 1000, lambda _, x: step(x), values)

        return min(timing(tuned_jit(form)) for form in (loop, one_kernel(loop)))

    return {"seconds": {name: seconds(step) for name, step in steps.items()}}


def lengths(path):
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **details: (
            compiled.append(details.get("fun_name")) if "backend_compile" in event else None
        )
    )
    times, sizes = events_in(path).times, np.linspace(500, 5000, 100).astype(int)
    _, figures = timed(lambda: [hj.fit(hj.Hawkes(), hj.Events(times[:n])) for n in sizes], 1)
    objectives = sum("packed_curvature" in name for name in compiled)
    return figures | {"objectives": objectives, "compilations": len(compiled)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", hj.HawkesWarning)
    serve(globals())
