"""Reductions that need more care than one NumPy call."""

import math

import jax.numpy as jnp

from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.numerics.special import log_product


def sum_log(values: Array) -> Array:
    """Σ log(values), with one logarithm for every few values."""
    return log_product(list(values.reshape(math.gcd(len(values), 8), -1))).sum()


def spectral_radius(matrix: Array) -> Array:
    """The largest eigenvalue of a square matrix with no negative entry; `inf` if one is."""
    if matrix.shape == (1, 1):
        return matrix[0, 0]
    xp = namespace(matrix)
    finite = xp.isfinite(matrix).all()
    radius = xp.linalg.eigvals(xp.where(finite, matrix, 0.0)).real.max()
    return xp.where(finite, radius, matrix.max())[()]


# XLA's CPU backend is up to ten times slower on products with axes of length 1, and on sums over
# a short last axis. These give it flat operands, and spell out the smallest cases.


def _dot(left: Array, right: Array) -> Array:
    return jnp.sum(sum((left * right).reshape(math.gcd(len(left), 4), -1)))


def row_sums(columns: Array, weights: Array) -> Array:
    """Σ weights × columns over the axes of `weights`, which are the last of `columns`."""
    flat = columns.reshape(*columns.shape[: columns.ndim - weights.ndim], weights.size)
    if weights.size <= 8:
        return sum(flat[..., k] * weight for k, weight in enumerate(weights.ravel()))
    return flat @ weights.ravel()


def column_sums(weights: Array, columns: Array) -> Array:
    """Σ weights × columns over the first axis."""
    flat = columns.reshape(len(weights), -1)
    sums = _dot(weights, flat[:, 0]) if flat.shape[1] == 1 else weights @ flat
    return sums.reshape(columns.shape[1:])


def gram(columns: list[Array], scale: Array) -> Array:
    """XᵀX, where X is the [C, ...] columns side by side, with each row times its `scale`."""
    flat = [x.reshape(len(scale), -1) for x in columns if x.size]
    if sum(x.shape[1] for x in flat) <= 4:
        scaled = [x[:, k] * scale for x in flat for k in range(x.shape[1])]
        return jnp.array([[_dot(a, b) for a in scaled] for b in scaled])
    joined = jnp.concatenate(flat, axis=1) * scale[:, None]
    return joined.T @ joined
