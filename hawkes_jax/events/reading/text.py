"""A text file's table: its header, and its rows without titles, comments and footers."""

import dataclasses
import re

from hawkes_jax.errors import InputError
from hawkes_jax.events.reading import aligned
from hawkes_jax.events.reading.columns import Columns, Source, texts
from hawkes_jax.events.reading.delimited import Body
from hawkes_jax.events.reading.layout import WHOLE, Layout, find_layout, is_ornament, trimmed
from hawkes_jax.events.reading.numerals import suggests_comma
from hawkes_jax.events.reading.options import Log, Options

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
        body = dataclasses.replace(body, text=aligned.squeezed(bytes(view), layout.glued))
        if title and not body.is_regular() and (cut := aligned.by_position(title, bytes(view))):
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
