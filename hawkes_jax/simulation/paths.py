"""Many simulated paths, stored end to end."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.numerics.arrays import Array

SIMULATED = "These events are simulated."


class Draws(NamedTuple):
    """The events of some paths, path after path."""

    counts: Array
    times: Array
    types: Array
    marks: Array = None
    parents: Array = None  # positions within the path, its history included; −1 for immigrants


def joined(batches: Sequence[Draws]) -> Draws:
    """Lay batches end to end."""
    return Draws(*(None if x[0] is None else np.concatenate(x) for x in zip(*batches, strict=True)))


def bare(history: Events) -> Events:
    """The events without labels or notes, each of which would force a compilation."""
    return Events(
        history.times,
        history.codes,
        history.marks,
        history.start,
        history.end,
        n_types=history.n_types,
    )


def require_room(count: float, room: int, time: float, ratio: float) -> None:
    """Stop a simulation that has outgrown `max_events`. No path is ever cut short."""
    if not count <= room:
        cause = "Lower end or paths, or raise max_events (--max-events)."
        if not ratio < 1:
            cause = f"The branching ratio is {ratio:.4g}, so the process can be explosive. {cause}"
        raise InputError(f"The simulation passed its cap on events by time {time:.6g}. {cause}")


class Paths(Sequence[Events]):
    """Independent simulated paths: `paths[i]` is an `Events`, and any verb takes the whole.

    Attributes:
        counts: [paths] the number of events in each window, over all types.

    Example:
        >>> paths = hj.simulate(hj.Poisson(baseline=2.0), end=10.0, paths=3)
        >>> len(paths), paths.counts.tolist() == [len(path) for path in paths]
        (3, True)
    """

    def __init__(self, draws: Draws, history: Events, end: float) -> None:
        self.counts = draws.counts
        self._draws, self._history, self._end = draws, history, end
        self._offsets = np.concatenate([[0], np.cumsum(draws.counts)])

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        own, past, marks = self._own(index), self._history, self._draws.marks
        types = np.concatenate([past.types, self._draws.types[own]])
        earlier = past.times[:0] if past.marks is None else past.marks
        return past.replace(
            times=np.concatenate([past.times, self._draws.times[own]]),
            types=types if past.n_types > 1 else None,
            marks=None if marks is None else np.concatenate([earlier, marks[own]]),
            start=np.nextafter(past.end, np.inf) if past.end in past.times[-1:] else past.end,
            end=self._end,
            notes=(*past.notes, SIMULATED),
        )

    def _own(self, index: int) -> slice:
        path = range(len(self))[operator.index(index)]
        return slice(*self._offsets[path : path + 2])

    def parents(self, index: int) -> Array:
        """For each event of one path, the position of its parent; −1 for immigrants and history.

        Example:
            >>> model = hj.Hawkes(baseline=1.0, kernel=hj.Exponential(weight=0.5, decay=2.0))
            >>> int(hj.simulate(model, end=10.0, paths=1, method="cluster").parents(0)[0])
            -1
        """
        if self._draws.parents is None:
            raise InputError('Only method="cluster" knows the parents. Simulate with that.')
        return np.concatenate(
            [np.full(len(self._history), -1), self._draws.parents[self._own(index)]]
        )

    def __repr__(self) -> str:
        return f"Paths({len(self)} simulated paths, {self.counts.mean():.6g} events on average)"
