"""A text file's table: where it is, how its lines are cut, and its rows."""

import collections
import csv
import dataclasses
import functools
import io
import itertools
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hawkes_jax.errors import InputError
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.workers import cores
from hawkes_jax.reading.columns import HEAD, SKIP, Columns, Source, suggests_comma, texts
from hawkes_jax.reading.options import Log, Options
from hawkes_jax.reading.spelling import kind_of, names_a_time

# --------------------------------------------------------------------------------------------------
# Where the table is in a text, and how its lines are cut: judged from the first and last lines.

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


# --------------------------------------------------------------------------------------------------
# Columns that are parted by spaces, rewritten with one separator between cells.

_MOST_CHARACTERS = 10**8


def squeezed(body: bytes, glued: bool) -> bytes:
    """The text with single spaces between its cells, and none at the ends of its lines."""
    body = body.replace(b"\t", b" ")
    if glued:
        body = re.sub(GLUE.encode(), rb"\1T\2", body)
    if b'"' in body:
        body = re.sub(rb'("[^"\n]*")| ( +)', lambda match: match[1] or b" ", body)
    else:
        while b"  " in body:
            body = body.replace(b"  ", b" ")
    return body.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


def by_position(header: str, body: bytes) -> tuple[list[str], bytes] | None:
    """Cut at the places where every line has a space, so that cells may be empty or hold spaces.

    Returns the names, and the rows with `WHOLE` between their cells; None if nothing lines up.
    """
    lines = [re.sub("^[#%]", " ", header), *body.decode().expandtabs().split("\n")]
    if len(lines) * max(map(len, lines)) > _MOST_CHARACTERS:
        return None
    grid = np.array(lines).view(np.uint32).reshape(len(lines), -1) > ord(" ")
    edges = np.flatnonzero(np.diff(grid.any(0), prepend=False, append=False))
    spans = edges.reshape(-1, 2).tolist()
    while len(spans) > 1:  # a span with no name, or with only a name, joins its nearer neighbour
        named = [grid[0, low:high].any() for low, high in spans]
        gaps = [np.inf, *(b[0] - a[1] for a, b in itertools.pairwise(spans)), np.inf]
        loose = [
            k
            for k, (low, high) in enumerate(spans)
            if not named[k] or (min(gaps[k : k + 2]) == 1 and not grid[1:, low:high].any())
        ]
        loose = [k for k in loose if k or gaps[1] == 1]  # but not the row numbers at the left
        if not loose:
            break
        k = loose[0] - int(gaps[loose[0]] <= gaps[loose[0] + 1])
        spans[k : k + 2] = [[spans[k][0], spans[k + 1][1]]]
    if len(spans) < 2:
        return None
    names, *rows = ([line[low:high].strip() for low, high in spans] for line in lines)
    return names, "\n".join(map(WHOLE.join, rows)).encode()


# --------------------------------------------------------------------------------------------------
# Rows of delimited text, cut by Arrow's parser, with the line of each.


