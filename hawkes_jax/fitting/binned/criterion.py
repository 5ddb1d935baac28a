"""How well a model matches the statistics, with its derivatives, as compiled functions.

The spectrum is taken at the observed rates, and the baseline answers to the equation
baseline = (I − G) rates alone. So a kernel of the wrong shape cannot bias the mean.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.fitting.binned.statistics import Statistics
from hawkes_jax.likelihood.piece import Curvature
from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.numerics.matrices import adjoint, inverse, log_det_above_identity, product
from hawkes_jax.numerics.quadrature import Panels, geometric_edges
from hawkes_jax.parameters import unflatten
from hawkes_jax.theory import bartlett
from hawkes_jax.theory.numerical import corners

_BARRIER = 1e-3  # times log det(I − G), which keeps the model stationary


class Quadrature(NamedTuple):
    """Φ ≈ the kernel's mass below `first`, plus weights @ its values at `lags`."""

    first: Array
    lags: Array
    weights: Array


@functools.lru_cache(maxsize=8)
def _in_bins(frequencies: tuple[float, ...], knots: tuple[float, ...]) -> Quadrature:
    rates = np.array(frequencies)
    edges = np.union1d(geometric_edges(1e-4 / rates[-1], 1e2 / rates[0]), knots)[1:]
    panels = Panels.between(edges)
    weights = panels.fourier(-rates).reshape(len(rates), -1)
    beyond = np.exp(-1j * rates * edges[-1]) / (1j * rates)
    return Quadrature(edges[0], np.append(panels.nodes, edges[-1]), np.c_[weights, beyond])


def quadrature(model: Any, statistics: Statistics, width: float) -> Quadrature | None:
    """None if the kernel's transform has a closed form."""
    if model.exponentials() is not None:
        return None
    frequencies = tuple(float(f"{x:.13g}") for x in statistics.frequencies * width)
    first, lags, weights = _in_bins(frequencies, tuple(x / width for x in corners(model)))
    return Quadrature(first * width, lags * width, jnp.asarray(weights * width))


def _transform(model: Any, frequencies: Array, rule: Quadrature | None) -> Array:
    if rule is None:
        _, weights, decays = model.exponentials()
        return bartlett.exponential_transform(weights, decays, frequencies)
    values = model.kernel(rule.lags[:, None, None]) + np.zeros((1, model.n_types, model.n_types))
    return model.kernel.integral(rule.first) + _applied(rule.weights, values)


def _applied(matrix: Array, values: Array) -> Array:
    """A matrix times real [G, M, M] values."""
    flat = values.reshape(len(values), -1)
    return (matrix @ flat).reshape(len(matrix), *values.shape[1:])


def standardised(matrices: Array, statistics: Statistics) -> Array:
    """[..., M, M] in units of the noise of a Poisson process."""
    root = statistics.scale**0.5
    return matrices / (root[:, None] * root[None])


def expected(transform: Array, statistics: Statistics) -> Array:
    """[B, M, M] standardised means of the statistics. Those of bands are complex."""
    excess = bartlett.excess(transform, statistics.rates)
    means = _applied(statistics.design, namespace(excess).concatenate([excess.real, excess.imag]))
    return standardised(means + adjoint(means) if _spectral(statistics) else means, statistics)


def _spectral(statistics: Statistics) -> bool:
    return np.iscomplexobj(statistics.design)


def _weighted(changes: Array, means: Array, statistics: Statistics) -> Array:
    """[..., B, M, M] changes times the inverse of the statistics' covariance under normality."""
    if _spectral(statistics):
        precision = inverse(np.eye(means.shape[-1]) + means)
        changes = product(product(precision, changes), precision)
    return changes * statistics.weights[:, None, None]


def _inner(left: Array, right: Array) -> Array:
    """[a, b] real inner products of [a, ...] and [b, ...]."""
    return (left.reshape(len(left), -1).conj() @ right.reshape(len(right), -1).T).real


def curvature(vector: Array, model: Any, statistics: Statistics, rule: Quadrature | None) -> tuple:
    """The value, gradient, Hessian and information as one array; then Φ, the weighted slopes of
    the means, and the slopes of the equation for the baseline."""
    observed, precision = standardised(statistics.observed, statistics), statistics.duration
    precision /= jnp.maximum(statistics.rates, 1 / statistics.duration)

    def height(point: Array) -> tuple:
        moved = unflatten(model, point)
        transform, children = (
            _transform(moved, statistics.frequencies, rule),
            moved.branching_matrix,
        )
        means = expected(transform, statistics)
        if _spectral(statistics):  # Whittle's log det F + trace F⁻¹ I, less a constant
            ratio = inverse(np.eye(model.n_types) + means).conj() * (observed - means)
            losses = log_det_above_identity(means) + ratio.real.sum((1, 2))
        else:
            losses = ((observed - means) ** 2).sum((1, 2)) / 2
        gap = moved.baseline + children @ statistics.rates - statistics.rates
        value = _BARRIER * log_det_above_identity(-children) - precision @ gap**2 / 2
        value -= statistics.weights @ losses
        return value, (value, means, gap, transform)

    def slopes(point: Array) -> tuple:
        gradient, found = jax.grad(height, has_aux=True)(point)
        return (gradient, *found[1:3]), (gradient, *found)

    (hessian, changes, gaps), found = jax.jacfwd(slopes, has_aux=True)(vector)
    gradient, value, means, _, transform = found
    changes = jnp.moveaxis(changes, -1, 0)
    pulls, pushes = _weighted(changes, means, statistics), gaps.T * precision[None]
    information = _inner(changes, pulls) + pushes @ gaps
    return Curvature(value, gradient, hessian, information).packed(), transform, pulls, pushes


def probe(transform: Array, pulls: Array, statistics: Statistics, decays: Array) -> tuple:
    """For one more exponential in each of M² cells, with each of D decays: the [D, M²] score and
    information, and the [D, M², k] information that it shares with each parameter."""
    means, linear = jax.linearize(lambda x: expected(x, statistics), transform)
    size = transform.shape[-1]
    cells = np.eye(size**2).reshape(-1, 1, size, size)
    residual = standardised(statistics.observed, statistics) - means

    def one(decay: Array) -> tuple:
        unit = bartlett.exponential_transform(np.ones((1, 1, 1)), decay, statistics.frequencies)
        changes = jax.vmap(linear)(cells * unit[None])
        weighted = _weighted(changes, means, statistics)
        square = (changes.conj() * weighted).real.sum((1, 2, 3))
        return _inner(weighted, residual[None])[:, 0], square, _inner(changes, pulls)

    return jax.lax.map(one, decays[:, None, None, None])
