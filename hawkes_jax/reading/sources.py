"""From a file of any format, or a data frame, to columns."""

import bz2
import codecs
import collections
import csv
import dataclasses
import datetime
import gzip
import io
import itertools
import json
import lzma
import os
import re
import sys
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa

from hawkes_jax.archive import read_bytes
from hawkes_jax.errors import InputError, options
from hawkes_jax.limits import limit, require_within
from hawkes_jax.reading.columns import HEAD, SKIP, Columns, Source, texts
from hawkes_jax.reading.options import Log, Options
from hawkes_jax.reading.spelling import key_of, kind_of
from hawkes_jax.reading.text import WHOLE, open_text, trimmed

# --------------------------------------------------------------------------------------------------
# From a path or a stream to its bytes: decompressed within the limit, and in UTF-8 if text.

_BLOCK = 2**24
_HELD = 2**29  # past this, the rest is first counted, so that a refusal costs little memory
_DAMAGE = (
    OSError,
    ValueError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    RuntimeError,
)
_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": lambda stream: gzip.GzipFile(fileobj=stream),
    rb"BZh[1-9]1AY&SY": bz2.BZ2File,
    rb"\xfd7zXZ": lzma.LZMAFile,
    rb"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def contents(source: Any) -> bytes:
    """The bytes of a path, of standard input for "-", or of an open file."""
    if isinstance(source, str) and re.match(r"[a-z][a-z0-9]+://", source):
        raise InputError(f"{source} is a URL, and nothing is ever fetched. Download the file.")
    if source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError('"-" reads standard input, but nothing is piped in. Give a file.')
        source = getattr(sys.stdin, "buffer", sys.stdin)
    raw = source.read() if hasattr(source, "read") else read_bytes(source)
    return raw.encode(errors="backslashreplace") if isinstance(raw, str) else bytes(raw)


def damaged(name: str, error: Exception) -> InputError:
    """The refusal of a file that its format's own reader gave up on."""
    return InputError(f"{name} is damaged or cut short ({error}). Fetch it again.")


def require_small(size: int, name: str) -> None:
    """Refuse a file that expands beyond the limit."""
    cause = f"{name} expands to {size:,} bytes or more"
    require_within("decompressed_bytes", size, cause, "Split it, or keep fewer columns.")


def unpacked(raw: bytes, name: str) -> bytes:
    """Undo gzip, bzip2, xz, zstd, or a zip of one file. A workbook stays as it is."""
    try:
        for magic, opener in _OPENERS.items():
            if re.match(magic, raw):
                return _expanded(lambda opener=opener: opener(io.BytesIO(raw)), name)  # type: ignore[misc]
        if not raw.startswith(b"PK\x03\x04"):
            return raw
        archive = zipfile.ZipFile(io.BytesIO(raw))
        require_small(sum(member.file_size for member in archive.infolist()), name)
        members = [x for x in archive.namelist() if not re.search(r"/$|^__MACOSX/", x)]
        if "xl/workbook.xml" in members:
            return raw
        if len(members) != 1:
            raise InputError(
                f"{name} is a zip of {len(members)} files, and not an xlsx workbook. Unpack it, or "
                "export the table as CSV."
            )
        return archive.read(members[0])
    except InputError:
        raise
    except _DAMAGE as error:
        raise damaged(name, error) from None


def _expanded(opened: Callable[[], Any], name: str) -> bytes:
    held, size, stream = io.BytesIO(), 0, opened()
    while block := stream.read(min(_BLOCK, limit("decompressed_bytes") + 1)):
        size += len(block)
        require_small(size, name)
        if size <= _HELD:
            held.write(block)
    if size > _HELD:
        held, stream = io.BytesIO(), opened()
        while block := stream.read(_BLOCK):
            held.write(block)
    return held.getvalue()


def _is_utf8(raw: bytes) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for low in () if raw.isascii() else range(0, len(raw), _BLOCK):
            decoder.decode(raw[low : low + _BLOCK], low + _BLOCK >= len(raw))
    except UnicodeDecodeError:
        return False
    return True


