"""How often noise alone gains as much as a term did, when its time scale was searched.

Without the term, twice its gain at one time scale is χ², or a mixture of χ² laws if its amplitudes
cannot be negative. Over a range of time scales, Davies' bound adds the expected number of times
that the gain rises through the level. Two exponentials whose time scales differ by the factor eˣ
have the correlation 1 / cosh(x / 2), which sets that number.
"""

import functools
import math

import numpy as np

from hawkes_jax.numerics.arrays import Array

FAMILY_LEVEL = 0.01
"""The chance that any term of a model gets a time scale of its own from noise alone."""

_USUAL_RANGE = 20.0  # the logarithm of the longest time scale over the shortest


def p_value(
    gain: Array | float, amplitudes: int, signed: bool, shapes: int = 0, log_range: float = 0.0
) -> Array:
    """An upper bound on the chance of this gain in log-likelihood from a term that is absent.

    Args:
        amplitudes, signed: The number of its free amplitudes, and whether they may be negative.
        shapes: The number of its shapes that were fitted, the time scale among them.
        log_range: The logarithm of the ratio of time scales over which it was searched.
    """
    from scipy.special import gammaincc, gammaln

    gain = np.maximum(np.asarray(gain, float), 1e-300)[..., None]
    used = np.arange(amplitudes if signed else 1, amplitudes + 1)
    ways = gammaln(amplitudes + 1) - gammaln(used + 1) - gammaln(amplitudes - used + 1)
    shares = 1.0 if signed else np.exp(ways - amplitudes * math.log(2))
    half = (used + max(shapes - 1, 0)) / 2
    peak = np.maximum(gain, half - 0.5)  # the bound must not fall as the gain does
    crossings = np.exp((half - 0.5) * np.log(peak) - peak - gammaln(half)) / math.sqrt(4 * math.pi)
    tails = gammaincc(half, gain) + (shapes > 0) * log_range * crossings
    return np.where(gain[..., 0] > 1e-12, np.minimum((shares * tails).sum(-1), 1.0), 1.0)


@functools.cache
def threshold(terms: int, amplitudes: int, signed: bool, shapes: int) -> float:
    """The gain from which one of so many terms gets a time scale of its own: about 8 for 25."""
    gains = np.linspace(0, 40 + 2 * amplitudes, 841)
    chances = p_value(gains, amplitudes, signed, shapes, _USUAL_RANGE)
    return float(gains[np.argmax(terms * chances < FAMILY_LEVEL)])


def q_values(p_values: Array) -> Array:
    """Benjamini and Hochberg's false-discovery rates, in the same shape. NaN is no test."""
    flat = np.ravel(p_values)
    order = np.argsort(flat)[: np.count_nonzero(~np.isnan(flat))]
    rates = flat[order] * len(order) / np.arange(1, len(order) + 1)
    found = np.full(len(flat), np.nan)
    found[order] = np.minimum.accumulate(rates[::-1])[::-1]
    return found.reshape(np.shape(p_values))
