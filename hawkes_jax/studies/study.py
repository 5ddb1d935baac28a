"""The verb: simulate, refit, and compare with the truth."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, warn
from hawkes_jax.fitting.estimates import B_VALUE, HEADLINES, Estimator, Job, joined
from hawkes_jax.fitting.estimators import Likelihood, as_estimator
from hawkes_jax.fitting.free import Fixed, FreeVector, Tied, relabelled, select
from hawkes_jax.fitting.result import critical_value
from hawkes_jax.fitting.search import as_search
from hawkes_jax.limits import require_within
from hawkes_jax.models.base import Model, require_model
from hawkes_jax.numerics import workers
from hawkes_jax.numerics.arrays import Array, as_count, as_number, bucket, is_traced
from hawkes_jax.numerics.random import seed_words
from hawkes_jax.numerics.workers import progress_bar
from hawkes_jax.parameters import UNDECLARED, Entry, entries, flatten, map_entries, unflatten
from hawkes_jax.simulation.request import requests
from hawkes_jax.simulation.simulate import draw
from hawkes_jax.studies.batches import (
    Batch,
    Buffers,
    Design,
    Task,
    as_executor,
    buffers_for,
    finished,
    threads_of,
)
from hawkes_jax.studies.checkpoints import Checkpoint
from hawkes_jax.studies.result import Study, StudyCell

# --------------------------------------------------------------------------------------------------
# From a truth: the template that knows none of its values, and the values to judge by.


def blank(model: Model) -> Model:
    """The model's form, with what it shares between types. No value gives the truth away."""

    def forget(name: str, entry: Entry) -> Array | None:
        shape = np.shape(entry.value)
        if entry.spec is UNDECLARED:  # equal entries might never separate
            return np.random.default_rng(0).normal(0.0, 0.1, shape)
        unshared = entry.full_shape(model.n_types) == shape or model.n_types == 1
        unshared &= entry.type_axes == entry.owner.type_axes  # or only the value shows its shape
        if entry.value is None or (unshared and not entry.spec.optional):
            return None
        is_amplitude = entry.field == getattr(entry.owner, "amplitude", None)
        return np.full(shape, 0.1 / model.n_types if is_amplitude else entry.start(1.0))

    form, marks = map_entries(forget, model), model.mark_effect
    if marks is None or marks.law is None:
        return form
    return form.rebuilt(marks=form.mark_effect.rebuilt(law=marks.law.blank()))


def held_at(model: Model, fixed: Fixed) -> Fixed:
    """Turn names alone into names with this model's values."""
    if fixed is None or isinstance(fixed, Mapping):
        return fixed
    values = {name: entry.value for name, entry in entries(model).items()}
    names = [fixed] if isinstance(fixed, str) else fixed
    return {name: select(values, name, model.labels) for name in names}


def true_values(truth: Model, template: Model, reorder: bool) -> dict[str, Array]:
    """The truth's values, under the names that mean the same in the template.

    Fits put like parts in order of time scale, and with `reorder` so does this.
    """
    if reorder:
        flat = flatten(truth)
        truth = unflatten(truth, relabelled(FreeVector(truth, np.arange(len(flat))), flat[None])[0])
    own, fitted = entries(truth), entries(template)
    values = {name: np.asarray(entry.value) for name, entry in own.items()}

    def alike(name: str) -> bool:
        common = own[name].field in ("baseline", "weight")
        return name in fitted and (common or type(own[name].owner) is type(fitted[name].owner))

    found: dict[str, Array] = {name: value for name, value in values.items() if alike(name)}
    if "b" in (law := truth.mark_facts()):
        found[B_VALUE] = np.asarray(law["b"])
    derived = truth.derived(1.0) | (
        {"branching_ratio": truth.branching_ratio} if truth.branches else {}
    )
    return found | {name: np.asarray(derived[name]) for name in HEADLINES if name in derived}


# --------------------------------------------------------------------------------------------------
# The verb: simulate, refit, and compare with the truth.


