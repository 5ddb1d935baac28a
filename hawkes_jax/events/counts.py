"""Events that arrive as counts in bins."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events, as_labels
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.numerics.arrays import Array, as_floats, as_number, is_traced


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class Counts:
    """One realisation, as the numbers of events in consecutive bins of one width.

    `fit` takes it, or a list of them, with `estimator="whittle"` or `"gmm"`.

    Args:
        counts: [bins] whole numbers, or [bins, M] for several types.
        width: Of a bin. Rates and decays come out per the same unit of time.
        start: Where the first bin begins.
        labels: The names of the types. The default is a data frame's columns.

    Example:
        >>> counts = hj.Counts([3, 0, 1, 4], width=0.5)
        >>> len(counts), counts.end
        (4, 2.0)
    """

    counts: Array
    width: float
    start: float
    labels: tuple[str, ...] | None

    def __init__(
        self, counts: Any, width: Any, *, start: Any = 0.0, labels: Sequence[str] | None = None
    ) -> None:
        table = as_floats(counts, "counts")
        if is_traced(table) or table.ndim not in (1, 2) or 0 in table.shape[1:]:
            raise InputError(f"counts must have shape [bins] or [bins, M], not {table.shape}.")
        if (wrong := ~((table >= 0) & (table < 2**53) & (table == np.floor(table)))).any():
            raise InputError(
                f"counts holds {table[wrong][0]:g}. Give whole numbers, 0 or more; where bins are "
                "missing, split the data into a list of Counts."
            )
        if as_number(width, "width") <= 0:
            raise InputError(f"width must be a positive length of time, not {width!r}.")
        columns = getattr(counts, "columns", None)
        names = as_labels(list(columns) if labels is None and columns is not None else labels)
        fields = table, float(width), as_number(start, "start"), names
        self.__dict__.update(zip(("counts", "width", "start", "labels"), fields, strict=True))
        if names and len(names) != self.n_types:
            raise InputError(f"There are {len(names)} labels, but {self.n_types} column(s).")

    @property
    def n_types(self) -> int:
        """The number of types."""
        return self.counts.shape[1] if self.counts.ndim == 2 else 1

    @property
    def end(self) -> float:
        """Where the last bin ends."""
        return self.start + len(self) * self.width

    def __len__(self) -> int:
        """The number of bins."""
        return len(self.counts)

    def __repr__(self) -> str:
        return (
            f"Counts({self.counts.sum():.0f} events in {len(self)} bins of {self.width:g}, "
            f"{self.n_types} type(s))"
        )


def as_counts(data: Any) -> list[Counts] | None:
    """`data` as a list, if it is binned; None if it is anything else."""
    items = list(data) if isinstance(data, list | tuple) else [data]
    if not any(isinstance(item, Counts) for item in items):
        return None
    if not all(isinstance(x, Counts) and x.width == items[0].width for x in items):
        raise InputError(
            "A list of Counts must hold nothing else, and all must have the same bin width."
        )
    return items


def sample_of(items: list[Counts], n_types: int | None, labels: tuple[str, ...] | None) -> Sample:
    """The counts as a sample with a tick of one bin, numbered as a model's types are."""
    events, amounts = zip(*map(_occupied, items), strict=True)
    sample = Sample(as_realisations(events, n_types, labels), np.concatenate(amounts))
    sample.counts = np.bincount(sample.types, sample.amounts, sample.n_types).astype(np.int64)
    sample.cache["tick"] = items[0].width
    return sample


def _occupied(counts: Counts) -> tuple[Events, Array]:
    """One event at the start of each bin for each type in it, and how many each stands for."""
    table = counts.counts.reshape(len(counts), counts.n_types)
    bins, types = np.nonzero(table)
    events = Events(
        counts.start + bins * counts.width,
        types if counts.n_types > 1 else None,
        start=counts.start,
        end=counts.end,
        labels=counts.labels,
        n_types=counts.n_types,
        notes=[f"The events came as counts in bins of {counts.width:g}."],
    )
    return events, table[bins, types]
