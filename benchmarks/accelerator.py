"""Compile a study's programs for a GPU that this machine lacks, and read what XLA made of them.

    pip install --no-deps jax-cuda13-pjrt==$(python -c "import jax; print(jax.__version__)")
    python benchmarks/accelerator.py TARGET.txtpb

TARGET.txtpb is XLA's description of the card. Nothing runs on it, so nothing is timed.
"""

import collections
import importlib.util
import re
import sys
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from families_ours import FAMILIES
from jax._src import xla_bridge
from jax.experimental import topologies
from jax.sharding import NamedSharding, PartitionSpec

import hawkes_jax as hj
from hawkes_jax.fitting.estimates import Job
from hawkes_jax.fitting.fit import has_values
from hawkes_jax.numerics import workers
from hawkes_jax.parameters import flatten
from hawkes_jax.simulation.request import requests
from hawkes_jax.studies import batches
from hawkes_jax.studies.study import blank

PATHS = 10_000
TRUTHS = {"one exponential": (hj.Hawkes(1.0, hj.Exponential(0.5, 2.0)), 500.0)} | {
    name: (truth, end) for name, (truth, end, estimator) in FAMILIES.items() if estimator == "mle"
}


def card(description):
    jax.config.update("jax_platforms", "cpu")
    jax.devices()
    (folder,) = importlib.util.find_spec("jax_plugins.xla_cuda13").submodule_search_locations
    if "cuda" not in xla_bridge._backend_factories:
        xla_bridge.register_plugin("cuda", library_path=f"{folder}/xla_cuda_plugin.so")
    found = topologies.get_topology_desc(platform="cuda", target_config=description, topology="1x1x1")
    return batches.mesh_of(found.devices)


def loops(text):
    """For each loop of a compiled program, its static length or None, and what it loops over."""
    for line in re.findall(r"^.* while\(.*$", text, re.MULTILINE):
        length = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
        name = re.search(r'op_name="([^"]*)"', line)
        yield length and int(length[1]), name and name[1]


def compiled(mesh, truth, end):
    (request,) = requests(truth, end)
    job = Job(blank(truth), None, None, False, 0.95, (0, 0))
    with mock.patch.object(jax, "local_device_count", lambda: 2):
        buffers = batches.buffers_for(request, job, None)
    slots, template = batches.slots_for(PATHS), job.template

    def placed(tree, *axes):
        sharding = NamedSharding(mesh, PartitionSpec(*axes))
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.numpy.result_type(x), sharding=sharding),
            tree,
        )

    options = {"xla_gpu_autotune_level": 0}
    with mock.patch.object(workers, "on_cpu", lambda: False):
        jax.clear_caches()
        simulate, fit = batches.device_programs(mesh, request.method, buffers, has_values(template))
        given = placed(request.order), placed(np.arange(slots), "paths")
        paths = placed(simulate.eval_shape(*given), "paths")
        constants = placed((template, flatten(buffers.free.model)))
        programs = simulate.lower(*given).compile(options), fit.lower(*constants, paths).compile(options)
    jax.clear_caches()
    sent = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves((given, constants)))
    events = hj.simulate(truth, end, paths=256).counts.mean()
    return programs, sent, PATHS * events / (slots * buffers.capacity), buffers.capacity


def main():
    mesh = card(Path(sys.argv[1]).read_text())
    for name in sys.argv[2:] or TRUTHS:
        began = time.perf_counter()
        programs, sent, share, capacity = compiled(mesh, *TRUTHS[name])
        print(name, sent, share, capacity, time.perf_counter() - began)
        for program in programs:
            print(program.memory_analysis().temp_size_in_bytes / 1e9)
            for k, v in collections.Counter(loops(program.as_text())).items():
                print("  ", v, k)


if __name__ == "__main__":
    main()
