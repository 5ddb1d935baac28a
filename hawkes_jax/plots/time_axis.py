"""An axis of event times, whose ticks show dates and clock times where the events have them.

Only the ticks change. Positions stay in the events' own numbers, so a user can go on drawing or
zooming with `events.times`.
"""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from hawkes_jax.events.events import DAY, Clock, Events, reading_of
from hawkes_jax.reading.zones import zone_named

ADJUSTED = "The times were adjusted for the time of day."
"""The note on events whose times are no longer those of any clock."""

_EPOCH = datetime.datetime(1970, 1, 1)
_ONE_DAY = datetime.timedelta(days=1)
_YEARS = -718_000, 2_932_000  # days since 1970 within years 1 to 9999, which `datetime` can hold
_ABOUT_A_DAY = -0.5, 2  # beyond it, times of day with no date would be ambiguous


class TimeAxis(NamedTuple):
    """What the positions along an axis of time mean.

    Attributes:
        unit: "s", "min", "h" or "d"; None for plain numbers.
        zero: The date of position 0, in days since 1970; None if the times have no calendar. It is
            in UTC if there is a zone, and otherwise on the file's own clock.
        zone: The name of the zone whose clock the ticks show.
        dated: False for times of day that came without dates.
    """

    unit: str | None = None
    zero: float | None = None
    zone: str | None = None
    dated: bool = True

    @staticmethod
    def of(events: Events) -> "TimeAxis":
        """The axis of some events."""
        first = events.times[0] if len(events) else events.start
        return TimeAxis.on(events.clock, float(first), reading_of(events), events.notes)

    @staticmethod
    def on(
        clock: Clock,
        first: float,
        reading: Mapping[str, Any] | None = None,
        notes: Sequence[str] = (),
    ) -> "TimeAxis":
        """The axis of a realisation that begins at `first`, and was read with these arguments."""
        if clock.origin is None:
            if reading is None or ADJUSTED in notes:
                return TimeAxis(clock.unit)
            # The reader knows a unit that it was not given only if the stamps were times of day.
            of_day = reading.get("hours") or (clock.unit and not reading.get("unit"))
            return TimeAxis(clock.unit, 0.0 if of_day else None, dated=False)
        zero, zone = clock.origin / DAY, (reading or {}).get("zone")
        if zone is not None:  # the origin is on the offset from UTC with which the events began
            wall = _EPOCH + datetime.timedelta(zero + first / clock.day)
            zero -= (zone_named(zone).utcoffset(wall) or datetime.timedelta()) / _ONE_DAY
        return TimeAxis(clock.unit, zero, zone)

    @property
    def day(self) -> float:
        """The length of a day, in the unit."""
        return Clock(self.unit).day

    @property
    def tz(self) -> datetime.tzinfo:
        """The zone in which to write the dates."""
        return datetime.UTC if self.zone is None else zone_named(self.zone)

    def shifted(self, time: float) -> "TimeAxis":
        """The axis whose position 0 is this one's `time`."""
        return self if self.zero is None else self._replace(zero=self.zero + time / self.day)

    def has_dates(self, *times: float) -> bool:
        """Whether these positions can be written as dates or times of day."""
        zero, (low, high) = self.zero, _YEARS if self.dated else _ABOUT_A_DAY
        return zero is not None and all(low < zero + x / self.day < high for x in times)

    def moment(self, time: float) -> datetime.datetime:
        """The date and time of a position, to the nearest ten microseconds."""
        seconds = round(((self.zero or 0.0) + time / self.day) * 86400, 5)
        since = datetime.timedelta(seconds=seconds)
        return (_EPOCH.replace(tzinfo=datetime.UTC) + since).astimezone(self.tz)

    def position(self, moment: datetime.datetime) -> float:
        """The inverse of `moment`."""
        return (moment.timestamp() / 86400 - (self.zero or 0.0)) * self.day

    def show(self, time: float) -> str:
        """One position as text."""
        if not self.has_dates(time):
            return f"{time:.7g}"
        return f"{self.moment(time):{'%Y-%m-%d ' * self.dated}%H:%M:%S}"
