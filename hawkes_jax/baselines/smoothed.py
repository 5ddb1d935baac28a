"""Where events without a parent fall, smoothed from a catalogue."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.region import Region
from hawkes_jax.events.sample import Sample
from hawkes_jax.numerics.arrays import Array, as_count, as_number
from hawkes_jax.numerics.workers import in_threads

_TILE = 128  # locations that share one list of the Gaussians in reach
_REACH = 8.0  # bandwidths, beyond which a Gaussian is under 10⁻¹³ of its peak
_ON_THE_EARTH = 5.56  # km, or 0.05 degrees


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Smoothed:
    """A background that is a sum of Gaussians, one on each event: stochastic declustering.

    A fit weighs each event by its probability of being background, and alternates between those
    weights and the parameters until both settle.

    Args:
        min_bandwidth: The least standard deviation. The default is 5.56 km (0.05 degrees) on the
            Earth, and on a plane 1/200 of the root of the region's area.
        neighbours: An event's standard deviation is its distance to the one that is this near.

    Attributes:
        centres, bandwidths, weights, masses: After a fit, for all N events, history included:
            the [N, 2] locations, the standard deviations, the probabilities of being background,
            and each Gaussian's mass inside the region.

    Notes:
        The fit has settled when no weight moves by 10⁻⁴. The result maximises no single likelihood.

    Example:
        >>> hj.ETAS(background=hj.Smoothed(min_bandwidth=2.0)).background
        Smoothed(5 neighbours, bandwidths of at least 2)
    """

    min_bandwidth: float | None = None
    neighbours: int = 5
    _: dataclasses.KW_ONLY
    centres: Any = None
    bandwidths: Any = None
    weights: Any = None
    masses: Any = None

    def __post_init__(self) -> None:
        as_count(self.neighbours, "neighbours")
        if self.min_bandwidth is not None and as_number(self.min_bandwidth, "min_bandwidth") <= 0:
            raise InputError(f"min_bandwidth must be above 0, not {self.min_bandwidth!r}.")

    def __repr__(self) -> str:
        least = f", bandwidths of at least {self.min_bandwidth:.4g}" if self.min_bandwidth else ""
        count = "" if self.weights is None else f"{len(self.weights):,} events, "
        return f"Smoothed({count}{self.neighbours} neighbours{least})"

    def blank(self) -> Self:
        """The same settings, with no events."""
        return type(self)(self.min_bandwidth, self.neighbours)

    def started(self, sample: Sample) -> Self:
        """On these events, each with a weight of 1."""
        from scipy.spatial import KDTree

        region, points = sample.region, sample.points
        if len(points) <= self.neighbours:
            raise InputError(
                f"A smoothed background needs over {self.neighbours} events. Use a uniform "
                "background instead."
            )
        least = self.min_bandwidth or (
            _ON_THE_EARTH if region.geographic else region.area**0.5 / 200
        )
        widths = np.maximum(KDTree(points).query(points, [self.neighbours + 1])[0][:, 0], least)
        squares, weights = sample.radial_rule
        masses = np.clip((weights * -np.expm1(-squares / (2 * widths**2))).sum(0), 0.0, 1.0)
        columns = {"centres": sample.locations, "bandwidths": widths, "masses": masses}
        return dataclasses.replace(self, min_bandwidth=least, weights=widths**0, **columns)

    @functools.cached_property
    def total(self) -> float:
        """The weight inside the region, by which the sum is divided to make it a density."""
        return float(self.weights @ self.masses)

    def density(self, region: Region, points: Array) -> Array:
        """[Q] per unit of area, at [Q, 3] of the region's points."""
        from scipy.spatial import KDTree

        centres, found = region.points(self.centres), np.zeros(len(points))
        rates = 0.5 / self.bandwidths**2
        heights, order = self.weights * rates / (np.pi * self.total), KDTree(points).indices

        def of_tile(first: int) -> None:
            own = order[first : first + _TILE]
            targets, sources = (x - points[own].mean(0) for x in (points[own], centres))
            squares, radius = np.einsum("ij,ij->i", sources, sources), np.linalg.norm(targets, 2, 1)
            near = squares < (_REACH * self.bandwidths + radius.max()) ** 2
            right = np.vstack([2 * sources[near].T, -squares[near], -np.ones(near.sum())])
            exponents = np.c_[targets, np.ones(len(own)), radius**2] @ (right * rates[near])
            np.maximum(exponents, -700.0, out=exponents)  # an underflow is slow
            found[own] = np.exp(exponents, out=exponents) @ heights[near]

        list(in_threads(of_tile, range(0, len(points), _TILE), None if len(points) > 4096 else 1))
        return found

    def draw(self, region: Region, count: int, random: np.random.Generator) -> Array:
        """[count, 2] locations from the density, which is cut off at the region's edge."""
        found, chances = np.zeros((0, 2)), self.weights / self.weights.sum()
        while len(found) < count:
            size = min(int(1.1 * count * self.weights.sum() / self.total) + 8, 2**20)
            chosen = random.choice(len(chances), size, p=chances)
            squares = 2 * self.bandwidths[chosen] ** 2 * random.exponential(size=size)
            tried = region.displaced(self.centres[chosen], squares, random)
            found = np.r_[found, tried[region.holds(tried)]]
        return found[:count]
