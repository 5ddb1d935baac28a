"""From a user's arguments to a checked prior and events."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.bayes.target import Space
from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.events.ties import RULES, apply_rule
from hawkes_jax.fitting.free import Fixed, FreeVector, Tied, constrain
from hawkes_jax.models.base import Model, require_model
from hawkes_jax.numerics.arrays import as_number, is_traced
from hawkes_jax.parameters import entries


@dataclasses.dataclass(frozen=True)
class Beliefs:
    """The arguments that set the prior."""

    priors: Any = None
    sparse: Any = False
    stationary: bool = False
    fixed: Fixed = None
    tied: Tied = None


class Problem(NamedTuple):
    """A posterior that is yet to be drawn from."""

    free: FreeVector
    space: Space
    priors: dict[str, str]
    given: Sample  # the events before the rule for ties
    sample: Sample


def pose(
    model: Model, events: Any, beliefs: Beliefs, ties: str = "keep", seed: tuple[int, ...] = (0, 0)
) -> Problem:
    """Check a template, its events and its priors. A window with no events is evidence too."""
    from hawkes_jax.bayes.priors import space_of

    require_model(model)
    require_choice("ties", ties, RULES)
    if is_traced(model, events):
        raise InputError("posterior cannot run inside jit, grad or vmap. See hj.as_distribution.")
    model.check()
    items = as_realisations(events, model.n_types, model.labels)
    given = Sample(items)
    sample = given if ties == "keep" else Sample(apply_rule(items, ties, seed, None))
    model.check_events(sample.realisations)
    if not given.duration > 0:
        raise InputError("The window has no length, so it shows no rate. Give start and end.")
    free = constrain(model, _completed(model, sample), beliefs.fixed, beliefs.tied)
    if not len(free.first):
        raise InputError("Every parameter is fixed, so there is nothing to draw. Free one.")
    sparse, stationary = _sparse_scale(beliefs.sparse, free.model), bool(beliefs.stationary)
    return Problem(free, *space_of(free, sample, beliefs.priors, sparse, stationary), given, sample)


def _completed(model: Model, sample: Sample) -> Model:
    if sample.counts.sum():
        return model.completed(sample)
    if all(entry.value is not None for entry in entries(model).values()):
        return model.rebuilt(n_types=sample.n_types, labels=sample.labels)
    if model.mark_effect is not None:
        raise InputError("With no events, the marks have no law. Give the model all its values.")
    # Starts need a rate, and any will do: the priors do not depend on them.
    size, start = sample.n_types, sample.starts[0]
    times = start + sample.duration * np.arange(1, 2 * size + 1) / (2 * size + 1)
    types, end = np.arange(2 * size) % size, start + sample.duration
    return model.completed(Sample([Events(times, types, None, start, end, labels=sample.labels)]))


def _sparse_scale(sparse: Any, model: Model) -> float | None:
    if sparse is False or sparse is None:
        return None
    if not model.parts:
        raise InputError(f"sparse= is a prior on a kernel's weights, and {model.title} has none.")
    scale = 0.1 / model.n_types if sparse is True else as_number(sparse, "sparse")
    if scale <= 0:
        raise InputError(f"sparse must be True, or the positive size of a null weight: {sparse!r}.")
    return scale
