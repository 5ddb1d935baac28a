"""Counts in bins, and the second moments of them that are matched."""

import functools
import itertools
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.numerics.arrays import Array, pad
from hawkes_jax.numerics.quadrature import Panels, geometric_edges

# --------------------------------------------------------------------------------------------------
# Counts in bins, kept sparse, so that a day of microseconds costs no more than its events.

BLOCKS = 256
"""Stretches of time whose sums are kept apart, since their scatter gives the errors."""

_SPARSE = 8  # bins for each one in use, past which it is quicker to list the pairs


class Lattice(NamedTuple):
    """The bins that hold events, in order."""

    width: float
    lengths: Array  # [R] bins in each realisation
    runs: Array  # [n] the realisation
    bins: Array  # [n] the place in it
    counts: Array  # [n, M]

    @property
    def duration(self) -> float:
        return self.width * float(self.lengths.sum())

    @property
    def rates(self) -> Array:
        return self.counts.sum(0) / self.duration

    @property
    def edges(self) -> Array:
        """[BLOCKS + 1] the bins before each block, with the realisations end to end."""
        return np.linspace(0, self.lengths.sum(), BLOCKS + 1).astype(np.int64)

    def merged(self, factor: int) -> Self:
        """With bins `factor` times as wide. A realisation's unfinished last bin is left out."""
        lengths, bins = self.lengths // factor, self.bins // factor
        whole = bins < lengths[self.runs]
        runs, bins, counts = self.runs[whole], bins[whole], self.counts[whole]
        (first,) = np.nonzero(np.diff(bins, prepend=-1) | np.diff(runs, prepend=-1))
        counts = np.add.reduceat(counts, first) if len(first) else counts
        return type(self)(self.width * factor, lengths, runs[first], bins[first], counts)

    def pooled(self) -> Self:
        """With all types as one."""
        return self._replace(counts=self.counts.sum(1, keepdims=True))

    def covariances(self, lags: int) -> tuple[Array, Array]:
        """Each block's share of the autocovariances over the width, and of the rates.

        The shapes are [BLOCKS, lags, M, M], with the later type first, and [BLOCKS, M]. A pair
        belongs to the block of its later event, and no event is paired with itself.
        """
        total, size = int(self.lengths.sum()), self.counts.shape[1]
        before, edges = np.cumsum(self.lengths) - self.lengths, self.edges
        blocks = np.searchsorted(edges, before[self.runs] + self.bins, "right") - 1
        events = np.stack([np.bincount(blocks, x, BLOCKS) for x in self.counts.T], 1)
        places, mean = before[self.runs] + lags * self.runs + self.bins, events.sum(0) / total
        pairs = np.maximum(self.lengths[:, None] - np.arange(lags), 0).sum(0)
        if total > _SPARSE * len(places):
            sums = _sparse_products(places, self.counts, blocks, lags)
            # The few bins at a block's ends are taken at their mean.
            crossed, square = events[:, :, None] * mean, np.outer(mean, mean)
            bins = np.outer(np.diff(edges), 2 - pairs / total)[..., None, None]
            sums += bins * square - (crossed + crossed.swapaxes(1, 2))[:, None]
        else:
            runs = np.repeat(np.arange(len(self.lengths)), self.lengths)
            observed = np.arange(total) + lags * runs
            series = np.zeros((observed[-1] + 1, size))
            series[places] = self.counts
            series[observed] -= mean
            sums = _dense_products(series, observed[edges[:-1]], lags)
        sums[:, 0] -= events[:, :, None] * np.eye(size)
        return sums / (self.width * np.maximum(pairs, 1))[:, None, None], events / self.duration


def _sparse_products(places: Array, counts: Array, blocks: Array, lags: int) -> Array:
    size, later = counts.shape[1], np.arange(len(places))
    sums = np.zeros((BLOCKS * lags, size, size))
    for back in range(lags):
        later = later[later >= back]
        later = later[places[later] - places[later - back] < lags]
        if not len(later):
            break
        slots = blocks[later] * lags + places[later] - places[later - back]
        for i, j in np.ndindex(size, size):
            np.add.at(sums[:, i, j], slots, counts[later, i] * counts[later - back, j])
    return sums.reshape(BLOCKS, lags, size, size)


def _dense_products(series: Array, starts: Array, lags: int) -> Array:
    """By one Fourier transform of each block, and one of it with the bins before it."""
    from scipy import fft

    sizes = np.diff(starts, append=len(series))
    steps = np.arange(fft.next_fast_len(int(sizes.max()) + lags, real=True))
    series = np.pad(series, ((lags, len(steps)), (0, 0)))
    earlier = series[starts[:, None] + steps]
    later = earlier * ((steps >= lags) & (steps < lags + sizes[:, None]))[..., None]
    earlier, later = fft.rfft(earlier, axis=1).conj(), fft.rfft(later, axis=1)
    rows = (
        fft.irfft(x[..., None] * earlier, len(steps), 1)[:, :lags] for x in later.transpose(2, 0, 1)
    )
    return np.stack(list(rows), 2)


def _phase(ticks: Array) -> complex:
    """Where on the circle these places lie between whole numbers; near 0 if anywhere."""
    return np.exp(2j * np.pi * ticks[:: len(ticks) // 1000 + 1]).mean() if len(ticks) else 1.0


def lies_on_grid(sample: Sample, tick: float) -> bool:
    """Whether nearly all the gaps are whole numbers of this tick."""
    gaps = sample.gaps[(sample.gaps > tick / 2) & np.isfinite(sample.gaps)]
    return bool(_phase(gaps / tick).real > 0.9)


def binned(sample: Sample, width: float, stamped: bool) -> Lattice:
    """The scored events in bins. If `stamped`, each bin is one tick of the events' own clock."""
    if not sample.duration < 1e15 * width:
        raise InputError(f"A width of {width:g} makes over 10¹⁵ bins. Give a larger one.")
    lengths, bins = [], []
    for (low, high), start, end in zip(sample.runs, sample.starts, sample.ends, strict=True):
        places = (sample.times[low:high][sample.scored[low:high]] - start) / width
        if stamped:
            first = (np.angle(_phase(places)) / (2 * np.pi) + 0.01) % 1 - 0.01
            bins.append(np.round(places - first).clip(0))
            lengths.append(max([np.ceil((end - start) / width - first - 0.01), *bins[-1][-1:] + 1]))
        else:
            bins.append(np.floor(places))
            lengths.append(np.floor((end - start) / width + 1e-9))
    runs = np.repeat(np.arange(len(bins)), [len(x) for x in bins])
    counts = np.eye(sample.n_types)[sample.types[sample.scored]]
    if sample.amounts is not None:
        counts *= sample.amounts[sample.scored, None]
    whole = np.array(lengths, np.int64), runs, np.concatenate(bins).astype(np.int64)
    return Lattice(width, *whole, counts).merged(1)


# --------------------------------------------------------------------------------------------------
# What is matched: sums of autocovariances, whose means are linear in the model's spectrum.
#
# So one matrix turns any kernel's spectrum, on a fixed grid of frequencies, into their exact means,
# with the aliasing of the bins and the leakage of the window in it.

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
    rates = lattice.rates
    duration: Any = np.float64(lattice.duration)  # a NumPy scalar, which stacks like an array
    scale = np.maximum(rates, 1 / duration)
    return Statistics(
        observed, weights, design, frequencies / lattice.width, rates, scale, duration
    )
