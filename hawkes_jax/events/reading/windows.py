"""Cutting sorted rows into realisations, each with its window and its origin."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.clock import DAY, NANOSECONDS, Clock
from hawkes_jax.events.reading.columns import single
from hawkes_jax.events.reading.stamps import Stamps, parse_stamps
from hawkes_jax.numerics.arrays import Array

_TIME_OF_DAY = r"\d{1,2}:[0-5]\d(?::[0-5]\d(?:[.,]\d+)?)?"


class Cut(NamedTuple):
    """One realisation: its rows, and their times and window in the unit of the results."""

    rows: Any  # indices, or a slice
    times: Array
    start: float
    end: float
    clock: Clock
    day: str | None
    scale: int  # of the stamps, in a unit of the results


class Calendar:
    """Days and opening hours on the scale of some stamps. Plain numbers count from a midnight."""

    def __init__(self, stamps: Stamps, unit: str | None, hours: str | None) -> None:
        self.stamps, plain = stamps, stamps.kind == "plain"
        self.unit = unit or (None if plain else "s")
        self.day = Clock(unit).day if plain else DAY
        self.scale = 1 if plain else NANOSECONDS[unit or "s"]
        self.hours = None if hours is None else _parse_hours(hours)
        if self.hours and plain:
            self.hours = tuple(x / NANOSECONDS[unit or "s"] for x in self.hours)

    @property
    def days(self) -> Array:
        """For each row, the day on which its hours began."""
        opening = self.hours[0] if self.hours else 0
        return ((self.stamps.wall - opening) // self.day).astype(np.int64)

    @property
    def is_open(self) -> Array:
        """For each row, whether it lies within the hours, both ends included."""
        if self.hours is None:
            return np.ones(len(self.stamps.values), bool)
        return self.stamps.wall - self.days * self.day <= self.hours[1]

    def cut(self, rows: Any, start: Any, end: Any, daily: bool) -> Cut | None:
        """The realisation of some rows; None if its day lies outside [start, end]."""
        stamps = self.stamps.taken(rows)
        count = len(stamps.values)
        edges = [x for x in (*stamps.values[:1], start, end, *stamps.values[-1:]) if x is not None]
        first, last = (edges[0], edges[-1]) if edges else (0, 0)
        offset = stamps.offsets[0] if stamps.offsets is not None and count else 0
        opening = self.hours[0] if self.hours else 0
        number = int((first + offset - opening) // self.day)
        midnight = number * self.day - offset
        low, high = first if start is None else start, last if end is None else end
        if count and (daily or self.hours):
            low, high = stamps.values[0], stamps.values[-1]
            if self.hours:
                late = 0 if stamps.offsets is None else stamps.offsets[-1]
                closing = (high + late - opening) // self.day * self.day - late + self.hours[1]
                low, high = min(midnight + opening, low), max(closing, high)
            low, high = (
                (low if start is None else max(low, start)),
                (high if end is None else min(high, end)),
            )
        if high < low or (count and start is not None and daily and high <= start):
            return None
        dated = stamps.kind == "dated"
        origin = midnight if dated or daily else 0
        if dated and max(int(high), int(last)) - min(int(origin), int(low)) >= 2**63:
            raise InputError("The dates span over 292 years. Give the times as numbers of days.")
        clock = Clock(self.unit, int(origin + offset) if dated else None)
        name = (str(np.datetime64(number, "D")) if dated else f"day {number}") if daily else None
        low, high = (float((x - origin) / self.scale) for x in (low, high))
        times = np.subtract(stamps.values, origin, out=np.empty(count))  # exact, then rounded
        times /= self.scale
        return Cut(rows, times, low, high, clock, name, self.scale)


def _parse_hours(hours: Any) -> tuple[Any, ...]:
    """The opening and the close, in nanoseconds after the midnight before the opening."""
    pattern = rf"\s*({_TIME_OF_DAY})\s*[-–]\s*({_TIME_OF_DAY})\s*"
    match = re.fullmatch(pattern, hours) if isinstance(hours, str) else None
    edges = (
        [int(parse_stamps(single("hours", x)).values[0]) for x in match.groups()] if match else []
    )
    if not edges or edges[0] >= DAY or edges[1] > DAY or edges[0] == edges[1]:
        raise InputError(f"hours must be two different times, such as 09:30-16:00, not {hours!r}.")
    return edges[0], edges[1] + DAY * (edges[1] < edges[0])


def groups(count: int, keys: list[Array]) -> Iterator[Any]:
    """The rows that share all keys, each group in its given order."""
    if not keys or not count:
        yield slice(None)
        return
    rows = np.lexsort(keys[::-1])
    changes = np.any([np.diff(key[rows]) != 0 for key in keys], axis=0)
    yield from np.split(rows, np.flatnonzero(changes) + 1)
