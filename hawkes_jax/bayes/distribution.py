"""The way into a user's own numpyro model."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.padded import padded
from hawkes_jax.models.base import Model, require_model
from hawkes_jax.numerics.arrays import as_count, is_traced


def as_distribution(
    model: Model,
    events: Events | Sequence[Events],
    *,
    stacked: bool = False,
    capacity: int | None = None,
) -> Any:
    """A model on the windows of some events, as a numpyro distribution.

    It has `log_prob` and `sample`. Its values are [capacity, 3] arrays of time, type and mark, in
    which unused rows have the type −1. `observed` is the events in that form, to pass as `obs=`,
    and `to_events(value)` leads back.

    Args:
        model: A model with all its values, which may be sampled ones.
        events: They give the window and the history, and may be empty. A list of R realisations
            gives the batch shape (R,).
        stacked: Whether `model` is one model for each realisation, as made by `jax.vmap`.
        capacity: The rows in a value; by default just enough for the events. Raise it to
            `sample`: a path that does not fit has NaN for its times.

    Example:
        >>> process = hj.as_distribution(hj.Poisson(baseline=0.7), hj.Events([1.0], end=2.0))
        >>> round(float(process.log_prob(process.observed)), 4)
        -1.7567
    """
    from hawkes_jax.bayes.process import Process

    require_model(model)
    if is_traced(events):
        raise InputError("The events must not be traced. Let the numpyro model close over them.")
    single, first = isinstance(events, Events), model
    if stacked:
        sizes = {np.shape(x)[:1] for x in jax.tree.leaves(model)}
        if single or not isinstance(events, Sequence) or sizes != {(len(events),)}:
            raise InputError(
                "stacked=True needs a list of realisations, and a model for each, as in "
                "jax.vmap(lambda rate: hj.Poisson(rate))(rates)."
            )
        first = jax.tree.map(lambda x: x[0], model)
    items = first.realisations(events)
    longest = max(map(len, items))
    room = (
        4 * (longest // 4 + 1) if capacity is None else as_count(capacity, "capacity", longest + 1)
    )
    like = padded(items, room)
    if single:
        like = jax.tree.map(lambda x: np.asarray(x[0]), like)
    pasts = {int(np.searchsorted(x.times, x.start)) for x in items}
    return Process(model.rebuilt(labels=None), like, stacked, min(pasts) if len(pasts) == 1 else -1)
