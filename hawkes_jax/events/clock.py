"""What the numbers in `Events.times` mean: their unit, and the date at which they are zero."""

from dataclasses import dataclass

import numpy as np

NANOSECONDS = {"s": 10**9, "min": 60 * 10**9, "h": 3600 * 10**9, "d": 86400 * 10**9}
DAY = NANOSECONDS["d"]


@dataclass(frozen=True)
class Clock:
    """The unit of time and the origin, where they are known.

    Attributes:
        unit: "s", "min", "h" or "d"; None for plain numbers.
        origin: The midnight at which time is 0, in nanoseconds since 1970 on the file's own
            wall clock; None if the times came without dates.
    """

    unit: str | None = None
    origin: int | None = None

    @property
    def day(self) -> float:
        """The length of a day in this unit. Plain numbers are taken for seconds."""
        return DAY / NANOSECONDS[self.unit or "s"]

    def show(self, time: float) -> str:
        """Write a time as a date if it came as one."""
        if self.origin is None:
            return f"{time:.10g}"
        nanoseconds = self.origin + round(time * NANOSECONDS[self.unit or "s"])
        text = str(np.datetime64((nanoseconds + 500) // 1000, "us")).replace("T", " ")
        return text.rstrip("0").rstrip(".")

    def show_span(self, span: float, digits: int = 4) -> str:
        """Write a length of time with its unit."""
        return f"{span:.{digits}g}" + (f" {self.unit}" if self.unit else "")
