"""The verb: simulate, refit, and compare with the truth."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.errors import InputError, options, require_choice, warn
from hawkes_jax.fitting.covariance import FORMS
from hawkes_jax.fitting.estimates import B_VALUE, HEADLINES, Estimator, Job, joined
from hawkes_jax.fitting.estimators import (
    Likelihood,
    as_estimator,
    own_function,
    with_covariance,
)
from hawkes_jax.fitting.free import Fixed, FreeVector, Tied, constrain, form_of, relabelled, select
from hawkes_jax.fitting.result import critical_value
from hawkes_jax.fitting.search import as_search
from hawkes_jax.limits import require_within
from hawkes_jax.models.base import Model, require_model
from hawkes_jax.numerics import workers
from hawkes_jax.numerics.arrays import Array, as_count, as_floats, bucket, is_traced
from hawkes_jax.numerics.random import seed_words
from hawkes_jax.numerics.workers import progress_bar
from hawkes_jax.parameters import UNDECLARED, Entry, entries, flatten, map_entries, unflatten
from hawkes_jax.simulation.request import requests
from hawkes_jax.simulation.simulate import draw
from hawkes_jax.studies.batches import (
    Batch,
    Buffers,
    Design,
    OtherModel,
    Task,
    as_executor,
    buffers_for,
    finished,
    threads_of,
)
from hawkes_jax.studies.checkpoints import Checkpoint
from hawkes_jax.studies.grid import Point, is_several, named, points, with_factors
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


def values_of_truth(truth: Model, template: Model, reorder: bool) -> dict[str, Array]:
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
    end: Any = None,
    *,
    count: Any = None,
    grid: Mapping[str, Any] | None = None,
    paths: int = 1000,
    seed: Any = 0,
    model: Any = None,
    estimator: Any = "mle",
    covariance: Any = "hessian",
    true_values: Mapping[str, Any] | Callable | None = None,
    observe: Any = None,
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

    Each of `truth`, `end`, `count`, `observe`, `model`, `covariance` and `estimator` may be a
    list, and the study then runs every combination. Each is a factor, as are those of `grid`: it
    is a column of the table, and `select` and the plots take its name. A dictionary in place of a
    list names the truths, observations, models or estimators. All cells use the one seed, and
    those that differ only in the last four factors have the same paths.

    Args:
        truth: A complete model, or a function that takes factors of `grid` by name and returns
            one. Parameters in which listed truths differ become columns too.
        end: Of the windows, which start at 0, in the model's unit of time.
        count: Stop each path at this many events, as `simulate` does; with `end`, at the earlier.
        grid: Further factors, each a name with a list of values, or with a dictionary that labels
            them. A name is an argument of a function given as `truth`, `observe` or `estimator`;
            a parameter of the truth, such as "kernel.weight"; or a setting of `Observation`, such
            as "tick".
        paths, seed: Path i is that of `simulate(truth, end, count=count, seed=seed, paths=paths)`.
        model: The template to fit. None, in a list too, is the truth's form with none of its
            values.
        estimator: What `fit` takes, or a function of `Events` that returns a fit, a model, None
            for a failure, or a dictionary of values or (value, low, high) by name. An error that
            it raises counts as a failure.
        covariance: The form behind the intervals of "mle" and "em": "hessian", "sandwich" or
            "outer-product". With the last two each path is fitted alone, which is slower. Other
            estimators keep their own intervals.
        true_values: What to judge your estimator's own quantities by: a dictionary by name, or a
            function of the truth that returns one. It may take factors of `grid` by name too. A
            parameter's name replaces the truth's value.
        observe: Distorts each path first: an `Observation`, or a function of the events. Its
            second argument gets a NumPy generator, unless it has a default other than None.
            Factors of `grid` come after these.
        fixed, tied, stationary, search: As for `fit`, and for every model. A name alone is held at
            the value that `model` gives, or by default at the truth's.
        level: Of the intervals.
        method, stationary_start: As for `simulate`.
        max_events: The most events in one batch; see `simulate`.
        batch_size: Paths in one task. It changes no result.
        executor: A Dask client or a `concurrent.futures.Executor`. The default uses this
            machine's cores or devices.
        checkpoint: A folder for finished batches. The same call then runs only what is missing.
        progress: Show a bar on a terminal, once the work has taken a second.

    Example:
        >>> truth = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0))
        >>> list(hj.study(truth, end=50.0, paths=256).table()["parameter"])
        ['baseline', 'kernel.weight', 'kernel.decay', 'branching_ratio']
        >>> run = hj.study(truth, count=100, grid={"kernel.weight": [0.3, 0.6]}, paths=256)
        >>> list(run.table().columns[:3])
        ['truth', 'kernel.weight', 'count']
    """
    if is_traced(truth, seed):
        raise InputError("study cannot run inside jit, grad or vmap. Use simulate(capacity=).")
    critical_value(level)
    refits, words = _refits(model, covariance, estimator), seed_words(seed)
    functions = [x for refit in refits if (x := own_function(refit.estimator))]
    places, paths = points(truth, end, count, observe, grid, functions), as_count(paths, "paths")
    threads, executor = threads_of(executor), as_executor(executor)
    settings = fixed, tied, bool(stationary), level, words, None, as_search(search, True)
    designs, judged_by = [], []
    for point in places:
        start = {"seed": seed, "method": method, "stationary": stationary_start}
        (request,) = requests(point.truth, point.end, point.count, **start)
        jobs = [_job(x, point.truth, *settings) for x in refits]
        estimators = (
            x.at(point) if x.template is refits[0].template else OtherModel(x.estimator, job)
            for x, job in zip(refits, jobs, strict=True)
        )
        designs.append(Design(request, jobs[0], tuple(estimators), point.observe))
        own = _own_values(true_values, point)
        judged_by.append(
            [values_of_truth(point.truth, x.template, not (fixed or tied)) | own for x in jobs]
        )
    numbers = sum(3 * (len(flatten(x.truth)) + 2) for x in places) * len(refits) * paths
    cause = f"The study would keep about {numbers:,} estimates and ends of intervals"
    require_within("estimates", numbers, cause, "Lower paths.")
    limits = (
        None if x is None else as_count(x, k)
        for k, x in (("batch_size", batch_size), ("max_events", max_events))
    )
    results = _run(designs, paths, *limits, executor, threads, checkpoint, progress)
    cells = []
    for point, trues, batches in zip(places, judged_by, results, strict=True):
        counts = np.concatenate([batch.counts for batch in batches])
        for k, (refit, true) in enumerate(zip(refits, trues, strict=True)):
            found = joined([batch.estimates[k] for batch in batches])
            if not found.values and found.reasons:
                raise InputError(f"{refit.subject} refused every path. {found.reasons[0]}")
            about = point.name, point.end, refit.name, point.truth
            cells.append(StudyCell(*about, true, counts, found, point.factors | refit.factors))
    result = Study(tuple(cells), level, words)
    warn(*result.warnings, *_unmatched(own, cells))
    return result


