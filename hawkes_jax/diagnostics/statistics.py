"""Tests that points are a unit-rate Poisson process, and the laws of their statistics."""

import dataclasses
import functools
import math

import numpy as np

from hawkes_jax.numerics.arrays import Array

# --------------------------------------------------------------------------------------------------
# The laws of the statistics under a unit-rate Poisson process.

_EXACT = 10_000  # up to this many points; beyond, the corrected limit is as good and far quicker


def normal_p_value(z: float) -> float:
    """The two-sided p-value of a standard normal."""
    return math.erfc(abs(z) / 2**0.5)


def poisson_p_value(count: int, mean: float) -> float:
    """The two-sided p-value of a count."""
    from scipy.special import pdtr, pdtrc

    above = pdtrc(count - 1, mean) if count else 1.0
    return min(1.0, 2 * float(min(pdtr(count, mean), above)))


def kolmogorov_p_value(distance: float, count: int, exact: bool) -> float:
    """The chance that `count` uniform points stray this far from their distribution function."""
    if exact and count <= _EXACT:
        from scipy.stats import kstwo

        return float(kstwo.sf(distance, count))
    scaled = count**0.5 * distance
    return brownian_bridge_p_value(scaled + 1 / (6 * count**0.5) + (scaled - 1) / (4 * count))


def brownian_bridge_p_value(height: float) -> float:
    """The chance that a Brownian bridge strays this far from zero."""
    from scipy.special import kolmogorov

    return float(kolmogorov(height))


def chi_square_p_value(statistic: float, degrees: int) -> float:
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


def anderson_darling_p_value(statistic: float) -> float:
    """The upper tail of A² for a fully specified law, in the limit of many points."""
    if statistic < 0.02:
        return 1.0
    return float(np.clip(_WEIGHTS @ np.exp(-statistic * _NODES / 2), 0.0, 1.0))


# --------------------------------------------------------------------------------------------------
# Tests that points are a unit-rate Poisson process.

TESTS = {
    "count": "more or fewer events than predicted",
    "m1": "the same, in standard deviations",
    "ks": "the waiting times have the wrong distribution",
    "anderson_darling": "the same, with more weight on the tails",
    "lag_1": "successive waiting times are correlated",
    "ljung_box": "the same, over several lags",
    "uniformity": "the rate drifts from the model's",
    "lewis": "too much or too little clustering",
    "band": "the count leaves its confidence band",
    "arcsine": "the excess of events peaks too early or late",
}
"""Each test's name, and what a small p-value means."""

_NOTHING = math.nan, math.nan


@dataclasses.dataclass(frozen=True)
class Rescaled:
    """Points in rescaled time: the [N] gaps before them, and what is left after the last."""

    gaps: Array
    rest: float

    @functools.cached_property
    def points(self) -> Array:
        return np.cumsum(self.gaps)

    @property
    def length(self) -> float:
        """The expected number of events."""
        return float(self.points[-1:].sum() + self.rest)

    @functools.cached_property
    def ordered(self) -> Array:
        return np.sort(self.gaps)

    @functools.cached_property
    def levels(self) -> Array:
        """The gaps' distribution function at each, which is uniform."""
        return -np.expm1(-self.gaps)

    @functools.cached_property
    def ordered_levels(self) -> Array:
        return -np.expm1(-self.ordered)

    @property
    def shares(self) -> Array:
        """The points as shares of the length, less one at which the observation stopped."""
        free = self.points if self.rest else self.points[:-1]
        return free / self.length if self.length else free[:0]

    @property
    def durbin_points(self) -> Array:
        """Uniform points again, made from the sorted spacings so that clustering shows more."""
        if not self.length:
            return self.gaps[:0]
        spacings = self.ordered
        if self.rest:
            spacings = np.insert(spacings, np.searchsorted(spacings, self.rest), self.rest)
        later = np.arange(len(spacings) - 1, 0, -1)
        return (np.cumsum(spacings[:-1]) + later * spacings[:-1]) / self.length

    def peak(self, reach: float) -> float:
        """Where the count is furthest above its expectation, within this share of the length."""
        points = np.append(
            0.0, self.points[: self.points.searchsorted(reach * self.length, "right")]
        )
        return float(points[np.argmax(np.arange(len(points)) - points)])

    def autocorrelation(self, lags: int) -> Array:
        """[lags] of the levels, from lag 1; NaN where there are too few."""
        centred, found = self.levels - self.levels.sum() / max(len(self.gaps), 1), []
        square = np.einsum("i,i", centred, centred)  # BLAS would start threads for this
        for lag in range(1, lags + 1):
            enough = lag < len(centred) - 1 and square > 1e-20
            found.append(
                np.einsum("i,i", centred[lag:], centred[:-lag]) / square if enough else np.nan
            )
        return np.array(found)

    def moments(self) -> dict[str, float]:
        """The gaps' mean, variance and skewness: 1, 1 and 2 for unit exponentials."""
        count = len(self.gaps)
        mean = float(self.gaps.mean()) if count else math.nan
        centred = self.gaps - mean
        squares = centred * centred
        second, third = float(squares.sum()), float(np.einsum("i,i", squares, centred))
        return {
            "mean": mean,
            "variance": second / (count - 1) if count > 1 else math.nan,
            "skewness": third * count**0.5 / second**1.5 if second > 1e-200 else math.nan,
        }


