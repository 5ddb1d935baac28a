"""intensify's NUTS. Imports are not timed, and no compiled code comes from a disk."""

import contextlib
import io

import intensify
import jax
import numpy as np
import numpyro.infer  # noqa: F401
from harness import serve, timed


def sample(path, warmup, draws):
    data, engine = dict(np.load(path)), intensify.BayesianInference(warmup, draws)
    model = intensify.Hawkes(0.5, intensify.ExponentialKernel(0.3, 1.0))
    with contextlib.redirect_stderr(io.StringIO()):  # its progress bar
        result, figures = timed(lambda: engine.fit(model, data["times"], float(data["end"])), 1)
    return figures | {"draws": [result.posterior_samples_[x] for x in ("mu", "alpha", "beta")]}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    serve(globals())
