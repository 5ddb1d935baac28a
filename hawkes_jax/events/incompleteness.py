"""The small events that a catalogue misses just after a large shock."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.numerics.arrays import Array, as_number

_STEP = 0.1  # magnitudes, by which the threshold falls
_SHORTEST = 1e-4  # days; a shock that hides events for less than this is taken to hide none


class Steps(NamedTuple):
    """After each of [K] rising `times`, the threshold is raised by that entry of `rises`."""

    times: Array
    rises: Array

    def at(self, times: Array) -> Array:
        """The rise at some times. A shock does not hide itself."""
        return np.append(0.0, self.rises)[np.searchsorted(self.times, times)]


@dataclasses.dataclass(frozen=True)
class Incompleteness:
    """At t days after a shock of magnitude M, events below M − offset − slope × log10 t are missed.

    Give it to `hj.ETAS` to correct for them. Call it on events to hide them, as `study(observe=)`
    does. The threshold is rounded up to steps of 0.1, and is never above M. Times that have no
    unit are taken for days.

    Args:
        offset, slope: The defaults are Helmstetter's, for California. A lower offset hides more.
        threshold, b, step: Of the magnitudes at other times. A model fills them in from its law.

    Notes:
        The correction multiplies the intensity by the share of magnitudes that lie above the
        threshold of that time. Each event recorded under a raised threshold also carries the mean
        productivity of the missed events for which it stands, and their children are taken to fall
        where its own do. Events below the threshold of their time are counted in the summary, but
        neither score nor excite, and b is estimated from the excess over that threshold. In a
        forecast, the missed events of the past have children too, unless alpha is under 0.1.

    Example:
        >>> quakes = hj.Events([1.0, 1.001, 1.002, 3.0], marks=[7.0, 3.5, 5.0, 3.0])
        >>> hj.Incompleteness()(quakes).marks.tolist()
        [7.0, 5.0, 3.0]
    """

    offset: float = 4.5
    slope: float = 0.75
    threshold: float | None = None
    b: float | None = None
    step: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None or name in ("offset", "slope"):
                object.__setattr__(self, name, as_number(value, name))
        if self.slope <= 0:
            raise InputError(f"slope must be positive, such as 0.75, not {self.slope:g}.")

    def __call__(self, events: Any) -> Any:
        """The events that are not missed."""
        from hawkes_jax.events.events import taken

        return taken(events, ~self.hides(events))

    def _threshold(self, events: Any) -> float:
        if events.marks is None and len(events):
            raise InputError("Incompleteness needs magnitudes. Give the events marks= (--mark).")
        if self.threshold is not None or not len(events):
            return self.threshold or 0.0
        return float(events.marks.min())

    def hides(self, events: Any) -> Array:
        """[N] which events lie below the threshold of their time."""
        rises = self.steps(events).at(events.times)
        if not len(events):
            return rises > 0
        return (rises > 0) & (events.marks < self._threshold(events) + rises - 1e-9)

    def steps(self, events: Any) -> Steps:
        """The threshold over time. Only shocks that are recorded themselves raise it."""
        threshold, size = self._threshold(events), max(_STEP, self.step or 0.0)
        day = events.clock.day if events.clock.unit else 1.0
        excess = np.zeros(0) if events.marks is None else events.marks - threshold
        large = (excess >= self.offset + self.slope * np.log10(_SHORTEST)) & (excess > size)
        # Level k is in force until its entry of `until`, and the higher ones end sooner.
        until = np.full(int(excess.max(initial=0.0) / size + 1e-6), -np.inf)
        changes: list[np.ndarray] = [np.zeros(0)]
        levels: list[np.ndarray] = [np.zeros(0)]
        for time, own in zip(events.times[large], excess[large], strict=True):
            if own < size * np.count_nonzero(until >= time) - 1e-9:
                continue
            count = int(own / size + 1e-6)
            ends = time + day * 10 ** ((own - self.offset - size * np.arange(count)) / self.slope)
            kept = changes[-1] < time
            changes[-1], levels[-1] = changes[-1][kept], levels[-1][kept]
            until[:count] = np.maximum(until[:count], ends)
            coming = until[until > time][::-1]
            changes.append(np.append(time, coming))
            levels.append(size * np.arange(len(coming), -1, -1))
        return Steps(np.concatenate(changes), np.concatenate(levels))
