"""However the work is cut up or interrupted, a study is the same."""

import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from shared import ROOT

import hawkes_jax as hj
from hawkes_jax.studies import batches

TRUTH = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0))
PATHS = 300


def digest(events):
    """Changes with the last bit of any time."""
    return {"digest": int(events.times.view(np.uint64).sum()) % 2**52}


def run_study(**options):
    return hj.study(TRUTH, 50.0, paths=PATHS, seed=3, estimator=["mle", digest], **options)


@pytest.fixture(scope="module")
def whole():
    return run_study()


def assert_same(run, whole):
    ours, theirs = (x.select(estimator="digest").estimates["digest"] for x in (run, whole))
    np.testing.assert_array_equal(ours, theirs)
    ours, theirs = (x.select(estimator="mle").estimates for x in (run, whole))
    for name in theirs:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-5)


@pytest.mark.parametrize("size", [13, 299])
def test_another_batch_size(size, whole):
    assert_same(run_study(batch_size=size), whole)


def test_an_executor(whole):
    with ThreadPoolExecutor(2) as pool:
        assert_same(run_study(executor=pool), whole)
    forking = ProcessPoolExecutor(mp_context=multiprocessing.get_context("fork"))
    with pytest.raises(hj.InputError, match="spawn"):
        run_study(executor=forking)


def test_a_checkpoint_serves_its_own_study_alone(whole, tmp_path, monkeypatch):
    run_study(batch_size=100, checkpoint=tmp_path)
    first, second, _ = sorted(tmp_path.iterdir())
    first.unlink()
    second.write_bytes(second.read_bytes()[:-99])
    ran, run_batch = [], batches.run_batch
    monkeypatch.setattr(batches, "run_batch", lambda x: ran.extend(x.numbers) or run_batch(x))
    with pytest.warns(hj.HawkesWarning) as caught:
        assert_same(run_study(batch_size=64, checkpoint=tmp_path), whole)
    assert "damaged" in str(caught[0].message)
    assert sorted(ran) == list(range(204))  # four stored paths are run again, as a check
    for scale in (1, 2):
        options = {"estimator": lambda events, scale=scale: {"x": scale}, "checkpoint": tmp_path}
        assert set(hj.study(TRUTH, 50.0, paths=16, **options).estimates["x"]) == {scale}


def in_a_process(code, *arguments):
    start = "import sys, jax; jax.config.update('jax_num_cpu_devices', 2); import test_scale as t; "
    folders = [ROOT, ROOT / "tests", ROOT / "tests" / "studies"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    environment["JAX_PLATFORMS"] = "cpu"
    return subprocess.Popen([sys.executable, "-c", start + code, *arguments], env=environment)


def recorded_on_devices(folder):
    used, run_batch = set(), batches.run_batch

    def noting(task):
        import jax

        used.update(jax.numpy.zeros(1).devices())
        return run_batch(task)

    batches.run_batch = noting
    hj.save(run_study(batch_size=20, checkpoint=folder), f"{folder}.json")
    sys.exit(len(used) != 2)


@pytest.mark.slow
def test_two_devices_killed_and_resumed(whole, tmp_path):
    folder = tmp_path / "batches"
    with in_a_process("t.run_study(batch_size=2, checkpoint=sys.argv[1])", folder) as process:
        while process.poll() is None and len(list(folder.glob("*.npz"))) < 3:
            time.sleep(0.01)
        process.kill()
    kept = {x: x.stat().st_mtime_ns for x in folder.glob("*.npz")}
    assert 3 <= len(kept) < PATHS / 2
    assert in_a_process("t.recorded_on_devices(sys.argv[1])", folder).wait() == 0
    assert_same(hj.load(tmp_path / "batches.json"), whole)
    assert len({x.name.split("-")[0] for x in folder.glob("*.npz")}) == 1
    assert {x: x.stat().st_mtime_ns for x in kept} == kept


@pytest.mark.slow
def test_two_dask_workers_of_which_one_is_killed(whole, tmp_path, as_json):
    import cloudpickle
    from distributed import Client, LocalCluster

    def fatal(events):
        try:
            (tmp_path / "killed").touch(exist_ok=False)
        except FileExistsError:
            return events
        return os.kill(os.getpid(), 9)

    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    local |= {"worker_dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        assert_same(run_study(executor=client, batch_size=50, observe=fatal), whole)
        assert (tmp_path / "killed").exists()
        assert_same(run_study(executor=client, batch_size=50), whole)
        flags = "--baseline 1 --weight 0.5 --decay 2 --end 50 --paths 300 --seed 3 --scheduler"
        found = as_json("study", *flags.split(), cluster.scheduler_address)
    assert found["rows"][1]["median"] == pytest.approx(whole.table()["median"][1])


@pytest.mark.parametrize("threads", [2, 40])
def test_a_cluster_gets_several_tasks_for_each_of_its_threads(threads, monkeypatch):
    sizes = []

    def counted(tasks, executor):
        sizes.extend(len(task.numbers) for task in tasks)
        raise KeyboardInterrupt

    monkeypatch.setattr(sys.modules[hj.study.__module__], "finished", counted)
    nthreads = {f"worker {k}": 2 for k in range(threads // 2)}
    client = SimpleNamespace(nthreads=lambda: nthreads, get_executor=lambda pure: ...)
    with pytest.raises(KeyboardInterrupt):
        hj.study(TRUTH, 500.0, paths=10_000, executor=client)
    assert sum(sizes) == 10_000
    assert 3.9 * threads <= len(sizes) <= 4 * threads
