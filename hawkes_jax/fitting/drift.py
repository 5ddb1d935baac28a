"""Tests of whether the rate of events moves in a way that a constant baseline leaves out.

Under the model, the sum of 1 / λ over the events of any stretch of time has that stretch's length
for its mean, and the sum of 1 / λ² for its variance. This is the score test of a baseline that may
change from one stretch to the next.
"""

from typing import NamedTuple

import numpy as np

from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import clock_resolution
from hawkes_jax.numerics.arrays import Array, bucket

LEVEL = 0.005
"""The chance that one test of a fit's self-check rejects a true model."""

_BLOCKS, _FEWEST = 12, 50  # stretches in one test; events in each, on average
_PIECES = 4  # of a stretch
_BINS, _CUTS = 4096, 10**6  # of the periodogram; of all realisations together


class Drift(NamedTuple):
    """A pattern that the events show, by the name of the baseline that would follow it."""

    baseline: str  # "time-of-day", "piecewise" or "periodic"
    gain: float  # the log-likelihood that it would add beyond noise, roughly
    period: float = 0.0


class _Residuals:
    """One type's events, with 1 / λ and its square at each."""

    def __init__(self, sample: Sample, index: Array | slice, rates: np.ndarray) -> None:
        self.sample, self.span = sample, 2 * (sample.ends.max() - sample.starts.min())
        self.keys = sample.times[index]
        if len(sample.starts) > 1:  # so that all realisations sort as one
            runs = np.arange(len(sample.starts)).repeat(np.diff(sample.offsets))
            self.keys = self.keys + self.span * runs[index]
        self.inverse = np.reciprocal(np.maximum(rates, 1e-100, out=rates), out=rates)
        self.squares = self.inverse**2

    def between(self, cuts: Array) -> Array:
        """[3, K] the length of each stretch in all the windows, and the two sums over it."""
        cuts = np.clip(cuts, self.sample.starts[:, None], self.sample.ends[:, None])
        firsts = self.keys.searchsorted(cuts + self.span * np.arange(len(cuts))[:, None], "right")
        sums, inside = np.zeros((2, *cuts.shape)), firsts < len(self.keys)
        sums[:, inside] = [np.add.reduceat(x, firsts[inside]) for x in (self.inverse, self.squares)]
        return np.vstack([np.diff(cuts).sum(0), (sums[..., :-1] * (np.diff(firsts) > 0)).sum(1)])


def has_time_of_day(sample: Sample) -> bool:
    """Whether the times are known to be on a wall clock, over an hour to two days of it."""
    clock, span = sample.clock, sample.ends.max() - sample.starts.min()
    known = clock.unit is not None and (clock.origin is not None or sample.starts.min() > 0)
    return bool(known and clock.day / 24 <= span < 2 * clock.day)


