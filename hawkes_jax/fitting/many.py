"""Maximum likelihood on many data sets: side by side, and one by one where one needs more care."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.padded import Padded, PaddedSample, capacity_for, padded
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.events.ties import clock_resolution
from hawkes_jax.fitting import em, newton
from hawkes_jax.fitting.covariance import REGULAR, through_the_b_value, uncertainty
from hawkes_jax.fitting.data_sets import ManyDataSets
from hawkes_jax.fitting.estimates import (
    B_VALUE,
    HEADLINES,
    Estimates,
    Job,
    joined,
    one_by_one,
    with_rows,
)
from hawkes_jax.fitting.fit import fit, has_values, prefers_optax, require_able
from hawkes_jax.fitting.free import FreeVector, constrain, constrained, positions
from hawkes_jax.fitting.maximise import Strategy, branching_ratios, maximise, maximise_stationary
from hawkes_jax.fitting.objective import Problem, Setup, setup_of
from hawkes_jax.fitting.pooling import nothing_determined
from hawkes_jax.fitting.result import critical_value, wald_interval
from hawkes_jax.fitting.solution import Solution, by_data_set, gather, in_order, values_of
from hawkes_jax.models.base import Model
from hawkes_jax.models.magnitudes import GutenbergRichter
from hawkes_jax.numerics import workers
from hawkes_jax.numerics.arrays import Array, bucket, namespace
from hawkes_jax.numerics.batches import add_into
from hawkes_jax.numerics.xla import quick_jit
from hawkes_jax.parameters import flatten, unflatten

LONGEST = 2**15
"""Events in one data set, past which `fit` and its pilot search are as fast as a batch."""


def estimates_for(job: Job, paths: Sequence[Any], method: str = "mle") -> Estimates:
    """Fit each item of `paths`, which is `Events` or a list of them, as `fit` would."""
    require_able(method, job.template)
    job.template.check()
    parts = []
    places: list[Array] = [np.zeros(0, int)]
    with contextlib.suppress(_NoBatch):
        sets = _DataSets(job, paths)
        for numbers in sets.batches():
            good, found = fit_batch(job, sets.free, sets.padded(numbers), method)
            parts.append(found)
            places.append(numbers[good])
    if len(rest := np.setdiff1d(np.arange(len(paths)), np.concatenate(places))):
        singly = functools.partial(
            fit, job.template, estimator=method, check=False, **job.constraints
        )
        parts.append(one_by_one(singly, [paths[k] for k in rest.tolist()], job.level))
    return joined(parts).taken(np.argsort(np.concatenate([*places, rest])))


class _NoBatch(Exception):
    """These data sets are to be fitted one by one."""


def shared_form(job: Job, examples: Iterator[list[Events]]) -> FreeVector | None:
    """The job's variables, from the first data set that allows a fit. None if it needs `fit`."""
    for items in () if job.template.sums_pairs else examples:
        sample = Sample(items)
        try:
            job.template.check_events(items)
            model = (
                job.template.completed(sample) if sample.counts.sum() and sample.duration else None
            )
        except InputError:  # `fit` will say why
            continue
        if model is not None:
            free = constrain(job.template, model, job.fixed, job.tied)
            return free if len(free.first) and not prefers_optax(free) else None
    return None


