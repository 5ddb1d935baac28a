"""Tables whose cells have types: data frames, Parquet, Feather, .npy and xlsx."""

import contextlib
import csv
import dataclasses
import datetime
import io
import itertools
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hawkes_jax.errors import InputError, options
from hawkes_jax.limits import require_within
from hawkes_jax.reading.columns import HEAD, Source, is_list, source_of, texts
from hawkes_jax.reading.layout import WHOLE, trimmed
from hawkes_jax.reading.options import Log, Options
from hawkes_jax.reading.sequences import refuse_sequences
from hawkes_jax.reading.spelling import key_of, kind_of
from hawkes_jax.reading.text import open_text

_AS_THEY_ARE = "boolean", "integer", "floating", "timestamp", "duration", "string", "large_string"


@contextlib.contextmanager
def intact(name: str) -> Iterator[None]:
    """Refuse a file that its format's own library gives up on, whatever that raises."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{name} is damaged or cut short ({error!r}). Fetch it again.") from None


def require_small(size: int, name: str) -> None:
    """Refuse a file that expands beyond the limit."""
    cause = f"{name} expands to {size:,} bytes or more"
    require_within("decompressed_bytes", size, cause, "Split it, or keep fewer columns.")


def _usual(cells: Any) -> pa.ChunkedArray:
    """Cells as numbers, stamps, durations or text, or as lists."""
    cells = pa.chunked_array([cells]) if isinstance(cells, pa.Array) else cells
    kind = cells.type
    if pa.types.is_dictionary(kind):
        plain = pa.large_string() if pa.types.is_string_view(kind.value_type) else kind.value_type
        chunks = [x.dictionary.cast(plain).take(x.indices) for x in cells.chunks]
        return _usual(pa.chunked_array(chunks, plain))
    if pa.types.is_date(kind):
        return cells.cast(pa.timestamp("ms"))
    if pa.types.is_time(kind):
        return cells.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.duration("ns"))
    if any(getattr(pa.types, f"is_{name}")(kind) for name in _AS_THEY_ARE):
        return cells
    with contextlib.suppress(pa.ArrowException):
        if is_list(cells) and not pa.types.is_nested(kind.value_type):
            return cells.cast(pa.large_list(_usual(pc.list_flatten(cells[:0])).type))
        return cells.cast(pa.large_string())
    return texts([None if x is None else str(x) for x in cells.to_pylist()])


def _source(names: Any, column: Callable, options: Options, named: bool = True) -> Source:
    return source_of(names, lambda *x: _usual(column(*x)), decimal=options.decimal, named=named)


def _of_pandas(cells: Any) -> Any:
    lists = len(cells) and isinstance(cells.iloc[0], list | np.ndarray)
    with contextlib.suppress(pa.ArrowException, OverflowError):
        found = pa.array(cells, pa.large_string() if cells.dtype == object and not lists else None)
        if not isinstance(found.type, pa.BaseExtensionType):
            return found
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
            f"this {type(source).__name__}. For arrays of times, use hj.Events(times)."
        ) from None
    table = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    own = list(map(table.get_column, table.columns))
    return _source(table.columns, lambda k, n: own[k].head(n or len(table)).to_arrow(), options)


def _for_arrow(raw: bytes) -> pa.Buffer:
    """A copy in Arrow's own memory, which its threads may let go of even as Python exits."""
    (stream := pa.BufferOutputStream()).write(raw)
    return stream.getvalue()


def _open_parquet(raw: bytes, name: str, options: Options, log: Log) -> Source:
    """Only the wanted columns are expanded."""
    from pyarrow.parquet import ParquetFile

    with intact(name):
        file = ParquetFile(packed := _for_arrow(raw), coerce_int96_timestamp_unit="us")
        require_small(8 * file.metadata.num_rows, name)  # a constant column packs into nothing
        old = [x.path for x in file.schema if x.physical_type == "INT96" and "." not in x.path]
        ends = [pc.max(pc.abs(file.read([x])[0].cast(pa.int64()))).as_py() or 0 for x in old]
        if max(ends, default=0) < 2**63 // 1000:  # further from 1970, nanoseconds would wrap round
            file = ParquetFile(packed)
        schema, expanded = file.schema_arrow, [0]
        head = next(file.iter_batches(HEAD), None) or schema.empty_table()

    def column(position: int, count: int | None) -> Any:
        chunks = []
        with intact(name):
            wanted = [schema.names[position]]
            for batch in () if count else file.iter_batches(2**14, columns=wanted):
                chunks += _usual(batch.column(0)).chunks
                expanded[0] += chunks[-1].nbytes
                require_small(expanded[0], name)
            return pa.chunked_array(chunks) if chunks else _usual(head.column(position))

    return _source(schema.names, column, options)


