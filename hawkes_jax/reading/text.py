"""A text file's table: its header, and its rows without titles, comments and footers."""

import contextlib
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterator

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
from hawkes_jax.reading.layout import WHOLE, Layout, find_layout, is_ornament
from hawkes_jax.reading.options import Log, Options
from hawkes_jax.reading.spelling import key_of

_HEAD_LINES, _LONGEST_LINE, _MOST_FOOTER, _MOST_ALIGNED = 5000, 2**22, 100, 10**8
_LOGGED = re.compile(r"([^\[]*+)\[([^\]]*+)\] *\[?([^\s\]]*+)\]? *(.*)")  # a stamp in brackets

Parsed = tuple[list[pa.ChunkedArray], Array | None]  # columns, and each row's line from 0


@dataclasses.dataclass(frozen=True)
class Body:
    """The rows of a table.

    Attributes:
        line: The number of the first line in the file.
        place: What to call a line.
        remark: It matches the start of a comment, or the header where that is repeated.
        aligned: Whether spaces parted the cells, so that any cell may be a short row's missing one.
    """

    text: memoryview
    separator: str
    names: list[str]
    line: int
    place: str
    name: str
    remark: re.Pattern
    aligned: bool = False
    remarks: set[int] = dataclasses.field(default_factory=set)

    def lines(self) -> Iterator[str]:
        """Each line; a blank one in place of a remark, whose line is then among the `remarks`."""
        text = io.TextIOWrapper(pa.BufferReader(self.text), "utf-8", newline="\n")
        for number, line in enumerate(text):
            if self.remark.match(line):
                self.remarks.add(number)
                line = "\n"
            yield line

    def regular(self, positions: list[int], quoted: bool) -> Parsed | None:
        """The fast path: Arrow's parser, if every line is a row with a cell for each column."""
        names = [str(k) for k in range(len(self.names))]
        with contextlib.suppress(pa.ArrowInvalid):
            table = pyarrow.csv.read_csv(
                pa.BufferReader(self.text),
                pyarrow.csv.ReadOptions(
                    use_threads=cores() > 1, block_size=_LONGEST_LINE, column_names=names
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.separator, newlines_in_values=quoted, ignore_empty_lines=False
                ),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False,
                    column_types=dict.fromkeys(names, pa.string()),
                    include_columns=[names[k] for k in positions],
                ),
            )
            odd = pa.array(["", " ", self.names[positions[0]]])  # a blank row, or a header
            blocks = (self.text[k : k + 2**22] for k in range(0, len(self.text), 2**22))
            if quoted and len(table) <= sum(bytes(x).count(b"\n") for x in blocks):
                return None
            return None if pc.any(pc.is_in(table[0], odd)).as_py() else (table.columns, None)
        return None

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
                f"{self.place.capitalize()} {self.line + end} of {self.name} has a quote that is "
                "not closed where its cell ends, or a cell of over 131,072 characters. Mend it."
            ) from None

    def irregular(self, positions: list[int], skip: bool, log: Log) -> Parsed:
        """Any rows. Empty cells may be missing from the end of one, or be added to it."""
        width, records = len(self.names), self.records()
        chunks, lines, short, wrong = [], [], [], {}
        while batch := list(itertools.islice(records, 2**12)):
            for k, cells in batch:
                if len(cells) < width and not self.aligned:
                    short.append((k, len(cells)))
                elif len(cells) < width or any(map(str.strip, cells[width:])):
                    wrong[k] = len(cells)
            batch = [x for x in batch if x[0] not in wrong]
            chunks += [
                [
                    pa.array([x[k] if k < len(x) else "" for _, x in batch], pa.string())
                    for k in positions
                ]
            ]
            lines.append(np.array([k for k, _ in batch], int))
        rows = np.concatenate([np.zeros(0, int), *lines])
        columns = [
            pa.chunked_array([x[j] for x in chunks], pa.string()) for j in range(len(positions))
        ]
        if len(short) == 1 and short[0][0] == rows[-1]:  # the file was cut short
            wrong.update([short.pop()])
            columns, rows = [x[:-1] for x in columns], rows[:-1]
        if wrong:
            line, count = next(iter(wrong.items()))
            reason = (
                f"{self.place} {self.line + line} has {count} cell(s), but the table has {width}."
            )
            if not skip or not len(rows):
                few = len(wrong) <= max(len(rows) / 10, min(len(rows), 1))
                raise InputError(
                    f"{self.name} is not a regular table: {reason} Check separator= and header= "
                    f"(--separator, --header). Mend it{f', {SKIP}' if few else '.'}"
                )
            log.skipped(len(wrong), len(wrong) + len(rows), reason)
        if short:
            log.warnings.append(
                f"{len(short):,} row(s) have fewer cells than the table, the first on {self.place} "
                f"{self.line + short[0][0]}. The missing cells were taken to be their last; check that."
            )
        return columns, rows

    def rewritten(self, names: list[str], rows: Iterator[list[str]]) -> "Body":
        """The body with other cells on its lines."""
        csv.writer(text := io.StringIO(), delimiter=WHOLE, lineterminator="\n").writerows(rows)
        new = memoryview(text.getvalue().encode())
        return dataclasses.replace(
            self, text=new, separator=WHOLE, names=names, aligned=True, remark=re.compile("(?!)")
        )