def study(
    truth: Any,
    end: Any,
    *,
    paths: int = 1000,
    seed: Any = 0,
    model: Model | None = None,
    estimator: Any = "mle",
    observe: Callable | None = None,
    fixed: Fixed = None,
    tied: Tied = None,
    stationary: bool = False,
    search: bool | str = "auto",
    level: float = 0.95,
    method: str | None = None,
    stationary_start: bool = False,
    max_events: int | None = None,
    batch_size: int | None = None,
    executor: Any = None,
    checkpoint: Any = None,
    progress: bool = False,
) -> Study:
    """Measure an estimator's bias, spread and coverage on simulated paths, in bounded memory.

    Args:
        truth: A complete model; or a list or a dictionary of them.
        end: Of the windows, which start at 0, in the model's unit of time; or a list.
        paths, seed: Path i is that of `simulate(truth, end, seed=seed, paths=paths)`.
        model: The template to fit. The default has the truth's form, and none of its values.
        estimator: What `fit` takes, or a function of `Events` that returns a fit, a model, None
            for a failure, or a dictionary of values or (value, low, high) by name. An error that
            it raises counts as a failure. A list or a dictionary of estimators shares the paths.
        observe: Distorts each path first: an `Observation`, or a function of the events. Its
            second argument gets a NumPy generator, unless it has a default other than None.
        fixed, tied, stationary, search: As for `fit`. A name alone is held at the value that
            `model` gives, or by default at the truth's.
        level: Of the intervals.
        method, stationary_start: As for `simulate`.
        max_events: The most events in one batch; see `simulate`.
        batch_size: Paths in one task. It changes no result.
        executor: A Dask client or a `concurrent.futures.Executor`. The default uses this
            machine's cores or devices.
        checkpoint: A folder for finished batches. The same call then runs only what is missing.
        progress: Show a bar on a terminal, once the work has taken a second.

    Example:
        >>> run = hj.study(hj.Hawkes(1.0, hj.Exponential(0.5, 2.0)), end=50.0, paths=256)
        >>> list(run.table()["parameter"])
        ['baseline', 'kernel.weight', 'kernel.decay', 'branching_ratio']
    """
    truths, ends = _named(truth, "truth"), [as_number(x, "end") for x in np.ravel(end)]
    if is_traced(list(truths.values()), seed):
        raise InputError("study cannot run inside jit, grad or vmap. Use simulate(capacity=).")
    if not ends or min(ends) <= 0 or len(set(ends)) < len(ends):
        raise InputError(f"end must be a positive time, or a list of different ones, not {end!r}.")
    if not (observe is None or callable(observe)):
        raise InputError(f"observe must be hj.Observation(...) or a function, not {observe!r}.")
    critical_value(level)
    estimators, words, threads = _estimators(estimator), seed_words(seed), threads_of(executor)
    executor = as_executor(executor)
    paths, keys, designs = as_count(paths, "paths"), list(itertools.product(truths, ends)), []
    for name, last in keys:
        own = truths[name]
        for each in (own, own if model is None else model):
            require_model(each)
        (request,) = requests(own, last, seed=seed, method=method, stationary=stationary_start)
        template, held = (blank(own), held_at(own, fixed)) if model is None else (model, fixed)
        job = Job(
            template, held, tied, bool(stationary), level, words, None, as_search(search, True)
        )
        designs.append(Design(request, job, tuple(estimators.values()), observe))
    per_path = sum(3 * (len(flatten(truths[name])) + 2) for name, _ in keys)
    numbers = per_path * len(estimators) * paths
    cause = f"The study would keep about {numbers:,} estimates and ends of intervals"
    require_within("estimates", numbers, cause, "Lower paths.")
    limits = (
        None if x is None else as_count(x, k)
        for k, x in (("batch_size", batch_size), ("max_events", max_events))
    )
    cells = []
    for (name, last), design, batches in zip(
        keys,
        designs,
        _run(designs, paths, *limits, executor, threads, checkpoint, progress),
        strict=True,
    ):
        true = true_values(truths[name], design.job.template, not (fixed or tied))
        counts = np.concatenate([batch.counts for batch in batches])
        for k, label in enumerate(estimators):
            found = joined([batch.estimates[k] for batch in batches])
            if not found.values and found.reasons:
                raise InputError(f"The estimator {label!r} refused every path. {found.reasons[0]}")
            cells.append(StudyCell(name, last, label, truths[name], true, counts, found))
    result = Study(tuple(cells), level, words)
    warn(*result.warnings)
    return result


