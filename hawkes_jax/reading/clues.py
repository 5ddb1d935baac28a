"""What a column's name and its first cells suggest about its part in a time."""

import dataclasses
import functools
import re

import numpy as np

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.reading.columns import Column
from hawkes_jax.reading.spelling import WORDS, key_of, offset_of, words_of
from hawkes_jax.reading.stamps import UNIX_RANGE, is_packed_date
from hawkes_jax.reading.times import FRACTIONS, HOURS

YEAR, MONTH, DAY, HOUR, MINUTE, SECOND, FRACTION, NOTHING = range(8)
NAMES = (
    r"years?|yr|yyyy|yy|y",
    r"months?|mon?|mth|mm|m",
    r"days?|dy|da|dd|d",
    HOURS,
    r"minutes?|mins?|mi|mn|mm|m",
    r"seconds?|secs?|se|sc|ss|s",
    "|".join(FRACTIONS.values()),
)
RANGES = (-190_000, 190_000), (1, 12), (1, 31), (0, 24), (0, 60), (0, 62), (0, 10**9)

# These match a whole name: that of the time, one that may be, and one that is even out of order.
PLAINLY = r"t|ts|time|times|timestamp|stamp|datetime"
LOOSELY = r"ts?|.*(time|stamp|unix|epoch|zeit).*|ts(event|recv|utc|ms|us|ns)|t[(\[].*"
USUALLY = (
    r"(event|spike|arrival|trade|origin)?time(stamp)?s?(in|\W)?(m?s|sec\w*|days?|sincestart)?\W?"
)
# These match one word of a name.
OF_DATES = r"\w*date|dat(um|a)|dt|(week)?days?|dd|doy|dow|jday|julian|month|year|yr"
_ANOTHER_TIME = (
    r"\w*err(or)?s?|unc\w*|sigma|std|res(idual)?|rms|\w*zone|delta|diff|duration|lag|last|prev\w*"
    r"|travel|timeout|lifetime|updated?|modified|expir\w*|maturity|settle\w*|due|birth"
)
_NO_TIME = (
    r"mag\w*|m[wlsbdj]|dep(th)?|lat\w*|lon\w*|[xzn]|price|bid|ask|size|vol(ume)?|qty|quantity"
    r"|amount|count|value|weight|mark|type|side|id|no|index|number|gap|nst|err(or)?"
)
_LIKE_A_DATE = r"\b(19|20)\d\d\b(?![.,]\d+$)|\d[-/.]\w+[-/.]\d|^\d\d(0\d|1[0-2])[0-3]\d$"


class Clues(Column):
    """The first rows of a column."""

    def is_named(self, pattern: str) -> bool:
        return bool(re.fullmatch(pattern, key_of(self.name[:200])))

    def says(self, pattern: str) -> bool:
        return any(re.fullmatch(pattern, word) for word in words_of(self.name[:200]))

    @property
    def is_another_time(self) -> bool:
        """Whether the name is like "timeError" or "expiry"."""
        return self.says(_ANOTHER_TIME)

    @property
    def is_no_time(self) -> bool:
        """Whether the name is like "depth" or "price"."""
        return self.says(_NO_TIME)

    @functools.cached_property
    def values(self) -> Array:
        """The numbers, if that is what it holds. Where 1,234 is in doubt, any reading will do."""
        if self.kind != "number":
            return np.zeros(0)
        mark = self.decimal or ("," if self.comma else "." if self.comma is False else None)
        mark = mark or ("," if any("," in x for x in self.examples) else ".")
        found = dataclasses.replace(self, decimal=mark).numbers_or_nan()
        return found[np.isfinite(found)]

    @property
    def is_short(self) -> bool:
        """Whether the cells have room for a date, and for little else."""
        return all(len(x) <= 18 for x in self.examples)

    @property
    def is_whole(self) -> bool:
        return not (self.values % 1).any()

    @functools.cached_property
    def is_date(self) -> bool:
        return self.kind == "date" or (is_packed_date(self) and len(self.examples[0]) == 8)

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether these are numbers with no date in them, as Unix stamps have."""
        return bool((np.abs(self.values) < UNIX_RANGE[0]).any()) and not is_packed_date(self)

    @property
    def is_in_order(self) -> bool:
        """Whether the numbers rise or fall, and do not merely count the rows."""
        steps = np.diff(self.values)
        counts = (np.abs(steps) == 1).all() and self.is_plain and self.is_whole
        return bool(((steps >= 0).all() or (steps <= 0).all()) and steps.any() and not counts)

    @property
    def rank(self) -> tuple[bool, ...]:
        """Larger for a column that is likelier to be the time."""
        other = self.is_no_time or self.is_another_time
        return not other, self.is_named(LOOSELY), self.is_in_order

    def fits(self, part: int) -> bool:
        """Whether nine cells of ten could be this part of a time."""
        values, (low, high) = self.values, RANGES[part]
        if not len(values):
            return part == MONTH and bool(self.examples) and all(map(WORDS.month, self.examples))
        if part == FRACTION and self.is_named("ms|ns") and values.max() < 10:
            return False  # a surface-wave magnitude, or a count of stations
        good = (values >= low) & (values <= high) & ((values % 1 == 0) | (part in (YEAR, SECOND)))
        return bool(good.mean() >= 0.9)

    @property
    def could_be_date(self) -> bool:
        """Whether it could say, or help to say, on which day an event was."""
        like = all(re.search(_LIKE_A_DATE, x) or WORDS.month(x) for x in self.examples)
        unix = self.is_in_order and not self.is_plain
        found = self.says(OF_DATES) or ((like or unix) and not self.is_no_time)
        return found and bool(self.examples) and not self.is_another_time

    @property
    def could_be_ending(self) -> bool:
        """Whether the cells are "am" and "pm", or zones that differ."""
        cells = set(self.examples)
        zones = len(cells) > 1 and (self.kind != "number" or self.says(r"\w*zone|tz|utc"))
        halves = cells and all(re.fullmatch(r"(?i)[ap]\.?m\.?", x) for x in cells)
        return bool(halves or (zones and None not in map(offset_of, cells)))


Some = dict[int, Clues]  # by position


def named_parts(columns: Some, first: int, last: int) -> list[int]:
    """The columns of these parts, as far as each has one. Short names need fitting values."""
    found: list[int] = []
    for part in range(first, last + 1):
        own = [k for k, x in columns.items() if x.is_named(NAMES[part]) and k not in found]
        own = [k for k in own if (x := columns[k]).name[2:] or x.fits(part) or not len(x)]
        near = [k for k in own if not found or abs(k - found[-1]) <= 2]
        own = [k for k in own if k in near or not columns[k].is_named("mm|.")]
        own = [k for k in own if len(own) == 1 or (found and k == found[-1] + 1)]
        if not own or (part == FRACTION and not columns[found[-1]].is_whole):
            break
        found += own
    return found


def runs(columns: Some, first: int, last: int) -> list[list[int]]:
    """Neighbouring columns whose values could be these parts, whatever their names."""
    size, columns = last - first + 1, {k: x for k, x in columns.items() if not x.is_no_time}
    found = [list(range(k, k + size)) for k in columns]
    for step in range(size):
        found = [x for x in found if x[step] in columns and columns[x[step]].fits(first + step)]
    return [x for x in found if first != YEAR or 1000 < np.median(columns[x[0]].values) < 2200]
