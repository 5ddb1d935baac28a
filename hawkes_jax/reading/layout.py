"""Where the table is in a text, and how its lines are cut: judged from the first lines."""

import collections
import csv
import dataclasses
import functools
import itertools
import re

from hawkes_jax.errors import InputError
from hawkes_jax.reading.columns import HEAD, MOST_COLUMNS
from hawkes_jax.reading.options import Options
from hawkes_jax.reading.spelling import kind_of, moment_by, names_a_time

WHOLE = "\x1f"  # as a separator, it leaves each line whole
_GLUE = re.compile(r"(\d[-/.]\d\d?[-/.]\d++) +(\d\d?:\d\d)")  # the space inside a stamp
_ORNAMENT = re.compile(r"\s*+([#%](\s.*|[#%].*)?|</?\w[^>,;]*>\s*|```\w*\s*|[-=+|:_*~\s\x1a]*+)")
_MISSING = re.compile(r"(?i)n/?a|nan|nat|null|none|#.*|-+|\?|")
_TOTAL = re.compile(r"(?i)((grand|sub) ?)?(totals?|sum|summe|gesamt|average|mean)\b")
_COUNT = re.compile(r"(?i)\(?\d[\d,]*+ (rows|records|events|lines)\b\D*")
_FOOTER = re.compile(
    r"(?i)(?!#[A-Z/0]+[!?A])[#<(\[*©]|(count|rows|records|end|eof|number of|source|notes?|"
    r"generated|exported|created|downloaded|copyright)\b"
)
LONGEST_LINE = 2**22
csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
_SAMPLE = 10_000  # characters from which the separator is found


def trimmed(cells: list[str]) -> list[str]:
    """The cells, less the empty ones at the end."""
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def is_ornament(line: str) -> bool:
    """Whether a line is blank, a rule, a tag or a comment."""
    return bool(_ORNAMENT.fullmatch(line))


