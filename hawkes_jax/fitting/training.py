"""Training: optax steps on minibatches of realisations, stopped by a validation set."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.breaks import event_warnings
from hawkes_jax.events.padded import Padded, padded, snug_capacity
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.conclusion import result_of
from hawkes_jax.fitting.covariance import TRAINED, Spread
from hawkes_jax.fitting.free import FreeVector
from hawkes_jax.fitting.gradient_steps import Frame, Pattern
from hawkes_jax.fitting.record import Settings, describe
from hawkes_jax.fitting.result import Fit
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, as_count
from hawkes_jax.numerics.batches import take
from hawkes_jax.numerics.descent import adam, descend
from hawkes_jax.numerics.random import generator
from hawkes_jax.numerics.workers import raise_if_stopped
from hawkes_jax.numerics.xla import tuned_jit

BATCH, MOST_STEPS = 32, 20_000
_ROUND = 25, 500  # the fewest and the most steps between two checks; otherwise it is an epoch
_GAIN = 1e-4  # in the log-likelihood per event, below which a round has not improved


@dataclasses.dataclass(frozen=True)
class Plan:
    """The arguments of `fit` that bear on training. None stands for the default."""

    batch_size: int | None
    validation: Sample | None
    patience: int
    penalty: Callable[[Model], Array] | None
    optimizer: Any
    max_steps: int | None

    def __post_init__(self) -> None:
        as_count(self.patience, "patience")
        as_count(BATCH if self.batch_size is None else self.batch_size, "batch_size")


class Trained(NamedTuple):
    """The best model that was seen, and how it was reached."""

    free: FreeVector
    history: dict[str, Array]
    stopped: bool  # whether the score had stopped improving
    skipped: int  # steps whose gradient was not finite


class _Scored(NamedTuple):
    """[R, C] realisations, and the factor that makes their log-likelihood one per event."""

    paths: Padded
    factor: float


def _scored(sample: Sample) -> _Scored:
    capacity = snug_capacity(np.diff(sample.offsets).max())
    return _Scored(jax.device_put(padded(sample.realisations, capacity)), 1 / sample.counts.sum())


@tuned_jit
def _score(pattern: Pattern, values: Array, data: _Scored) -> Array:
    return pattern.at(values).log_likelihood(data.paths).sum() * data.factor


@functools.partial(tuned_jit, static_argnames=("optimizer", "penalty"))
def _round(
    optimizer: Any,
    penalty: Callable | None,
    carry: tuple,
    given: tuple[Pattern, Frame, _Scored],
    batches: Array,
    steps: Array,
) -> tuple:
    """Step on each of the first rows of `batches`. Returns the new carry; the mean of the points,
    which has little of the minibatches' noise; the mean loss; and how many steps were finite."""
    pattern, frame, data = given

    def step(number: Array, state: tuple) -> tuple:
        paths, share = take(data.paths, batches[number]), batches.shape[1] / len(data.paths)

        def loss(point: Array) -> Array:
            model = pattern.at(frame.values(point))
            price = 0.0 if penalty is None else penalty(model)
            return (price - model.log_likelihood(paths).sum() / share) * data.factor

        point, moved, value, _ = descend(optimizer, loss, *state[0])
        new = (point, moved), state[1] + point, state[2] + value, state[3] + 1
        finite = jnp.isfinite(value) & jnp.isfinite(point).all()
        return jax.tree.map(lambda a, b: jnp.where(finite, a, b), new, state)

    carry, points, losses, count = jax.lax.fori_loop(0, steps, step, (carry, 0 * carry[0], 0.0, 0))
    return carry, points / count, losses / count, count


def _minibatches(count: int, size: int, seed: tuple[int, ...]) -> Iterator[Array]:
    """Shuffled epochs end to end, so that every batch is full and every realisation is used."""
    random, waiting = generator(seed, "minibatches"), np.zeros(0, int)
    while True:
        if len(waiting) < size:
            waiting = np.append(waiting, random.permutation(count))
        batch, waiting = waiting[:size], waiting[size:]
        yield batch


