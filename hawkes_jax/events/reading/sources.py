"""From a delimited text file or a data frame to columns."""

import codecs
import csv
import gzip
import io
import os
import re
import zlib
from typing import Any

import numpy as np
import pandas as pd

from hawkes_jax.archive import read_bytes
from hawkes_jax.errors import InputError
from hawkes_jax.events.reading.columns import Columns

_SEPARATORS = ",;\t|"
_DATUM = re.compile(r"[+-]?\.?\d[\d\s.,:/+\-TZeE]*")


def open_columns(source: Any) -> Columns:
    """Open a path or a data frame."""
    if isinstance(source, str | os.PathLike):
        return _of_text(_as_utf8(read_bytes(source), source), source)
    return _of_frame(source)


def _as_utf8(raw: bytes, path: Any) -> bytes:
    try:
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
        if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            raw = raw.decode("utf-16").encode()
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Fetch it again.") from None
    if b"\0" in raw:
        raise InputError(f"{path} is not a text file. Export it as CSV, or pass a data frame.")
    try:
        _ = raw.isascii() or raw.decode()
    except UnicodeDecodeError:
        raw = raw.decode("cp1252", "backslashreplace").encode()
    return raw.removeprefix(codecs.BOM_UTF8)


def _separator(lines: list[str]) -> str:
    """The one that cuts the first line, and cuts the others alike."""

    def merit(separator: str) -> tuple:
        widths = [len(row) for row in csv.reader(lines, delimiter=separator)]
        return widths[0] > 1, widths.count(widths[0]), separator != ",", widths[0]

    best = max(_SEPARATORS, key=merit)
    if not merit(best)[0] and any(re.search(r"[^\d\s][,;\t|]|[;\t|]", line) for line in lines[1:]):
        raise csv.Error("its first line has one field, as a title would, and later lines have more")
    return best if merit(best)[0] else "\x1f"  # one column, whose commas are decimal


def _of_text(raw: bytes, path: Any) -> Columns:
    head = (
        raw[: 2**16].decode(errors="ignore").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    )
    filled = [k for k, line in enumerate(head) if line.strip()]
    if not filled:
        raise InputError(f"{path} is empty. Give a file with a header and a row an event.")
    try:
        separator = _separator([head[k] for k in filled[:50]])
        frame = pd.read_csv(
            io.BytesIO(raw),
            sep=separator,
            header=None,
            dtype=str,
            na_filter=False,
            skiprows=filled[0],
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError, csv.Error) as error:
        cause = str(error).strip().removeprefix("Error tokenizing data. C error: ")
        raise InputError(
            f"{path} is not a regular table: {cause}. The first line must name every column."
        ) from None
    frame.index += filled[0] + 1
    names = [cell.strip() for cell in frame.iloc[0]]
    if any(map(_DATUM.fullmatch, names)) and not _names_a_time(names):
        names = [str(k + 1) for k in range(len(names))]  # no header: columns count from 1
    else:
        frame = frame.iloc[1:]
    blank = np.ones(len(frame), bool)
    for k in frame:
        blank[blank] = (frame[k][blank].str.strip() == "").to_numpy()
    return Columns(names, frame[~blank] if blank.any() else frame, "line", separator == ";")


def _names_a_time(names: list[str]) -> bool:
    return any(re.search(r"time|date|stamp", name.casefold()) for name in names)


def _of_frame(source: Any) -> Columns:
    if isinstance(source, pd.Series):
        source = source.to_frame("time" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        dated = isinstance(source.index, pd.DatetimeIndex)
        indexed = (dated or source.index.name) and source.index.name not in source.columns
        frame = source.reset_index(drop=not indexed)
        names = [str(name).strip() for name in frame.columns]
        return Columns(names, frame.set_axis(range(len(names)), axis=1), "row")
    import narwhals as nw

    try:
        table = nw.from_native(source, eager_only=True)
    except TypeError:
        raise InputError(
            f"read_events takes a path, or a pandas, polars or pyarrow frame, not this "
            f"{type(source).__name__}. For an array of times, use hj.Events(times)."
        ) from None
    columns = {}
    for k, name in enumerate(table.columns):
        column = table[name]
        if zone := getattr(column.dtype, "time_zone", None):
            instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
            columns[k] = pd.Series(instants).dt.tz_localize("UTC").dt.tz_convert(zone)
        elif column.dtype.is_integer() and column.null_count():  # floats would lose nanoseconds
            columns[k] = pd.Series(column.to_list(), dtype="Int64")
        else:
            columns[k] = pd.Series(
                column.to_numpy()
                if column.dtype.is_numeric() or column.dtype == nw.Datetime
                else column.to_list()
            )
    return Columns([name.strip() for name in table.columns], pd.DataFrame(columns), "row")
