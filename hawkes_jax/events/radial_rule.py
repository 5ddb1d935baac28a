"""The mass of a round kernel inside a region, as a weighted sum that needs no parameter."""

import functools

import numpy as np

from hawkes_jax.events.region import RADIUS, Region
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.quadrature import gauss_rule, onto_a_grid
from hawkes_jax.numerics.workers import in_threads

_NODES = 48  # radii at which a kernel is evaluated, evenly spaced in their logarithm


def radial_rule(region: Region, locations: Array) -> tuple[Array, Array]:
    """[K, N] squared radii and weights, by which to integrate round kernels over the polygon.

    If F(r²) is the mass within r of a location, the mass inside is Σ weights × F(squares).
    """
    size = max(2**16 // sum(map(len, region.rings)), 1)
    batches = [locations[k : k + size] for k in range(0, max(len(locations), 1), size)]
    squares, weights = zip(*in_threads(functools.partial(_of_batch, region), batches), strict=True)
    return np.concatenate(squares).T, np.concatenate(weights).T


def _seen_from(region: Region, locations: Array, corners: Array) -> Array:
    """[N, V] corners as complex numbers, in the equal-area projection about each location."""
    if not region.geographic:
        return (corners[None] - locations[:, None]) @ np.array([1, 1j])
    chords = region.points(corners)[None] - region.points(locations)[:, None]
    longitude, latitude = np.radians(locations).T[..., None]
    level = (chords[..., 0] + 1j * chords[..., 1]) * np.exp(-1j * longitude)
    north = chords[..., 2] * np.cos(latitude) - level.real * np.sin(latitude)
    return np.linalg.norm(chords, axis=-1) * np.exp(1j * np.arctan2(north, level.imag))


def _of_batch(region: Region, locations: Array) -> tuple[Array, Array]:
    """The mass is ∮ F dθ / 2π. Along an edge whose line passes at the distance e, that is
    ∫ F(e² cosh² v) / cosh v dv / 2π, which is taken in panels at most 1 wide."""
    seen = [_seen_from(region, locations, ring) for ring in region.rings]
    first, last = (np.hstack([x[:, part] for x in seen]) for part in (np.s_[:-1], np.s_[1:]))
    length = np.abs(last - first)
    along = first * np.conj(last - first) / np.maximum(length, 1e-300)
    rows, edges = np.nonzero(np.abs(along.imag) > 1e-12 * length)
    along, distance = along[rows, edges], np.abs(along.imag[rows, edges])
    low, high = (np.arcsinh((along.real + x) / distance) for x in (0, length[rows, edges]))
    panels = np.ceil(high - low).astype(int)
    edge = np.arange(len(panels)).repeat(panels)
    number = np.arange(len(edge)) - (np.cumsum(panels) - panels)[edge]
    (nodes, weights), width = gauss_rule(5), ((high - low)[edge] / panels[edge])[:, None]
    stretch = np.cosh(low[edge, None] + (number[:, None] + nodes) * width)
    weights = -np.sign(along.imag)[edge, None] * width * weights / (2 * np.pi * stretch)
    squares, rows = (distance[edge, None] * stretch) ** 2, rows[edge]
    top = np.log(np.abs(first).max(1) ** 2)
    if region.geographic:  # near the antipode an edge is far from straight in that projection
        ends = np.abs(first[rows, edges[edge]])[:, None]
        squares = np.where(ends > RADIUS, ends**2, squares)
        opposite = region.holds(locations * np.array([1, -1]) + np.array([180, 0]))
        top = np.where(opposite, np.log(4 * (region.points(locations) ** 2).sum(1)), top)
    bottom = top - 0.1
    np.minimum.at(bottom, rows, np.log(squares.min(1)))
    step = np.minimum(top - bottom, 23.0) / (_NODES - 1)
    places = np.maximum(_NODES - 1 + (np.log(squares) - top[rows, None]) / step[rows, None], 0)
    table = onto_a_grid(rows.repeat(5), places.ravel(), weights.ravel(), (len(top), _NODES))
    squares = np.exp(top[:, None] + step[:, None] * np.arange(1 - _NODES, 1))
    if region.geographic:  # the integral round the edge is short by 1 if the antipode is inside
        turns = table.sum(1)
        table[:, -1] += (turns < -0.75) | (opposite & region.holds(locations) & (turns < 0.25))
    return squares, table
