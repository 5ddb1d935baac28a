"""A text file's table: its header, and its rows without titles, comments and footers."""

import collections
import csv
import dataclasses
import io
import itertools
import re
import time
import weakref
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hawkes_jax.errors import InputError
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.workers import cores
from hawkes_jax.reading import sequences
from hawkes_jax.reading.columns import (
    HEAD,
    SKIP,
    Columns,
    Source,
    require_few_columns,
    suggests_comma,
    texts,
)
from hawkes_jax.reading.layout import LONGEST_LINE, WHOLE, Layout, find_layout, is_ornament
from hawkes_jax.reading.options import Log, Options
from hawkes_jax.reading.spelling import key_of

_HEAD_LINES, _MOST_FOOTER, _MOST_ALIGNED = 5000, 100, 10**8
_WORD_AND_REST = r" *\[?([^\s\]]*+)\]? *(.*)"
_BRACKETED = re.compile(r"([^\[]*+)\[([^\]]*+)\]" + _WORD_AND_REST)
_LEADING = re.compile(r"()(\d{4}-\d\d-\d\d[ T][\d:]{8}(?:,\d{3}|[^\s,;|]*+)) " + _WORD_AND_REST)

Parsed = tuple[list[pa.ChunkedArray], Array | None]  # columns, and each row's line from 0


def _wait_until_freed(held: weakref.ref) -> None:
    """Arrow's threads outlive a read, and abort the process if they free an object as Python exits.

    A copy of the text in Arrow's own memory would do too, at the cost of the file's size.
    """
    deadline = time.monotonic() + 10
    while held() is not None and time.monotonic() < deadline:
        time.sleep(1e-4)


