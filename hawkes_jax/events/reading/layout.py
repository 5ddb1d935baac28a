"""Where the table is in a text, and how its lines are cut: judged from the first and last lines."""

import collections
import csv
import dataclasses
import functools
import itertools
import re

from hawkes_jax.errors import InputError
from hawkes_jax.events.reading.columns import HEAD
from hawkes_jax.events.reading.options import Options
from hawkes_jax.events.reading.spelling import kind_of, names_a_time

WHOLE = "\x1f"  # as a separator, it leaves each line whole
GLUE = r"(\d[-/.]\d\d?[-/.]\d+) +(\d\d?:\d\d)"  # the space inside a stamp
_ORNAMENT = re.compile(r"\s*([#%](\s.*|[#%].*)?|</?\w[^>,;]*>\s*|```\w*\s*|[-=+|:_*~\s\x1a]*)")
_MISSING = re.compile(r"n/?a|nan|nat|null|none|#.*|-+|\?", re.IGNORECASE)
_TOTAL = re.compile(r"((grand|sub) ?)?(totals?|sum|summe|gesamt|average|mean)\b", re.IGNORECASE)
_COUNT = re.compile(r"\(?\d[\d,]* (rows|records|events|lines)\b[^\d]*", re.IGNORECASE)
_FOOTER = re.compile(
    r"[#<(\[*©]|(count|rows|records|end|eof|number of|source|notes?|generated|exported|created|"
    r"downloaded|copyright)\b",
    re.IGNORECASE,
)


@dataclasses.dataclass(frozen=True)
class Layout:
    """One way to cut the first lines of a text into a table.

    Attributes:
        separator: A space stands for any run of spaces and tabs.
        glued: Whether a date and the time after it stay one cell among spaces.
    """

    lines: list[str]
    separator: str
    glued: bool = False

    def split(self, line: str) -> list[str]:
        """The cells of a line."""
        if self.separator == " ":
            line = " ".join((re.sub(GLUE, r"\1T\2", line) if self.glued else line).split())
        try:
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        except csv.Error:
            cells = line.split(self.separator)
        return [cell.strip() for cell in cells]

    def names_on(self, number: int) -> list[str]:
        """The cells of a line that is a header, which may be a comment."""
        return self.split(re.sub(r"^\s*[#%]+ *", "", self.lines[number]))

    @functools.cached_property
    def data(self) -> dict[int, list[str]]:
        """The first lines that hold a number or a time, by their index."""
        filled = (
            k for k, x in enumerate(self.lines) if not (is_ornament(x) or _COUNT.fullmatch(x))
        )
        rows = {k: self.split(self.lines[k]) for k in itertools.islice(filled, HEAD)}
        return {k: cells for k, cells in rows.items() if any(map(kind_of, cells))}

    @functools.cached_property
    def width(self) -> int:
        """The usual number of cells; of equally usual ones, that of the later line."""
        counts = collections.Counter(map(len, reversed(self.data.values())))
        return counts.most_common(1)[0][0] if counts else 0

    @functools.cached_property
    def measured(self) -> dict[int, str | None]:
        """The columns that mostly hold numbers or times, with the usual kind of each."""
        rows = [cells for cells in reversed(self.data.values()) if len(cells) == self.width]
        kinds = [
            collections.Counter(filter(None, map(kind_of, x))) for x in zip(*rows, strict=True)
        ]
        most = max((x.total() for x in kinds), default=0)
        return {k: x.most_common(1)[0][0] for k, x in enumerate(kinds) if 2 * x.total() > most}

    def is_row(self, cells: list[str]) -> bool:
        """Whether a line looks like the rows of the table."""
        own = [cells[k] for k in self.measured if k < len(cells)]
        if any(names_a_time(x) and not kind_of(x) for x in own):
            return False
        return 2 * sum(bool(kind_of(x)) for x in own) >= max(len(self.measured), 1)

    @functools.cached_property
    def first(self) -> int:
        """The index of the first line that is a row beyond doubt, or else that may be one."""
        rows = [k for k, cells in self.data.items() if self.is_row(cells)]
        sure = (
            k
            for k in rows[:20]
            if len(self.data[k]) == self.width
            and all(kind_of(self.data[k][j]) == kind for j, kind in self.measured.items())
        )
        return next(sure, min(rows or self.data, default=0))

    def fits(self, number: int) -> bool:
        """Whether a line has a name for each cell of the rows below it."""
        names = self.names_on(number)
        used = [len(trimmed(cells)) for k, cells in self.data.items() if k > number]
        sizes = {len(cells) for k, cells in self.data.items() if k > number}
        filled = sum(map(bool, names))
        whole = len(names) in sizes and (len(names) > 1 or self.separator == WHOLE)
        enough = whole or len(trimmed(names)) == max(used, default=0)
        return enough and (filled > 1 or max(used, default=0) <= 2 or names_a_time("".join(names)))

    def is_remark(self, number: int) -> bool:
        """Whether a line is marked as a comment."""
        return self.lines[number].lstrip().startswith(("#", "%"))

    def _is_timely(self, number: int) -> bool:
        return any(map(names_a_time, self.names_on(number)))

    def _merit(self, number: int) -> tuple:
        names = trimmed(self.names_on(number))
        nearness = 1 if self.fits(number) else -abs(len(names) - self.width)
        return nearness, self._is_timely(number), not self.is_remark(number), number

    def _may_name(self, number: int) -> bool:
        names = self.names_on(number)
        worded = any(x and not kind_of(x) and not _MISSING.fullmatch(x) for x in names)
        ornament = _ORNAMENT.fullmatch(re.sub(r"^\s*[#%]+", "", self.lines[number]))
        own = [names[k] for k in self.measured if k < len(names)]
        valued = any(map(kind_of, own)) and not any(map(names_a_time, own))
        if self.separator == WHOLE and any(map(kind_of, self.lines[number].split(",")[1:])):
            return False  # a row of two columns, such as "NaN,5"
        return worded and not ornament and not (valued and len(names) == self.width)

    @functools.cached_property
    def header(self) -> int | None:
        """The index of the line that best names the columns, though it may not fit them."""
        above = [k for k in range(max(self.first - 40, 0), self.first) if self._may_name(k)]
        plain = max((k for k in above if self.fits(k) and not self.is_remark(k)), default=-1)
        above = [k for k in above if k > plain or not self.is_remark(k)]
        best = max(above, key=self._merit, default=None)
        if best is None or not (self.fits(best) and self._is_timely(best)):
            # Details above the header, such as "Rows,120", can look just like rows.
            for k in range(self.first + 1, min(self.first + 20, max(self.data, default=0))):
                named = k not in self.data and not self.is_remark(k) and self._may_name(k)
                if named and self._is_timely(k) and self.fits(k):
                    return k
        return best

    @property
    def merit(self) -> tuple:
        """Larger for a likelier way to cut the lines."""
        rows = [cells for cells in self.data.values() if len(cells) == self.width]
        if not rows or (self.width == 1 and self.separator != WHOLE):
            return 0, 0
        if self.separator == " ":
            leftovers = [" ".join(x for x in cells if not kind_of(x)) for cells in rows]
            if 2 * sum(bool(re.search(r"\d[,;|]|[,;|]\d", x)) for x in leftovers) >= len(rows):
                return 0, 0
        if self.header is None or not self.fits(self.header):
            return len(rows), int(self.header is None or self.is_title(self.header))
        return len(rows), 2 + self._is_timely(self.header)

    def is_title(self, number: int) -> bool:
        """Whether a line that does not fit the rows is surely no header that went wrong."""
        prose = self.separator == " " and not self._is_timely(number)
        return prose or self.is_remark(number) or len(trimmed(self.names_on(number))) == 1

    def is_footer(self, line: str) -> bool:
        """Whether a line at the end is a total or a remark, and not a row that went wrong."""
        cells = self.split(line)
        filled = [x for x in cells if x]
        if not filled or _ORNAMENT.fullmatch(line) or _COUNT.fullmatch(" ".join(filled)):
            return True
        if _TOTAL.match(filled[0]):
            return sum(filled[0] in row for row in self.data.values()) <= 1
        own = [cells[k] for k in self.measured if k < len(cells)]
        if any(map(kind_of, own[:1] if 0 in self.measured else own)) and len(cells) == self.width:
            return False
        aligned = self.separator == " " and len(cells) != self.width
        prose = (len(filled) == 1 or aligned) and re.match(r"[^\W\d]\S*\s+\S", " ".join(filled))
        remark = _FOOTER.match(" ".join(filled)) and not re.match(r"#[A-Z/0]+[!?A]", filled[0])
        return bool(remark or (prose and not kind_of(filled[0])))