def drift_in(
    sample: Sample, intensities: list[tuple[Array | slice, np.ndarray]], balanced: bool
) -> Drift | None:
    """The clearest pattern, if any is significant. A daily one comes first.

    Args:
        intensities: For some types, their scored entries of the sample and the intensity at each,
            which is overwritten.
        balanced: Whether the fit made each type's compensator equal to its number of events.
    """
    types = [_Residuals(sample, *x) for x in intensities if len(x[1]) >= 3 * _FEWEST]
    if not types:
        return None
    first, last, day = sample.starts.min(), sample.ends.max(), sample.clock.day
    count = min(min(len(x.keys) for x in types) // _FEWEST, _BLOCKS)
    tick = clock_resolution(sample)

    def cuts(origin: float, width: float) -> Array:
        """Each stretch holds the same number of the clock's ticks."""
        width, origin = (
            (np.ceil(width / tick) * tick, origin - tick / 2) if tick else (width, origin)
        )
        return origin + width * np.arange(np.ceil((last - origin) / width) + 1)

    def uneven(tables: list[Array], piece: Array, stretches: int) -> float:
        """The test of some stretches, given the piece of one that each column belongs to."""
        sums = ([np.bincount(piece, x, stretches * _PIECES) for x in table] for table in tables)
        tables = [np.reshape(x, (3, stretches, _PIECES)) for x in sums]
        return _uneven(tables, [len(x.keys) * balanced for x in types])

    days, runs = (last - first) / day, len(sample.starts)
    if sample.clock.unit is not None and 2 <= days < _CUTS / (24 * _PIECES * runs):
        edges = cuts(first // day * day, day / (24 * _PIECES))
        piece = np.arange(len(edges) - 1) % (24 * _PIECES)
        if gain := uneven([x.between(edges) for x in types], piece, 24):
            return Drift("time-of-day", gain)
    pieces, most = count * _PIECES, min(max(len(x.keys) for x in types) // 2, _BINS, _CUTS // runs)
    edges = cuts(first, (last - first) * (1 + 1e-9) / (pieces * max(most // pieces, 1)))
    tables = [x.between(edges) for x in types]
    found = _periodic(tables, float(edges[1] - edges[0]))
    if gain := uneven(tables, np.arange(len(edges) - 1) * pieces // (len(edges) - 1), count):
        found.append(Drift("time-of-day" if has_time_of_day(sample) else "piecewise", gain))
    return max(found, key=lambda x: (x.baseline == "time-of-day", x.gain), default=None)


def _uneven(tables: list[Array], balanced: list[int]) -> float:
    """The gain of a level for each stretch and type; 0 unless it is significant.

    Args:
        tables: For each type, [3, K, pieces of a stretch].
        balanced: For each type, its number of events if the fit made its compensator equal to
            that, and otherwise 0. The kernel's weight may then give way to the levels, without
            which a slow kernel would hide the pattern that it follows.
    """
    from scipy.special import chdtrc

    statistic = degrees = 0
    for table, count in zip(tables, balanced, strict=True):
        whole = table.sum(2)
        lengths, sums, squares = whole[:, used := whole[0] > 0.2 * whole[0].max()]
        few = sums**2 <= _FEWEST * squares  # so few events would understate their own variance
        variances = np.maximum(squares, few * lengths * np.median(squares / lengths))
        if not (variances > 0).all():
            continue
        own = ((sums - lengths) ** 2 / variances).sum()
        if (rest := count - (sums**2 / variances).sum()) > 1e-3 * count:
            own += ((sums - lengths) * sums / variances).sum() ** 2 / rest
        # Clustering that the kernel misses scatters neighbouring pieces too; a pattern does not.
        steps = np.diff((table[1] - table[0])[used]) ** 2 / variances[:, None]
        statistic += own / max(steps.mean() * _PIECES / 2, 1.0)
        degrees += len(lengths) - 1
    significant = degrees > 0 and chdtrc(degrees, statistic) < LEVEL
    return float(statistic - degrees) / 2 if significant else 0.0


def _periodic(tables: list[Array], width: float) -> list[Drift]:
    """A line in the residuals' periodogram that stands clear of noise and of its neighbours."""
    from scipy.special import gammaincc

    bins = tables[0].shape[1]

    def periodogram(padding: int) -> Array:
        size = padding * bucket(bins)
        waves = (np.fft.rfft(x[1] - x[0], size) / x[2].sum() ** 0.5 for x in tables)
        powers = sum(x.real**2 + x.imag**2 for x in waves)
        return np.where(np.arange(size // 2 + 1) >= 4 * size / bins, powers, 0.0)

    powers = periodogram(2)
    peak = int(powers.argmax())
    if not bins * gammaincc(len(tables), powers[peak]) < LEVEL:
        return []
    near = powers[max(peak // 2, peak - 100) : peak + min(peak, 100)]
    clear = powers[peak] / max(np.median(near[near > 0]) / (len(tables) - 0.3), 1.0)
    if not bins * gammaincc(len(tables), clear) < LEVEL:
        return []
    period = 64 * bucket(bins) * width / periodogram(64).argmax()
    return [Drift("periodic", float(powers[peak]), float(period))]
