"""Mean rates and counts."""

from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, is_traced
from hawkes_jax.theory.arguments import as_points, require_linear, shaped, stationary_rates
from hawkes_jax.theory.solvers import solver


def mean_rate(model: Model) -> Array:
    """The stationary number of events per unit of time, (I − G)⁻¹ baseline: a number, or [M].

    Example:
        >>> float(hj.theory.mean_rate(hj.Hawkes(1.0, hj.Exponential(0.5, 2.0))))
        2.0
    """
    return shaped(stationary_rates(model)[None], ())


def mean_intensity(model: Model, at: Any, *, start: Any = None, history: Any = None) -> Array:
    """E λ, per unit of time, at the times `at`. The arguments and shapes are as for `mean_count`.

    Example:
        >>> model = hj.Hawkes(0.7, hj.Exponential(0.6, 1.5))
        >>> hj.theory.mean_intensity(model, [0.0, 2.0, 100.0]).round(4).tolist()
        [0.7, 1.4337, 1.75]
    """
    return _transient(model, at, start, history, False)


def mean_count(model: Model, at: Any, *, start: Any = None, history: Any = None) -> Array:
    """The expected number of events from the start up to the times `at`.

    The baseline may move, and the branching ratio may be 1 or more.

    Args:
        at: Times of any shape. The result has that shape, and a last axis of M for several types.
        start: Where the process starts, with no earlier event. The default is 0.
        history: Instead of `start`, events to continue from their `end`. A list gives a list.

    Example:
        >>> round(float(hj.theory.mean_count(hj.Hawkes(0.7, hj.Exponential(0.6, 1.5)), 5.0)), 4)
        7.0871
    """
    return _transient(model, at, start, history, True)


def _transient(model: Model, at: Any, start: Any, history: Any, cumulative: bool) -> Any:
    require_linear(model)
    if history is not None and start is not None:
        raise InputError("A history is continued from its own end. Give start or history.")
    if history is None:
        history = Events([], start=0.0 if start is None else start)
    results = []
    for past in model.realisations(history):
        times = as_points(at, "at", past.end)
        waits = times.ravel() - past.end
        if not is_traced(past, times):
            model.check_events([past.replace(end=np.max(times, initial=past.end))])
        values = solver(model, waits).transient(past, waits, cumulative)
        if not is_traced(values) and not np.isfinite(values).all():
            raise InputError("The mean of this explosive process overflows. Ask for earlier times.")
        results.append(shaped(values, times.shape))
    return results[0] if isinstance(history, Events) else results
