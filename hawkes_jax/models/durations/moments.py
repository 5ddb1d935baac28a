"""The stationary mean, variance and autocorrelation of the durations, on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hawkes_jax.models.durations.laws import Errors
from hawkes_jax.numerics.arrays import Array, pad


class Moments(NamedTuple):
    """What does not exist is infinite, or NaN for an autocorrelation."""

    mean: float
    variance: float
    autocorrelation: Callable[[Array], Array]  # at positive lags


def _missing(mean: float = np.inf) -> Moments:
    return Moments(mean, np.inf, lambda lags: np.full(len(lags), np.nan))


def _companion(weights: Array) -> Array:
    matrix = np.eye(len(weights), k=1)
    matrix[:, 0] = weights
    return matrix


def radius(weights: Array) -> float:
    """The factor by which a linear recursion with these weights forgets, at each step."""
    return float(np.abs(np.linalg.eigvals(_companion(np.append(weights, 0.0)))).max())


def of_linear(mean: float, alpha: Array, beta: Array, errors: Errors) -> Moments:
    """The durations are an ARMA process, driven by their surprises x − ψ."""
    from scipy.linalg import solve_discrete_lyapunov

    if np.isinf(mean):
        return _missing()
    lags = max(alpha.size, beta.size)
    alpha, beta = pad(alpha.ravel(), lags), pad(beta.ravel(), lags)
    matrix = _companion(alpha + beta)
    spread = solve_discrete_lyapunov(matrix, np.outer(alpha, alpha))
    excess = float(np.expm1(errors.log_moment(2.0)))
    if np.isinf(excess) or not excess * spread[0, 0] < 1:
        return _missing(mean)
    first = (alpha + matrix @ spread[:, 0]) / (1 + spread[0, 0])
    return Moments(
        mean,
        mean**2 * ((1 + excess) / (1 - excess * spread[0, 0]) - 1),
        lambda lags: np.array([np.linalg.matrix_power(matrix, k - 1)[0] @ first for k in lags]),
    )


def of_logarithmic(omega: Array, alpha: Array, beta: Array, errors: Errors, form: int) -> Moments:
    """ψ is a product of independent factors, one for each earlier error."""
    from scipy.signal import lfilter

    if not (memory := radius(beta)) < 1:
        return _missing()
    length = min(int(-45 / np.log(max(memory, 0.1))), 10**7) + alpha.size
    effects = lfilter([1.0], [1.0, *-beta.ravel()], pad(alpha.ravel(), length))
    centre = float(omega / (1 - beta.sum()))

    def tilt(power: int, sizes: Array) -> Array:
        """log E[error^power × exp(size × news)]"""
        if form == 1:
            return np.asarray(errors.log_moment(power + sizes))
        return _exponential_tilt(errors, power, sizes)

    with np.errstate(over="ignore"):
        mean = float(np.exp(centre + tilt(0, effects).sum()))
        square = float(np.exp(2 * centre + tilt(0, 2 * effects).sum() + errors.log_moment(2.0)))
    if not np.isfinite(square):
        return _missing(mean)

    def at(lag: int) -> float:
        sizes = pad(effects, length + lag) + np.append(np.zeros(lag), effects)
        total = np.delete(tilt(0, sizes), lag - 1).sum() + tilt(1, sizes[lag - 1 : lag])[0]
        return (np.exp(2 * centre + total) - mean**2) / (square - mean**2)

    return Moments(mean, square - mean**2, lambda lags: np.array([at(k) for k in lags]))


def _exponential_tilt(errors: Errors, power: int, sizes: Array) -> Array:
    """log E[error^power × exp(size × error)] for a power of 0 or 1, by quadrature in log error.

    It is smooth in the size, so a few sizes are integrated and the rest interpolated.
    """
    from scipy.special import logsumexp

    logs = np.arange(-600.0, 200.0, 0.02)
    weights = np.asarray(errors.log_density(np.exp(logs))) + (1 + power) * logs
    weights = np.where(np.isnan(weights), -np.inf, weights)
    low, high = min(sizes.min(), 0.0), max(sizes.max(), 0.0)
    if low == high:
        return np.zeros(len(sizes))
    if not weights[-1] + high * np.exp(logs[-1]) < -40:
        return np.full(len(sizes), np.inf)

    def slope(points: Array) -> Array:
        tilted = logsumexp(weights[None] + points[:, None] * np.exp(logs)[None], 1)
        return (tilted - logsumexp(weights)) / points

    return sizes * np.polynomial.Chebyshev.interpolate(slope, 47, (low, high))(sizes)
