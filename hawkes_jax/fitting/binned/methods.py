"""The estimators on counts, with their options, and their choice of bins."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hawkes_jax.baselines.base import Baseline
from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import clock_resolution
from hawkes_jax.fitting.binned.statistics import (
    LAGS,
    Blocks,
    Lattice,
    Statistics,
    bands,
    binned,
    lies_on_grid,
    moments,
)
from hawkes_jax.fitting.free import FreeVector
from hawkes_jax.numerics.arrays import as_count, as_number

_FEWEST_BINS, _MOST_LAGS = 8, 1000
_MOST_CELLS = 40_000  # parameters times pairs of types


def why_not_stationary(model: Any) -> str | None:
    """Why the second moments of stationary counts cannot pin this model down, if they cannot."""
    if not model.branches:
        return "it is not linear"
    if model.mark_effect is not None:
        return "counts do not show the effect of marks"
    if getattr(model, "initial_intensity", None) is not None:
        return "a stationary process has no initial intensity"
    return "its baseline varies with time" if isinstance(model.baseline, Baseline) else None


def too_large_to_bin(free: FreeVector) -> bool:
    """Whether its statistics' derivatives would not fit in memory."""
    return len(free.variable) * free.model.n_types**2 > _MOST_CELLS


class Summarised(NamedTuple):
    """Events, reduced to what an estimator matches."""

    statistics: Statistics
    blocks: Blocks
    width: float
    reach: float  # the longest time scale that they show
    options: dict[str, Any]  # with which the estimator would do the same again

    @property
    def time_range(self) -> tuple[float, float]:
        """The time scales over which to search."""
        return self.width / 4, self.reach


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(abc.ABC):
    """An estimator that sees only the counts in bins."""

    name: ClassVar[str]

    def __post_init__(self) -> None:
        for option, value in dataclasses.asdict(self).items():
            if value is not None and not as_number(value, option) > 0:
                raise InputError(f"{option} must be positive, not {value!r}.")

    @abc.abstractmethod
    def summarise(self, sample: Sample) -> Summarised:
        """Bin the events, and reduce the bins."""


def _at_width(sample: Sample, width: float) -> Lattice:
    """Bins that each hold the same number of the clock's ticks."""
    tick = clock_resolution(sample)
    if tick is None:
        lattice = binned(sample, width, lies_on_grid(sample, width))
    elif width > 1000 * tick or math.isclose(width / tick, round(width / tick), rel_tol=1e-6):
        lattice = binned(sample, tick, True).merged(min(round(width / tick), 2**62))
    else:
        raise InputError(
            f"The events are stamped or counted every {tick:g}, so bins of {width:g} would hold "
            f"unequal lengths of time. Give a multiple of {tick:g}."
        )
    if lattice.lengths.max() < _FEWEST_BINS or not len(lattice.bins):
        raise InputError(
            f"With bins of {width:g}, the longest window has {lattice.lengths.max()} whole bin(s). "
            f"This estimator needs {_FEWEST_BINS}, and some events. Use narrower bins or more data."
        )
    return lattice