@dataclasses.dataclass(frozen=True)
class Body:
    """The rows of a table. A *record* is a row or a blank line; quotes let it span lines.

    Attributes:
        width: The number of columns.
        line: The number of the first line in the file.
        place: What to call a line.
        quoted: Whether the text may hold quotes.
    """

    text: bytes | memoryview
    separator: str
    width: int
    line: int
    place: str
    name: str
    quoted: bool

    def _table(self, positions: Any, odd: dict[int, str] | None = None) -> pa.Table:
        """Some columns as text. Records of another width are an error, or are put into `odd`."""
        names = [str(k) for k in range(self.width)]
        if not len(self.text):
            return pa.table({names[k]: pa.array([], pa.string()) for k in positions})

        def keep(row: Any) -> str:
            if odd is not None:
                odd[row.number - 1] = row.text
            return "skip"

        return pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(self.text)),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=odd is None and cores() > 1, block_size=2**22
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.separator,
                newlines_in_values=self.quoted,
                ignore_empty_lines=False,
                invalid_row_handler=None if odd is None else keep,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=[names[k] for k in positions],
            ),
        )

    def is_regular(self) -> bool:
        """Whether every row has a cell for each column."""
        try:
            self._table([0])
        except pa.ArrowInvalid:
            return False
        return True

    def _locator(self, records: int) -> Callable[[int], str]:
        """From a record to its line. A stray quote, which would swallow rows, is refused."""
        place, lines = self.place, None
        if self.quoted and records < _count_lines(self.text):
            stream = io.TextIOWrapper(io.BytesIO(self.text), "utf-8", newline="\n")
            reader, ends = csv.reader(stream, delimiter=self.separator, strict=True), [0]
            try:
                ends.extend(reader.line_num for _ in reader)
            except csv.Error:
                raise InputError(
                    f"{place.capitalize()} {self.line + ends[-1]} of {self.name} has a quote that "
                    "is not closed where its cell ends, and would swallow later rows. Mend it."
                ) from None
            lines = np.array(ends) if place == "line" else None
        first = self.line
        return lambda record: f"{place} {first + (record if lines is None else lines[record])}"

    def parse(
        self, positions: list[int], skip: bool, log: Log
    ) -> tuple[dict[int, pa.ChunkedArray], Array | None, Callable[[int], str]]:
        """The cells of some columns, the record of each row unless all are rows, and its line."""
        odd: dict[int, str] = {}
        try:
            table = self._table(positions)
        except pa.ArrowInvalid:
            try:
                table = self._table(positions, odd)
            except pa.ArrowInvalid as error:
                self._locator(0)
                raise InputError(
                    f"{self.name} is not a table ({error}). Export it again."
                ) from None
        total = len(table) + len(odd)
        locate = self._locator(total)
        records = np.delete(np.arange(total), list(odd)) if odd else None
        if (blank := _is_blank(table[0])).any():
            for cells in self._table(range(self.width), {}).columns:
                blank &= _is_blank(cells)
            table = table.filter(pa.array(~blank))
            records = np.flatnonzero(~blank) if records is None else records[~blank]
        if mended := self._mended(odd, total, locate, skip, log):
            rows = {str(k): [cells[k] for cells in mended.values()] for k in positions}
            records = np.append(np.asarray(records), list(mended))
            order = np.argsort(records, kind="stable")
            table = pa.concat_tables([table, pa.table(rows, table.schema)]).take(order)
            records = records[order]
        return dict(zip(positions, table.columns, strict=True)), records, locate

    def _mended(
        self, odd: dict[int, str], total: int, locate: Callable[[int], str], skip: bool, log: Log
    ) -> dict[int, list[str]]:
        """The rows that differ only by empty cells at their end, in the table's width."""
        mended, wrong = {}, {}
        short: list[int] = []
        for record, text in odd.items():
            try:
                cells = next(csv.reader([text], delimiter=self.separator), [])
            except csv.Error:
                cells = text.split(self.separator)
            filled = trimmed([cell.strip() for cell in cells])
            if not filled:
                continue
            # Among spaces any cell may be the missing one, and a last row may have been cut short.
            lone = self.separator == " " or (record == total - 1 and not short)
            if len(filled) > self.width or (len(cells) < self.width and lone):
                wrong[record] = len(cells)
                continue
            short += [record] * (len(cells) < self.width)
            mended[record] = (filled + [""] * self.width)[: self.width]
        if wrong:
            record, count = next(iter(wrong.items()))
            reason = f"{locate(record)} has {count} cell(s), but the table has {self.width}."
            if not skip or len(wrong) == total:
                raise InputError(
                    f"{self.name} is not a regular table: {reason} Mend it, check separator= and "
                    f"header= (--separator, --header), {SKIP}"
                )
            log.skipped(len(wrong), reason)
        if short:
            log.warnings.append(
                f"{len(short):,} row(s) have fewer cells than the table, the first on "
                f"{locate(short[0])}. The missing cells were taken to be their last; check that."
            )
        return mended


def _is_blank(cells: pa.ChunkedArray) -> Array:
    blank = pc.or_(pc.equal(pc.binary_length(cells), 0), pc.ascii_is_space(cells))
    return np.array(blank.to_numpy())


def _count_lines(text: bytes | memoryview) -> int:
    blocks = (bytes(text[low : low + 2**22]) for low in range(0, len(text), 2**22))
    return sum(block.count(b"\n") for block in blocks) + (bytes(text[-1:]) not in b"\n")


# --------------------------------------------------------------------------------------------------
# A text file's table: its header, and its rows without titles, comments and footers.

_HEAD_BYTES, _HEAD_LINES, _MOST_FOOTER = 2**19, 5000, 100


