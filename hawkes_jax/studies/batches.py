"""Running a study's batches: on this machine's cores, its devices, or a Dask cluster."""

import concurrent.futures
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec

from hawkes_jax.errors import InputError, collected_warnings
from hawkes_jax.events.padded import Padded, capacity_for
from hawkes_jax.events.sample import as_realisations
from hawkes_jax.fitting import many
from hawkes_jax.fitting.estimates import Estimates, Estimator, Job, joined, with_rows
from hawkes_jax.fitting.fit import has_values
from hawkes_jax.fitting.free import FreeVector
from hawkes_jax.fitting.traced import solve_in_trace
from hawkes_jax.numerics import workers
from hawkes_jax.numerics.arrays import Array, bucket
from hawkes_jax.numerics.batches import take
from hawkes_jax.numerics.workers import SPAWN, Stop, across_devices, cores
from hawkes_jax.parameters import flatten
from hawkes_jax.simulation.request import Request
from hawkes_jax.simulation.simulate import draw, in_buffers
from hawkes_jax.studies.observation import observed

# --------------------------------------------------------------------------------------------------
# A study's batch as two compiled programs, sharded over an accelerator or several devices.
#
# One simulates paths into buffers, and the other fits them. The events never leave the devices.

_PILOT = 16  # paths that are simulated first, to size the buffers


class Buffers(NamedTuple):
    """The form of a design's programs."""

    free: FreeVector
    capacity: int

    @property
    def most_paths(self) -> int:
        """In one batch, over all the devices."""
        return len(workers.devices()) * many.sets_at_once(self.free, self.capacity)


def buffers_for(request: Request, job: Job, max_events: int | None) -> Buffers | None:
    """None on one CPU, where the host's loop compiles sooner, and for paths that need `fit`."""
    if (workers.on_cpu() and len(workers.devices()) == 1) or job.stationary:
        return None
    if request.order.model.sums_pairs:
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
    count = len(workers.devices())
    each = -(-paths // count)
    step = max(bucket(each) // 8, 1)
    return -(-each // step) * step * count


def device_programs(
    mesh: Mesh, method: str, buffers: Buffers, given: bool, selective: bool = True
) -> tuple[Callable, Callable]:
    """From (order, numbers) to buffers; and from (template, constants, buffers) to estimates."""
    variable = tuple(buffers.free.variable.tolist())
    return _programs(mesh, method, buffers.capacity, variable, given, selective)


@functools.cache
def _programs(
    mesh: Mesh, method: str, capacity: int, variable: tuple, given: bool, selective: bool
) -> tuple:
    def simulate(order: Any, numbers: Array) -> Padded:
        return in_buffers(order, numbers, method, capacity)

    def fit(template: Any, constants: Array, paths: Padded) -> tuple:
        whole = paths.complete & (paths.lengths < capacity) & (paths.counts > 0)
        counts, paths = paths.counts, take(paths, np.s_[:, None])
        models, setup = many.prepare(template, variable, constants, paths)
        solutions = solve_in_trace(models, setup, paths, variable, given, selective, False)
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


def run_on_devices(
    request: Request, job: Job, buffers: Buffers, numbers: range
) -> tuple[Array, Estimates]:
    """The paths' counts and estimates. One that outgrew its buffer comes back as not converged."""
    template, free = job.template.rebuilt(labels=None), buffers.free
    simulate, fit = device_programs(
        mesh_of(workers.devices()),
        request.method,
        buffers,
        has_values(template),
        job.search is True,
    )
    paths = simulate(request.order, np.resize(np.array(numbers), slots_for(len(numbers))))
    found = jax.tree.map(np.array, fit(template, flatten(free.model), paths))
    counts, *rows = take(found, slice(len(numbers)))
    with np.errstate(all="ignore"):
        return counts, many.as_estimates(job, free.model, *rows)


# --------------------------------------------------------------------------------------------------
# One batch of a study, and running many: on this machine's cores, or on an executor.


class Design(NamedTuple):
    """One point of a study's grid, with everything that is done to its paths."""

    request: Request
    job: Job
    estimators: tuple[Estimator, ...]
    observe: Callable | None


@dataclasses.dataclass
class OtherModel(Estimator):
    """An estimator with a job of its own, so that several models are fitted to one batch."""

    estimator: Estimator
    job: Job

    def estimate(self, job: Job, paths: Sequence[Any]) -> Estimates:
        return self.estimator.estimate(self.job._replace(numbers=job.numbers), paths)

    def first_batch(self, job: Job) -> float:
        return self.estimator.first_batch(self.job)


class Task(NamedTuple):
    """Some paths of one of a study's designs."""

    cell: int
    design: Design
    numbers: range
    max_events: int | None
    buffers: Buffers | None = None  # if the batch stays on the devices


class Batch(NamedTuple):
    """The number of events in each path, and each estimator's results."""

    counts: Array
    estimates: list[Estimates]


def run_batch(task: Task) -> Batch:
    """Simulate the paths and estimate on them. The paths are then let go."""
    (request, job, estimators, observe), numbers = task.design, task.numbers
    if task.buffers is not None:
        return _on_devices(task, task.buffers)
    job = job._replace(numbers=np.array(numbers))
    with collected_warnings():  # the study counts the doubtful fits instead
        paths = draw(request, numbers, task.max_events, workers=1)
        seen = paths if observe is None else observed(observe, paths, job.seed, numbers)
        found = [estimator.estimate(job, seen) for estimator in estimators]
    return Batch(paths.counts, [dataclasses.replace(x, stderr={}) for x in found])


def _on_devices(task: Task, buffers: Buffers) -> Batch:
    """The few paths that need more care are then drawn again on the host, and fitted there."""
    counts, found = run_on_devices(task.design.request, task.design.job, buffers, task.numbers)
    if len(rest := np.flatnonzero(~found.converged)):
        alone = (task._replace(numbers=task.numbers[k : k + 1], buffers=None) for k in rest)
        again = list(map(run_batch, alone))
        counts[rest] = np.concatenate([x.counts for x in again])
        found = with_rows(found, rest, joined([x.estimates[0] for x in again]))
    return Batch(counts, [dataclasses.replace(found, stderr={})])


def threads_of(executor: Any) -> int:
    """How many tasks a Dask client, an executor, or else this machine runs at once."""
    if hasattr(executor, "nthreads"):
        return max(sum(executor.nthreads().values()), 1)
    return getattr(executor, "_max_workers", None) or cores()


def as_executor(executor: Any) -> concurrent.futures.Executor | None:
    """From a Dask client, an executor, or None."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if not isinstance(executor, concurrent.futures.Executor | None):
        raise InputError(
            f"executor must be a Dask client or a concurrent.futures.Executor, not {executor!r}."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise InputError(f"This executor forks, and JAX hangs in a forked process. {SPAWN}")
    return executor


def finished(tasks: list[Task], executor: Any) -> Generator[tuple[Task, Batch], None, None]:
    """Each task with its result, in any order."""
    if executor is None:
        sharded = any(task.buffers for task in tasks)  # then each task takes all the devices
        with contextlib.closing(
            across_devices(run_batch, tasks, 1 if sharded else None)
        ) as batches:
            yield from zip(tasks, batches, strict=True)
        return
    stop = Stop()
    running = {executor.submit(stop.call, run_batch, task): task for task in tasks}
    try:
        for future in concurrent.futures.as_completed(running):
            yield running.pop(future), future.result()
    except concurrent.futures.BrokenExecutor as error:
        error.add_note("With checkpoint=, the same call on a new executor goes on from here.")
        raise
    finally:
        stop.set()
        for future in running:
            future.cancel()