def _finest(sample: Sample) -> Lattice:
    """Bins about as narrow as the closest 2% of pairs. Narrower ones would add nothing."""
    tick, gaps = clock_resolution(sample), sample.gaps[np.isfinite(sample.gaps)]
    gaps = np.sort(gaps if tick else gaps[gaps > 0])
    close = gaps[min(len(gaps) // 50 + 10, len(gaps) - 1)] if len(gaps) else np.inf
    close = min(close, (sample.ends - sample.starts).max() / LAGS)
    if tick is None:
        return _at_width(sample, 2.0 ** math.floor(math.log2(close)))
    steps = 0 if sample.amounts is not None else math.floor(math.log2(max(close / tick, 1.0)))
    return _at_width(sample, tick * 2**steps)


def _spectral(lattice: Lattice, longest: float | None, width_option: str) -> Summarised:
    if longest is not None and longest < 8 * lattice.width:
        raise InputError(f"longest must span 8 bins or more, which is {8 * lattice.width:g}.")
    statistics, blocks, period = bands(lattice, longest or np.inf)
    options = {width_option: lattice.width, "longest": period}
    return Summarised(statistics, blocks, lattice.width, period / (2 * np.pi), options)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Whittle(Method):
    """Match the periodogram to the spectrum, for `fit(estimator=)`.

    Args:
        width: Of the narrowest bins, whose aliasing is allowed for. The default is the width of
            `Counts`, or one so narrow that it loses next to nothing.
        longest: Leave out periods longer than this, such as those of a time-of-day pattern.

    Example:
        >>> fit = hj.fit(hj.Hawkes(), hj.sample_events(), estimator=hj.Whittle(width=0.125))
        >>> fit.converged, fit.settings.options["width"]
        (True, 0.125)
    """

    width: float | None = None
    longest: float | None = None
    name: ClassVar[str] = "whittle"

    def summarise(self, sample: Sample) -> Summarised:
        lattice = _finest(sample) if self.width is None else _at_width(sample, self.width)
        return _spectral(lattice, self.longest, "width")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Coarse(Method):
    """For rounded stamps: Whittle's method on the count at each tick, which rounding leaves exact.

    Args:
        resolution: The clock's tick, in the events' unit. The default is measured from the gaps.
        longest: As for `Whittle`.

    Example:
        >>> events = hj.sample_events()
        >>> rounded = events.replace(times=events.times // 0.125 * 0.125)
        >>> hj.fit(hj.Hawkes(), rounded, estimator=hj.Coarse()).settings.options["resolution"]
        0.125
    """

    resolution: float | None = None
    longest: float | None = None
    name: ClassVar[str] = "coarse"

    def summarise(self, sample: Sample) -> Summarised:
        if (tick := self.resolution or clock_resolution(sample)) is None:
            raise InputError(
                'The timestamps do not appear to lie on a regular grid. Use estimator="mle", or '
                "give the clock's tick, as in hj.Coarse(resolution=0.001) (--width)."
            )
        return _spectral(_at_width(sample, tick), self.longest, "resolution")


@dataclasses.dataclass(frozen=True, kw_only=True)
class GMM(Method):
    """Match the mean, variance and autocorrelations of binned counts (Da Fonseca and Zaatour).

    Args:
        width: Of the bins. The default is the width of `Counts`; for events, the one at which
            neighbouring bins are most clearly correlated.
        lags: How many autocorrelations. The default spans about twice their decay time.

    Example:
        >>> fit = hj.fit(hj.Hawkes(), hj.sample_events(), estimator=hj.GMM(width=0.5, lags=6))
        >>> fit.converged, fit.settings.options
        (True, {'width': 0.5, 'lags': 6})
    """

    width: float | None = None
    lags: int | None = None
    name: ClassVar[str] = "gmm"

    def __post_init__(self) -> None:
        if self.lags is not None and as_count(self.lags, "lags") > _MOST_LAGS:
            raise InputError(f"lags is above the limit of {_MOST_LAGS}. Widen the bins instead.")
        super().__post_init__()

    def summarise(self, sample: Sample) -> Summarised:
        lattice = _finest(sample) if self.width is None else _at_width(sample, self.width)
        if self.width is None and sample.amounts is None:
            lattice = lattice.merged(_clearest(lattice.pooled()))
        lags = int(self.lags or _decay_lags(lattice.pooled()))
        if lags >= lattice.lengths.max():
            raise InputError(f"lags must be below the {lattice.lengths.max()} bins of a window.")
        options = {"width": lattice.width, "lags": lags}
        return Summarised(*moments(lattice, lags), lattice.width, lags * lattice.width, options)


def _clearest(lattice: Lattice) -> int:
    """By how much to widen the bins, for the highest z-score of their first autocorrelation."""
    scores: list[float] = []
    while not scores or lattice.lengths.max() >= LAGS:
        counts, total = lattice.counts[:, 0], lattice.lengths.sum()
        near = (np.diff(lattice.bins) == 1) & (np.diff(lattice.runs) == 0)
        centre = counts.sum() ** 2 / total
        excess = counts[1:][near] @ counts[:-1][near] - centre
        scores.append(float(excess / max(counts @ counts - centre, 1.0) * total**0.5))
        lattice = lattice.merged(2)
    return 2 ** int(np.argmax(scores))


def _decay_lags(lattice: Lattice) -> int:
    most = int(min(LAGS - 1, lattice.lengths.max() // 2))
    values = lattice.covariances(most + 1)[0].sum(0)[1:, 0, 0]
    positive = values[np.cumprod(values > 0) > 0]
    return int(np.clip(2 * positive.sum() / positive[0] if len(positive) else 0, 4, most))
