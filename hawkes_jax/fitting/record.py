"""What a result remembers about its data and its settings."""

import dataclasses
import zlib
from typing import Any

import numpy as np

from hawkes_jax.events.events import Clock, reading_of
from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import clock_resolution, count_ties
from hawkes_jax.numerics.arrays import Array


@dataclasses.dataclass(frozen=True, eq=False)
class Data:
    """The events behind a result, without the events themselves.

    Attributes:
        counts: [M] scored events of each type, after the rule for ties.
        n_history: Events before the windows.
        windows: [R, 2] start and end of each realisation.
        origins, names: For each realisation, its `clock.origin` and its name.
        unit: "s", "min", "h", "d", or None if unknown.
        n_ties: Events that repeated the stamp before them, before the rule for ties.
        n_merged: Events that the rule removed.
        resolution: The clock's tick, if the stamps lie on a grid.
        notes: What was done to the rows of the file.
        checksum: Of the times, types and locations that were scored.
        reading: The arguments that `read_events` was given, if the events came from it.
        n_outside, n_hidden: Events in the windows that were not scored, since they lie outside the
            region, or below a threshold of magnitudes that had risen.
    """

    counts: Array
    n_history: int
    windows: Array
    origins: tuple[int | None, ...]
    names: tuple[str | None, ...]
    unit: str | None
    n_ties: int
    n_merged: int
    resolution: float | None
    notes: tuple[str, ...]
    checksum: int
    reading: dict[str, Any] | None = None
    n_outside: int = 0
    n_hidden: int = 0

    @property
    def clock(self) -> Clock:
        """The clock of the first realisation."""
        return Clock(self.unit, self.origins[0])

    @property
    def horizon(self) -> float:
        """The length of the longest window."""
        return float(np.diff(self.windows).max())

    @property
    def duration(self) -> float:
        """The total length of the windows."""
        return float(np.diff(self.windows).sum())


@dataclasses.dataclass(frozen=True)
class Settings:
    """The arguments of `fit` that bear on the result. `options` are those of the estimator."""

    ties: str
    seed: tuple[int, ...]
    covariance: str
    stationary: bool
    exact: bool = False
    estimator: str = "mle"
    options: dict[str, float] = dataclasses.field(default_factory=dict, hash=False)
    search: bool | str = "exhaustive"  # as in the files that do not say


@dataclasses.dataclass(frozen=True, eq=False)
class Selection:
    """How `fit_sparse` chose the weights that are zero.

    Attributes:
        strength: Of the penalty that was used.
        refit: Whether the other weights were then fitted without it.
        strengths, scores, edges: Each strength that was tried, its held-out log-likelihood, and
            its number of weights that are not zero. They are empty if a strength was given.
    """

    strength: float
    refit: bool
    strengths: Array
    scores: Array
    edges: Array


def checksum(sample: Sample) -> int:
    """A number that tells whether two results scored the same events."""
    total = 0
    places = () if sample.region is None else (sample.locations, *sample.region.rings)
    for column in (sample.times, sample.types, sample.starts, sample.ends, *places):
        total = zlib.crc32(np.ascontiguousarray(column), total)  # type: ignore[arg-type]
    return total


def describe(given: Sample, used: Sample) -> Data:
    """Summarise the events as they were given, and as they were used."""
    items = used.realisations
    within = used.times >= used.starts.repeat(np.diff(used.offsets))
    return Data(
        counts=used.counts,
        n_history=int(np.count_nonzero(~within)),
        windows=np.stack([used.starts, used.ends], 1),
        origins=tuple(item.clock.origin for item in items),
        names=tuple(item.name for item in items),
        unit=next((item.clock.unit for item in items if item.clock.unit), None),
        n_ties=count_ties(given) if given.amounts is None else 0,
        n_merged=len(given.times) - len(used.times),
        resolution=clock_resolution(given),
        notes=tuple(dict.fromkeys(note for item in items for note in item.notes)),
        checksum=checksum(used),
        reading=reading_of(given.realisations[0]),
        n_outside=int(np.count_nonzero(within & ~used.inside)),
        n_hidden=int(np.count_nonzero(within & used.inside & used.hidden)),
    )
