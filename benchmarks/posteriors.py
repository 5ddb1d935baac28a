"""Posteriors. A sampler's speed is its effective draws a second, for its worst parameter."""

import numpy as np
from ours import TRUTH
from trading import DATA

from hawkes_jax.bayes.convergence import mixing

SCRIPT = "posteriors_ours.py"


def _race(ours, theirs):
    speed, bar = (x["ess"] / x["first"] for x in (ours, theirs))
    again = ours["second_ess"] / ours["seconds"] / (theirs["second_ess"] / theirs["seconds"])
    gap = np.max(np.abs(np.subtract(ours["means"], theirs["means"])) / ours["sd"])
    return (
        f"**{speed / bar:.1f}×**: {speed:.0f} effective draws a second ({ours['ess']:.0f} in "
        f"{ours['first']:.1f} s) against {bar:.0f} ({theirs['ess']:.0f} in "
        f"{theirs['first']:.1f} s); a second call takes {ours['seconds']:.1f} s and "
        f"{ours['compilations']} compilations, {again:.1f}× their second call; means differ by "
        f"{gap:.2f} sd"
    )


def samplers(bench):
    """Both sides run one chain of the same length."""
    job = {"path": bench.data(TRUTH, 10**4), "warmup": 300, "draws": 1000}
    theirs = bench.peer("sample", "posteriors_peers.py", **job)
    theirs["ess"] = theirs["second_ess"] = mixing(np.array(theirs["draws"]).T[None])[1].min()
    theirs["means"] = np.mean(theirs["draws"], 1)
    result = _race(bench.ours("sample", SCRIPT, chains=1, **job), theirs)
    yield ("posterior of 10,000 events, 300 + 1,000 steps, compiling included", result)


def etas_posterior(bench):
    job, path = "posterior of Miyagi ETAS, compiling included", DATA / "miyagi_2003/events.csv"
    if not path.exists():
        yield job, "skipped: the data are absent"
        return
    ours, theirs = (run("miyagi", SCRIPT, path=path) for run in (bench.ours, bench.released))
    yield job, f"{_race(ours, theirs)}; R-hat is up to {ours['r_hat']:.3f}"


def posterior_study(bench, paths=1000):
    sides = bench.ours, bench.released
    ours, theirs = (run("study", SCRIPT, paths=paths, count=1000) for run in sides)
    result = (
        f"**{theirs['first'] / ours['first']:.1f}×**: {paths / ours['first']:.0f} paths a second "
        f"against {paths / theirs['first']:.1f}; 95% intervals cover {ours['coverage']:.1%} "
        f"against {theirs['coverage']:.1%}, and {ours['failed']} paths failed"
    )
    job = f"study of the posterior mean, {paths:,} paths of 1,000 events, compiling included"
    yield job, result


JOBS = [samplers, etas_posterior, posterior_study]
