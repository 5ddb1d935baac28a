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


def joined(batches: Sequence[Draws]) -> Draws:
    """Lay batches end to end."""
    return Draws(*(np.concatenate(columns) for columns in zip(*batches, strict=True)))


def require_room(count: int, room: int, time: float, ratio: float) -> None:
    """Stop a simulation that has outgrown `max_events`. No path is ever cut short."""
    if count > room:
        cause = "Lower end or paths, or raise max_events (--max-events)."
        if not ratio < 1:
            cause = f"The branching ratio is {ratio:.4g}, so the process is explosive. {cause}"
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
        path, past = range(len(self))[operator.index(index)], self._history
        own = slice(*self._offsets[path : path + 2])
        types = np.concatenate([past.types, self._draws.types[own]])
        return past.replace(
            times=np.concatenate([past.times, self._draws.times[own]]),
            types=types if past.n_types > 1 else None,
            marks=None,
            start=np.nextafter(past.end, np.inf) if past.end in past.times[-1:] else past.end,
            end=self._end,
            notes=(*past.notes, SIMULATED),
        )

    def __repr__(self) -> str:
        return f"Paths({len(self)} simulated paths, {self.counts.mean():.6g} events on average)"
