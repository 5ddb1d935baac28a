"""A study's batch as two compiled programs, sharded over an accelerator or several devices.

One simulates paths into buffers, and the other fits them. The events never leave the devices.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec

from hawkes_jax.estimation import many
from hawkes_jax.estimation.estimate import solve_in_trace
from hawkes_jax.estimation.estimates import Estimates, Job
from hawkes_jax.estimation.fit import has_values
from hawkes_jax.estimation.free import FreeVector
from hawkes_jax.events.padded import Padded, capacity_for
from hawkes_jax.events.sample import as_realisations
from hawkes_jax.numerics import workers
from hawkes_jax.numerics.arrays import Array, bucket
from hawkes_jax.numerics.batches import take
from hawkes_jax.parameters import flatten
from hawkes_jax.simulation.request import Request
from hawkes_jax.simulation.simulate import draw, in_buffers

_PILOT = 16  # paths that are simulated first, to size the buffers


class Buffers(NamedTuple):
    """The form of a design's programs."""

    free: FreeVector
    capacity: int

    @property
    def most_paths(self) -> int:
        """In one batch, over all the devices."""
        return jax.local_device_count() * many.sets_at_once(self.free, self.capacity)


def buffers_for(request: Request, job: Job, max_events: int | None) -> Buffers | None:
    """None on a single CPU, where the host's loop compiles sooner, and for paths that need `fit`."""
    if (workers.on_cpu() and jax.local_device_count() == 1) or job.stationary:
        return None
    paths = draw(request, range(_PILOT), max_events)
    longest = int(max(paths.counts.mean() + 5 * paths.counts.std(), paths.counts.max()))
    if longest >= many.LONGEST or job.template.n_types not in (None, paths[0].n_types):
        return None
    free = many.shared_form(job, (as_realisations(x, None, job.template.labels) for x in paths))
    same_types = free is not None and paths[0].labels in (None, free.model.labels)
    return Buffers(free, capacity_for(longest + 1)) if free and same_types else None


def slots_for(paths: int) -> int:
    """A batch's size: few sizes compile, every device has as many, and at most a fifth is idle."""
    each = -(-paths // jax.local_device_count())
    step = max(bucket(each) // 8, 1)
    return -(-each // step) * step * jax.local_device_count()


def programs(mesh: Mesh, method: str, buffers: Buffers, given: bool) -> tuple[Callable, Callable]:
    """From (order, numbers) to buffers; and from (template, constants, buffers) to estimates."""
    return _programs(mesh, method, buffers.capacity, tuple(buffers.free.variable.tolist()), given)


@functools.cache
def _programs(mesh: Mesh, method: str, capacity: int, variable: tuple, given: bool) -> tuple:
    def simulate(order: Any, numbers: Array) -> Padded:
        return in_buffers(order, numbers, method, capacity)

    def fit(template: Any, constants: Array, paths: Padded) -> tuple:
        whole = paths.complete & (paths.lengths < capacity) & (paths.counts > 0)
        counts, paths = paths.counts, take(paths, np.s_[:, None])
        models, setup = many.prepare(template, variable, constants, paths)
        solutions = solve_in_trace(models, setup, paths, variable, given, False)
        named, height, converged, boundary = many.summarise(solutions)
        return counts, named, height, converged & whole, boundary

    def sharded(function: Callable, shared: int) -> Callable:
        split = PartitionSpec("paths")
        specs = (PartitionSpec(),) * shared + (split,)
        return jax.jit(
            jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
        )

    return sharded(simulate, 1), sharded(fit, 2)


def mesh_of(devices: list) -> Mesh:
    """These devices in a line, along which paths are sharded."""
    return Mesh(np.array(devices), ("paths",), axis_types=(AxisType.Auto,))


def run(request: Request, job: Job, buffers: Buffers, numbers: range) -> tuple[Array, Estimates]:
    """The paths' counts and estimates. One that outgrew its buffer comes back as not converged."""
    template, free = job.template.rebuilt(labels=None), buffers.free
    simulate, fit = programs(
        mesh_of(jax.local_devices()), request.method, buffers, has_values(template)
    )
    paths = simulate(request.order, np.resize(np.array(numbers), slots_for(len(numbers))))
    found = jax.tree.map(np.array, fit(template, flatten(free.model), paths))
    counts, *rows = take(found, slice(len(numbers)))
    with np.errstate(all="ignore"):
        return counts, many.as_estimates(job, free.model, *rows)
