"""Writing users' files: whole or not at all, and with labels that stay text."""

import contextlib
import functools
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from hawkes_jax.errors import InputError

# --------------------------------------------------------------------------------------------------
# Files that are written whole or not at all.


def as_path(path: Any) -> Path:
    """A local path. Nothing is ever fetched."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not this {type(path).__name__}.")
    return Path(os.path.expanduser(path))  # Path's own raises for a name such as ~trades.csv


def _is_stream(target: Path) -> bool:
    """Whether this is a pipe, a device or an open descriptor, which cannot be replaced."""
    special = os.path.exists(target) and not os.path.isfile(target)
    return special or _descriptor(target) is not None


def _descriptor(target: Path) -> int | None:
    """The descriptor behind a name such as /dev/stdout. The shell may have opened it to append."""
    for _ in range(40):  # as many links as the system follows
        if os.path.realpath(target.parent) == os.path.realpath("/dev/fd"):
            return int(target.name) if target.name.isdecimal() else None
        if not os.path.islink(target):
            break
        target = target.parent / target.readlink()
    return None


def require_writable(path: Any) -> Path:
    """Refuse a path that cannot be written, before any long work is done for it."""
    target = as_path(path)
    if os.path.isdir(target):
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if not os.path.isdir(target.parent):
        raise InputError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
    folder = [] if _is_stream(target) else [Path(os.path.realpath(target)).parent]
    if not all(os.access(x, os.W_OK) for x in [target, *folder] if os.path.exists(x)):
        raise InputError(f"Cannot write {path}: permission denied. Choose another place.")
    return target


@contextlib.contextmanager
def replacing(path: Any) -> Iterator[IO[bytes]]:
    """Write beside `path`, and take its place only once everything is on disk."""
    target = require_writable(path)
    try:
        if _is_stream(target):
            number = _descriptor(target)
            with open(target if number is None else os.dup(number), "wb") as stream:
                yield stream
            return
        target = target.resolve()
        draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
        try:
            # Until it takes an earlier file's permissions, only its owner may read it.
            opener = functools.partial(os.open, mode=0o600 if target.exists() else 0o666)
            with open(draft, "xb", opener=opener) as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None


def read_bytes(path: Any) -> bytes:
    """The contents of a local file."""
    try:
        return as_path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


# --------------------------------------------------------------------------------------------------
# Labels in CSV cells, which a spreadsheet must not take for formulas.

_RISKY = re.compile(r"'*[=+\-@\s]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
_OPEN_END = re.compile(r"(^|\s)'*\Z")  # a reader would trim it


def to_cell(label: str) -> str:
    """Put an apostrophe before text that could start a formula, and after trailing spaces."""
    cell = label + "'" if _OPEN_END.search(label) else label
    return "'" + cell if _RISKY.match(label) and not _NUMBER.fullmatch(label) else cell


def from_cell(cell: str) -> str:
    """The inverse of `to_cell`."""
    if "'" not in cell:
        return cell
    return next((x for x in (cell[1:], cell[:-1], cell[1:-1]) if to_cell(x) == cell), cell)
