"""The family of one immigrant. With several types, a last axis is the immigrant's type."""

from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, as_count, is_traced, namespace
from hawkes_jax.theory.arguments import (
    as_points,
    mark_variance,
    require_linear,
    require_subcritical,
    shaped,
)

_LARGEST = 100_000  # for several types, whose recursion is quadratic


def _over_family(model: Model, own: Array) -> Array:
    """[M] expected sum of an amount for each type, over a cluster from each type."""
    xp = namespace(model)
    return xp.linalg.solve(xp.eye(model.n_types) - model.branching_matrix.T, own)


def cluster_size_mean(model: Model) -> Array:
    """The expected number of events of all types in a cluster, counting its immigrant.

    Example:
        >>> float(hj.theory.cluster_size_mean(hj.Hawkes(1.0, hj.Exponential(0.6, 1.5))))
        2.5
    """
    require_subcritical(model)
    return shaped(_over_family(model, np.ones(model.n_types))[None], ())


def cluster_size_variance(model: Model) -> Array:
    """The variance of that number.

    Example:
        >>> float(hj.theory.cluster_size_variance(hj.Hawkes(1.0, hj.Exponential(0.5, 1.5))))
        4.0
    """
    means = namespace(model).reshape(cluster_size_mean(model), -1)
    own = model.branching_matrix.T @ means**2 + mark_variance(model) * (means - 1) ** 2
    return shaped(_over_family(model, own)[None], ())


def cluster_size_pmf(model: Model, size: Any) -> Array:
    """The probability that a cluster has `size` events: Borel's law, for one type.

    With a branching ratio above 1 the probabilities add up to the chance of dying out.

    Notes:
        It takes no model with marks.

    Example:
        >>> model = hj.Hawkes(1.0, hj.Exponential(0.6, 1.5))
        >>> hj.theory.cluster_size_pmf(model, [1, 2, 3]).round(4).tolist()
        [0.5488, 0.1807, 0.0893]
    """
    from scipy.special import gammaln, xlogy

    require_linear(model)
    size, children = as_points(size, "size", 1.0), model.branching_matrix
    if is_traced(model, size) or model.mark_effect is not None or not np.isfinite(children).all():
        raise InputError(
            "cluster_size_pmf needs finite weights and no marks, outside jit. "
            'Count the families of hj.simulate(..., method="cluster") instead.'
        )
    if (size % 1).any() or (model.n_types > 1 and size.max(initial=1) > _LARGEST):
        raise InputError(f"size must be whole numbers, up to {_LARGEST:,} for several types.")
    if model.n_types == 1:
        mean = children[0, 0] * size
        return np.exp(xlogy(size - 1, mean) - mean - gammaln(size + 1))[()]
    # The generating functions obey f = z exp(Gᵀ (f − 1)). Expand the exponential, power by power.
    table, slopes = np.zeros((2, int(size.max(initial=1)) + 1, model.n_types))
    table[1] = np.exp(-children.sum(0))
    for k in range(1, len(table) - 1):
        slopes[k] = k * table[k] @ children
        table[k + 1] = np.einsum("kj,kj->j", slopes[1 : k + 1], table[k:0:-1]) / k
    return shaped(table[size.ravel().astype(int)], size.shape)


def generation_size(model: Model, generation: int) -> Array:
    """The expected number of an event's descendants in one generation: G to that power.

    Example:
        >>> float(hj.theory.generation_size(hj.Hawkes(1.0, hj.Exponential(0.5, 1.5)), 3))
        0.125
    """
    require_linear(model)
    power = as_count(generation, "generation", 0)
    return shaped(namespace(model).linalg.matrix_power(model.branching_matrix, power)[None], ())
