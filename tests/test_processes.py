"""Processes that are forked, or in which JAX is set up otherwise."""

import os
import subprocess
import sys

import pytest
from shared import ROOT

pytestmark = pytest.mark.slow


def output_of(script, **variables):
    command, environment = [sys.executable, "-W", "ignore", "-c", script], os.environ | variables
    return subprocess.check_output(command, cwd=ROOT, env=environment, text=True, timeout=300)


FORKED = """
import multiprocessing
import hawkes_jax as hj

events = hj.sample_events()
model = hj.Poisson(1.0)
jobs = {
    "fit": lambda: hj.fit(hj.Poisson(), events).n_parameters,
    "simulate": lambda: hj.simulate(model, 1.0),
    "posterior": lambda: hj.posterior(hj.Poisson(), events),
    "log_likelihood": lambda: model.log_likelihood(events),
}

def attempt(name):
    try:
        return jobs[name]()
    except hj.InputError as error:
        return "spawn" in str(error)

def in_a_child(names):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(*pool.map_async(attempt, names).get(60))

in_a_child(["fit"])
hj.simulate(model, 1.0)
in_a_child(list(jobs))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_works_if_forked_before_jax_starts_and_is_refused_after():
    assert output_of(FORKED).splitlines() == ["1", "True True True True"]


SEEDED = """
import hawkes_jax as hj

model = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0))
events = hj.simulate(model, 50.0, seed=1)
print(events.times.sum(), hj.forecast(model, events, 1.0, paths=16).mean)
print(hj.decluster(model, events, trees=2).parents.sum())
for method in "nuts", "branching", "svi", "prior":
    post = hj.posterior(hj.Hawkes(), events, method=method, chains=1, warmup=20, draws=20)
    print(post.mean["baseline"])
"""


def test_a_seed_gives_the_same_under_another_default_generator():
    usual, other = (output_of(SEEDED, JAX_DEFAULT_PRNG_IMPL=x) for x in ("threefry2x32", "rbg"))
    assert usual == other
    assert len(usual.split()) == 7
