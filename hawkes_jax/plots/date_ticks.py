"""Ticks at round dates and clock times, on an axis whose positions are event times.

This file imports matplotlib, so import it only when drawing.
"""

from typing import Any

import numpy as np
from matplotlib import dates, ticker

from hawkes_jax.plots.time_axis import TimeAxis

# For ticks up to so many seconds apart, the room in ems that each needs. It allows for a date
# under the label before.
_ROOM = (0.9, 8.5), (50, 6.0), (80_000, 5.0), (np.inf, 4.0)


def round_times(time: TimeAxis, low: float, high: float, ems: float) -> np.ndarray:
    """The positions of round dates or clock times, as many as fit on a stretch `ems` long."""
    second = time.day / 86400
    for least, most in (3, 8), (2, 6):
        if high - low < 0.02 * second:  # the locator of dates is too coarse for these
            found = np.array(ticker.MaxNLocator(least).tick_values(low, high))
        else:
            ends = time.moment(low), time.moment(high)
            days = dates.AutoDateLocator(time.tz, least, most).get_locator(*ends).tick_values(*ends)
            found = np.array([time.position(x) for x in dates.num2date(days)])
        step = np.median(np.diff(found)) if len(found) > 1 else high - low
        needed = next(room for span, room in _ROOM if step / second <= span) * (high - low) / ems
        if needed <= step:
            break
    found = found[np.diff(found, append=np.inf) > 0.6 * step]  # not the 31st beside the 1st
    found = found[np.abs(found - found.clip(low, high)) < 1e-6 * (high - low)]
    return found.clip(low, high)[:: int(np.ceil(needed / step))]


class DateTicks(ticker.Locator):
    """Places the ticks, anew after each zoom."""

    def __init__(self, time: TimeAxis) -> None:
        self.time = time

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        return round_times(self.time, low, high, 3 * axis.get_tick_space() + 1.5)  # it counts in 3s


class DateLabels(ticker.Formatter):
    """Writes what differs between the ticks beside each, and their date or year once."""

    def __init__(self, time: TimeAxis) -> None:
        self.time, self.shared = time, ""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.time.show(x)

    def format_ticks(self, values: list[float]) -> list[str]:
        """The coarsest labels that say exactly where each tick is."""
        moments, self.shared = [self.time.moment(x) for x in values], ""
        if not moments:
            return []
        if self.time.dated and not any(
            x.hour or x.minute or x.second or x.microsecond for x in moments
        ):
            if all(x.day == 1 for x in moments):
                form = "%Y" if all(x.month == 1 for x in moments) else "%b\n%Y"
                return [f"{x:{form}}" for x in moments]
            self.shared = "–".join(dict.fromkeys(str(x.year) for x in moments))
            return [f"{x.day} {x:%b}" for x in moments]
        labels = [f"{x:%H:%M:%S.%f}" for x in moments]
        width = max(len(x.rstrip("0").rstrip(".")) for x in labels)
        width = 5 if all(x.endswith(":00.000000") for x in labels) else max(width, 8)
        days = [f"{x:%Y-%m-%d}" * self.time.dated for x in moments]
        return [
            label[:width] + (f"\n{day}" if day != before else "")
            for label, day, before in zip(labels, days, ["", *days], strict=False)
        ]

    def get_offset(self) -> str:
        """The year, where the labels leave it out."""
        return self.shared
