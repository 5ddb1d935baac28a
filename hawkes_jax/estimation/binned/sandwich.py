"""Errors that hold although counts are far from normal, from the scatter between blocks."""

import numpy as np

from hawkes_jax.estimation.binned import criterion
from hawkes_jax.estimation.binned.statistics import Blocks, Statistics
from hawkes_jax.models.piece import Curvature
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.matrices import long_run_covariance


def scatter(
    slopes: tuple, children: Array, memory: float, statistics: Statistics, blocks: Blocks
) -> Array:
    """[k, k] covariance of the gradient, from each block's share given its own number of events.

    Args:
        slopes: What `criterion.curvature` returns after its first array.
        children: The branching matrix.
        memory: The time over which the process forgets.
    """
    transform, pulls, pushes = map(np.asarray, slopes)
    count, size, _ = blocks.rates.shape
    statistics, types = (
        statistics._replace(design=np.asarray(statistics.design)),
        np.eye(len(children)),
    )
    by_type = [criterion.expected(transform, statistics._replace(rates=x))[:size] for x in types]
    means = np.einsum("kbm,mbij->kbij", blocks.rates, by_type)
    residuals = (criterion.standardised(blocks.observed, statistics) - means).reshape(count, -1)
    scores = (residuals @ pulls[:, :size].reshape(len(pulls), -1).conj().T).real
    scores += blocks.rates[:, 0] @ (types - children).T @ pushes.T
    lags = int(np.clip(12 * count * memory / statistics.duration, 4, 32))
    return long_run_covariance(
        scores - np.outer(blocks.bins / blocks.bins.sum(), scores.sum(0)), lags
    )


def information(here: Curvature, spread: Array, inside: Array) -> Array:
    """The inverse of the sandwich H⁻¹ S H⁻¹ among the variables `inside` their bounds.

    S is `spread`, but never less than normal counts would give, which guards the time scales that
    are too slow for the blocks to show.
    """
    sizes = np.diag(here.information)
    (used,) = np.nonzero(inside & (sizes > 1e-200))
    own, scale = np.ix_(used, used), np.outer(np.sqrt(sizes[used]), np.sqrt(sizes[used]))
    normal, bending = here.information[own] / scale, -here.hessian[own] / scale
    levels, axes = np.linalg.eigh(normal)
    whiten = axes[:, levels > 1e-11] / np.sqrt(levels[levels > 1e-11])
    inflation, axes = np.linalg.eigh(whiten.T @ (spread[own] / scale) @ whiten)
    bending = whiten.T @ bending @ whiten
    if not (np.linalg.eigvalsh(bending) > 0.01).all():  # as where a weight is mere noise
        bending = np.eye(len(bending))
    # Directions that no statistic sees must stay flat, whatever rounding leaves in the Hessian.
    root = normal @ whiten @ bending @ axes / np.sqrt(np.maximum(inflation, 1))
    honest = np.diag(sizes * sizes / np.maximum(np.diag(spread), sizes + 1e-300))
    honest[own] = root @ root.T * scale
    return honest
