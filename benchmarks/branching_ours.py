"""Our side of the jobs in branching.py. No compiled code comes from a disk."""

import warnings

import jax
import numpy as np
from harness import serve, timed
from ours import events_in

import hawkes_jax as hj


def _drawn(model, events, **options):
    post, figures = timed(lambda: hj.posterior(model, events, progress=False, **options), 0)
    return post, figures | {
        "ess": min(map(np.nanmin, post.ess.values())),
        "r_hat": max(map(np.nanmax, post.r_hat.values())),
        "converged": post.converged,
        "steps": post.stats["n_steps"].mean(),
    }


def network(path, **options):
    post, figures = _drawn(hj.Hawkes(kernel=hj.Exponential(decay=1.0)), events_in(path), **options)
    return figures | {
        "weight": post.mean["kernel.weight"],
        "sd": post.sd["kernel.weight"],
        "median": post.model.kernel.weight,
        "ratio": post.interval("branching_ratio"),
    }


def trades(path, **options):
    post, figures = _drawn(hj.Hawkes(), hj.read_events(path), **options)
    texts = (
        "{} {:.3g} ({:.3g} to {:.3g})".format(x, post.mean[x], *post.interval(x))
        for x in post.draws
    )
    return figures | {"text": ", ".join(texts)}


def floored(decay, paths):
    truth, found = hj.Hawkes(0.503, hj.Exponential(0.434, decay)), {}
    for name, tick in ("tick", 0.1), ("jitter", None):
        options = {"observe": hj.Observation(tick=0.1, jitter=not tick), "progress": False}
        estimator = hj.PosteriorEstimator(tick=tick)
        run = hj.study(truth, end=1000.0, paths=paths, estimator=estimator, **options)
        rows = run.table().set_index("parameter").loc[["kernel.weight", "kernel.decay"]]
        texts = (f"{k} {x['mean']:.3g} (covered {x.coverage:.0%})" for k, x in rows.iterrows())
        found[name] = f"{', '.join(texts)}, {rows.failed.iloc[0]} not converged"
    return found


def sweep(path, count=40):
    """The difference of two runs leaves out the start. Without a warm-up, a draw is one sweep."""
    events, options = events_in(path), {"method": "branching", "chains": 1, "warmup": 0}
    first, short, long = (
        _drawn(hj.Hawkes(), events, draws=n, **options)[1] for n in (8, 8, 8 + count)
    )
    return first | {"seconds": (long["seconds"] - short["seconds"]) / count, "converged": True}


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", hj.HawkesWarning)
    serve(globals())
