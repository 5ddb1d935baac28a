"""Residuals in space: whether events fell where the model expected them."""

import dataclasses
import math
from typing import Any

import numpy as np

from hawkes_jax.bayes.pair_parents import pair_parents
from hawkes_jax.events.sample import Sample
from hawkes_jax.likelihood.piece import piece_rows
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.simulation import locations

SPATIAL_TESTS = {
    "cells": "events fall in the wrong places",
    "distances": "offspring lie too near or too far",
}
_BINS, _FEWEST = 10, 5.0  # of the distances; the events that a cell of a test must expect


@dataclasses.dataclass(frozen=True, eq=False)
class SpatialResiduals:
    """Counts of the scored events, each as [2, ...]: observed, and the intensity's integral.

    Attributes:
        x, y: The edges of the cells.
        cells: [2, X, Y]
        distances: [2, 11] with one parent drawn for each event: by tenths of the spatial kernel's
            mass about that parent, and then those with no parent.
        temporal_log_likelihood: Of the times alone, under the intensity of the whole region.
    """

    x: Array
    y: Array
    cells: Array
    distances: Array
    temporal_log_likelihood: float

    @property
    def pearson(self) -> Array:
        """[X, Y] (observed − predicted) / √predicted; NaN where nothing is predicted."""
        observed, predicted = self.cells
        return (observed - predicted) / np.sqrt(np.where(predicted > 0, predicted, np.nan))


def spatial_residuals(
    model: Any, sample: Sample, random: np.random.Generator
) -> tuple[SpatialResiduals, dict[str, tuple[float, float]]]:
    """With each test's statistic and p-value. The integrals are taken by simulation."""
    (scored,), region = np.nonzero(sample.scored), sample.region
    places, bins, weight = _from_the_intensity(model, sample, max(len(scored), 1), random)
    parents = pair_parents([model], sample, random.random((1, len(sample.times))), 1)[0][0, scored]
    squares = ((sample.points[scored] - sample.points[parents]) ** 2).sum(1)
    marks = None if sample.marks is None else sample.marks[parents]
    levels = np.asarray(model.space.cdf(squares / model.space.size(model.marks, marks)))
    own = np.where(parents < 0, _BINS, np.clip(levels * _BINS, 0, _BINS - 1).astype(int))
    distances = np.array([np.bincount(x, minlength=_BINS + 1) for x in (own, bins)])
    side = int(np.clip((len(scored) / 8) ** 0.5, 2, 32))
    x, y = np.linspace(region.bounds[:2], region.bounds[2:], side + 1).T
    both = region.unwrapped(sample.locations[scored]), places
    cells = np.array([np.histogramdd(own, (x, y))[0] for own in both])
    cells, distances = cells * [[[1]], [[weight]]], distances * [[1], [weight]]
    found = SpatialResiduals(x, y, cells, distances, _of_the_times(model, sample))
    noise = 1 + len(scored) / max(len(places), 1)
    tests = (_pearson(x[0].ravel(), x[1].ravel(), noise) for x in (cells, distances))
    return found, dict(zip(SPATIAL_TESTS, tests, strict=True))


def _from_the_intensity(
    model: Any, sample: Sample, count: int, random: np.random.Generator
) -> tuple[Array, Array, float]:
    """Locations in the region with the intensity for their density; the bin of each one's distance
    from its parent; and the expected events for which each stands."""
    masses, size = model.expected_children(sample), int(np.clip(50 * count, 20_000, 10**6))
    parents = np.repeat(np.arange(len(masses)), random.multinomial(size, masses / masses.sum()))
    parents = parents[parents < len(sample.times)]
    levels, marks = random.random(len(parents)), sample.marks
    marks = None if marks is None else marks[parents]
    children = locations.children(model, sample.locations[parents], marks, levels, random)
    places = np.r_[children, locations.immigrants(model, size - len(parents), random)]
    bins = np.append((levels * _BINS).astype(int), np.full(size - len(parents), _BINS))
    inside = sample.region.holds(places)
    return sample.region.unwrapped(places[inside]), bins[inside], masses.sum() / size


def _pearson(observed: Array, predicted: Array, noise: float) -> tuple[float, float]:
    """χ² and its p-value, given the total. Neighbours in the order of size pool until they expect
    enough. Counts less their compensators are uncorrelated, whatever the clustering."""
    from scipy.special import chdtrc

    if not (observed.sum() and predicted.sum()):
        return math.nan, math.nan
    predicted = predicted * observed.sum() / predicted.sum()
    order = np.argsort(-predicted, kind="stable")
    small = predicted[order] < _FEWEST
    pooled = np.cumsum(predicted[order] * small) / (2 * _FEWEST)
    last = max(int(pooled[-1]) - 1, -1 if (~small).any() and pooled[-1] < 0.5 else 0)
    groups = np.where(
        small, (~small).sum() + np.minimum(pooled.astype(int), last), np.arange(len(order))
    )
    observed, predicted = (np.bincount(groups, x[order]) for x in (observed, predicted))
    if len(observed) < 2:
        return math.nan, math.nan
    statistic = float(((observed - predicted) ** 2 / predicted).sum() / noise)
    return statistic, float(chdtrc(len(observed) - 1, statistic))


def _of_the_times(model: Any, sample: Sample) -> float:
    times, ends = sample.own_times_and_ends(0)
    table, take = model.queries(sample, times)
    rates, masses = (
        take(piece_rows(model.piece(0), table, x)) for x in ("intensity", "compensator")
    )
    with np.errstate(divide="ignore"):
        return float(np.log(np.delete(rates, ends)).sum() - masses[ends].sum())
