"""From a file to its columns. Its contents decide how it is read, never its name."""

import codecs
import io
import os
import re
import shutil
import sys
import zipfile
from typing import Any

import chardet
from xopen import xopen

from hawkes_jax.archive import read_bytes
from hawkes_jax.errors import InputError
from hawkes_jax.reading import tables
from hawkes_jax.reading.columns import Source
from hawkes_jax.reading.options import Log, Options
from hawkes_jax.reading.records import open_records
from hawkes_jax.reading.sequences import exploded
from hawkes_jax.reading.text import open_text

_BLOCK = 2**24
_HELD = 2**29  # past this, the rest is first counted, so that a refusal costs little memory
_ENCODINGS = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
_JSON = re.compile(
    rb'(\s*+(#|//|```)[^\n]*\n){0,50}\s*+(\{\s*+"|\[\s*+([\[{\]]|("[^"]*"|[-+.\deE]++)\s*+,))'
)
_NOT_READ = {
    rb"(?s)(?!.*<(pre|PRE)>)\s*<(\?xml|\w*:?quakeml)": (
        "XML. If it is QuakeML, convert it in Python:\n"
        '  import obspy, pandas; quakes = obspy.read_events("catalogue.xml")\n'
        '  pandas.DataFrame({"time": str((x.preferred_origin() or x.origins[0]).time), "mag": '
        '(x.preferred_magnitude() or x.magnitudes[0]).mag} for x in quakes).to_csv("events.csv")'
    ),
    rb"MATLAB \d": (
        "a MATLAB .mat file. Convert the variable with the times in Python:\n"
        "  import numpy, scipy.io\n"
        '  numpy.save("events.npy", scipy.io.loadmat("events.mat")["times"])'
    ),
    rb"RD[ABX]\d\n": (
        'an R .rda file. Convert it in R:\n  name <- load("events.rda")[1]\n'
        '  write.csv(get(name), "events.csv", row.names = FALSE)'
    ),
    rb"(?s)\0{8}|(.*?[\2-\x08\x0e-\x19]){3}": (
        "not a text file, Parquet, Feather, .npy or xlsx. Export it as CSV, or pass a data frame."
    ),
}


def contents(source: Any) -> bytes:
    """The bytes of a path, of standard input for "-", or of an open file."""
    if isinstance(source, str) and re.match(r"[a-z][a-z0-9]+://", source):
        raise InputError(
            f"{source} is a URL, and only local files are read. Download the file first."
        )
    if source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError('"-" reads standard input, but nothing is piped in. Give a file.')
        source = getattr(sys.stdin, "buffer", sys.stdin)
    raw = source.read() if hasattr(source, "read") else read_bytes(source)
    return raw.encode(errors="backslashreplace") if isinstance(raw, str) else bytes(raw)


def _expanded(raw: bytes, name: str) -> bytes:
    """Undo any compression, within the limit. A workbook stays as it is."""
    if raw.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        tables.require_small(sum(member.file_size for member in archive.infolist()), name)
        members = [x for x in archive.namelist() if not re.search(r"/$|^__MACOSX/", x)]
        if len(members) != 1 and "xl/workbook.xml" not in members:
            raise InputError(
                f"{name} is a zip of {len(members)} files, and not an xlsx workbook. Unpack it, or "
                "export the table as CSV."
            )
        return archive.read(members[0]) if len(members) == 1 else raw
    stream = xopen(plain := io.BytesIO(raw), "rb", threads=0)
    if stream is plain:
        return raw
    held, size = io.BytesIO(), 0
    while block := stream.read(_BLOCK):
        tables.require_small(size := size + len(block), name)
        held.write(block if size <= _HELD else b"")
    if size > _HELD:
        shutil.copyfileobj(xopen(io.BytesIO(raw), "rb", threads=0), held := io.BytesIO(), _BLOCK)
    return held.getvalue()


def _as_utf8(raw: bytes, name: str, named: str | None, log: Log) -> bytes:
    """Text in UTF-8, with no byte-order mark and with plain line ends."""
    judged = 2**16 if raw.isascii() else len(raw)
    found = named or chardet.detect(raw, include_encodings=_ENCODINGS, max_bytes=judged)["encoding"]
    encoding = codecs.lookup(found or "utf-8").name
    windows = not named and encoding == "cp1252"
    for signature, what in _NOT_READ.items():
        if re.match(signature, raw[:4096].decode(encoding, "ignore").lstrip("\ufeff").encode()):
            raise InputError(f"{name} is {what}")
    if not named and encoding == "ascii" and b"\r" not in raw:
        return raw
    errors = "backslashreplace" if windows else "strict"
    text, whole = io.TextIOWrapper(io.BytesIO(raw), encoding, errors), io.BytesIO()
    try:
        while block := text.read(_BLOCK):
            whole.write(block.encode())
    except UnicodeError as error:
        raise InputError(
            f"{name} is cut short, or is not in {encoding} ({error}). Check encoding= (--encoding)."
        ) from None
    if windows and (mixed := re.search(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}", raw)):
        log.warnings.append(
            f"The text is not valid UTF-8 and was read as Windows-1252, so that "
            f"{mixed[0].decode(errors='replace')!r} became {mixed[0].decode(encoding, errors)!r}, "
            "in labels too. If it is damaged UTF-8, save it again; otherwise give encoding= "
            "(--encoding)."
        )
    elif windows:
        log.notes.append("The text was read as Windows-1252; encoding= (--encoding) names another.")
    return whole.getvalue().removeprefix("\ufeff".encode()).removeprefix("ï»¿".encode())


def name_of(source: Any) -> str | None:
    """What to call a file in a message; None for a frame."""
    if isinstance(source, str | os.PathLike):
        return "Standard input" if source == "-" else str(source)
    return "The file" if callable(getattr(type(source), "read", None)) else None


def _opened(source: Any, options: Options, log: Log) -> Source:
    if (name := name_of(source)) is None:
        return tables.open_frame(source, options)
    raw = contents(source)
    with tables.intact(name):
        raw = _expanded(raw, name)
    for signature, opener in tables.OPENERS.items():
        if re.match(signature, raw):
            return opener(raw, name, options, log)
    raw = _as_utf8(raw, name, options.encoding, log)
    return (open_records if _JSON.match(raw) else open_text)(raw, name, options, log)


def open_source(source: Any, options: Options, log: Log) -> Source:
    """Open a path, "-" for standard input, an open file or a data frame, with a row an event."""
    return exploded(_opened(source, options, log), options, log)