def _spaced(body: Body, layout: Layout, header: str | None) -> Body:
    """Cut at spaces; or else where all lines have one, so that cells may be empty or hold spaces."""
    found = body.rewritten(body.names, map(layout.split, body.lines()))
    counts = {x.count(WHOLE) + 1 for x in found.lines() if x.strip()}
    if counts <= {len(body.names)} or len(body.text) > _MOST_ALIGNED:
        return found
    lines = [re.sub("^[#%]", " ", header or ""), *(x.expandtabs() for x in body.lines())]
    if len(lines) * max(map(len, lines)) > _MOST_ALIGNED:
        return found
    grid = np.array(lines).view(np.uint32).reshape(len(lines), -1) > ord(" ")
    spans = (
        np.flatnonzero(np.diff(grid.any(0), prepend=False, append=False)).reshape(-1, 2).tolist()
    )
    while header and 1 < len(spans) < 1000:  # one with no name, or only a name, joins a neighbour
        named = [grid[0, low:high].any() for low, high in spans]
        gaps = [np.inf, *(b[0] - a[1] for a, b in itertools.pairwise(spans)), np.inf]
        empty = [
            min(gaps[k : k + 2]) == 1 and not grid[1:, a:b].any() for k, (a, b) in enumerate(spans)
        ]
        loose = [
            k for k in range(gaps[1] > 1, len(spans)) if not named[k] or empty[k]
        ]  # the first may be row numbers
        if not loose:
            break
        k = loose[0] - int(gaps[loose[0]] <= gaps[loose[0] + 1])
        spans[k : k + 2] = [[spans[k][0], spans[k + 1][1]]]
    # Without a header, a cell may run into the next one, but none may be missing.
    filled = header or all((grid[:, a:b].any(1) == grid.any(1)).all() for a, b in spans)
    if len(spans) < 2 or not filled:
        return found
    rows = ([line[low:high].strip() for low, high in spans] for line in lines)
    return body.rewritten(
        [x or ("" if header else str(k)) for k, x in enumerate(next(rows), 1)], rows
    )


def _is_log(lines: list[str], options: Options) -> bool:
    """Whether the first line, and most others, have a stamp in their first square brackets."""
    kind = Layout(lines, WHOLE, options.pattern).kind
    stamped = [bool(x and kind(x[2]) == "stamp") for x in map(_LOGGED.match, lines)]
    return not options.separator and any(stamped[:1]) and 2 * sum(stamped) > len(stamped)


