"""Where the table is in a text, and how its lines are cut: judged from the first and last lines."""

import collections
import csv
import dataclasses
import functools
import re

from hawkes_jax.errors import InputError
from hawkes_jax.events.reading.columns import HEAD
from hawkes_jax.events.reading.options import Options
from hawkes_jax.events.reading.spelling import kind_of, names_a_time

WHOLE = "\x1f"  # as a separator, it leaves each line whole
GLUE = r"(\d[-/.]\d\d?[-/.]\d+) +(\d\d?:\d\d)"  # the space inside a stamp
_ORNAMENT = re.compile(r"\s*([#%](\s.*|[#%].*)?|</?\w[^>]*>\s*|```\w*\s*|[-=+|:_*~\s\x1a]*)")
_MISSING = re.compile(r"n/?a|nan|nat|null|none|#.*|-+|\?", re.IGNORECASE)
_TOTAL = re.compile(r"((grand|sub) ?)?(totals?|sum|summe|gesamt|average|mean)\b", re.IGNORECASE)
_FOOTER = re.compile(
    r"[#<(\[*©]|\d[\d,]* (rows?|records?|events?|lines?)\b|(count|rows|records|end|eof|number of|"
    r"source|notes?|generated|exported|created|downloaded|copyright)\b",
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
        found: dict[int, list[str]] = {}
        for number, line in enumerate(self.lines):
            if not _ORNAMENT.fullmatch(line) and any(map(kind_of, cells := self.split(line))):
                found[number] = cells
            if len(found) == HEAD:
                break
        return found

    @functools.cached_property
    def width(self) -> int:
        """The usual number of cells; of equally usual ones, the largest."""
        counts = collections.Counter(map(len, self.data.values()))
        return max(counts, key=lambda width: (counts[width], width), default=0)

    @functools.cached_property
    def measured(self) -> list[int]:
        """The columns that mostly hold numbers or times."""
        rows = [cells for cells in self.data.values() if len(cells) == self.width]
        counts = [sum(bool(kind_of(x)) for x in column) for column in zip(*rows, strict=True)]
        return [k for k, count in enumerate(counts) if 2 * count > max(counts)]

    def is_row(self, cells: list[str]) -> bool:
        """Whether a line looks like the rows of the table."""
        own = [cells[k] for k in self.measured if k < len(cells)]
        if any(names_a_time(x) and not kind_of(x) for x in own):
            return False
        return 2 * sum(bool(kind_of(x)) for x in own) >= max(len(self.measured), 1)

    @functools.cached_property
    def first(self) -> int:
        """The index of the first line that looks like a row."""
        rows = (k for k, cells in self.data.items() if self.is_row(cells))
        return next(rows, min(self.data, default=0))

    def fits(self, number: int) -> bool:
        """Whether a line has a name for each cell of the rows below it."""
        names = self.names_on(number)
        used = [len(trimmed(cells)) for k, cells in self.data.items() if k > number]
        sizes = {len(cells) for k, cells in self.data.items() if k > number}
        filled = sum(map(bool, names))
        whole = len(names) in sizes and (len(names) > 1 or self.separator == WHOLE)
        enough = whole or len(trimmed(names)) == max(used, default=0)
        return enough and (filled > 1 or max(used, default=0) <= 2 or names_a_time("".join(names)))

    def _merit(self, number: int) -> tuple:
        names = self.names_on(number)
        timely = any(map(names_a_time, names))
        remark = self.lines[number].lstrip().startswith(("#", "%"))
        return self.fits(number), not remark, sum(map(bool, names)) > 1 or self.width == 1, timely

    def _may_name(self, number: int) -> bool:
        names = self.names_on(number)
        worded = any(x and not kind_of(x) and not _MISSING.fullmatch(x) for x in names)
        ornament = _ORNAMENT.fullmatch(re.sub(r"^\s*[#%]+", "", self.lines[number]))
        own = [names[k] for k in self.measured if k < len(names)]
        valued = any(map(kind_of, own)) and not any(map(names_a_time, own))
        return worded and not ornament and not (valued and len(names) == self.width)

    @functools.cached_property
    def header(self) -> int | None:
        """The index of the line that best names the columns, though it may not fit them."""
        above = [k for k in range(max(self.first - 40, 0), self.first) if self._may_name(k)]
        best = max(above, key=lambda k: (self._merit(k), k), default=None)
        if best is None or not (self.fits(best) and self._merit(best)[-1]):
            # Details above the header, such as "Exported,2024-05-17", can look like rows.
            for k in range(self.first + 1, min(self.first + 20, max(self.data, default=0))):
                names = self.names_on(k)
                named = self._may_name(k) and not any(map(kind_of, names))
                if named and self.fits(k) and self._merit(k)[1:] == (True, True, True):
                    return k
        return best

    @property
    def merit(self) -> tuple:
        """Larger for a likelier way to cut the lines."""
        rows = [cells for cells in self.data.values() if len(cells) == self.width]
        if not rows or (self.width == 1 and self.separator != WHOLE):
            return 0, 0
        if self.separator == " ":
            leftovers = [[x for x in cells if not kind_of(x)] for cells in rows]
            if all(re.search(r"\d[,;|]|[,;|]\d", " ".join(cells)) for cells in leftovers):
                return 0, 0
        return len(rows), 1 if self.header is None else 2 * self.fits(self.header)

    def is_footer(self, line: str) -> bool:
        """Whether a line at the end is a total or a remark, and not a row that went wrong."""
        cells = self.split(line)
        filled = [x for x in cells if x]
        if not filled or _ORNAMENT.fullmatch(line):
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
    tried = [Layout(lines, x) for x in marks if len(marks) == 1 or x == WHOLE or _has(lines, x)]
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


def _has(lines: list[str], separator: str) -> bool:
    return any(separator in line or (separator == " " and "\t" in line) for line in lines)