def as_utf8(raw: bytes, name: str, encoding: str | None, log: Log) -> bytes:
    """Text in UTF-8, with no byte-order mark and with plain line ends."""
    head = raw[:4096]
    encoding = encoding or next((x for mark, x in _MARKS if raw.startswith(mark)), None)
    zeros = [head[k::2].count(0) / max(len(head[k::2]), 1) for k in (0, 1)]
    if encoding is None and max(zeros) > 0.5 and min(zeros) < 0.05:
        encoding = "utf-16-be" if zeros[0] > zeros[1] else "utf-16-le"
    if encoding is not None:
        try:
            raw = raw.decode(encoding).encode()
        except UnicodeError as error:
            raise InputError(
                f"{name} is cut short, or is not in {encoding} ({error}). Check encoding= "
                "(--encoding)."
            ) from None
    head = raw[:4096]
    if 4 * head.count(0) > len(head) or len(re.findall(rb"[\x02-\x08\x0e-\x19]", head)) > 2:
        raise InputError(
            f"{name} is not a text file, Parquet or xlsx. Export it as CSV, or pass a data frame."
        )
    if not _is_utf8(raw):
        raw = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", "backslashreplace").encode()
        log.notes.append("The text was read as Windows-1252; encoding= (--encoding) names another.")
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw.removeprefix(codecs.BOM_UTF8)


# --------------------------------------------------------------------------------------------------
# Data frames and Parquet files, whose columns have types.

_AS_THEY_ARE = "boolean", "integer", "floating", "timestamp", "duration", "string", "large_string"


def _usual(cells: Any) -> pa.ChunkedArray:
    """Cells as numbers, stamps, durations or text."""
    cells = pa.chunked_array([cells]) if isinstance(cells, pa.Array) else cells
    kind = cells.type
    if pa.types.is_dictionary(kind):
        chunks = [x.dictionary.cast(_plain(kind.value_type)).take(x.indices) for x in cells.chunks]
        return _usual(pa.chunked_array(chunks, _plain(kind.value_type)))
    if pa.types.is_date(kind):
        return cells.cast(pa.timestamp("ms"))
    if pa.types.is_time(kind):
        return cells.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.duration("ns"))
    if any(getattr(pa.types, f"is_{name}")(kind) for name in _AS_THEY_ARE):
        return cells
    try:
        return cells.cast(pa.large_string())
    except pa.ArrowException:
        return texts([None if x is None else str(x) for x in cells.to_pylist()])


def _plain(kind: pa.DataType) -> pa.DataType:
    return pa.large_string() if pa.types.is_string_view(kind) else kind


def _source(names: Any, column: Callable[[int, int | None], Any], options: Options) -> Source:
    """`column(position, count)` gives the first `count` cells of a column, or all for None."""
    names = [str(name).strip() for name in names]
    if not names:
        raise InputError("The table has no columns. Give one with a row an event.")

    def load(positions: Any, count: int | None = None) -> Columns:
        cells = {k: _usual(column(k, count)) for k in positions}
        return Columns(names, cells, decimal=options.decimal)

    return Source(load(range(len(names)), HEAD), load)


def _of_pandas(cells: Any) -> Any:
    try:
        found = pa.array(cells, pa.large_string() if cells.dtype == object else None)
        if not isinstance(found.type, pa.BaseExtensionType):
            return found
    except (pa.ArrowException, OverflowError):
        pass
    return texts([None if gap else str(x) for x, gap in zip(cells, cells.isna(), strict=True)])


def open_frame(source: Any, options: Options) -> Source:
    """A pandas, polars or pyarrow frame. Rows count from 0."""
    pd: Any = sys.modules.get("pandas")
    if pd and isinstance(source, pd.Series):
        source = source.to_frame("time" if source.name is None else source.name)
    if pd and isinstance(source, pd.DataFrame):
        columns = [(name, source.iloc[:, k]) for k, name in enumerate(source.columns)]
        for level, name in enumerate(source.index.names):
            values = source.index.get_level_values(level)
            if (name is not None or values.dtype.kind in "Mm") and name not in source.columns:
                columns.append(("index" if name is None else name, values.to_series()))
        names = [name for name, _ in columns]
        return _source(names, lambda k, count: _of_pandas(columns[k][1].iloc[:count]), options)
    import narwhals as nw

    try:
        frame = nw.from_native(source)
    except TypeError:
        raise InputError(
            f"read_events takes a path, an open file, or a pandas, polars or pyarrow frame, not "
            f"this {type(source).__name__}. For an array of times, use hj.Events(times)."
        ) from None
    table = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return _source(table.columns, lambda k, n: table[table.columns[k]][:n].to_arrow(), options)


