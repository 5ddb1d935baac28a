"""Compile a study's programs for a GPU that this machine lacks, and read what XLA made of them.

    pip install "jax[cuda13]"
    JAX_PLATFORMS=cpu python benchmarks/accelerator.py TARGET.txtpb

TARGET.txtpb is XLA's description of the card. Nothing runs on it, so nothing is timed.
"""

import re
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from families_ours import FAMILIES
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
    found = topologies.get_topology_desc("", "cuda", target_config=description, topology="1x1x1")
    return batches.mesh_of(found.devices)


def loops(text):
    """For each loop: whether it is in a pass over the events, and whether its length is static."""
    for line in re.findall(r"^.* while\(.*$", text, re.MULTILINE):
        yield bool(re.search(r"jit\((_score_tile|advance)\)", line)), "known_trip_count" in line


def compiled(mesh, truth, end):
    (request,) = requests(truth, end)
    job = Job(blank(truth), None, None, False, 0.95, (0, 0))
    with mock.patch.object(workers, "devices", return_value=2 * jax.devices()):
        buffers = batches.buffers_for(request, job, None)
    slots, template = batches.slots_for(PATHS), job.template

    def placed(tree, *axes):
        sharding = NamedSharding(mesh, PartitionSpec(*axes))
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(
                np.shape(x), jax.numpy.result_type(x), sharding=sharding
            ),
            tree,
        )

    options = {"xla_gpu_autotune_level": 0}
    with mock.patch.object(workers, "on_cpu", return_value=False):
        jax.clear_caches()
        simulate, fit = batches.device_programs(mesh, request.method, buffers, has_values(template))
        given = placed(request.order), placed(np.arange(slots), "paths")
        paths = placed(simulate.eval_shape(*given), "paths")
        constants = placed((template, flatten(buffers.free.model)))
        programs = (
            simulate.lower(*given).compile(options),
            fit.lower(*constants, paths).compile(options),
        )
    jax.clear_caches()
    sent = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves((given, constants)))
    events = hj.simulate(truth, end, paths=256).counts.mean()
    return programs, sent, PATHS * events / (slots * buffers.capacity)


def main():
    mesh = card(Path(sys.argv[1]).read_text())
    print(
        "| Model | Loops over events: static, dynamic | Other dynamic loops | Sent | Real slots |"
    )
    print("|---|---|---|---|---|")
    for name in sys.argv[2:] or TRUTHS:
        programs, sent, share = compiled(mesh, *TRUTHS[name])
        found = [x for program in programs for x in loops(program.as_text())]
        static, dynamic, others = map(found.count, [(True, True), (True, False), (False, False)])
        row = (
            name,
            f"{static}, {dynamic}",
            others,
            f"{sent / PATHS:.0f} bytes a path",
            f"{share:.0%}",
        )
        print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    main()
