"""What one cell or one name says: a number, a date, a time of day or a zone.

The digits of a time of day are cut out by `STAMP`, so that no nanosecond is lost, and dateutil
reads what is left. The patterns are also run over whole columns by RE2, so they keep to its syntax.
"""

import datetime
import functools
import re
from typing import Any, NamedTuple

from dateutil import parser

from hawkes_jax.reading.options import ORDERS, YEARLESS

STAMP = (
    r"^(?:(?P<date>.*?)(?:[Tt]|[ _:\-]\s*))??(?P<hour>\d\d?):(?P<minute>\d\d| ?\d)"
    r"(?::(?P<second>\d\d| ?\d)(?:[.,:](?P<fraction>\d+))?)?(?P<rest>[^\d:.,].*)?$"
)
REWRITES = (
    (r"^(\d{8})[T _-]?(\d\d)(\d\d)(\d\d)(\d{3,9})$", r"\1 \2:\3:\4.\5"),
    (r"^(\d{8})[T _-]?(\d\d)(\d\d)(\d\d)(\D.*)?$", r"\1 \2:\3:\4\5"),
    (r"^(\d{8})[T _-]?(\d\d)(\d\d)([^\d.,].*)?$", r"\1 \2:\3\4"),
    (r"^(.{6,10}[T -])(\d\d?)\.(\d\d)\.(\d\d(?:[.,]\d+)?)$", r"\1\2:\3:\4"),
)
"""Each puts the colons into a time of day that has none."""