def _open_feather(raw: bytes, name: str, options: Options, log: Log) -> Source:
    from pyarrow import dataset

    with intact(name):
        file = dataset.IpcFileFormat().make_fragment(packed := _for_arrow(raw))
        require_small(8 * file.count_rows() * len(file.physical_schema), name)
        reader, batches, size = pa.ipc.open_file(packed), [], 0
        for batch in map(reader.get_batch, range(reader.num_record_batches)):
            require_small(size := size + batch.nbytes, name)
            batch.validate(full=True)
            batches.append(batch)
        table = pa.Table.from_batches(batches, reader.schema)
        return _source(table.column_names, lambda k, count: table[k][:count], options)


def _open_array(raw: bytes, name: str, options: Options, log: Log) -> Source:
    """A vector of times, a matrix with a row an event, or an array of records."""
    if b"O'" in raw.partition(b"\n")[0]:
        raise InputError(f"{name} holds pickled objects, which are not opened. Save plain arrays.")
    with intact(name):
        array = np.load(io.BytesIO(raw), allow_pickle=False)
    array = np.atleast_1d(array.squeeze()).astype(array.dtype.newbyteorder("="), copy=False)
    if array.ndim > 2 or (array.ndim == 2 and array.shape[1] > max(len(array), 20)):
        raise InputError(f"{name} has shape {array.shape}. Save it with one row for each event.")
    if array.ndim == 2:
        refuse_sequences(array[:HEAD].astype(str).tolist(), name, None, options)
    names = array.dtype.names or (range(1, array.shape[1] + 1) if array.ndim == 2 else ["time"])
    with intact(name):
        own = [array[x] for x in array.dtype.names or ()] or list(np.atleast_2d(array.T))
        cells = list(map(pa.array, own))
    return _source(names, lambda k, count: cells[k][:count], options, array.ndim == 1)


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
    if wanted is not None:
        if not (found := [x for x in sheets if key_of(x.title) == key_of(wanted)]):
            titles = [sheet.title for sheet in sheets]
            raise InputError(f"{name} has no sheet {wanted!r}. {options(wanted, titles)}")
        return found[0]
    heads = [itertools.chain(*itertools.islice(_rows(sheet), HEAD)) for sheet in sheets]
    found = [sheet for sheet, cells in zip(sheets, heads, strict=True) if any(map(kind_of, cells))]
    if len(found) > 1:
        listed = ", ".join(repr(sheet.title) for sheet in found)
        raise InputError(f"{name} has several sheets. Name one with sheet= (--sheet): {listed}.")
    return (found or sheets)[0]


def _open_workbook(raw: bytes, name: str, options: Options, log: Log) -> Source:
    """A sheet is read as text, since it has the same titles and totals. Formulas give values."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{name} is an xlsx workbook, which needs an optional dependency: pip install "
            '"hawkes-jax[excel]".'
        ) from None
    with intact(name), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of styles and other things not read
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        sheet, rows, width = _chosen(book.worksheets, options.sheet, name), [], 0
        for row in _rows(sheet):
            rows.append(row)
            if len(row) > width or len(rows) % 1024 == 0:
                width = max(width, len(row))
                require_small(8 * width * len(rows), name)
    if len(book.worksheets) > 1:
        log.notes.append(f"The sheet {sheet.title!r} was read.")
    text, options = io.StringIO(), dataclasses.replace(options, separator=WHOLE)
    padded = (row + [""] * (width - len(row)) if row else row for row in rows)
    csv.writer(text, delimiter=WHOLE, lineterminator="\n").writerows(padded)
    source = open_text(text.getvalue().encode(), name, options, log, "row")
    if book.epoch.year == 1904 and options.time_format == "excel":
        return source._replace(implied=(("time_format", "excel-1904"),))
    return source


OPENERS = {  # by the first bytes of a file
    rb"(?s)PAR1.{0,4096}?\0": _open_parquet,
    rb"ARROW1\0\0": _open_feather,
    rb"\x93NUMPY": _open_array,
    rb"PK\x03\x04": _open_workbook,
}