def trimmed(cells: list[str]) -> list[str]:
    """The cells, less the empty ones at the end."""
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def is_ornament(line: str) -> bool:
    """Whether a line is blank, a rule, a tag or a comment."""
    return bool(_ORNAMENT.fullmatch(line))


def find_layout(lines: list[str], name: str, options: Options) -> Layout:
    """The likeliest way to cut the lines. Of equally good ones, the earlier in the list wins."""
    marks = [options.separator] if options.separator else [*"\t;|,", WHOLE, " "]
    text = "".join(lines)
    present = text + WHOLE + " " * ("\t" in text) + (options.separator or "")
    tried = [Layout(lines, mark) for mark in marks if mark in present]
    tried += [Layout(lines, " ", glued=True) for x in tried if x.separator == " "]
    merits = [layout.merit for layout in tried]
    most = max(count for count, _ in merits)
    if not most:  # no row has a number or a time
        return max(tried, key=lambda x: (x.separator != " ", max(map(len, map(x.split, lines)))))
    ranks = [(2 * count >= most, fit) for count, fit in merits]
    best = tried[ranks.index(max(ranks))]
    whole = next((x for x in tried if x.separator == WHOLE), best)
    if (best.separator, best.width, best.header) == (",", 2, None) and whole is not best:
        either = all(kind_of(lines[k]) and "." not in lines[k] for k in best.data)
        if either and options.decimal == ",":
            return whole
        if either and options.decimal is None and options.time is None:
            raise InputError(
                f"{name} has no header, and a line such as {lines[best.first][:60]!r} may be two "
                "columns or have a decimal comma. Give separator=',' (--separator) or decimal=',' "
                "(--decimal)."
            )
    return best
