"""One setting says how many threads there are."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import pytest

import hawkes_jax as hj
from hawkes_jax.numerics import workers
from hawkes_jax.numerics.workers import in_threads


@pytest.mark.parametrize(
    ("files", "wanted"),
    [
        ({}, 64),
        ({"cpu.max": "max 100000\n"}, 64),
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
    ],
)
def test_a_containers_quota_limits_the_cores(files, wanted, tmp_path, monkeypatch):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.delenv("HAWKES_JAX_THREADS", raising=False)
    monkeypatch.setattr(workers, "_CGROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert workers.cores() == wanted


@pytest.mark.usefixtures("cpu")
@pytest.mark.parametrize("setting", [1, 3])
def test_the_setting_is_the_number_of_threads_in_a_study(setting, monkeypatch):
    monkeypatch.setenv("HAWKES_JAX_THREADS", str(setting))
    together, seen = threading.Barrier(setting, timeout=60), set()

    def noting(events):
        if threading.get_ident() not in seen:
            seen.add(threading.get_ident())
            together.wait()
        return {"count": len(events)}

    hj.study(hj.Poisson(1.0), 10.0, paths=64, estimator=noting, batch_size=8)
    assert len(seen) == setting


@pytest.mark.parametrize("setting", ["0", "two", "-1"])
def test_a_bad_setting_is_named(setting, monkeypatch):
    monkeypatch.setenv("HAWKES_JAX_THREADS", setting)
    with pytest.raises(hj.InputError, match="HAWKES_JAX_THREADS"):
        hj.study(hj.Poisson(1.0), 10.0, paths=4)


def test_threads_keep_the_callers_default_device():
    (device, *_) = jax.local_devices()
    with jax.default_device(device):
        found = workers.in_threads(lambda _: jax.config.jax_default_device, range(4), 2)
        assert set(found) == {device}


def test_a_default_device_decides_the_form_of_the_work(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not workers.on_cpu()
    processors = jax.local_devices(backend="cpu")
    for chosen, wanted in ("cpu", processors), (processors[0], processors[:1]):
        with jax.default_device(chosen):
            assert workers.on_cpu()
            assert workers.devices() == wanted


def test_threads_are_reused_but_a_busy_pool_is_not():
    def names(_):
        return set(in_threads(lambda _: threading.current_thread(), [0, 1, 2], 2))

    def in_a_users_thread(item):
        with ThreadPoolExecutor(1) as pool:
            return threading.current_thread(), pool.submit(names, item).result(timeout=60)

    assert len(set().union(*map(names, range(10)))) <= 2
    outer, inner = zip(*in_threads(in_a_users_thread, [0, 1], 2), strict=True)
    assert set(outer).isdisjoint(set().union(*inner))
