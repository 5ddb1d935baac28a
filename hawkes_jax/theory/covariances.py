"""Second moments in the stationary state.

Each result has the shape of its arguments, and two more axes of M if there are several types.
"""

from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.theory import bartlett
from hawkes_jax.theory.arguments import as_points, mark_variance, shaped, stationary_rates
from hawkes_jax.theory.solvers import solver


def count_variance(model: Model, window: Any) -> Array:
    """The variance of the count in a window of this length; for M types, their covariances.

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