@dataclasses.dataclass(frozen=True)
class Body:
    """The rows of a table.

    Attributes:
        where: From a line's index in `text` to words such as "line 7".
        quoted: Whether the text may hold quotes.
        aligned: Whether spaces parted the cells, so that any cell may be a short row's missing one.
    """

    text: memoryview
    separator: str
    names: list[str]
    where: Callable[[int], str]
    name: str
    quoted: bool
    aligned: bool = False

    def lines(self) -> Iterator[str]:
        """Each line, with its end."""
        return io.TextIOWrapper(pa.BufferReader(self.text), "utf-8", newline="\n")

    def regular(self, positions: list[int]) -> Parsed | None:
        """The fast path: Arrow's parser, if each line is empty or has a cell for each column."""
        names, quoted = [str(k) for k in range(len(self.names))], self.quoted
        if quoted and re.search(re.escape(self.separator).encode() + b' ++"', self.text[: 2**19]):
            return None  # Arrow takes a quote after a space for text
        reading = {"use_threads": cores() > 1, "block_size": LONGEST_LINE, "column_names": names}
        parsing = {"newlines_in_values": quoted, "ignore_empty_lines": False}
        wanted = {"include_columns": [names[k] for k in positions], "check_utf8": False}
        held = weakref.ref(text := self.text[:])
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(text),
                pyarrow.csv.ReadOptions(**reading),
                pyarrow.csv.ParseOptions(delimiter=self.separator, **parsing),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, "string"), **wanted),
            )
        except pa.ArrowInvalid:
            return None
        finally:
            del text
            _wait_until_freed(held)
        blank = pc.or_(pc.equal(pc.binary_length(table[0]), 0), pc.ascii_is_space(table[0]))
        if not quoted and not pc.any(blank).as_py():
            return table.columns, None
        codes, lows = np.frombuffer(self.text, np.uint8), range(0, len(self.text), 2**20)
        ends = np.concatenate([k + np.flatnonzero(codes[k : k + 2**20] == ord("\n")) for k in lows])
        filled = np.diff(ends, prepend=-1, append=len(self.text))[: len(table)] > 1
        if len(table) < len(ends) + (self.text[-1:] != b"\n") or (filled == blank.to_numpy()).any():
            return None
        return (table if filled.all() else table.filter(filled)).columns, np.flatnonzero(filled)

    def records(self) -> Iterator[tuple[int, list[str]]]:
        """The cells of each row that has any, with its first line. Quotes let it span lines."""
        lines, again = itertools.tee(self.lines())
        reader, end = csv.reader(lines, delimiter=self.separator, skipinitialspace=True), 0
        try:
            for cells in reader:
                own = [next(again) for _ in range(reader.line_num - end)]
                if len(own) > 1:
                    next(csv.reader(own, reader.dialect, strict=True))
                if any(map(str.strip, cells)):
                    yield end, cells
                end = reader.line_num
        except csv.Error:
            raise InputError(
                f"{self.where(end).capitalize()} of {self.name} has a quote that is not closed "
                "where its cell ends, so later rows would be read as part of that cell. Correct "
                "it."
            ) from None

    def irregular(self, positions: list[int], skip: bool, log: Log) -> Parsed:
        """Any rows. Empty cells may be missing from the end of one, or be added to it."""
        width, records = len(self.names), self.records()
        chunks: dict[int, list[pa.Array]] = {k: [] for k in positions}
        lines, short, wrong = [], [], {}
        while batch := list(itertools.islice(records, 2**12)):
            for k, cells in batch:
                if len(cells) < width and not self.aligned:
                    short.append((k, len(cells)))
                elif len(cells) < width or any(map(str.strip, cells[width:])):
                    wrong[k] = len(cells)
            batch = [x for x in batch if x[0] not in wrong]
            lines.append(np.array([k for k, _ in batch], int))
            for k, own in chunks.items():
                own += texts(x[k] if k < len(x) else "" for _, x in batch).chunks
        rows = np.concatenate([np.zeros(0, int), *lines])
        columns = [pa.chunked_array(x, pa.string()) for x in chunks.values()]
        if len(short) == 1 and short[0][0] == rows[-1]:  # the file was cut short
            wrong.update([short.pop()])
            columns, rows = [x[:-1] for x in columns], rows[:-1]
        if wrong:
            line, count = next(iter(wrong.items()))
            reason = f"{self.where(line)} has {count} cell(s), but the table has {width}."
            if not skip or not len(rows):
                few = len(wrong) <= max(len(rows) / 10, min(len(rows), 1))
                raise InputError(
                    f"{self.name} is not a regular table: {reason} Check separator= and header= "
                    f"(--separator, --header). Correct it{f', {SKIP}' if few else '.'}"
                )
            log.skipped(len(wrong), len(wrong) + len(rows), reason)
        if short:
            log.warnings.append(
                f"{len(short):,} row(s) have fewer cells than the table, the first on "
                f"{self.where(short[0][0])}. The missing cells were assumed to be the last ones "
                "in each row. Check that this is right."
            )
        return columns, rows

    def rewritten(self, names: list[str], rows: Iterator[Sequence[str]]) -> "Body":
        """The body with other cells on its lines."""
        csv.writer(text := io.StringIO(), delimiter=WHOLE, lineterminator="\n").writerows(rows)
        new = text.getvalue().encode()
        return Body(memoryview(new), WHOLE, names, self.where, self.name, b'"' in new, aligned=True)