SPACES = " '’\xa0\u202f"  # between thousands
_NUMERAL = r"^[-+−]?((\d+|[1-9]\d?\d?([{1}{2}]\d\d\d)+)([{0}]\d*)?|[{0}]\d+)([eE][-+]?\d+)?$"
WITH_POINT, WITH_COMMA = (_NUMERAL.format(*marks, SPACES) for marks in (".,", ",."))
_NUMBER = re.compile(f"{WITH_POINT}|{WITH_COMMA}", re.ASCII)
_IN_DIGITS = re.compile(r"(\d{4}|\d\d?)([-/.年]) ?\d\d?(?:\2|月) ?(\d{4}|\d\d?)(?!\d)", re.ASCII)
_OFFSET = re.compile(r"(:00 ?(?:[AP]M)?) *(?:UTC?|GMT)?([-+]\d[\d:]*) *(\[.*]|\(.*\)|[A-Z]{3,4})?")
_ZONES = {"UT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_ZONES |= {"MSK": 3, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12}
_ZONES |= {"NZDT": 13, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6}
_ZONES |= {"PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10}
_EPOCH, _MICROSECOND = datetime.datetime(1970, 1, 1), datetime.timedelta(microseconds=1)


def _with_abbreviations(names: Any) -> Any:
    return [tuple(x[-1][:size] for size in range(3, 10)) for x in names]


class _Words(parser.parserinfo):
    """dateutil's words, less the single letters that it would take for hours or for "pm"."""

    JUMP = [*" .,-/年月日", "at", "of", "st", "nd", "rd", "th"]  # noqa: RUF012
    MONTHS = _with_abbreviations(parser.parserinfo.MONTHS)
    WEEKDAYS = _with_abbreviations(parser.parserinfo.WEEKDAYS)
    HMS, AMPM = list[Any](), [("am", "am"), ("pm", "pm")]

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return year if century_specified or year >= 100 else int(full_year(year))


WORDS = _Words()


def full_year(year: Any) -> Any:
    """Two digits as a year from 1969 to 2068, whatever today's date is."""
    return year + 1900 + 100 * (year < 69)


class Moment(NamedTuple):
    """Microseconds since 1970 on the wall clock, and seconds ahead of UTC if the text says."""

    wall: int
    offset: int | None


def _is_whole_date(text: str, order: str) -> bool:
    """Whether there is a year, a month, a day and no more. dateutil would guess at the rest."""
    bare = re.sub(r"\d\d:00 ?([AP]M)?([-+][\d:]+)?| [-+][\d:]+$", " ", text)
    sizes = [len(x) for x in re.findall(r"\d+", bare)]
    if any(map(WORDS.month, re.findall("[A-Z]+", text))):
        return sorted(sizes) in ([1, 2], [2, 2], [1, 4], [2, 4])
    if not (digits := _IN_DIGITS.match(text)) or len(sizes) != 3:
        return sizes == [8] and "16" <= text[:2] <= "22"
    if sizes[0] == 4 or order == "year-first":
        return sizes[2] <= 2 and (sizes[0] == 4 or (sizes[0] == 2 and digits[2] != "."))
    return sizes[2] > 1


@functools.lru_cache(4096)
def moment_of(text: str, order: str = ORDERS[0], zone: Any = None) -> Moment | None:
    """Read a date, perhaps with a whole hour such as "01:00 PM EST"; None if it is not one.

    An abbreviation that `zone` uses has that zone's meaning, so CST need not be Chicago's.
    """
    text = re.sub(r"([AP])\.M\b\.?", r"\1M", text[:100].upper().replace("−", "-"))
    if re.search(r":00 +[-+]\d$", text):  # more likely the sign of a trade than an offset
        return None
    text, said = _OFFSET.sub(r"\1\2", text), []  # dateutil takes GMT+2 to be behind UTC
    digits = _IN_DIGITS.match(text)
    first = order.removesuffix("-first") if digits and len(digits[1]) < 4 else None
    how = {"dayfirst": first == "day", "yearfirst": first == "year", "default": _EPOCH}
    try:
        if not _is_whole_date(text, order):
            return None
        found = parser.parse(text, WORDS, tzinfos=lambda *x: said.extend(x), **how)  # type: ignore
    except (ValueError, OverflowError):
        return None
    swapped = digits and first and getattr(found, first) % 100 != int(digits[1])
    name, offset = said
    if name and offset is None:
        seasons = [found, *(datetime.datetime(found.year, x, 1) for x in (1, 7))] if zone else []
        own = [zone.utcoffset(x).total_seconds() for x in seasons if zone.tzname(x) == name]
        offset = int(own[0]) if own else 3600 * _ZONES.get(name, 24)
    elif name and offset:
        return None
    if swapped or abs(offset or 0) > 15 * 3600 or found.year in (1, 9999):  # years that mean "none"
        return None
    return Moment((found - _EPOCH) // _MICROSECOND, offset)


def moment_by(pattern: str, text: str) -> Moment | None:
    """Read a text by a `strptime` pattern; None if it does not fit."""
    if re.fullmatch(YEARLESS, pattern):  # a leap year, so that any day can be read
        pattern, text = f"{pattern} %Y", f"{text} 1904"
    try:
        found = datetime.datetime.strptime(text, pattern)
    except (ValueError, re.error):
        return None
    offset = None if (ahead := found.utcoffset()) is None else int(ahead.total_seconds())
    return Moment((found.replace(tzinfo=None) - _EPOCH) // _MICROSECOND, offset)


def offset_of(ending: str) -> int | None:
    """The seconds ahead of UTC that a text such as "+05:30" or "EDT" says."""
    moment = moment_of(f"1970-01-01 01:00{ending}")
    return moment.offset if moment and moment.wall == 3600 * 10**6 else None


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
    kind = "date"
    if (match := re.match(STAMP, cell, re.ASCII)) and (match["second"] or match["minute"][1:]):
        kind = "stamp" if match["date"] else "clock"
        cell = f"{match['date'] or '1970-01-01'} 01:00{match['rest'] or ''}"
    elif ":" in cell:
        return None
    return kind if any(moment_of(cell, order) for order in ORDERS) else None


def key_of(name: object) -> str:
    """A column's name without its letter case, spaces, underscores and angle brackets."""
    return re.sub(r"[\s_\-<>\ufeff]+", "", str(name)).casefold()


def words_of(name: str) -> list[str]:
    """The words of a name such as "timeError" or "order_side", in lower case."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()) or [""]


def names_a_time(name: str) -> bool:
    """Whether a column's name suggests that it holds times."""
    pattern = r"ts?|ts[a-z]{2,6}|days?|hours?|sec(ond)?s?|.*(time|date|stamp|unix|epoch|zeit).*"
    return bool(re.fullmatch(pattern, key_of(name[:200])))
