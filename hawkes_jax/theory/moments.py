"""Means and covariances of counts, from closed forms where there are some."""

from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events, bare
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, is_traced, namespace
from hawkes_jax.theory import bartlett
from hawkes_jax.theory.arguments import (
    as_points,
    mark_variance,
    require_linear,
    shaped,
    stationary_rates,
)
from hawkes_jax.theory.exponential import Exact
from hawkes_jax.theory.numerical import Numerical
from hawkes_jax.theory.renewal import traced_means

# --------------------------------------------------------------------------------------------------
# The choice between exact forms and quadrature.

_MOST_STATES = 200  # past which quadrature is much the quicker


def solver(model: Any, spans: Array | None = None) -> Exact | Numerical:
    """What computes a checked model's moments, at lengths of time up to `spans`."""
    found = model.settled().exponentials()
    if found is not None and (
        found[1].size <= _MOST_STATES or spans is None or is_traced(model, spans)
    ):
        return Exact(model, *found)
    if not model.parts and spans is None:
        return Exact(
            model, np.zeros(model.n_types), *np.zeros((2, 0, model.n_types, model.n_types))
        )
    return Numerical(model, np.zeros(0) if spans is None else spans)


# --------------------------------------------------------------------------------------------------
# Mean rates and counts.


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

    Notes:
        Inside a JAX transformation, any model without an exact form uses a grid of 4,096 steps for
        each time, and is right to about 10⁻⁵. Where a grid half as fine disagrees by 0.1%, as for
        an explosive process over a long time, the mean and its gradient are NaN.

    Example:
        >>> round(float(hj.theory.mean_count(hj.Hawkes(0.7, hj.Exponential(0.6, 1.5)), 5.0)), 4)
        7.0871
    """
    return _transient(model, at, start, history, True)


def _transient(model: Model, at: Any, start: Any, history: Any, cumulative: bool) -> Any:
    require_linear(model)
    if history is not None and start is not None:
        raise InputError(
            "A history is continued from its own end. Give start or history, but not both."
        )
    if history is None:
        history = Events([], start=0.0 if start is None else start)
    results = []
    for past in model.realisations(history):
        times = as_points(at, "at", past.end)
        waits = times.ravel() - past.end
        if not is_traced(past, times):
            model.check_events([past.replace(end=np.max(times, initial=float(past.end)))])
        if is_traced(model, past, waits) and model.settled().exponentials() is None:
            values = traced_means(model.for_compiling(), bare(past), waits, cumulative)
        else:
            values = solver(model, waits).transient(past, waits, cumulative)
        if not is_traced(values) and not np.isfinite(values).all():
            raise InputError("The mean of this explosive process overflows. Ask for earlier times.")
        results.append(shaped(values, times.shape))
    return results[0] if isinstance(history, Events) else results


# --------------------------------------------------------------------------------------------------
# Second moments in the stationary state.
#
# Each result has the shape of its arguments, and two more axes of M if there are several types.


def count_variance(model: Model, window: Any) -> Array:
    """The variance of the count in a window of this length; for M types, their covariances.

    Notes:
        With marks, second moments include the scatter of the events' productivity, which must have
        a variance.

    Example:
        >>> model = hj.Hawkes(0.7, hj.Exponential(0.6, 1.5))
        >>> round(float(hj.theory.count_variance(model, 2.0)), 4)
        11.1745
    """
    rates, window = stationary_rates(model), as_points(window, "window", 0.0)
    widths = window.ravel()
    poisson = widths[:, None, None] * bartlett.poisson(rates)
    return shaped(poisson + solver(model, widths).pairs_within(widths), window.shape)


def count_autocovariance(model: Model, window: Any, gap: Any = 0.0) -> Array:
    """The covariance of the counts in two windows of this length, with a gap between them.

    Bins k apart have a gap of (k − 1) × window. Entry [i, j] pairs type i in the later window with
    type j in the earlier.

    Example:
        >>> model = hj.Hawkes(0.7, hj.Exponential(0.6, 1.5))
        >>> round(float(hj.theory.count_autocovariance(model, 2.0, gap=1.0)), 4)
        2.0519
    """
    stationary_rates(model)
    window, gap = as_points(window, "window", 0.0), as_points(gap, "gap", 0.0)
    try:
        window, gap = namespace(window, gap).broadcast_arrays(window, gap)
    except (ValueError, TypeError):
        raise InputError(
            f"window has shape {window.shape} and gap {gap.shape}. Give shapes that broadcast."
        ) from None
    widths, gaps = window.ravel(), gap.ravel()
    return shaped(solver(model, 2 * widths + gaps).pairs_across(widths, gaps), window.shape)


def covariance_density(model: Model, lag: Any) -> Array:
    """Cov(dN_i(t + lag), dN_j(t)) / dt², per unit of time squared. At 0, its limit from above.

    Example:
        >>> model = hj.Hawkes(0.7, hj.Exponential(0.6, 1.5))
        >>> hj.theory.covariance_density(model, [-1.0, 1.0]).round(4).tolist()
        [1.5127, 1.5127]
    """
    stationary_rates(model)
    lag = as_points(lag, "lag")
    xp, lags = namespace(model, lag), lag.ravel()
    values = solver(model, xp.abs(lags)).covariance_density(xp.abs(lags))
    return shaped(xp.where(lags[:, None, None] < 0, values.swapaxes(1, 2), values), lag.shape)


def intensity_variance(model: Model) -> Array:
    """The variance of λ, per unit of time squared. It is infinite unless φ² is integrable.

    Example:
        >>> round(float(hj.theory.intensity_variance(hj.Hawkes(0.7, hj.Exponential(0.6, 1.5)))), 5)
        1.18125
    """
    stationary_rates(model)
    return shaped(solver(model, np.zeros(1)).intensity_variance()[None], ())


def clt_variance(model: Model) -> Array:
    """The variance of the normal law that (N(t) − mean rate × t) / √t approaches.

    Example:
        >>> round(float(hj.theory.clt_variance(hj.Hawkes(0.7, hj.Exponential(0.6, 1.5)))), 4)
        10.9375
    """
    rates = stationary_rates(model)
    pairs = bartlett.excess(model.branching_matrix[None], rates, mark_variance(model))
    return shaped(pairs + bartlett.poisson(rates), ())