class _DataSets:
    """Data sets on the host, numbered alike, from which batches of like length are dealt."""

    def __init__(self, job: Job, paths: Any) -> None:
        template, self.paths = job.template, paths
        first = as_realisations(paths[0], template.n_types, template.labels)
        template.check_events(first)
        self.form = first[0].n_types, first[0].labels
        # Simulated paths share their window and their history, and pad themselves quickly.
        self.simulated = hasattr(paths, "ragged") and paths[0].labels == first[0].labels
        self.simulated &= self.simulated and paths[0].n_types == first[0].n_types
        self.simulated &= first[0].region is None
        if self.simulated:
            self.lengths, self.runs = paths.counts + len(paths[0]) - paths.counts[0], 1
            self.usable = paths.counts > 0
        else:
            self.items = [self._checked(template, x) for x in paths]
            self.lengths = np.array([max(map(len, x), default=0) for x in self.items])
            self.runs, self.usable = max(map(len, self.items)), self.lengths > 0
        self.usable &= self.lengths * self.runs < LONGEST * min(self.runs, 8)
        free = shared_form(job, (self._items(k) for k in np.flatnonzero(self.usable).tolist()))
        if free is None:
            raise _NoBatch
        self.free, self.numbers_in_model = free, sum(map(np.size, jax.tree.leaves(free.model)))

    def _items(self, number: int) -> list[Events]:
        return [self.paths[number]] if self.simulated else self.items[number]

    def _checked(self, template: Model, events: Any) -> list[Events]:
        """The realisations; none if only `fit` can deal with them, or say why it cannot."""
        try:
            items = template.observed(as_realisations(events, *self.form))
            template.check_events(items)
        except InputError:
            return []
        narrows = any(part.width for part in template.parts)  # so a tick sets a floor on its width
        return [] if narrows and clock_resolution(Sample(items)) else items

    def batches(self) -> Iterator[Array]:
        """The numbers of data sets that share a buffer size, as many as memory allows."""
        (waiting,) = np.nonzero(self.usable)
        while len(waiting):
            capacity = capacity_for(self.lengths[waiting].max())
            alike = 8 * self.lengths[waiting] > capacity * (capacity > 1024)
            most = sets_at_once(self.free, capacity * self.runs + self.numbers_in_model)
            yield from np.array_split(waiting[alike], -(-alike.sum() // most))
            waiting = waiting[~alike]

    def padded(self, numbers: Array) -> Padded:
        """[S, R, C], where S is rounded up with empty buffers so that few shapes compile."""
        capacity, count = capacity_for(self.lengths[numbers].max()), bucket(len(numbers), 64)
        if self.simulated:
            found = padded(self.paths.ragged(numbers), capacity, count)
        else:
            found = padded(
                [x for k in numbers for x in self._filled(k)], capacity, count * self.runs
            )
        return jax.tree.map(lambda x: x.reshape(count, self.runs, *x.shape[1:]), found)

    def _filled(self, number: int) -> list[Events]:
        items = self.items[number]
        if len(items) == self.runs:
            return items
        nothing = Events([], start=items[0].start, end=items[0].start, n_types=self.form[0])
        return items + [nothing] * (self.runs - len(items))


def sets_at_once(free: FreeVector, numbers: int) -> int:
    """How many data sets of this many numbers fit in memory, beside the state of their search."""
    size = free.model.n_types
    state = size * (8 * free.piece_entries.shape[1] ** 2 + 100 * size * len(free.model.parts))
    return max(bucket(workers.memory_for_numbers() // (numbers + state) + 1) // 2, 1)


@functools.partial(quick_jit, static_argnames="variable")
def prepare(
    template: Model, variable: tuple[int, ...], constants: Array, paths: Padded
) -> tuple[Model, Setup]:
    """The complete model and the setup of each of [S, R, C] data sets."""

    def of_one(own: Padded) -> tuple[Model, Setup]:
        sample: Any = PaddedSample(own.with_types())
        free = constrained(template.completed(sample), np.array(variable), constants)
        return free.model, setup_of(free, sample)

    if workers.on_cpu() and len(paths) % 64 == 0:  # so that the temporary arrays stay in cache
        return jax.lax.map(of_one, paths, batch_size=64)
    return jax.vmap(of_one)(paths)


def fit_batch(job: Job, free: FreeVector, paths: Padded, method: str) -> tuple[Array, Estimates]:
    """Fit [S, R, C] data sets. Returns the positions and the rows of those that converged."""
    history = bool(((paths.times[..., 0] < paths.start) & (paths.lengths > 0)).any())
    paths = paths.without_types() if paths.n_types == 1 else paths
    paths, template = jax.device_put(paths), job.template.rebuilt(labels=None)
    models, setup = prepare(template, tuple(free.variable.tolist()), flatten(free.model), paths)
    setup = jax.tree.map(np.asarray, setup)
    (sets,) = np.nonzero(np.isfinite(setup.starts).all((1, 2)) & (setup.counts.sum(1) > 0))
    if not len(sets):
        raise _NoBatch
    data, trusted_gain = ManyDataSets(models, paths, history), 1e-5 * (method == "mle")
    problem = Problem(free, data, setup, trusted_gain, job.search is True)
    optimiser = em.optimise if method == "em" else newton.optimise
    strategy = Strategy(given=has_values(template), optimiser=optimiser)
    solutions = maximise(problem, strategy, sets)
    found = rows_of(job, in_order(solutions))
    if job.stationary:
        ratios = branching_ratios(problem, sets, values_of(solutions))
        (beyond,) = np.nonzero(found.converged & ~(ratios < 1))
        found.converged[beyond] = False
        with contextlib.suppress(InputError):  # `fit` will say why
            if len(beyond):
                solution = maximise_stationary(problem, sets[beyond], strategy)
                found = with_rows(found, beyond, rows_of(job, in_order([solution])))
    return sets[found.converged], found.taken(found.converged)


def _headlines(model: Model) -> dict[str, tuple]:
    """The derived quantities that a study reports, each with its gradient and the error that the
    b-value gives it; and the b-value with its own."""

    def derived(flat: Array) -> dict[str, Array]:
        found = unflatten(model, flat).derived(1.0)
        return {name: found[name] for name in HEADLINES if name in found}

    slopes = jax.jacfwd(derived)(flatten(model))
    values, others = derived(flatten(model)), through_the_b_value(model, 1.0)
    found: dict = {k: (x, slopes[k], others.get(k, 0.0)) for k, x in values.items()}
    law: Any = getattr(model.mark_effect, "law", None)
    return found | ({B_VALUE: (law.b, law.b_stderr)} if isinstance(law, GutenbergRichter) else {})


def summarise(solutions: list[Solution]) -> tuple[dict[str, tuple], Array, Array, Array]:
    """(estimate, error) by name; and each data set's log-likelihood, converged and boundary."""
    first = solutions[0].objective
    problem, sets = first.problem, first.sets[:: len(first.variables)]
    free, found = problem.free, [uncertainty(x) for x in solutions]
    flats, xp = problem.flats(values_of(solutions), sets), namespace(first.start)
    errors = gather(solutions, [x.stderr for x in found])
    errors = xp.where(free.variable[None] < 0, np.nan, errors[:, free.variable])
    named = {name: (flats[:, at], errors[:, at]) for name, at in positions(free.model).items()}
    for name, (value, slope, *others) in problem.data.apply(_headlines, sets, flats).items():
        if name != B_VALUE:
            slope, squares = add_into(slope, free.variable, len(free.first)), []
            for solution, own in zip(solutions, found, strict=True):
                steps = slope[:, solution.objective.variables].reshape(*own.status.shape, 1)
                squares.append([((steps * x).sum(1) ** 2).sum(1) for x in (own.root, own.loose)])
            variance, loose = (
                by_data_set(solutions, list(x)).sum(1) for x in zip(*squares, strict=True)
            )
            known = (loose < variance) & ~nothing_determined(solutions)
            slope = xp.where(known, (variance + others[0] ** 2) ** 0.5, np.nan)
        named[name] = value, slope
    height = by_data_set(solutions, [x.optimum.value for x in solutions]).sum(1)
    converged: Any = by_data_set(solutions, [x.optimum.converged for x in solutions]).all(1)
    boundary: Any = (gather(solutions, [x.status for x in found]) != REGULAR).any(1)
    return named, height, converged, boundary


def rows_of(job: Job, solutions: list[Solution]) -> Estimates:
    """A row of estimates for each data set."""
    with np.errstate(all="ignore"):
        return as_estimates(job, solutions[0].objective.problem.free.model, *summarise(solutions))


def as_estimates(
    job: Job,
    model: Model,
    named: dict[str, tuple],
    height: Array,
    converged: Array,
    boundary: Array,
) -> Estimates:
    """Add the intervals to what `summarise` gives."""
    values, stderr, low, high, radius = {}, {}, {}, {}, critical_value(job.level)
    for name in filter(named.__contains__, (*positions(model), *HEADLINES, B_VALUE)):
        values[name], error = named[name]
        converged = converged & ~np.isnan(values[name]).reshape(len(height), -1).any(1)
        if error is not None:
            ends = wald_interval(model, name, values[name], radius * error, job.stationary)
            stderr[name], (low[name], high[name]) = error, ends
    return Estimates(values, low, high, height, converged, boundary & converged, (), stderr)
