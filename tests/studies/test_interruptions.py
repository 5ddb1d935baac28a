"""A study that is resumed, interrupted or run on threads loses nothing and reuses nothing stale."""

import signal
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import hawkes_jax as hj

POISSON = hj.Poisson(2.0)
SETTINGS = {}


class Scaled:
    def __init__(self, factor):
        self.factor = factor

    def method(self, events):
        return {"x": self.factor * len(events)}


def with_a_keyword_default(factor):
    def estimator(events, *, by=factor):
        return {"x": by * len(events)}

    return estimator


def from_a_global_dictionary(events):
    return {"x": SETTINGS["factor"] * len(events)}


def from_a_global_model(events):
    return {"x": SETTINGS["model"].baseline * len(events)}


def with_another_call(factor):
    class Counter:
        def __call__(self, events):
            return {"x": factor * len(events)}

    return Counter()


CHANGES = {
    "a bound method's object": (lambda factor: Scaled(factor).method, None),
    "a keyword-only default": (with_a_keyword_default, None),
    "a global dictionary": (lambda _: from_a_global_dictionary, "factor"),
    "a global model": (lambda _: from_a_global_model, "model"),
    "__call__": (with_another_call, None),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_checkpoint_is_not_used_after_a_change_to(change, tmp_path, monkeypatch):
    make, setting = CHANGES[change]
    for factor in (1.0, 2.0, 1.0):
        if setting:
            value = hj.Poisson(factor) if setting == "model" else factor
            monkeypatch.setitem(SETTINGS, setting, value)
        run = hj.study(POISSON, 10.0, paths=16, estimator=make(factor), checkpoint=tmp_path)
        assert_array_equal(run.estimates["x"], factor * run.counts)


def test_starting_afresh_is_said_once_and_keeps_the_earlier_batches(tmp_path, monkeypatch):
    def run(factor):
        monkeypatch.setitem(SETTINGS, "factor", factor)
        options = {"estimator": from_a_global_dictionary, "batch_size": 8, "checkpoint": tmp_path}
        hj.study(POISSON, 10.0, paths=16, **options)
        return {x: x.stat().st_mtime_ns for x in tmp_path.iterdir()}

    first = run(1.0)
    with pytest.warns(hj.HawkesWarning, match="differ from what this study gives now"):
        both = run(2.0)
    assert (len(first), len(both)) == (2, 4)
    with warnings.catch_warnings(action="error", category=hj.HawkesWarning):
        assert run(2.0) == run(1.0) == both == both | first


def own_kernel(rate):
    class Own(hj.Kernel):
        def density(self, lag):
            return rate * jnp.exp(-rate * lag)

        def cdf(self, lag):
            return -jnp.expm1(-rate * lag)

    return hj.Hawkes(1.0, Own(0.5))


@pytest.mark.slow
def test_a_checkpoint_is_not_used_after_a_change_to_an_own_kernel(tmp_path):
    options = {"paths": 16, "estimator": lambda events: {"x": events.times.sum()}}
    for truth in own_kernel(1.0), own_kernel(0.1):
        run = hj.study(truth, 10.0, checkpoint=tmp_path, **options)
    wanted = [path.times.sum() for path in hj.simulate(truth, 10.0, paths=16)]
    assert_array_equal(run.estimates["x"], wanted)


def test_threads_leave_later_warnings_audible():
    """The first batch ends while the second runs, which undid the filters in the wrong order."""
    lock, calls, both_began = threading.Lock(), [], threading.Barrier(2, timeout=60)

    def estimator(events):
        with lock:
            calls.append(events)
            first = len(calls) == 1
        both_began.wait()
        time.sleep(0.0 if first else 0.2)
        return {"x": 1.0}

    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(2) as pool:
        warnings.simplefilter("always", hj.HawkesWarning)
        before = list(warnings.filters)
        hj.study(POISSON, 10.0, paths=2, batch_size=1, estimator=estimator, executor=pool)
        assert warnings.filters == before
        hj.forecast(POISSON, hj.Events([]), 1.0).probability(100)
    assert caught


@pytest.fixture
def _interruptible():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("_interruptible")
@pytest.mark.parametrize("threads", [False, True])
def test_ctrl_c_is_answered_within_a_path_and_keeps_the_work_done(threads, tmp_path):
    calls, interrupt = [], {"at": 40}

    def slow(events):
        calls.append(events)
        if len(calls) >= interrupt["at"]:
            interrupt["at"] = np.inf
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.02)
        return {"x": len(events)}

    with ThreadPoolExecutor(2) as pool:
        options = {"checkpoint": tmp_path, "executor": pool if threads else None}
        with pytest.raises(KeyboardInterrupt):
            hj.study(POISSON, 10.0, paths=2000, estimator=slow, **options)
    assert len(calls) < 100
    kept = [x.stem.split("-")[1:] for x in tmp_path.glob("*.npz")]
    assert sum(int(high) - int(low) for low, high in kept) >= 4


def test_an_error_in_an_estimator_is_counted_and_the_first_is_shown():
    def inverse(events):
        return {"x": np.linalg.inv([[len(events) % 3]])[0, 0]}

    with pytest.warns(hj.HawkesWarning, match="LinAlgError at line .* of test_int.*Singular"):
        run = hj.study(POISSON, 10.0, paths=16, estimator=inverse)
    assert_array_equal(run.converged, run.counts % 3 != 0)
    assert 0 < run.table()["failed"][0] == np.sum(run.counts % 3 == 0)


def test_the_command_tells_of_a_damaged_checkpoint(run, as_json, tmp_path):
    words = "study", "--baseline", 2, "--end", 10, "--paths", 16, "--checkpoint", tmp_path

    def damage():
        min(tmp_path.iterdir()).write_bytes(b"PK")

    assert run(*words).status == 0
    damage()
    assert "is damaged" in run(*words).out
    damage()
    assert "is damaged" in as_json(*words)["warnings"][0]
