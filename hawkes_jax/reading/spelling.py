"""The ways of writing a number, a date, a time of day and a zone, one cell at a time.

The patterns are also run over whole columns by RE2, so they keep to its syntax.
"""

import datetime
import functools
import re

from hawkes_jax.events.events import NANOSECONDS
from hawkes_jax.reading.options import ORDERS

STAMP = (
    r"^(?:(?P<date>.*?)[ Tt_:\-]\s*)??(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?(?P<rest>[^\d:.,].*)?$"
)
SPACES = " '’\xa0\u202f"  # between thousands
_NUMERAL = r"^[-+−]?((\d+|[1-9]\d?\d?([{1}{2}]\d\d\d)+)([{0}]\d*)?|[{0}]\d+)([eE][-+]?\d+)?$"
WITH_POINT, WITH_COMMA = (_NUMERAL.format(*marks, SPACES) for marks in (".,", ",."))
REWRITES = (
    (r"^(\d{8})[T _-]?(\d\d)(\d\d)(\d\d)(\d{3,9})$", r"\1 \2:\3:\4.\5"),
    (r"^(\d{8})[T _-]?(\d\d)(\d\d)(\d\d)(\D.*)?$", r"\1 \2:\3:\4\5"),
    (r"^(\d{8})[T _-]?(\d\d)(\d\d)([^\d.,].*)?$", r"\1 \2:\3\4"),
    (r"^(.{6,10}[T -])(\d\d?)\.(\d\d)\.(\d\d(?:[.,]\d+)?)$", r"\1\2:\3:\4"),
    (r"^(\D+\d\d?) (\d\d?:\d\d.*) (\d{4})$", r"\1 \3 \2"),  # Fri May 17 09:30:01 +0000 2024
)
"""Each turns another layout into one that `STAMP` reads."""

_NUMBER = re.compile(f"{WITH_POINT}|{WITH_COMMA}", re.ASCII)
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_FILLERS = "st", "nd", "rd", "th", "of", "at"
_ZONES = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2}
_ZONES |= {"eet": 2, "eest": 3, "msk": 3, "hkt": 8, "sgt": 8, "jst": 9, "kst": 9, "aest": 10}
_ZONES |= {"aedt": 11, "nzst": 12, "nzdt": 13, "est": -5, "edt": -4, "cst": -6, "cdt": -5}
_ZONES |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "akst": -9, "akdt": -8, "hst": -10}
_ENDING = re.compile(
    r"\s*(?:(?P<half>[ap])\.?m\b\.?)?\s*(?P<name>[a-z]+)?\s*"
    r"(?:(?P<sign>[-+−])(?P<hours>[01]\d|\d(?!\d))(?::?(?P<minutes>[0-5]\d))?"
    r"\s*(?:\[[\w/+-]+\]|\([\w ]+\)|[a-z]{3,4})?)?",
    re.ASCII,
)
_EPOCH = datetime.date(1970, 1, 1).toordinal()


def _day(year: str, month: str | int, day: str) -> int | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        return datetime.date(century + int(year), int(month), int(day)).toordinal() - _EPOCH
    except ValueError:
        return None


def _named(word: str, names: str) -> int | None:
    found = [k for k, name in enumerate(names.split(), 1) if name.startswith(word)]
    return found[0] if found and len(word) >= 3 else None


def days_of(text: str) -> tuple[int | None, ...]:
    """The days since 1970 that a date means in each of `ORDERS`; None where it means none."""
    text = re.sub("[年月]", "-", text.strip(" ,").removesuffix("日")).casefold()
    day = None
    if re.fullmatch(r"(1[6-9]|2[0-2])\d{6}", text, re.ASCII):
        day = _day(text[:4], text[4:6], text[6:])
    elif match := re.fullmatch(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?", text, re.ASCII):
        first, _, middle, last = match.groups()
        day = None if match[2] == "." and len(first) < 4 else _day(first, middle, last)
        if len(first) < 4:
            return _day(last, middle, first), _day(last, first[:3], middle), day
    elif re.fullmatch(r"[a-z0-9 ,./-]{6,40}", text):
        words = [x for x in re.findall("[a-z]+", text) if x not in _FILLERS]
        months = [_named(x, _MONTHS) for x in words if not _named(x, _WEEKDAYS)]
        numbers = sorted(re.findall(r"\d+", text), key=lambda x: len(x) == 4)
        if len(months) == 1 and months[0] and len(numbers) == 2:
            day = _day(numbers[1], months[0], numbers[0])
    return (day,) * len(ORDERS)


def ending_of(text: str) -> tuple[str | None, int | None] | None:
    """What follows a time of day: "a" or "p", and the nanoseconds ahead of UTC. None if neither."""
    match = _ENDING.fullmatch(text.casefold())
    if match is None or match["name"] not in (None, *_ZONES):
        return None
    minutes = None if match["name"] is None else 60 * _ZONES[match["name"]]
    if match["sign"]:
        if minutes:
            return None
        minutes = 60 * int(match["hours"]) + int(match["minutes"] or 0)
        minutes *= 1 if match["sign"] == "+" else -1
    return match["half"], None if minutes is None else minutes * NANOSECONDS["min"]


@functools.lru_cache(4096)
def kind_of(cell: str) -> str | None:
    """Whether a cell is a "number", a "date", a "clock" time, or a "stamp" with both."""
    cell = cell.strip()
    if not 0 < len(cell) < 100 or not re.search(r"\d", cell):
        return None
    if _NUMBER.fullmatch(cell) and (" " not in cell or "," in cell):  # 12 345 may be two cells
        return "number"
    for pattern, layout in REWRITES:
        cell = re.sub(pattern, layout, cell)
    match = re.match(STAMP, cell, re.ASCII)
    if match is None:
        return "date" if _is_date(cell) else None
    if ending_of(match["rest"] or "") is None:
        return None
    return "clock" if not match["date"] else "stamp" if _is_date(match["date"]) else None


def _is_date(text: str) -> bool:
    return any(day is not None for day in days_of(text))


def key_of(name: object) -> str:
    """A column's name without its letter case, spaces, underscores and angle brackets."""
    return re.sub(r"[\s_\-<>\ufeff]+", "", str(name)).casefold()


def names_a_time(name: str) -> bool:
    """Whether a column's name suggests that it holds times."""
    pattern = r"ts?|ts[a-z]{2,6}|days?|hours?|sec(ond)?s?|.*(time|date|stamp|unix|epoch|zeit).*"
    return bool(re.fullmatch(pattern, key_of(name)))
