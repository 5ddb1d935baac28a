"""Whether chains agree, and the reasons not to trust a posterior, in words."""

import functools

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.special import ndtri

from hawkes_jax.fitting.free import listed
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.workers import in_threads

R_HAT, ESS = 1.01, 100
"""A chain's R-hat must be under the first, and its effective draws above the second."""

_COLUMNS = 256  # at a time, since the working copies are many times their size


def normal_scores(draws: Array) -> Array:
    """The normal scores of the ranks, which exist however heavy the tails. Ties share theirs."""
    columns = np.ascontiguousarray(draws.reshape(-1, draws.shape[-1]).T)
    count, order = columns.shape[1], columns.argsort(1)
    ordered, index = np.take_along_axis(columns, order, 1), np.arange(count)
    opens = np.ones(columns.shape, bool)
    opens[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    first = np.maximum.accumulate(index * opens, 1)
    last = np.minimum.accumulate(np.where(np.roll(opens, -1, 1), index, count)[:, ::-1], 1)[:, ::-1]
    found = np.empty(columns.shape)
    np.put_along_axis(found, order, _scores_of_ranks(count)[first + last], 1)
    return found.T.reshape(draws.shape)


@functools.lru_cache(maxsize=8)
def _scores_of_ranks(count: int) -> Array:
    """For the ranks 1, 1.5, 2 and so on."""
    return ndtri((np.arange(2, 2 * count + 1) / 2 - 0.375) / (count + 0.25))


def mixing(draws: Array) -> tuple[Array, Array]:
    """Rank-normalised split R-hat and the bulk effective sample size, of [chain, draw, ...]."""
    shape, half = draws.shape[2:], draws.shape[1] // 2
    if half < 4:
        return np.full(shape, np.nan), np.full(shape, np.nan)
    draws = draws.reshape(*draws.shape[:2], -1)
    if draws.shape[2] > _COLUMNS:
        parts = np.array_split(draws, -(-draws.shape[2] // _COLUMNS), 2)
        r_hat, ess = np.hstack(list(in_threads(mixing, parts)))
        return r_hat.reshape(shape), ess.reshape(shape)
    with np.errstate(all="ignore"):
        bulk, tails = normal_scores(draws), normal_scores(np.abs(draws - np.median(draws, (0, 1))))
        r_hat = np.fmax(split_gelman_rubin(bulk), split_gelman_rubin(tails))
        ess = effective_sample_size(np.concatenate([bulk[:, :half], bulk[:, -half:]]))
    total = draws.shape[0] * draws.shape[1]
    most = total * np.log10(total)  # antithetic draws can make the estimate wild, or negative
    ess = np.where(ess < 0, most, np.minimum(ess, most))
    moves = (draws != draws[:1, :1]).any((0, 1))
    return tuple(np.where(moves, x, np.nan).reshape(shape) for x in (r_hat, ess))  # type: ignore[return-value]


def of_chains(names: list[str], r_hat: Array, ess: Array, divergent: Array) -> list[str]:
    """Why the draws may not stand for the posterior."""
    found, least = [], ESS * len(divergent)
    if np.isnan(r_hat).any():
        found.append(
            f"Not converged: the chains are too short to judge, or never moved, for "
            f"{listed(names, np.isnan(r_hat))}. Raise draws and warmup."
        )
    if (r_hat >= R_HAT).any():
        found.append(
            f"Not converged: R-hat is up to {np.nanmax(r_hat):.3f}, and should be under {R_HAT}, "
            f"for {listed(names, r_hat >= R_HAT)}. The chains disagree. Raise warmup and draws; if "
            "that fails there are several modes, so tighten the priors or simplify the model."
        )
    if (ess < least).any():
        found.append(
            f"Not converged: there are as few as {np.nanmin(ess):.0f} effective draws for "
            f"{listed(names, ess < least)}, and {least} are needed. Raise draws."
        )
    if divergent.any():
        found.append(
            f"{divergent.sum():,} of {divergent.size:,} steps diverged, so the chains may have "
            "missed a part of the posterior. Raise target_accept towards 0.99 (--target-accept), "
            "or tighten the priors. Draws that are rejected for breaking a constraint, such as "
            "stationarity, also count as divergences."
        )
    return found