def open_text(raw: bytes, name: str, options: Options, log: Log, place: str = "line") -> Source:
    """Find the table in UTF-8 text with plain line ends."""
    if not re.search(rb"\S", raw):
        raise InputError(f"{name} is empty. Give a file with a header and a row an event.")
    reach = raw.find(b"\n", _HEAD_BYTES)
    lines = raw[: reach if reach > 0 else None].decode().split("\n")[:_HEAD_LINES]
    if isinstance(options.header, int) and options.header > len(lines):
        raise InputError(f"header is {options.header}, but {name} has no header so far down.")
    above = options.header - 1 if isinstance(options.header, int) else 0
    layout = find_layout([""] * above + lines[above:], name, options)
    header, names, first = _header(layout, name, options)
    titles = [x for x in lines[: first if header is None else header] if any(layout.split(x))]
    if titles:
        log.notes.append(f"{len(titles)} {place}(s) above the table were passed over.")
    low = min(sum(len(line.encode()) + 1 for line in lines[:first]), len(raw))
    high = _end_of_table(raw, low, layout, log, place)
    title = None if header is None else lines[header]
    view = _without_remarks(raw, low, high, layout, title, log, place)
    quoted = raw.find(b'"', low, high) >= 0
    body = Body(view, layout.separator, len(names), first + 1, place, name, quoted)
    rows = [cells for k, cells in layout.data.items() if k >= first and layout.is_row(cells)]
    if layout.separator == " ":
        body = dataclasses.replace(body, text=squeezed(bytes(view), layout.glued))
        if title and not body.is_regular() and (cut := by_position(title, bytes(view))):
            names, text = cut
            body = dataclasses.replace(body, text=text, separator=WHOLE, width=len(names))
            rows = [x.split(WHOLE) for x in text[:_HEAD_BYTES].decode(errors="ignore").split("\n")]
    elif quoted and re.search(re.escape(layout.separator) + ' +"[^"]', "\n".join(lines)):
        mark = layout.separator.encode()
        text = re.sub(re.escape(mark) + b' +"(?!")', lambda _: mark + b'"', view)
        body = dataclasses.replace(body, text=text)
    cells = {k: texts(["".join(row[k : k + 1]) for row in rows]) for k in range(len(names))}
    comma = suggests_comma({cell for row in rows for cell in row}, layout.separator)
    head = Columns(names, cells, lambda _: f"an early {place}", None, options.decimal, comma)
    head = dataclasses.replace(head, named=header is not None)

    def load(positions: list[int]) -> Columns:
        cells, rows, locate = body.parse(positions, options.skip_bad, log)
        return dataclasses.replace(head, cells=cells, rows=rows, place=locate)

    return Source(head, load)


def _header(layout: Layout, name: str, options: Options) -> tuple[int | None, list[str], int]:
    """The index of the header, the names of the columns, and the index of the first row."""
    lines, header = layout.lines, layout.header
    if isinstance(options.header, int):
        header = options.header - 1
    elif options.header == "none":
        header = None
    elif not layout.data:
        header = next((k for k, x in enumerate(lines) if not is_ornament(x)), None)
        if header is None:
            header = max((k for k, x in enumerate(lines) if x.strip()), default=0)
    elif header is not None and not layout.fits(header) and layout.is_title(header):
        header = None
    if header is None:
        # A row with gaps or mistakes is not to be taken for a title.
        alike = (k for k, cells in layout.data.items() if len(cells) == layout.width)
        first = next(alike, 0)
        return None, [str(k + 1) for k in range(max(layout.width, 1))], first
    names, first = layout.names_on(header) or [""], header + 1
    while first < len(lines) and is_ornament(lines[first]):
        first += 1
    rows = [cells for k, cells in layout.data.items() if k >= first and layout.is_row(cells)]
    if len(rows) > 1 and all(len(cells) == len(names) + 1 and cells[-1] for cells in rows):
        counted = [cells[0] for cells in rows]
        numbered = counted in ([str(k + base) for k in range(len(rows))] for base in (0, 1))
        if numbered and (layout.separator == " " or lines[layout.first].startswith('"')):
            names = ["", *names]  # R and pandas give the row numbers no name
    if rows and all(len(trimmed(cells)) <= len(names) for cells in rows):
        names += [""] * (layout.width - len(names))
    return header, names, first


def _end_of_table(raw: bytes, low: int, layout: Layout, log: Log, place: str) -> int:
    high = len(raw)
    footer: list[str] = []
    while high > low and len(footer) < _MOST_FOOTER and len(raw) - high < _HEAD_BYTES:
        begin = max(raw.rfind(b"\n", low, high) + 1, low)
        line = raw[begin:high].decode()
        if line.count('"') % 2 or not layout.is_footer(line):
            break
        footer += [line] if any(layout.split(line)) else []
        high = max(begin - 1, low)
    if footer:
        shown = footer[-1].strip()[:60]
        log.notes.append(f"{len(footer)} {place}(s) were taken for a footer, from {shown!r} on.")
    return high


def _without_remarks(
    raw: bytes, low: int, high: int, layout: Layout, title: str | None, log: Log, place: str
) -> bytes | memoryview:
    """The rows, with comments and repeats of the header made blank so that lines keep count."""
    body: bytes | memoryview = memoryview(raw)[low:high]
    patterns = []
    if raw.find(b"#", low, high) >= 0:  # not #N/A, and not a label such as #news
        patterns.append(rb"#(?![A-Z/0]+[!?A])" if 0 in layout.measured else rb"#(?=[ #])")
    if title and title.strip() and _holds(raw, title.encode(), low, high):
        patterns.append(rb"(?:\xef\xbb\xbf)?" + re.escape(title.encode()) + b"$")
    if patterns:
        body, count = re.subn(b"(?m)^(?:" + b"|".join(patterns) + b").*", b"", body)
        if count:
            log.notes.append(f"{count:,} comment {place}(s) or repeated headers were passed over.")
    return body


def _holds(raw: bytes, part: bytes, low: int, high: int) -> bool:
    """Whether `part` lies in raw[low:high]. A search for one rare byte of it is far quicker."""
    rare = [byte for byte in part if raw.find(byte, low, min(low + 4096, high)) < 0]
    return not (rare and raw.find(rare[0], low, high) < 0) and raw.find(part, low, high) >= 0