def _named(given: Any, argument: str) -> dict[Any, Any]:
    if isinstance(given, Mapping):
        found = {name if type(name) is int else str(name): x for name, x in given.items()}
    else:
        found = dict(enumerate(given if isinstance(given, list | tuple) else [given]))
    if not found:
        raise InputError(f"{argument} is empty. Give one or more.")
    return found


def _estimators(given: Any) -> dict[str, Estimator]:
    found = {name: as_estimator(x) for name, x in _named(given, "estimator").items()}
    names = [str(name) if isinstance(given, Mapping) else x.name for name, x in found.items()]
    if len(set(names)) < len(names):
        raise InputError(f"Two of the estimators {names} have one name. Name them in a dictionary.")
    return dict(zip(names, found.values(), strict=True))


def _run(designs: list[Design], paths: int, *settings: Any) -> list[list[Batch]]:
    """Each design's batches, in order."""
    size, max_events, executor, threads, folder, progress = settings
    kept = [None if folder is None else Checkpoint(folder, design) for design in designs]

    def run_alone(cell: int, numbers: range) -> Batch:
        ((_, batch),) = finished([Task(cell, designs[cell], numbers, max_events)], executor)
        return batch

    done = [
        {} if x is None else x.resume(paths, functools.partial(run_alone, cell))
        for cell, x in enumerate(kept)
    ]
    tasks = []
    for cell, design in enumerate(designs):
        buffers = None if executor else _buffers(design, max_events)
        most = buffers.most_paths if buffers else _largest(design, max_events)
        # A cluster gets several tasks for each thread, since its workers differ in speed.
        shares = 1 if buffers else threads * (4 if executor else 1)
        sizes = itertools.repeat(size) if size else _sizes(design, paths, most, shares, buffers)
        tasks += [
            Task(cell, design, x, max_events, buffers)
            for x in _missing(list(done[cell]), paths, sizes)
        ]
    total = sum(len(task.numbers) for task in tasks)
    with (
        progress_bar(progress, "Studying", "paths", total) as bar,
        contextlib.closing(finished(tasks, executor)) as results,
    ):
        for task, batch in results:
            done[task.cell][task.numbers] = batch
            if (checkpoint := kept[task.cell]) is not None:
                checkpoint.save(task.numbers, batch)
            bar.update(len(task.numbers))
    return [[own[numbers] for numbers in sorted(own, key=lambda x: x.start)] for own in done]


def _missing(done: list[range], paths: int, sizes: Iterator[int]) -> Iterator[range]:
    lows, highs = [0, *(x.stop for x in done)], [*(x.start for x in done), paths]
    for low, high in zip(lows, highs, strict=True):
        while low < high:
            yield (numbers := range(low, min(low + next(sizes), high)))
            low = numbers.stop


def _buffers(design: Design, max_events: int | None) -> Buffers | None:
    """The form in which the paths can stay on the devices, if nothing else has to see them."""
    if design.observe is not None or design.estimators != (Likelihood("mle"),):
        return None
    return buffers_for(design.request, design.job, max_events)


def _sizes(design: Design, paths: int, most: int, shares: int, compiled: Any) -> Iterator[int]:
    """Equal batches, a multiple of `shares` in number. Slow estimators get batches that grow with
    the work done instead, so that an interrupt loses little."""
    even = -(-paths // (shares * -(-paths // (most * shares))))
    most, total = min(max(even, 32), most), 0
    first = (
        most
        if compiled
        else int(min(most, *(x.first_batch(design.job) for x in design.estimators)))
    )
    while True:
        yield (size := min(first * max(total // (8 * first), 1), most))
        total += size


def _largest(design: Design, max_events: int | None) -> int:
    """The paths in a batch of about a million events, or more on an accelerator."""
    order, _, _ = design.request
    if order.model.exponentials() is not None and order.ratio < 1:
        events = np.sum(order.model.mean_rate) * order.end
    else:
        events = draw(design.request, range(1), max_events).counts[0]
    room = workers.memory_for_numbers() // 4
    return min(max(room // bucket(events), 256 if events < 2**14 else 1), room // 64)
