"""Data frames and Parquet files, whose columns have types."""

import sys
from collections.abc import Callable
from typing import Any

import pyarrow as pa

from hawkes_jax.errors import InputError
from hawkes_jax.events.reading.columns import HEAD, Columns, Source, texts
from hawkes_jax.events.reading.containers import damaged, require_small
from hawkes_jax.events.reading.options import Options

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
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, OSError, UnicodeError) as error:
            raise damaged(name, error) from None

    file = guarded(lambda: pyarrow.parquet.ParquetFile(pa.BufferReader(raw)))
    schema, expanded = guarded(lambda: file.schema_arrow), [0]
    require_small(8 * file.metadata.num_rows, name)  # a constant column packs into nothing
    head = guarded(lambda: next(file.iter_batches(HEAD), None)) or schema.empty_table()

    def column(position: int, count: int | None) -> Any:
        if count is not None:
            return head.column(position)
        chunks = []
        for batch in file.iter_batches(2**14, columns=[schema.names[position]]):
            chunks += _usual(batch.column(0)).chunks
            expanded[0] += chunks[-1].nbytes
            require_small(expanded[0], name)
        return pa.chunked_array(chunks) if chunks else head.column(position)

    return _source(schema.names, lambda *which: guarded(lambda: column(*which)), options)
