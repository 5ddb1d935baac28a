"""From a file of any form, or a frame, to columns. A file's contents decide, never its name."""

import dataclasses
import os
import re
from typing import Any

from hawkes_jax.events.reading.columns import Source
from hawkes_jax.events.reading.containers import as_utf8, contents, unpacked
from hawkes_jax.events.reading.frames import open_frame, open_parquet
from hawkes_jax.events.reading.layout import WHOLE
from hawkes_jax.events.reading.options import Log, Options
from hawkes_jax.events.reading.records import open_records
from hawkes_jax.events.reading.text import open_text
from hawkes_jax.events.reading.workbooks import sheet_as_text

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