def _spaced(body: Body, layout: Layout, header: str | None) -> Body:
    """Cut at spaces; or else where all lines have one, so cells may be empty or hold spaces."""
    found = body.rewritten(body.names, map(layout.split, body.lines()))
    if not 0 < len(body.text) <= _MOST_ALIGNED or found.regular([0]):
        return found
    lines = [re.sub("^[#%]", " ", header or ""), *(x.expandtabs() for x in body.lines())]
    if len(lines) * max(map(len, lines)) > _MOST_ALIGNED:
        return found
    grid = np.array(lines).view(np.uint32).reshape(len(lines), -1) > ord(" ")
    edges = np.flatnonzero(np.diff(grid.any(0), prepend=False, append=False))
    spans = edges.reshape(-1, 2).tolist()
    while header and 1 < len(spans) < 1000:  # one with no name, or only a name, joins a neighbour
        gaps = [np.inf, *(b[0] - a[1] for a, b in itertools.pairwise(spans)), np.inf]
        loose = [
            k
            for k, (a, b) in enumerate(spans)
            if not grid[0, a:b].any() or (min(gaps[k : k + 2]) == 1 and not grid[1:, a:b].any())
        ]
        loose = [k for k in loose if k or gaps[1] == 1]  # but not the row numbers at the left
        if not loose:
            break
        k = loose[0] - int(gaps[loose[0]] <= gaps[loose[0] + 1])
        spans[k : k + 2] = [[spans[k][0], spans[k + 1][1]]]
    # Without a header, a cell may run into the next one, but none may be missing.
    filled = header or all((grid[:, a:b].any(1) == grid.any(1)).all() for a, b in spans)
    if len(spans) < 2 or not filled:
        return found
    rows = ([line[low:high].strip() for low, high in spans] for line in lines)
    names = next(rows)
    return body.rewritten(names if header else [str(k + 1) for k in range(len(names))], rows)


def _log_pattern(lines: list[str], options: Options) -> re.Pattern | None:
    """How the lines are cut, if the first and most others are a stamp among free text."""
    kind, cell = Layout(lines, WHOLE, options.pattern).kind, r"[,;|\t]|(^| )\d[\d:/-]*(\.\d+)? "
    counts = collections.Counter(len(x.split()) for x in lines)
    free = 10 * max(counts.values(), default=0) < 9 * len(lines) or all(
        x[19:20] == "," for x in lines
    )
    for pattern in (_BRACKETED, _LEADING)[: 1 + free]:
        found = [x and not re.search(cell, x[1]) and kind(x[2]) for x in map(pattern.match, lines)]
        stamped = [x in ("stamp", "clock") for x in found]
        if any(stamped[:1]) and 2 * sum(stamped) > len(stamped):
            return pattern
    return None


def _footer(raw: bytes, low: int, layout: Layout) -> tuple[int, list[str]]:
    """Where the rows end, and the lines of the footer, from the last up."""
    high, footer = len(raw), list[str]()
    while high > low and len(footer) < _MOST_FOOTER:
        begin = max(raw.rfind(b"\n", low, high) + 1, low)
        if len(raw) - begin > 2**18:
            break
        line = raw[begin:high].decode()
        if line.count('"') % 2 or not layout.is_footer(line):
            break
        footer += [line] if any(layout.split(line)) else []
        high = max(begin - 1, low)
    return high, footer


def _without_remarks(
    raw: bytes, low: int, high: int, title: str | None, measured: bool, log: Log, place: str
) -> memoryview:
    """The rows, with comments and repeats of the header made empty so that lines keep count."""
    body, patterns, header = memoryview(raw)[low:high], [], (title or "").encode()
    if raw.find(b"#", low, high) >= 0:  # not #N/A, and not a label such as #news
        patterns.append(rb"#(?![A-Z/0]+[!?A]).*" if measured else rb"#[ #].*")
    rare = [x for x in header[:99] if raw.find(x, low, low + 4096) < 0]  # one byte is found quickly
    if header.strip() and all(raw.find(x, low, high) >= 0 for x in (bytes(rare[:1]), header)):
        patterns.append(rb"(?:\xef\xbb\xbf)?" + re.escape(header) + b"$")
    if not patterns:
        return body
    text, count = re.subn(b"(?m)^(?:" + b"|".join(patterns) + b")", b"", body)
    if count:
        log.notes.append(f"{count:,} comment {place}(s) or repeated headers were ignored.")
    return memoryview(text)


