"""Several devices share the work by sharding. Each test runs in a process with two CPU devices."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from shared import ROOT

import hawkes_jax as hj
from hawkes_jax.studies import batches
from hawkes_jax.studies.study import blank

TRUTHS = {
    "exponential": hj.Hawkes(1.0, hj.Exponential(0.5, 2.0)),
    "ACD": hj.ACD(0.1, 0.1, 0.8, errors="weibull", shape=0.8),
    "ETAS": hj.Hawkes(
        0.5, hj.PowerLaw(0.3, 0.01, 1.5), marks=hj.Marks(1.0, hj.GutenbergRichter(3.0, 1.0))
    ),
}


def on_two_devices(function, *arguments):
    code = "import sys, jax; jax.config.update('jax_num_cpu_devices', 2); import test_devices as t;"
    folders = [ROOT, ROOT / "tests", ROOT / "tests" / "studies"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    environment["JAX_PLATFORMS"] = "cpu"
    command = [sys.executable, "-c", f"{code} t.{function.__name__}(*sys.argv[1:])", *arguments]
    subprocess.run(command, env=environment, check=True)


def sharded_study(name):
    truth, programs, seen = TRUTHS[name], batches.device_programs, []

    def watched(*settings):
        simulate, fit = programs(*settings)

        def fit_in_place(template, constants, paths):
            with jax.transfer_guard_device_to_host("disallow"):
                seen.append((paths.times.sharding, found := fit(template, constants, paths)))
            return found

        return simulate, fit_in_place

    batches.device_programs = watched
    run = hj.study(truth, 200.0, paths=37, seed=3)
    ((sharding, (*_, converged, _)),) = seen
    assert sharding.shard_shape((len(converged), 8)) == (len(converged) // 2, 8)
    assert len(converged) < 1.25 * 37
    assert converged.mean() > 0.9
    paths = hj.simulate(truth, 200.0, paths=37, seed=3)
    wanted = hj.fit_many(blank(truth), paths)
    np.testing.assert_array_equal(run.counts, paths.counts)
    np.testing.assert_allclose(run.cells[0].found.log_likelihood, wanted.log_likelihood, 0, 1e-6)
    clear = ~wanted.boundary
    for key, values in wanted.estimates.items():
        np.testing.assert_allclose(run.estimates[key][clear], values[clear], rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=pytest.mark.exhaustive) if x in ("ETAS", "ACD") else x for x in TRUTHS],
)
def test_a_sharded_study_is_the_same_study(name):
    on_two_devices(sharded_study, name)


def sharded_gradients():
    split = NamedSharding(batches.mesh_of(jax.devices()), PartitionSpec("paths"))
    gradient = jax.jit(jax.grad(lambda model, batch: model.log_likelihood(batch).sum()))
    for truth in TRUTHS.values():
        paths = hj.simulate(truth, 100.0, paths=4)
        wanted = jax.grad(lambda model, paths=paths: sum(map(model.log_likelihood, paths)))(truth)
        batch = jax.device_put(hj.pad(paths), split)
        assert len(batch.times.devices()) == 2
        for pair in zip(*map(jax.tree.leaves, (gradient(truth, batch), wanted)), strict=True):
            np.testing.assert_allclose(*pair, rtol=1e-5)


@pytest.mark.slow
def test_gradients_over_sharded_events():
    on_two_devices(sharded_gradients)
