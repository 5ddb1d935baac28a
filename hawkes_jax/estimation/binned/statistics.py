"""What is matched: sums of autocovariances, whose means are linear in the model's spectrum.

So one matrix turns any kernel's spectrum, on a fixed grid of frequencies, into their exact means,
with the aliasing of the bins and the leakage of the window in it.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hawkes_jax.estimation.binned.lattice import Lattice
from hawkes_jax.numerics.arrays import Array, pad
from hawkes_jax.numerics.panels import Panels, geometric_edges

LAGS = 64
"""The autocovariances behind the bands of one width of bin."""

_WIDER = 4  # from each width of bin to the next
_OWN = np.pi * 2 ** np.linspace(-4, -2, 5)  # the edges of its bands, in radians a bin
_FINEST = np.append(_OWN, np.pi * np.linspace(0.25, 1, 7)[1:])


class Statistics(NamedTuple):
    """B matrices, each less what a Poisson process would give. It is a pytree."""

    observed: Array  # [B, M, M]
    weights: Array  # [B] how many independent values each stands for
    design: Array  # [B, 2G] from the real and imaginary parts of the spectrum to their means
    frequencies: Array  # [G]
    rates: Array  # [M]
    scale: Array  # [M] the variance of a bin's count over its width, or the rate
    duration: Array


class Blocks(NamedTuple):
    """The shares of `observed` and of `rates` that each stretch of time adds."""

    observed: Array  # [BLOCKS, B, M, M]
    rates: Array  # [BLOCKS, B, M]
    bins: Array  # [BLOCKS] of the narrowest width


@functools.cache
def frequency_panels(span: int) -> Panels:
    """In radians a bin, for lags up to `span` bins."""
    return Panels.between(geometric_edges(0.03 / span, 2e4, 3.0))


def _autocovariances(panels: Panels, width: float, lags: int) -> Array:
    weights = panels.windows(np.full(lags, width), width * np.arange(lags)) / width
    return np.hstack([weights.real.reshape(lags, -1), -weights.imag.reshape(lags, -1)])


@functools.cache
def _filters(finest: bool, lags: int) -> Array:
    """[bands, lags] each band's mean of exp(−iθk), times Parzen's window, with lag 0 halved."""
    edges, steps = _FINEST if finest else _OWN, np.arange(lags)
    middle, breadth = (edges[1:] + edges[:-1])[:, None] / 2, np.diff(edges)[:, None]
    x = steps / lags
    taper = np.where(x < 0.5, 1 - 6 * x**2 * (1 - x), 2 * (1 - x) ** 3) * np.where(steps, 1, 0.5)
    return np.exp(-1j * middle * steps) * np.sinc(breadth * steps / (2 * np.pi)) * taper


@functools.lru_cache(maxsize=16)
def _band_design(levels: int, lags: int) -> tuple[Array, Array]:
    panels = frequency_panels(LAGS * _WIDER ** (levels - 1))
    rows = [
        _filters(k == 0, lags) @ _autocovariances(panels, float(_WIDER**k), lags)
        for k in range(levels)
    ]
    return jnp.asarray(np.vstack(rows)), panels.nodes.ravel()


@functools.lru_cache(maxsize=16)
def _lag_design(lags: int) -> tuple[Array, Array]:
    panels = frequency_panels(lags)
    return jnp.asarray(_autocovariances(panels, 1.0, lags)), panels.nodes.ravel()


def bands(lattice: Lattice, longest: float) -> tuple[Statistics, Blocks, float]:
    """The periodogram's means over bands of half an octave, and the longest period among them.

    Lower bands come from ever wider bins, so the cost follows the events and not the bins.
    """
    lags, level = int(min(LAGS, lattice.lengths.max())), lattice
    observed, rates, weights, periods = [], [], [], []
    for number in itertools.count():
        edges, (own, shares) = _OWN if number else _FINEST, level.covariances(lags)
        half = np.moveaxis(np.tensordot(own, _filters(number == 0, lags), (1, 1)), -1, 1)
        observed.append(half + half.conj().swapaxes(2, 3))
        rates.append(np.repeat(shares[:, None], len(edges) - 1, 1))
        weights.append(level.lengths.sum() * np.diff(edges) / (2 * np.pi))
        periods.append(2 * np.pi * level.width / edges[:-1])
        level = level.merged(_WIDER)
        if level.lengths.max() < LAGS or periods[-1][0] > longest:
            break
    # Few shapes are compiled if the number of widths is rounded up.
    design, frequencies = _band_design(number // 4 * 4 + 4, lags)
    used = np.concatenate(periods) <= longest * (1 + 1e-9)
    blocks = Blocks(np.hstack(observed), np.hstack(rates), np.diff(lattice.edges))
    statistics = _gathered(lattice, blocks, np.concatenate(weights) * used, design, frequencies)
    return statistics, blocks, float(np.max(np.concatenate(periods), where=used, initial=0.0))


def moments(lattice: Lattice, lags: int) -> tuple[Statistics, Blocks]:
    """The variance and the first `lags` autocovariances, to be matched as correlations."""
    design, frequencies = _lag_design(lags // LAGS * LAGS + LAGS)
    own, shares = lattice.covariances(lags + 1)
    blocks = Blocks(own, np.repeat(shares[:, None], lags + 1, 1), np.diff(lattice.edges))
    weights = lattice.lengths.sum() * np.append(0.5, np.ones(lags))
    found = _gathered(lattice, blocks, weights, design, frequencies)
    variances = np.diag(found.observed[0]) + found.rates
    return found._replace(scale=np.maximum(variances, 1 / lattice.duration)), blocks


def _gathered(
    lattice: Lattice, blocks: Blocks, weights: Array, design: Array, frequencies: Array
) -> Statistics:
    observed, weights = (pad(x, len(design)) for x in (blocks.observed.sum(0), weights))
    rates, duration = lattice.rates, np.float64(lattice.duration)
    scale = np.maximum(rates, 1 / duration)
    return Statistics(
        observed, weights, design, frequencies / lattice.width, rates, scale, duration
    )