def _logged(line: str) -> list[str]:
    """What is before the stamp, the stamp, the word after it, and the rest."""
    return list(x.groups()) if (x := _LOGGED.match(line)) else ["", line.strip(), "", ""]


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
        log.notes.append(f"{len(titles)} {place}(s) above the table were passed over.")
    if footer:
        shown = footer[-1].strip()[:60]
        log.notes.append(f"{len(footer)} {place}(s) were taken for a footer, from {shown!r} on.")
    titles = [x for x in titles if not above and not is_ornament(x)]
    if alike := [x for x in titles if layout.measured and layout.is_sure(layout.split(x))]:
        log.warnings.append(
            f"{len(alike)} {place}(s) above the header look like rows, such as {alike[0][:60]!r}, "
            "but were passed over. Move the header up, or give its line with header= (--header)."
        )
    title = None if header is None else lines[header]
    remark = r"#(?![A-Z/0]+[!?A])" if 0 in layout.measured else "#[ #]"  # not #N/A, or #news
    remark += rf"|\ufeff?{re.escape(title)}$" if title and title.strip() else ""
    view, pattern = memoryview(raw)[low:high], re.compile(remark)
    body = Body(view, layout.separator, names, first + 1, place, name, pattern)
    passed = len(titles) + sum(not x.lstrip().startswith(("#", "%")) for x in footer)
    return _spaced(body, layout, title) if layout.separator == " " else body, bool(title), passed


def open_text(raw: bytes, name: str, options: Options, log: Log, place: str = "line") -> Source:
    """Find the table in UTF-8 text with plain line ends."""
    if not re.search(rb"\S", raw):
        raise InputError(f"{name} is empty. Give a file with a header and a row an event.")
    lines = raw[:_LONGEST_LINE].decode(errors="ignore").split("\n", _HEAD_LINES)
    lines = lines[:-1] if len(lines) > _HEAD_LINES else lines
    early = list(itertools.islice((x[:2000] for x in lines if not is_ornament(x)), HEAD))
    if "line" in (options.by, options.type) and "line" not in key_of("".join(early[:40])):
        return sequences.open_lines(raw, options)
    if options.header is None and place == "line":
        sequences.refuse_lines(early, name, options)
    if len(lines[-1]) > _LONGEST_LINE // 2:
        raise InputError(f"{name} has a line of over 2 MB. Give a table with a row an event.")
    if options.header is None and _is_log(early, options):
        body = Body(memoryview(raw), WHOLE, [], 1, place, name, re.compile("#"))
        body = body.rewritten(["before", "time", "word", "rest"], map(_logged, body.lines()))
        named, passed = True, 0
    else:
        body, named, passed = _table(raw, lines, name, options, log, place)
    quoted, hashed = (x in body.text.obj for x in (b'"', b"#"))
    padded = quoted and bool(re.search(re.escape(body.separator) + ' ++"', "".join(early)))
    rows = [x for _, x in itertools.islice(body.records(), HEAD)]
    cells = {k: texts("".join(x[k : k + 1]).strip() for x in rows) for k in range(len(body.names))}
    comma = suggests_comma({x.strip() for row in rows for x in row if len(x) < 99}, body.separator)
    first = body.line  # so that the places of rows do not keep the text in memory
    head = Columns(
        body.names, cells, lambda _: f"an early {place}", None, options.decimal, comma, named
    )

    def load(positions: list[int]) -> Columns:
        plain = not padded and not (hashed and re.search(rb"\n#", body.text))
        if not (found := body.regular(positions, quoted) if plain else None):
            found = body.irregular(positions, options.skip_bad, log)
        columns, lines = found
        if count := len(body.remarks):
            log.notes.append(f"{count:,} comment {place}(s) or repeated headers were passed over.")
        if passed > max(len(columns[0]) + 1, 5):
            raise InputError(
                f"Most of {name} is not a table: {passed} {place}s would be passed over, and "
                f"{len(columns[0])} read. If that is right, delete any below the table, and give "
                + (f"header={body.line - 1} (--header)." if named else "it a header.")
            )
        return dataclasses.replace(
            head,
            cells=dict(zip(positions, columns, strict=True)),
            rows=lines,
            place=lambda k: f"{place} {first + k}",
        )

    return Source(head, load)