def end_to_end(parts: list[Rescaled]) -> Rescaled:
    """Join processes. Dropping what is left of each would make the gaps too short."""
    if len(parts) == 1:
        return parts[0]
    gaps, first, carried = np.concatenate([x.gaps for x in parts]), 0, 0.0
    for part in parts:
        if len(part.gaps):
            gaps[first] += carried
            first, carried = first + len(part.gaps), 0.0
        carried += part.rest
    return Rescaled(gaps, carried)


def run_tests(
    process: Rescaled, lags: int, reach: float, exact: bool = True
) -> dict[str, tuple[float, float]]:
    """Each test's statistic and textbook p-value; NaN where there are too few points.

    `reach` is the share of the length that the arcsine test uses. Without `exact`,
    Kolmogorov's law is taken from its corrected limit, which is much quicker.
    """
    count, length, found = len(process.gaps), process.length, dict.fromkeys(TESTS, _NOTHING)
    if count or length:
        found["count"] = float(count), poisson_p_value(count, length)
    if length:
        score = (count - length) / length**0.5
        found["m1"] = score, normal_p_value(score)
    if not count:
        return found
    found["ks"] = _uniform(process.ordered_levels, exact)
    found["anderson_darling"] = _anderson_darling(process)
    correlations = process.autocorrelation(lags)
    found["lag_1"] = (
        float(correlations[0]),
        normal_p_value(count**0.5 * (correlations[0] + 1 / count)),
    )
    if count > lags + 1:
        total = (
            count * (count + 2) * float(correlations**2 @ (1 / (count - np.arange(1, lags + 1))))
        )
        found["ljung_box"] = total, chi_square_p_value(total, lags)
    if len(shares := process.shares):
        found["uniformity"] = _uniform(shares, exact)
        found["lewis"] = _uniform(process.durbin_points, exact)
        height = len(shares) ** 0.5 * found["uniformity"][0]
        found["band"] = height, brownian_bridge_p_value(height)
        found["arcsine"] = _arcsine(process, reach)
    return found


def _uniform(points: Array, exact: bool) -> tuple[float, float]:
    excess = np.arange(1, len(points) + 1) / len(points) - points
    distance = float(max(excess.max(), 1 / len(points) - excess.min()))
    return distance, kolmogorov_p_value(distance, len(points), exact)


def _anderson_darling(process: Rescaled) -> tuple[float, float]:
    if process.ordered[0] == 0:
        return math.inf, 0.0
    count, terms = len(process.gaps), np.log(process.ordered_levels) - process.ordered[::-1]
    statistic = float(-count - (np.arange(1.0, 2 * count, 2) * terms).sum() / count)
    return statistic, anderson_darling_p_value(statistic)


def _arcsine(process: Rescaled, reach: float) -> tuple[float, float]:
    place = process.peak(reach) / (reach * process.length)
    level = 2 / math.pi * math.asin(place**0.5)
    return place, 2 * min(level, 1 - level)