def open_parquet(raw: bytes, name: str, options: Options) -> Source:
    """A Parquet file, of which only the wanted columns are expanded."""
    import pyarrow.parquet

    def guarded(read: Callable[[], Any]) -> Any:
        try:
            return read()
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise damaged(name, error) from None

    file = guarded(lambda: pyarrow.parquet.ParquetFile(pa.BufferReader(raw)))
    schema, expanded = guarded(lambda: file.schema_arrow), [0]
    require_small(8 * file.metadata.num_rows, name)  # a constant column packs into nothing
    head = guarded(lambda: next(file.iter_batches(HEAD), None)) or schema.empty_table()

    def column(position: int, count: int | None) -> Any:
        if count is not None:
            return _usual(head.column(position))
        chunks = []
        for batch in file.iter_batches(2**14, columns=[schema.names[position]]):
            chunks += _usual(batch.column(0)).chunks
            expanded[0] += chunks[-1].nbytes
            require_small(expanded[0], name)
        return pa.chunked_array(chunks) if chunks else head.column(position)

    return _source(schema.names, lambda *which: guarded(lambda: column(*which)), options)


# --------------------------------------------------------------------------------------------------
# JSON Lines, and JSON lists of objects. Numbers stay text, so that no digit is lost.

_DECODE = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode
_BATCH = 2**16


def _flat(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str | None]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key.strip(), None if value is None else str(value)


def _parsed(text: bytes) -> Any:
    try:
        return _DECODE(text.decode())
    except (ValueError, RecursionError):
        return None


def _listed(raw: bytes) -> list[Any] | None:
    """The records of a file that is one list, or one object with one list of objects in it."""
    first, _, rest = raw.lstrip()[: 2**20].partition(b"\n")
    if rest.strip() and isinstance(_parsed(first), dict):
        return None
    whole = _parsed(raw)
    if isinstance(whole, dict):
        lists = [x for x in whole.values() if isinstance(x, list) and x and isinstance(x[0], dict)]
        return lists[0] if len(lists) == 1 else [whole]
    return whole if isinstance(whole, list) else None


def _lines(raw: bytes) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(io.BytesIO(raw), 1):
        if (line := line.strip()) and not line.startswith((b"#", b"//", b"```")):
            yield number, _parsed(line.removesuffix(b","))


def open_records(raw: bytes, name: str, options: Options, log: Log) -> Source:
    """A column for each key. Nested keys are joined by dots."""
    listed = _listed(raw)
    place = "line" if listed is None else "record"
    records = _lines(raw) if listed is None else enumerate(listed, 1)
    chunks: dict[str, list[pa.Array]] = collections.defaultdict(list)
    numbers: list[int] = []
    wrong: list[int] = []
    while batch := list(itertools.islice(records, _BATCH)):
        wrong += [number for number, record in batch if not isinstance(record, dict)]
        rows = [dict(_flat(record)) for _, record in batch if isinstance(record, dict)]
        keys = dict.fromkeys(itertools.chain(chunks, *rows))
        if len(keys) > 10_000:
            raise InputError(
                f"{name} has over 10,000 keys. Give an object an event, on a line each."
            )
        for key in keys:
            chunks[key] = chunks[key] or [pa.nulls(len(numbers), pa.string())]
            chunks[key].append(_texts([row.get(key) for row in rows]))
        numbers += [number for number, record in batch if isinstance(record, dict)]
    if wrong:
        reason = f"{place} {wrong[0]} of {name} is not a whole JSON object."
        if not options.skip_bad or not numbers:
            raise InputError(f"{reason[0].upper()}{reason[1:]} Mend it, {SKIP}")
        log.skipped(len(wrong), reason)
    if not chunks:
        raise InputError(f"{name} is empty. Give a JSON object an event, on a line each.")
    cells = [pa.chunked_array(x) for x in chunks.values()]

    def load(positions: Any, count: int | None = None) -> Columns:
        some = {k: cells[k].slice(0, count) for k in positions}
        rows = np.array(numbers[:count])
        return Columns(list(chunks), some, lambda k: f"{place} {k}", rows, options.decimal)

    return Source(load(range(len(cells)), HEAD), load)


