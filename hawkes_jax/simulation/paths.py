"""Many simulated paths, stored end to end."""

import bisect
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.padded import Padded, Ragged, padded
from hawkes_jax.numerics.arrays import Array, bucket, just_after, namespace
from hawkes_jax.numerics.random import generator
from hawkes_jax.plots.series import plot_thinning
from hawkes_jax.plots.time_axis import TimeAxis
from hawkes_jax.plots.trees import plot_trees
from hawkes_jax.simulation.locations import placed
from hawkes_jax.simulation.order import Draws, Order
from hawkes_jax.simulation.request import METHODS

SIMULATED = "These events are simulated."


class Candidates(NamedTuple):
    """The points that thinning tried, in order of time.

    Attributes:
        times: [K]
        heights: [K] uniform between 0 and the bound. Those under the intensity are accepted.
        bounds: [K] on the total intensity, per unit of time.
        accepted: [K] booleans.
    """

    times: Array
    heights: Array
    bounds: Array
    accepted: Array


def opening(history: Events) -> Array:
    """Where the new window starts: just after the history's end, if an event lies on it."""
    on_it = (history.times[-1:] == history.end).any()
    return namespace(history).where(on_it, just_after(history.end), history.end)


class Paths(Sequence[Events]):
    """Independent simulated paths: `paths[i]` is an `Events`, and any verb takes the whole.

    Attributes:
        counts: [paths] the number of events in each window, over all types and places.
        method: The name of the method that drew them.

    Example:
        >>> paths = hj.simulate(hj.Poisson(baseline=2.0), end=10.0, paths=3)
        >>> len(paths), paths.counts.tolist() == [len(path) for path in paths]
        (3, True)
    """

    def __init__(
        self, batches: list[Draws], history: Events, order: Order, method: str, numbers: range
    ) -> None:
        self.counts, self.method = np.concatenate([x.counts for x in batches]), method
        self._batches, self._history, self._order, self._numbers = batches, history, order, numbers
        self._firsts = np.cumsum([0, *(len(x.counts) for x in batches)]).tolist()
        self._offsets = [np.concatenate([[0], np.cumsum(x.counts)]) for x in batches]

    def __len__(self) -> int:
        return len(self.counts)

    def new_columns(self, index: int) -> list[Array | None]:
        """One path's times, types, marks and parents, without its history; None if it has none."""
        path = range(len(self))[operator.index(index)]
        k = bisect.bisect(self._firsts, path) - 1
        return self._batches[k].of_path(path - self._firsts[k], self._offsets[k])

    def _earlier(self) -> tuple[Array, ...]:
        past = self._history
        return past.times, past.types, np.zeros(len(past)) if past.marks is None else past.marks

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        pairs = zip(self._earlier(), self.new_columns(index), strict=False)
        times, types, marks = (None if x is None else np.concatenate([old, x]) for old, x in pairs)
        return self._history.replace(
            times=times,
            types=types,
            marks=marks,
            locations=self.locations(index, marks),
            start=opening(self._history),
            end=times[-1] if self.counts[index] == self._order.count else self._order.end,  # type: ignore[index]
            notes=(*self._history.notes, SIMULATED),
        )

    def locations(self, index: int, marks: Array | None) -> Array | None:
        """[N, 2] of one path with these marks, history included; None if the model has none."""
        past, row = self._history, range(len(self))[index]
        if past.locations is None:
            return None
        model = self._order.for_paths(self._numbers[row]).model.rebuilt(region=past.region)
        random = generator([*np.asarray(self._order.words), self._numbers[row]], "locations")
        return placed(model, past.locations, self.parents(row), marks, random)

    def padded(self, capacity: int | None = None) -> Padded:
        """The paths in arrays of one shape; by default, the power of two that holds the longest.

        Example:
            >>> hj.simulate(hj.Poisson(baseline=2.0), end=1.0, paths=3).padded().times.shape
            (3, 16)
        """
        self._order.model.require_state("A Padded")
        return padded(self, capacity)

    def ragged(self, numbers: Array | None = None) -> Ragged:
        """The paths end to end, each after its history; all, or those with these rising numbers."""
        known, firsts = len(self._history), np.cumsum(self.counts) - self.counts

        def column(k: int, old: Array) -> Array | None:
            pieces: list[Any] = [batch[k] for batch in self._batches]
            if pieces[0] is None:
                return None
            new = np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
            return np.insert(new, firsts.repeat(known), np.tile(old, len(self))) if known else new

        times: Any
        times, types, marks = (column(*x) for x in enumerate(self._earlier(), 1))
        lengths, ends = known + self.counts, np.full(len(self), self._order.end)
        stopped = self.counts == self._order.count
        ends[stopped] = times[np.cumsum(lengths)[stopped] - 1]
        starts = np.full(len(self), opening(self._history))
        if numbers is not None and len(numbers) < len(self):
            kept = np.isin(np.arange(len(self)), numbers).repeat(lengths)
            times, types, marks = (None if x is None else x[kept] for x in (times, types, marks))
            lengths, starts, ends = lengths[numbers], starts[numbers], ends[numbers]
        return Ragged(times, types, marks, lengths, starts, ends, self._history.n_types)

    def parents(self, index: int) -> Array:
        """For each event of one path, the position of its parent; −1 for immigrants and history.

        Example:
            >>> model = hj.Hawkes(baseline=1.0, kernel=hj.Exponential(weight=0.5, decay=2.0))
            >>> int(hj.simulate(model, end=10.0, paths=1, method="cluster").parents(0)[0])
            -1
        """
        if (parents := self.new_columns(index)[3]) is None:
            raise InputError(
                f'The method "{self.method}" does not record which event triggered which. '
                'To get the parents, simulate with method="cluster".'
            )
        return np.concatenate([np.full(len(self._history), -1), parents])

    def candidates(self, index: int) -> Candidates:
        """The accepted and rejected candidates of one path, found by thinning it again.

        Example:
            >>> paths = hj.simulate(hj.Poisson(baseline=2.0), end=10.0, paths=1)
            >>> bool(paths.candidates(0).accepted.sum() == paths.counts[0])
            True
        """
        if self.method not in ("ogata", "lewis-shedler"):
            raise InputError(
                f'The method "{self.method}" tries no candidates, since it does not use thinning. '
                'To get them, simulate with method="ogata".'
            )
        walk: Any = METHODS[self.method]
        number, memory = self._numbers[index], bucket(self.counts[index] + 4096)
        rounds = list(walk.rounds(self._order, range(number, number + 1), memory, full=True))
        fields = "times", "heights", "bounds", "kept"
        columns = [np.concatenate([getattr(x, name)[0] for x in rounds]) for name in fields]
        real = ~np.isnan(columns[1]) & (columns[3] | (columns[0] < self[index].end))
        return Candidates(*(x[real] for x in columns))

    def plot_thinning(self, index: int = 0, *, ax: Any = None) -> Any:
        """Draw one path's candidates against the intensity, stacked by type. Returns the axes.

        Example:
            >>> hj.simulate(hj.Poisson(2.0), end=10.0, paths=1).plot_thinning().get_xlabel()
            'time'
        """
        found, events = self.candidates(index), self[index]
        new = events.times[len(self._history) :]
        grid = np.linspace(events.start, events.end, 1000)
        grid = np.sort(np.concatenate([grid, new, just_after(new)]))
        model = self._order.for_paths(self._numbers[index]).model
        rates = model.intensity(events, grid).reshape(len(grid), -1)
        return plot_thinning(grid, rates, found, _names(events), TimeAxis.of(events), ax)

    def plot_families(self, index: int = 0, *, ax: Any = None) -> Any:
        """Draw one path's family trees, generation by generation. Returns the axes.

        Above 150 events only the six largest families are coloured. Unless `ax` is given, each of
        them is also drawn close up, in a panel below.

        Example:
            >>> model = hj.Hawkes(baseline=1.0, kernel=hj.Exponential(weight=0.5, decay=2.0))
            >>> hj.simulate(model, end=10.0, paths=1, method="cluster").plot_families().get_ylabel()
            'generation'
        """
        events = self[index]
        columns = events.times, self.parents(index), TimeAxis.of(events)
        return plot_trees(*columns, ax, types=events.types, names=_names(events))

    def __repr__(self) -> str:
        return f"Paths({len(self)} simulated paths, {self.counts.mean():.6g} events on average)"


def _names(events: Events) -> list[str]:
    return list(events.labels or (f"type {k}" for k in range(events.n_types)))