class _Refit(NamedTuple):
    """One way to estimate on a point's paths."""

    name: str
    estimator: Estimator
    template: Model | None
    factors: dict[str, str]

    def at(self, point: Point) -> Estimator:
        """The estimator, given the factors that it takes."""
        function = own_function(self.estimator)
        if function is None or not point.values:
            return self.estimator
        return as_estimator(with_factors(function, point.values, 1))

    @property
    def subject(self) -> str:
        with_model = f" with the model {self.factors['model']!r}" if "model" in self.factors else ""
        return f"The estimator {self.name!r}{with_model}"


def _refits(model: Any, covariance: Any, estimator: Any) -> list[_Refit]:
    """Every combination of a model, a form of the covariance and an estimator."""
    for form in (forms := named(covariance, "covariance", str)).values():
        require_choice("covariance", form, FORMS)
    models = named(model, "model", _model_name)
    listed = named(estimator, "estimator", lambda x: as_estimator(x).name)
    estimators = {name: as_estimator(x) for name, x in listed.items()}
    if len(models) > 1 and (own := [k for k, x in estimators.items() if own_function(x)]):
        raise InputError(
            f"The estimator {own[0]!r} is a function of the events alone, so it cannot fit each of "
            "several models. Leave out model=, and list a function for each model in estimator=."
        )
    chosen = is_several(covariance) or covariance != "hessian"
    if chosen and not any(with_covariance(x, "hessian") for x in estimators.values()):
        raise InputError(
            f"covariance= applies to the estimators 'mle' and 'em', and not to {list(estimators)}, "
            "whose intervals have one form. Leave it out."
        )
    found = []
    for (label, template), (name, plain) in itertools.product(models.items(), estimators.items()):
        factors = {"model": label} if is_several(model) else {}
        each = {k: x for k, form in forms.items() if (x := with_covariance(plain, form))}
        for form, ready in (each or {"its own": plain}).items():
            shown = factors | ({"covariance": form} if chosen else {})
            found.append(_Refit(name, ready, template, shown))
    return found


def _model_name(template: Any) -> str:
    if template is None:
        return "true form"
    require_model(template)
    return template.title


def _job(refit: _Refit, truth: Model, fixed: Fixed, tied: Tied, *settings: Any) -> Job:
    template = refit.template
    if template is None:
        template, fixed = blank(truth), held_at(truth, fixed)
    require_model(template)
    if "model" in refit.factors and (fixed or tied):
        form = form_of(template, template.n_types or truth.n_types)
        try:
            constrain(template, form.rebuilt(labels=template.labels or truth.labels), fixed, tied)
        except InputError as error:
            raise InputError(
                "fixed= and tied= apply to every model, and do not suit "
                f"{refit.factors['model']!r}. {error}"
            ) from None
    return Job(template, fixed, tied, *settings)


def _own_values(given: Any, point: Point) -> dict[str, Array]:
    """The argument `true_values=` at one point of the grid."""
    found = with_factors(given, point.values, 1)(point.truth) if callable(given) else given
    if given is not None and not (
        isinstance(found, Mapping) and all(isinstance(name, str) for name in found)
    ):
        raise InputError(
            "true_values must be a dictionary of names and numbers, or a function of the truth "
            f"that returns one, but it gave {found!r}."
        )
    return {k: np.asarray(as_floats(x, f"true_values[{k!r}]")) for k, x in (found or {}).items()}


def _unmatched(own: dict[str, Array], cells: list[StudyCell]) -> Iterator[str]:
    """Warnings of the user's true values that judge nothing. An error now would lose the work."""
    estimated = dict.fromkeys(name for cell in cells for name in cell.found.values)
    for name in own:
        if name not in estimated:
            yield (
                f"No estimator returned {name!r}, so its true value was not used. "
                f"{options(name, estimated)}"
            )
        elif all(x.true_entries(name) is None for x in cells if name in x.found.values):
            yield (
                f"The true value of {name!r} has the shape {own[name].shape}, which is not that of "
                "its estimates, so it was not used. Give one number, or an array of their shape."
            )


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
        most = size or (buffers.most_paths if buffers else _largest(design, max_events))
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
    if order.model.exponentials() is not None and order.ratio < 1 and order.count is None:
        events = np.sum(order.model.mean_rate) * order.end
    else:
        events = draw(design.request, range(1), max_events).counts[0]
    room = workers.memory_for_numbers() // 4
    return min(max(room // bucket(events), 256 if events < 2**14 else 1), room // 64)
