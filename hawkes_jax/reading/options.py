"""How to read a source, and the record of what was done to it."""

import codecs
import dataclasses
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.events.events import NANOSECONDS
from hawkes_jax.events.region import Region
from hawkes_jax.numerics.arrays import Array, as_number

ORDERS = "day-first", "month-first", "year-first"
UNIX = {"unix-s": 9, "unix-ms": 6, "unix-us": 3, "unix-ns": 0}  # digits short of nanoseconds
ELAPSED = {"s": 9, "ms": 6, "us": 3, "ns": 0}
PACKED = "hhmm", "hhmmss"
SERIAL = {"excel": 25_569, "excel-1904": 24_107}  # a spreadsheet's number for 1970-01-01
TIME_FORMATS = (*ORDERS, "plain", *UNIX, *ELAPSED, *PACKED, *SERIAL)
DATE_CODES, CLOCK_CODES = "%[djmbBYycxG]", "%[HIMScX]"  # in a pattern
YEARLESS = "[^YycxG]*%[dj][^YycxG]*"  # a whole pattern
REPEATED_HOURS = "earlier", "later"
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `read_events`, checked."""

    time: Any = None
    date: Any = None
    type: Any = None
    mark: Any = None
    log_mark: bool | str | None = False
    min_magnitude: Any = None
    longitude: Any = None
    latitude: Any = None
    x: Any = None
    y: Any = None
    region: Any = None
    start: Any = None
    end: Any = None
    unit: str | None = None
    where: Any = None
    hours: str | None = None
    by: Any = None
    time_format: str | None = None
    zone: str | None = None
    repeated_hour: str | None = None
    skip_bad: bool = False
    separator: str | None = None
    decimal: str | None = None
    header: Any = None
    encoding: str | None = None
    sheet: str | None = None
    records: str | None = None

    def __post_init__(self) -> None:
        choices: dict[str, Any] = {
            "unit": NANOSECONDS,
            "time_format": (*TIME_FORMATS, "%Y-%m-%d %H:%M:%S"),
            "repeated_hour": REPEATED_HOURS,
            "decimal": ".,",
        }
        for name, known in choices.items():
            if getattr(self, name) is not None and not (name == "time_format" and self.pattern):
                require_choice(name, getattr(self, name), known)
        if self.log_mark not in (None, False, True, "1+x"):
            raise InputError(f'log_mark must be True or "1+x", not {self.log_mark!r}.')
        if self.log_mark and self.mark is None:
            raise InputError("log_mark needs marks. Name their column with mark= (--mark).")
        if self.min_magnitude is not None:
            object.__setattr__(
                self, "min_magnitude", as_number(self.min_magnitude, "min_magnitude")
            )
            if self.mark is None:
                raise InputError(
                    "min_magnitude needs marks. Name their column with mark= (--mark)."
                )
        self._check_locations()
        if self.repeated_hour and not self.zone:
            raise InputError("repeated_hour needs the clock's zone. Give zone= (--zone) too.")
        if self.separator is not None:
            separator = _SEPARATORS.get(str(self.separator), str(self.separator))
            if len(separator) != 1 or not separator.isascii() or separator in '"\r\n\0':
                raise InputError(
                    f"separator must be one character, tab or space, not {self.separator!r}."
                )
            object.__setattr__(self, "separator", separator)
        if self.header not in (None, "none"):
            if not str(self.header).isdecimal() or int(self.header) < 1:
                raise InputError(
                    f'header must be a line, counted from 1, or "none"; not {self.header!r}.'
                )
            object.__setattr__(self, "header", int(self.header))
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, TypeError, ValueError):
                raise InputError(
                    f"encoding={self.encoding!r} is not known. Give a name such as cp1251 or gbk."
                ) from None

    @property
    def pattern(self) -> str | None:
        """The `time_format`, if it is a pattern for `strptime`."""
        if not isinstance(self.time_format, str) or "%" not in self.time_format:
            return None
        return self.time_format.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S")

    @property
    def coordinates(self) -> list[Any]:
        """The columns of the locations: two, or none."""
        return [x for x in (self.longitude, self.latitude, self.x, self.y) if x is not None]

    def _check_locations(self) -> None:
        geographic, named = self.longitude is not None, self.coordinates
        if (named or self.region is not None) and not (
            len(named) == 2 and geographic == (self.latitude is not None)
        ):
            raise InputError(
                "Locations need two columns: longitude= and latitude= (--longitude, --latitude), "
                "or x= and y= (--x, --y). Name one of those pairs."
            )
        if self.region is not None:
            outline = self.region.outline if isinstance(self.region, Region) else self.region
            object.__setattr__(self, "region", Region(outline, geographic))


def logarithm(marks: Array, log_mark: bool | str | None) -> Array:
    """A column's values as the marks that `log_mark` makes of them."""
    return np.log1p(marks) if log_mark == "1+x" else np.log(marks) if log_mark else marks


@dataclasses.dataclass
class Log:
    """What was done to the rows, and the reasons to doubt the result."""

    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    head: Any = None  # the first rows of every column, as `Columns`
    times: Any = ()  # the positions of those that hold the times
    rows: list | None = None  # if asked for: for each realisation, every column's name and text

    def skipped(self, count: int, total: int, reason: str) -> None:
        """Note the rows that `skip_bad` left out, and what was wrong with the first."""
        self.notes.append(f"{count:,} bad row(s) were skipped. The first: {reason}")
        if count > max(total / 2, 1):
            self.warnings.append(
                f"Most rows were skipped, {count:,} of {total:,}. Check the columns: {reason}"
            )