def _texts(cells: list[str | None]) -> pa.Array:
    try:
        return pa.array(cells, pa.string())
    except UnicodeError:  # half of a surrogate pair, from a text that was cut
        return _texts([x and x.encode(errors="backslashreplace").decode() for x in cells])


# --------------------------------------------------------------------------------------------------
# A sheet of an xlsx workbook, as delimited text.


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    if isinstance(value, datetime.timedelta):
        minutes, rest = divmod(value, datetime.timedelta(minutes=1))
        return f"{minutes // 60}:{minutes % 60:02d}:{rest.seconds:02d}.{rest.microseconds:06d}"
    return "" if value is None else str(value).replace("\n", " ").replace("\r", " ")


def _rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # some programs state them wrongly
    return (trimmed([_text(x) for x in row]) for row in sheet.iter_rows(values_only=True))


def _chosen(sheets: list[Any], wanted: str | None, name: str) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        found = [sheet for sheet in sheets if key_of(sheet.title) == key_of(wanted)]
        if not found:
            raise InputError(f"{name} has no sheet {wanted!r}. {options(wanted, titles)}")
        return found[0]
    found = [
        sheet
        for sheet in sheets
        if any(kind_of(x) for row in itertools.islice(_rows(sheet), HEAD) for x in row)
    ]
    if len(found) > 1:
        listed = ", ".join(repr(sheet.title) for sheet in found)
        raise InputError(f"{name} has several sheets. Name one with sheet= (--sheet): {listed}.")
    return (found or sheets)[0]


def sheet_as_text(raw: bytes, name: str, wanted: str | None, log: Log) -> bytes:
    """A line a row, with `WHOLE` between cells. Formulas give their stored values."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f'{name} is an xlsx workbook, which needs an extra: pip install "hawkes-jax[excel]".'
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of styles and other things not read
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheet, rows, width = _chosen(book.worksheets, wanted, name), [], 0
            for row in _rows(sheet):
                rows.append(row)
                if len(row) > width or len(rows) % 1024 == 0:
                    width = max(width, len(row))
                    require_small(8 * width * len(rows), name)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{name} is a damaged workbook ({error!r}). Save it again.") from None
    if len(book.worksheets) > 1:
        log.notes.append(f"The sheet {sheet.title!r} was read.")
    text = io.StringIO()
    padded = (row + [""] * (width - len(row)) if row else row for row in rows)
    csv.writer(text, delimiter=WHOLE, lineterminator="\n").writerows(padded)
    return text.getvalue().encode()


# --------------------------------------------------------------------------------------------------
# From a file of any form, or a frame, to columns. A file's contents decide, never its name.

_JSON = re.compile(rb'(\s*(#|//|```)[^\n]*\n){0,50}\s*(\[\s*)?\{\s*"')


def name_of(source: Any) -> str | None:
    """What to call a file in a message; None for a frame."""
    if isinstance(source, str | os.PathLike):
        return "Standard input" if source == "-" else str(source)
    return "The file" if callable(getattr(type(source), "read", None)) else None


def open_source(source: Any, options: Options, log: Log) -> Source:
    """Open a path, "-" for standard input, an open file or a data frame."""
    name = name_of(source)
    if name is None:
        return open_frame(source, options)
    raw = unpacked(contents(source), name)
    if raw.startswith(b"PAR1") and b"\0" in raw[:4096]:
        return open_parquet(raw, name, options)
    if raw.startswith(b"PK\x03\x04"):
        text = sheet_as_text(raw, name, options.sheet, log)
        return open_text(text, name, dataclasses.replace(options, separator=WHOLE), log, "row")
    raw = as_utf8(raw, name, options.encoding, log)
    if _JSON.match(raw):
        return open_records(raw, name, options, log)
    return open_text(raw, name, options, log)