@dataclasses.dataclass(frozen=True)
class Layout:
    """One way to cut the first lines of a text into a table.

    Attributes:
        separator: A space stands for any run of spaces and tabs.
        pattern: The user's for the times, if there is one.
        glued: Whether a date and the time after it stay one cell among spaces.
    """

    lines: list[str]
    separator: str
    pattern: str | None
    glued: bool = False

    def split(self, line: str) -> list[str]:
        """The cells of a line."""
        if self.separator == " ":
            cells = (_GLUE.sub(r"\1T\2", line) if self.glued else line).split()
            if '"' not in line:
                return cells
            line = " ".join(cells)
        cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True), [])
        return [cell.strip() for cell in cells]

    def kind(self, cell: str) -> str | None:
        """What a cell is, if it is a number or a time."""
        return kind_of(cell) or (
            "stamp" if self.pattern and moment_by(self.pattern, cell) else None
        )

    def names_on(self, number: int) -> list[str]:
        """The cells of a line that is a header, which may be a comment."""
        return self.split(re.sub(r"^\s*+[#%]+ *", "", self.lines[number]))

    @functools.cached_property
    def data(self) -> dict[int, list[str]]:
        """The first lines that hold a number or a time, by their index."""
        filled = (k for k, x in enumerate(self.lines) if not is_ornament(x))
        rows = {
            k: self.split(self.lines[k])[: MOST_COLUMNS + 1] for k in itertools.islice(filled, HEAD)
        }
        rows = {k: cells for k, cells in rows.items() if not _COUNT.fullmatch(self.lines[k])}
        return {k: cells for k, cells in rows.items() if any(map(self.kind, cells))}

    @functools.cached_property
    def width(self) -> int:
        """The usual number of cells; of equally usual ones, that of the later line."""
        counts = collections.Counter(map(len, reversed(self.data.values())))
        return counts.most_common(1)[0][0] if counts else 0

    @functools.cached_property
    def measured(self) -> dict[int, str | None]:
        """The columns that mostly hold numbers or times, with the usual kind of each."""
        rows = [cells for cells in reversed(self.data.values()) if len(cells) == self.width]
        columns = (filter(None, map(self.kind, x)) for x in zip(*rows, strict=True))
        kinds = list(map(collections.Counter, columns))
        most = max((x.total() for x in kinds), default=0)
        return {k: x.most_common(1)[0][0] for k, x in enumerate(kinds) if 2 * x.total() > most}

    def is_row(self, cells: list[str]) -> bool:
        """Whether a line has values in half of the columns that have them, and names no time."""
        own = [cells[k] for k in self.measured if k < len(cells)]
        if any(names_a_time(x) and not self.kind(x) for x in own):
            return False
        return 2 * sum(bool(self.kind(x)) for x in own) >= max(len(self.measured), 1)

    def is_sure(self, cells: list[str]) -> bool:
        """Whether a line has the usual kind of value in all of them."""
        kinds = self.measured.items()
        return len(cells) == self.width and all(self.kind(cells[k]) == x for k, x in kinds)

    def fits(self, number: int | None) -> bool:
        """Whether a line has a name for each cell of the rows below it."""
        if number is None:
            return False
        names, below = self.names_on(number), [x for k, x in self.data.items() if k > number]
        used = max((len(trimmed(cells)) for cells in below), default=0)
        whole = len(names) in map(len, below) and (len(names) > 1 or self.separator == WHOLE)
        filled = sum(map(bool, names)) > 1 or used <= 2 or self.is_timely(number)
        return filled and (whole or len(trimmed(names)) == used)

    def is_timely(self, number: int | None) -> bool:
        """Whether a line names a time."""
        return number is not None and any(map(names_a_time, self.names_on(number)))

    def _may_name(self, number: int) -> bool:
        names, line = self.names_on(number), self.lines[number]
        worded = any(not self.kind(x) and not _MISSING.fullmatch(x) for x in names)
        own = [names[k] for k in self.measured if k < len(names)]
        valued = any(map(self.kind, own)) and not any(map(names_a_time, own))
        if self.separator == WHOLE and any(map(kind_of, line.split(",", 9)[1:])):
            return False  # a row of two columns, such as "NaN,5"
        ornament = is_ornament(re.sub(r"^\s*+[#%]+", "", line))
        return worded and not ornament and not (valued and abs(len(names) - self.width) <= 1)

    @functools.cached_property
    def header(self) -> int | None:
        """The index of the line that best names the columns, though it may not fit them."""
        rows = [k for k, cells in self.data.items() if self.is_row(cells)]
        first = next((k for k in rows[:20] if self.is_sure(self.data[k])), min(rows, default=0))
        remarks = {k for k, x in enumerate(self.lines) if x.lstrip().startswith(("#", "%"))}
        above = [k for k in range(max(first - 40, 0), first) if self._may_name(k)]
        plain = max((k for k in above if k not in remarks and self.fits(k)), default=-1)
        # Details above the header, such as "Rows,120", can look just like rows.
        below = range(first + 1, min(first + 20, max(self.data, default=0)))
        later = [k for k in below if k not in self.data and k not in remarks and self.is_timely(k)]
        fitting = [k for k in above + later if (k > plain or k not in remarks) and self.fits(k)]
        if fitting:
            return max(fitting, key=lambda k: (self.is_timely(k), k < first, k not in remarks, k))
        wrong = [k for k in above if k not in remarks and len(trimmed(self.names_on(k))) > 1]
        wrong = [k for k in wrong if self.separator != " " or self.is_timely(k)]
        return max(wrong, key=lambda k: (self.is_timely(k), k), default=None)

    def top(self, given: int | str | None) -> tuple[int | None, list[str], int]:
        """The index of the header, the names of the columns, and the index of the first row."""
        lines, header = self.lines, None if given == "none" else self.header
        if isinstance(given, int):
            header = given - 1
        elif not self.data and given is None:
            last = max(k for k, x in enumerate(lines) if x.strip() or not k)
            header = next((k for k, x in enumerate(lines) if not is_ornament(x)), last)
        if header is None:  # a row with gaps or mistakes is not to be taken for a title
            alike = (k for k, x in self.data.items() if len(x) == self.width or self.is_row(x))
            return None, [str(k + 1) for k in range(max(self.width, 1))], next(alike, 0)
        names, first = self.names_on(header) or [""], header + 1
        while first < len(lines) and is_ornament(lines[first]):
            first += 1
        rows = {k: x for k, x in self.data.items() if k >= first and self.is_row(x)}
        counted = [x[0] for x in rows.values() if len(x) == len(names) + 1 and x[-1]]
        numbered = counted in ([str(k + base) for k in range(len(rows))] for base in (0, 1))
        if counted[1:] and numbered and (self.separator == " " or lines[min(rows)][0] == '"'):
            names = ["", *names]  # R and pandas give the row numbers no name
        if rows and all(len(trimmed(cells)) <= len(names) for cells in rows.values()):
            names += [""] * (self.width - len(names))
        return header, names, first

    @property
    def merit(self) -> tuple[bool, ...]:
        """Whether a header fits, whether it also names a time, and whether there is none."""
        fits = self.fits(self.header)
        return fits, fits and self.is_timely(self.header), self.header is None

    @property
    def count(self) -> int:
        """The number of rows that this way of cutting accounts for."""
        rows = [cells for cells in self.data.values() if len(cells) == self.width]
        if self.separator == " ":
            leftovers = [" ".join(x for x in cells if not self.kind(x)) for cells in rows]
            if 2 * sum(bool(re.search(r"\d[,;|]|[,;|]\d", x)) for x in leftovers) >= len(rows):
                return 0
        return len(rows) if self.width > 1 or self.separator == WHOLE else 0

    def is_footer(self, line: str) -> bool:
        """Whether a line at the end is a total or a remark, and not a row that went wrong."""
        cells = self.split(line)
        filled = [x for x in cells if x]
        if not filled or is_ornament(line) or _COUNT.fullmatch(words := " ".join(filled)):
            return True
        if _TOTAL.match(words):
            return sum(filled[0] in row for row in self.data.values()) <= 1
        own = [cells[k] for k in self.measured if k < len(cells)]
        if any(map(self.kind, own[:1] if 0 in self.measured else own)) and len(cells) == self.width:
            return False
        prose = len(filled) == 1 or (self.separator == " " and len(cells) != self.width)
        prose = prose and not self.is_row(cells) and bool(re.match(r"[^\W\d]\S*+\s", words))
        return prose or bool(_FOOTER.match(words))


