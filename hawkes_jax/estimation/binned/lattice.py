"""Counts in bins, kept sparse, so that a day of microseconds costs no more than its events."""

from typing import NamedTuple, Self

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.numerics.arrays import Array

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
