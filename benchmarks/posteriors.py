"""Posteriors. A sampler's speed is its effective draws a second, for its worst parameter."""

import numpy as np
from ours import TRUTH

from hawkes_jax.bayes.convergence import mixing


def samplers(bench):
    """intensify runs with its defaults and with as many draws as ours; its better run counts."""
    path, runs = bench.data(TRUTH, 10**4), []
    for warmup, draws in ((300, 600), (500, 4000)):
        run = bench.peer("sample", "posteriors_peers.py", path=path, warmup=warmup, draws=draws)
        run["ess"] = mixing(np.array(run["draws"]).T[None])[1].min()
        runs.append(run)
    theirs = max(runs, key=lambda run: run["ess"] / run["first"])
    bar, means = theirs["ess"] / theirs["first"], np.mean(theirs["draws"], 1)
    again = max(run["ess"] / run["seconds"] for run in runs)
    for method, target in (("nuts", "20× intensify"), ("branching", "1× intensify")):
        ours = bench.ours("sample", "posteriors_ours.py", path=path, method=method)
        speed, gap = ours["ess"] / ours["first"], np.max(np.abs(ours["means"] - means) / ours["sd"])
        result = (
            f"**{speed / bar:.1f}×**: {speed:.0f} effective draws a second ({ours['ess']:.0f} in "
            f"{ours['first']:.1f} s) against {bar:.0f} ({theirs['ess']:.0f} in "
            f"{theirs['first']:.1f} s); a second call takes {ours['seconds']:.1f} s and "
            f"{ours['compilations']} compilations, {ours['ess'] / ours['seconds'] / again:.1f}× "
            f"their second call; means differ by {gap:.2f} sd"
        )
        yield f"posterior by {method}, 10,000 events, compiling included", target, result


def sweeps(bench):
    small, large = (
        bench.ours("sweep", "posteriors_ours.py", path=bench.data(TRUTH, count))
        for count in (10**5, 10**6)
    )
    job = "a sweep of the branching sampler, 10⁶ events"
    yield job, "at most 13× that of 10⁵", bench.growth(small, large)


JOBS = [samplers, sweeps]