def _sniffed(lines: list[str]) -> list[str]:
    """The separator, if a tab, semicolon, bar or comma is one."""
    filled = [x for x in lines if not is_ornament(x)] or lines
    sample = "\n".join(x[: _SAMPLE // 4] for x in filled[:HEAD])
    sample = sample[:_SAMPLE].rpartition("\n")[0] if len(sample) > _SAMPLE else sample
    if len(marks := [x for x in "\t;|," if x in sample]) < 2:
        return marks
    import clevercsv  # which takes 0.2 s

    dialect = clevercsv.Detector().detect(sample.replace("\0", ""), marks)
    return [dialect.delimiter] if dialect and dialect.delimiter else []


def find_layout(lines: list[str], name: str, options: Options) -> Layout:
    """Delimited text, one column, or columns parted by spaces: the first whose header fits."""
    marks = [options.separator] if options.separator else [*_sniffed(lines), WHOLE, " "]
    tried = [Layout(lines, mark, options.pattern) for mark in marks]
    tried += [Layout(lines, " ", options.pattern, glued=True)] * (" " in marks)
    if tried[0].count and all(tried[0].merit[:2]):
        return tried[0]
    most = max(x.count for x in tried)
    best = max((x for x in tried if 2 * x.count >= most), key=lambda x: x.merit)
    title = next((x.strip() for x in lines if not is_ornament(x)), "")
    if best.separator == " " and best.header is None and title.isalpha() and names_a_time(title):
        return tried[marks.index(WHOLE)] if WHOLE in marks else best  # one column, oddly spelled
    if (best.separator, best.width, best.header) == (",", 2, None) and not options.separator:
        either = all(kind_of(lines[k]) and "." not in lines[k] for k in best.data)
        if either and options.decimal == ",":
            return tried[1]
        if either and options.decimal is None and options.time is None:
            raise InputError(
                f"{name} has no header, and a line such as {lines[min(best.data)][:60]!r} may be "
                "two columns or have a decimal comma. Give separator=',' (--separator) or "
                "decimal=',' (--decimal)."
            )
    return best if most else tried[0]
