"""One batch of a study, and running many: on this machine's cores, or on an executor."""

import concurrent.futures
import contextlib
import dataclasses
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.errors import InputError, collected_warnings
from hawkes_jax.estimation.estimates import Estimates, Estimator, Job, joined, with_rows
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.workers import SPAWN, Stop, across_devices, cores
from hawkes_jax.simulation.request import Request
from hawkes_jax.simulation.simulate import draw
from hawkes_jax.studies import devices
from hawkes_jax.studies.observation import observed


class Design(NamedTuple):
    """One truth and horizon, with everything that is done to its paths."""

    request: Request
    job: Job
    estimators: tuple[Estimator, ...]
    observe: Callable | None


class Task(NamedTuple):
    """Some paths of one of a study's designs."""

    cell: int
    design: Design
    numbers: range
    max_events: int | None
    buffers: devices.Buffers | None = None  # if the batch stays on the devices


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


def _on_devices(task: Task, buffers: devices.Buffers) -> Batch:
    """The few paths that need more care are then drawn again on the host, and fitted there."""
    counts, found = devices.run(task.design.request, task.design.job, buffers, task.numbers)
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