def _table(
    raw: bytes, lines: list[str], name: str, options: Options, log: Log, place: str
) -> tuple[Body, bool, int]:
    """The body, whether it has a header, and the lines around it that nothing marks as remarks."""
    above = options.header - 1 if isinstance(options.header, int) else 0
    if above >= len(lines):
        raise InputError(f"header is {options.header}, but {name} has no header so far down.")
    layout = find_layout([""] * above + lines[above:], name, options)
    header, names, first = layout.top(options.header)
    require_few_columns(len(names))
    low = min(sum(len(line.encode()) + 1 for line in lines[:first]), len(raw))
    titles = [x for x in lines[: first if header is None else header] if any(layout.split(x))]
    high, footer = _footer(raw, low, layout)
    if titles:
        log.notes.append(f"{len(titles)} {place}(s) above the table were ignored.")
    if footer:
        shown = footer[-1].strip()[:60]
        log.notes.append(f"{len(footer)} {place}(s) were ignored as a footer, from {shown!r} on.")
    titles = [x for x in titles if not above and not is_ornament(x)]
    if alike := [x for x in titles if layout.measured and layout.is_sure(layout.split(x))]:
        log.warnings.append(
            f"{len(alike)} {place}(s) above the header look like rows, such as {alike[0][:60]!r}, "
            "but were ignored. Move the header up, or give its line with header= (--header)."
        )
    title = None if header is None else lines[header]
    view = _without_remarks(raw, low, high, title, 0 in layout.measured, log, place)
    quoted = raw.find(b'"', low, high) >= 0
    body = Body(view, layout.separator, names, lambda k: f"{place} {first + 1 + k}", name, quoted)
    passed = len(titles) + sum(not x.lstrip().startswith(("#", "%")) for x in footer)
    return _spaced(body, layout, title) if layout.separator == " " else body, bool(title), passed


def open_text(raw: bytes, name: str, options: Options, log: Log, place: str = "line") -> Source:
    """Find the table in UTF-8 text with plain line ends."""
    if not re.search(rb"\S", raw):
        raise InputError(f"{name} is empty. Give a file with a header and one row for each event.")
    lines = raw[:LONGEST_LINE].decode(errors="ignore").split("\n", _HEAD_LINES)
    lines = lines[:-1] if len(lines) > _HEAD_LINES else lines
    early = list(itertools.islice((x[:2000] for x in lines if not is_ornament(x)), HEAD))
    if "line" in (options.by, options.type) and "line" not in key_of("".join(early[:40])):
        return sequences.open_lines(raw, options)
    if options.header is None and place == "line":
        sequences.refuse_lines(early, name, options)
    starts = range(0, len(raw) - LONGEST_LINE, LONGEST_LINE)
    if any(raw.find(b"\n", k, k + LONGEST_LINE) < 0 for k in starts):
        raise InputError(
            f"{name} has a line of over 4 MB. Give a table with one row for each event."
        )
    unaided = options.header is None and options.separator is None
    if not unaided or not (pattern := _log_pattern(early, options)):
        return _source(*_table(raw, lines, name, options, log, place), options, log)
    body = Body(memoryview(raw), WHOLE, [], lambda k: f"line {k + 1}", name, False)
    rows = (
        x.groups() if (x := pattern.match(y)) else ("", y.strip(), "", "") for y in body.lines()
    )
    body = body.rewritten(["before", "time", "word", "rest"], rows)
    return _source(body, True, 0, options, log)


def _source(body: Body, named: bool, passed: int, options: Options, log: Log) -> Source:
    rows = [[x.strip() for x in cells] for _, cells in itertools.islice(body.records(), HEAD)]
    cells = {k: texts("".join(x[k : k + 1]) for x in rows) for k in range(len(body.names))}
    comma = suggests_comma({x for row in rows for x in row if len(x) < 99}, body.separator)
    head = Columns(body.names, cells, lambda _: "an early row", None, options.decimal, comma, named)

    def load(positions: list[int]) -> Columns:
        found = body.regular(positions) or body.irregular(positions, options.skip_bad, log)
        cells = dict(zip(positions, found[0], strict=True))
        columns = dataclasses.replace(head, cells=cells, rows=found[1], place=body.where)
        if passed > max(len(columns) + 1, 5):
            raise InputError(
                f"{body.name} is mostly not a table: {passed} lines would be ignored, and "
                f"{len(columns)} read, from {body.where(0)}. If that is right, delete those "
                "lines, or for lines above a header give its number with header= (--header)."
            )
        return columns

    return Source(head, load)
