"""From a path or a stream to its bytes: decompressed within the limit, and in UTF-8 if text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any

import pyarrow as pa

from hawkes_jax.archive import read_bytes
from hawkes_jax.errors import InputError
from hawkes_jax.events.reading.options import Log
from hawkes_jax.limits import limit, require_within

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
