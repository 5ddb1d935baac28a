"""Our side of the posteriors. Imports are not timed, and no compiled code comes from a disk."""

import time
import warnings

import jax
import numpy as np
from harness import serve, timed
from ours import TRUTH, events_in

import hawkes_jax as hj
from hawkes_jax.bayes import draw  # noqa: F401


def _twice(function):
    """The first call's result; the seconds of two calls, and the second one's compilations."""
    compiled, seconds, results = [], [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **details: compiled.append("backend_compile" in event)
    )
    for seed in range(2):
        compiled.clear()
        began = time.perf_counter()
        results.append(function(seed=seed, progress=False))
        seconds.append(time.perf_counter() - began)
    return results, {"first": seconds[0], "seconds": seconds[1], "compilations": sum(compiled)}


def _sampled(template, events, **options):
    posts, figures = _twice(lambda **more: hj.posterior(template, events, **options, **more))
    first, second = (min(np.min(post.ess[name]) for name in post.priors) for post in posts)
    means, sd = ([x[name] for name in posts[0].priors] for x in (posts[0].mean, posts[0].sd))
    figures |= {"ess": first, "second_ess": second, "means": means, "sd": sd}
    return figures | {"r_hat": max(np.max(posts[0].r_hat[name]) for name in posts[0].priors)}


def sample(path, **options):
    return _sampled(hj.Hawkes(), events_in(path), **options)


def miyagi(path):
    window = {"where": "magnitude >= 2.5", "start": 0.01, "end": 18.68}
    events = hj.read_events(path, time="time", mark="magnitude", **window)
    marks = hj.Marks(law=hj.GutenbergRichter())
    return _sampled(hj.Hawkes(kernel=hj.PowerLaw.raw(), marks=marks), events)


def study(paths, count):
    options = {"paths": paths, "estimator": hj.PosteriorEstimator(), "progress": False}
    end = count / float(TRUTH.mean_rate)
    run, figures = timed(lambda: hj.study(TRUTH, end, **options), 0)
    table = run.table()
    return figures | {"coverage": table["coverage"].mean(), "failed": table["failed"].max()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", hj.HawkesWarning)
    jax.config.update("jax_enable_compilation_cache", False)
    serve(globals())
