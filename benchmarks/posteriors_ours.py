"""Our side of the posteriors. Imports are not timed, and no compiled code comes from a disk."""

import time

import jax
from harness import serve
from ours import TRUTH, events_in

import hawkes_jax as hj
from hawkes_jax.bayes import draw, mode, problem


def sample(path, method):
    events, compiled, seconds, posts = events_in(path), [], [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **details: compiled.append("backend_compile" in event)
    )
    for seed in range(2):
        compiled.clear()
        began = time.perf_counter()
        posts.append(hj.posterior(hj.Hawkes(), events, method=method, seed=seed, progress=False))
        seconds.append(time.perf_counter() - began)
    return {
        "first": seconds[0],
        "seconds": seconds[1],
        "compilations": sum(compiled),
        "ess": min(posts[0].ess.values()),
        "means": list(posts[0].mean.values()),
        "sd": list(posts[0].sd.values()),
    }


def sweep(path, count=12):
    """One chain from the mode, with the step that a warm-up starts from."""
    posed = problem.pose(TRUTH, events_in(path), problem.Beliefs())
    sampler = draw.sampler_for(posed, "branching")
    (found,) = mode.modes_of(posed, sampler.slope, mode.starts(posed)[:1])
    seconds, found = [], mode.Mode(*(x[None] for x in found))
    for steps in (1, count):
        began = time.perf_counter()
        sampler.chain(found, [[0]], draw.Schedule(0, steps), lambda count: None)
        seconds.append((time.perf_counter() - began) / steps)
    return {"first": seconds[0], "seconds": seconds[1], "converged": found.converged[0]}


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    serve(globals())
