"""Which jobs leave an accelerator for the CPU. The accelerator here is only claimed."""

import inspect

import jax
import numpy as np
import pytest

import hawkes_jax as hj
from hawkes_jax.bayes import draw
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.placement import suits_a_cpu
from hawkes_jax.likelihood.chunks import _width
from hawkes_jax.numerics import workers

EVENTS = hj.Events(np.arange(1.0, 30.0))


@pytest.fixture(autouse=True)
def _claimed_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_device(None):
        yield


class Reached(Exception):
    pass


def say_where(*arguments):
    raise Reached("cpu" if workers.on_cpu() else "accelerator")


@pytest.mark.parametrize(
    ("model", "events", "runs", "wanted"),
    [
        (hj.Hawkes(), 1000, 1, True),
        (hj.Hawkes(), 200_000, 1, False),
        (hj.ETAS(), 1000, 1, True),
        (hj.ETAS(), 20_000, 1, False),
        (hj.ACD(order=(2, 2)), 200_000, 1, True),
        (hj.ACD(order=(2, 2)), 500, 400, False),
    ],
)
def test_short_records_and_long_recursions_suit_a_cpu(model, events, runs, wanted):
    assert suits_a_cpu(model, Sample([hj.Events(np.arange(1.0, events))] * runs)) == wanted


def test_a_small_fit_runs_on_the_cpu():
    with pytest.raises(Reached, match="cpu"):
        hj.fit(hj.Hawkes(), EVENTS, penalty=say_where)
    assert not workers.on_cpu()


@pytest.mark.parametrize(("chains", "place"), [(4, "cpu"), (64, "accelerator")])
def test_only_many_chains_stay(chains, place, monkeypatch):
    monkeypatch.setattr(draw, "by_chains", say_where)
    with pytest.raises(Reached, match=place):
        hj.posterior(hj.Hawkes(), EVENTS, chains=chains)


@pytest.mark.parametrize(("paths", "place"), [(None, "cpu"), (4096, "accelerator")])
def test_only_many_paths_stay(paths, place, monkeypatch):
    monkeypatch.setattr(inspect.getmodule(hj.simulate), "draw", say_where)
    with pytest.raises(Reached, match=place):
        hj.simulate(hj.Poisson(1.0), 1.0, paths=paths)


def test_a_named_device_is_kept():
    with jax.default_device("gpu"), workers.cpu_if(True):
        assert not workers.on_cpu()


def test_short_records_share_one_shape_on_an_accelerator():
    assert len({_width(length, 1, 1) for length in range(500, 5001, 500)}) == 1
