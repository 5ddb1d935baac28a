"""Time the main jobs on a GPU and on the same machine's CPU, and check that their results agree.

    pip install "jax[cuda13]"
    python benchmarks/devices.py            # all jobs, or name some
    python benchmarks/devices.py --scale 0.01   # fewer events and paths

Each side has one process, and they run one after the other. Keep the machine idle. A difference is
the largest between the two sides: in standard errors for a fit, in standard deviations for a
posterior's means, in log-likelihood for a study's paths, and otherwise relative.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import earthquakes_ours as quakes
import jax
import numpy as np
from exponential import with_absent_edges
from harness import timed
from kernels import network
from ours import TRUTH

import hawkes_jax as hj
from hawkes_jax.bayes import draw  # noqa: F401  (imports are not timed)
from hawkes_jax.numerics.workers import cores

POWER_LAW = hj.Hawkes(1.0, hj.PowerLaw(0.5, 0.1, 2.0))
SHARED_DECAY = hj.Hawkes(kernel=hj.Exponential(decay=1.0))


def simulated(truth, count):
    """About `count` events, which are the same for both sides."""
    with jax.default_device("cpu"):
        return hj.simulate(truth, count / np.sum(truth.mean_rate))


def flat(named):
    return np.concatenate([np.ravel(named[name]) for name in sorted(named)])


# A job gives the call to time; and a function from its result to the numbers that must agree, the
# unit of their differences, and a remark.


def gradient(count, truth):
    def read(found):
        values = np.hstack(jax.tree.leaves(found))
        return values, abs(values), ""

    events = jax.device_put(simulated(truth, count))
    function = jax.jit(jax.value_and_grad(lambda model, events: model.log_likelihood(events)))
    return lambda: jax.device_get(function(truth, events)), read


def fit(count, truth, template):
    def read(found):
        remark = "" if found.converged else "NOT converged"
        return flat(found.params), flat({k: found.stderr[k] for k in found.params}), remark

    events = simulated(truth, count)
    return lambda: hj.fit(template, events), read


def posterior(count, truth, template, method):
    def read(post):
        least, r_hat = np.nanmin(flat(post.ess)), np.nanmax(flat(post.r_hat))
        return flat(post.mean), flat(post.sd), f"{least:,.0f} effective draws, R-hat {r_hat:.3f}"

    events = simulated(truth, count)
    return lambda: hj.posterior(template, events, method=method, progress=False), read


def simulate(paths, truth, end=500.0):
    def read(found):
        sums = np.array([found[k].times.sum() for k in range(0, paths, 16)])
        return sums, sums, f"{found.counts.sum():,} events"

    return lambda: hj.simulate(truth, end, paths=paths), read


def simulate_padded(paths, truth):
    def call():
        return jax.block_until_ready(hj.simulate(truth, 500.0, paths=paths, capacity=1536))

    def read(found):
        sums = np.asarray(found.times).sum(1)
        return sums, sums, f"{int(found.lengths.sum()):,} events"

    return call, read


def study(paths, truth):
    def read(run):
        return run.cells[0].found.log_likelihood, 1.0, f"{(~run.converged).sum()} failed"

    return lambda: hj.study(truth, 500.0, paths=paths, progress=False), read


JOBS = {
    # name: (job, events or paths, its other arguments)
    "gradient": (gradient, 10**6, TRUTH),
    "small_fit": (fit, 1000, TRUTH, hj.Hawkes()),
    "fit": (fit, 10**6, TRUTH, hj.Hawkes()),
    "five_types": (fit, 200_000, with_absent_edges(0), hj.Hawkes()),
    "power_law_fit": (fit, 10**6, POWER_LAW, hj.Hawkes(kernel=hj.PowerLaw())),
    "acd_fit": (fit, 10**6, hj.ACD(0.02, 0.06, 0.92), hj.ACD()),
    "etas_in_space": (fit, 20_000, quakes.truth(), quakes.template()),
    "nuts": (posterior, 10_000, TRUTH, hj.Hawkes(), "nuts"),
    "long_nuts": (posterior, 200_000, TRUTH, hj.Hawkes(), "nuts"),
    "branching": (posterior, 20_000, network(5), SHARED_DECAY, "branching"),
    "simulate": (simulate, 4096, TRUTH),
    "simulate_padded": (simulate_padded, 4096, TRUTH),
    "study": (study, 2000, TRUTH),
    "large_study": (study, 200_000, TRUTH),
    "power_law_study": (study, 4096, POWER_LAW),
}


def run_side(names, scale, folder):
    """Time the jobs on this process's default device, and leave a file for each."""
    warnings.simplefilter("ignore", hj.HawkesWarning)
    jax.config.update("jax_enable_compilation_cache", False)
    device = jax.devices()[0]
    jax.config.update("jax_default_device", device)  # or small jobs would leave it for the CPU
    print(f"{device.device_kind}, {cores()} cores, jax {jax.__version__}", flush=True)
    for name in names:
        job, size, *arguments = JOBS[name]
        call, read = job(max(int(scale * size), 100), *arguments)
        jax.clear_caches()
        result, first = timed(call, 0)
        later = timed(call, 0)[1]["first"]
        if later < 1:  # a short call is repeated, for a median
            later = timed(call, int(np.clip(1 / later, 3, 100)))[1]["seconds"]
        values, unit, remark = read(result)
        figures = {"first": first["first"], "later": later, "remark": remark}
        print(name, figures, file=sys.stderr, flush=True)
        np.savez(folder / name, values=values, unit=unit, device=device.device_kind, **figures)


def row(name, gpu, cpu):
    """The times, and the largest difference between the results, in the job's unit."""
    differences = abs(gpu["values"] - cpu["values"]) / cpu["unit"]
    cells = (
        f"{gpu['later']:.3g} s, {cpu['later']:.3g} s",
        f"{cpu['later'] / gpu['later']:.2g}",
        f"{gpu['first']:.1f} s, {cpu['first']:.1f} s",
        f"{np.nanmax(differences):.1g}",
        "; ".join(dict.fromkeys(str(side["remark"]) for side in (gpu, cpu))),
    )
    return f"| {name} | {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"some of {', '.join(JOBS)} (default: all)")
    parser.add_argument("--scale", type=float, default=1.0, help="of the events and paths")
    parser.add_argument("--side", type=Path, help="run one side only, and keep its results here")
    options = parser.parse_args()
    names = options.jobs or list(JOBS)
    if unknown := set(names) - set(JOBS):
        parser.error(f"unknown jobs: {sorted(unknown)}")
    if options.side:
        return run_side(names, options.scale, options.side)
    with tempfile.TemporaryDirectory() as gpu, tempfile.TemporaryDirectory() as cpu:
        for folder, setting in (gpu, {}), (cpu, {"JAX_PLATFORMS": "cpu"}):
            command = [sys.executable, *sys.argv, "--side", folder]
            subprocess.run(command, env=os.environ | setting, check=True)
        card = np.load(Path(gpu, f"{names[0]}.npz"))["device"]
        print(f"\n| Job | {card}, cpu | Times as fast | First calls | Difference | Remarks |")
        print("|---|---|---|---|---|---|")
        for name in names:
            print(row(name, *(np.load(Path(x, f"{name}.npz")) for x in (gpu, cpu))))
    return None


if __name__ == "__main__":
    main()
