"""The laws of the statistics under a unit-rate Poisson process."""

import math

import numpy as np

_EXACT = 10_000  # up to this many points; beyond, the corrected limit is as good and far quicker


def normal(z: float) -> float:
    """The two-sided p-value of a standard normal."""
    return math.erfc(abs(z) / 2**0.5)


def poisson(count: int, mean: float) -> float:
    """The two-sided p-value of a count."""
    from scipy.special import pdtr, pdtrc

    above = pdtrc(count - 1, mean) if count else 1.0
    return min(1.0, 2 * float(min(pdtr(count, mean), above)))


def kolmogorov(distance: float, count: int, exact: bool) -> float:
    """The chance that `count` uniform points stray this far from their distribution function."""
    if exact and count <= _EXACT:
        from scipy.stats import kstwo

        return float(kstwo.sf(distance, count))
    scaled = count**0.5 * distance
    return brownian_bridge(scaled + 1 / (6 * count**0.5) + (scaled - 1) / (4 * count))


def brownian_bridge(height: float) -> float:
    """The chance that a Brownian bridge strays this far from zero."""
    from scipy.special import kolmogorov

    return float(kolmogorov(height))


def chi_square(statistic: float, degrees: int) -> float:
    """The upper tail."""
    from scipy.special import chdtrc

    return float(chdtrc(degrees, statistic))


def _smirnov_rule() -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the tail of Σ χ² / (j (j + 1)), by Smirnov's alternating integrals."""
    odd, angles = np.arange(1, 100, 2)[:, None], (np.arange(64) + 0.5) * np.pi / 64
    low, high = odd * (odd + 1), (odd + 1) * (odd + 2)
    nodes = (low + high) / 2 - (high - low) / 2 * np.cos(angles)
    determinant = np.cos(np.pi / 2 * np.sqrt(1 + 4 * nodes)) / (np.pi * nodes)
    weights = (high - low) / 2 * np.sin(angles) / (64 * nodes * np.sqrt(determinant))
    return nodes.ravel(), (weights * (-1) ** (odd // 2)).ravel()


_NODES, _WEIGHTS = _smirnov_rule()


def anderson_darling(statistic: float) -> float:
    """The upper tail of A² for a fully specified law, in the limit of many points."""
    if statistic < 0.02:
        return 1.0
    return float(np.clip(_WEIGHTS @ np.exp(-statistic * _NODES / 2), 0.0, 1.0))