def train(
    free: FreeVector, sample: Sample, plan: Plan, seed: tuple[int, ...], tick: Callable
) -> Trained:
    """Take rounds of steps until the score has not improved for `patience` of them.

    The score is the validation set's log-likelihood; or with none, the penalised one of `sample`.
    """
    data, count = _scored(sample), len(sample.realisations)
    watched = data if plan.validation is None else _scored(plan.validation)
    size, optimizer = min(plan.batch_size or BATCH, count), plan.optimizer or adam()
    length, most = int(np.clip(count // size, *_ROUND)), plan.max_steps
    box, pattern = free.box(sample), jax.device_put(Pattern.of(free))
    start = np.clip(free.values, box.low, box.high)
    frame = Frame(box.floor, box.low, box.high, np.zeros(len(start), bool), start)

    def score(values: Array) -> float:
        penalty = plan.penalty if plan.validation is None else None
        price = 0.0 if penalty is None else penalty(free.moved(values).model) * data.factor
        return float(_score(pattern, values, watched) - price)

    point = jnp.asarray(frame.point(start))
    carry = jax.tree.map(
        lambda x: jnp.asarray(x, jnp.result_type(x)), (point, optimizer.init(point))
    )
    best: Array
    best, highest, rows = start, np.fmax(score(start), -np.inf), []
    batches, given = _minibatches(count, size, seed), jax.device_put((pattern, frame, data))
    steps = stalled = skipped = 0
    while stalled < plan.patience and (left := (MOST_STEPS if most is None else most) - steps):
        raise_if_stopped()
        chosen, wanted = np.array([next(batches) for _ in range(length)]), min(length, left)
        carry, mean, loss, finite = _round(optimizer, plan.penalty, carry, given, chosen, wanted)
        if not finite and not steps:
            raise InputError(
                "The log-likelihood or its gradient is not finite at the starting values. Look for "
                "an event with no intensity, or the logarithm of 0 in the model or the penalty."
            )
        values = frame.values(np.asarray(mean))
        height, steps, skipped = score(values), steps + wanted, skipped + wanted - int(finite)
        stalled = 0 if height > highest + _GAIN else stalled + 1
        best, highest = (values, height) if height > highest else (best, highest)
        rows.append((steps, -float(loss), np.nan if plan.validation is None else height))
        tick()
    if not np.isfinite(highest):
        raise InputError(
            "The log-likelihood was never finite: the model gives some event no intensity. Look "
            "for a type or a tie that only the validation set has."
        )
    history: dict[str, Array] = dict(
        zip(("step", "training", "validation"), np.reshape(rows, (-1, 3)).T, strict=True)
    )
    history["step"] = history["step"].astype(int)
    return Trained(free.moved(best), history, stalled >= plan.patience, skipped)


def conclude_training(
    found: Trained, plan: Plan, given: Sample, sample: Sample, settings: Settings
) -> Fit:
    """A result with no error bars, since it is no maximum of the likelihood."""
    free, data, warnings = found.free, describe(given, sample), []
    if not found.stopped:
        warnings.append(
            "Not converged: training was still improving at its last step. Raise max_steps."
        )
    if plan.validation is None:
        warnings.append(
            f"With no validation set, {len(free.first):,} parameters may have overfitted these "
            f"{sample.counts.sum():,} events. Split the events with hj.hold_out, and pass the "
            "later part as validation=."
        )
    if found.skipped:
        warnings.append(
            f"{found.skipped:,} training step(s) were skipped, since their gradients were not "
            "finite. Lower the learning rate with optimizer=, or look for an overflow in the model."
        )
    model, scored = free.model, _scored(sample)
    warnings += model.inexact(sample) + model.fit_warnings()
    warnings += model.marks_and_instability(sample, data.horizon)
    height = float(_score(jax.device_put(Pattern.of(free)), free.values, scored)) / scored.factor
    size, none = len(free.first), np.zeros((len(free.first), 0))
    spread = Spread(np.arange(size), np.full(size, TRAINED), none, none)
    warnings += event_warnings(given)
    result = result_of(free, height, found.stopped, warnings, data, settings, [spread], None)
    return dataclasses.replace(result, training=found.history)
