"""Finished batches on disk, so that a study that was killed goes on where it stopped."""

import functools
import hashlib
import importlib.metadata
import re
import types
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from hawkes_jax.archive import as_path, replacing
from hawkes_jax.errors import InputError, warn
from hawkes_jax.estimation.estimates import Estimates
from hawkes_jax.studies.batches import Batch, Design

_FORMAT = 1
_TABLES, _COLUMNS = (
    ("values", "low", "high"),
    ("log_likelihood", "converged", "boundary", "reasons"),
)


def _words(value: Any, depth: int = 0) -> Iterator[bytes]:
    """Bytes that are the same in every process, and differ if the value does."""
    yield type(value).__qualname__.encode()
    members: Any = ()
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        yield str(value.shape).encode() + np.asarray(value).tobytes()
    elif isinstance(value, str | bytes | int | float | range):
        yield repr(value).encode()
    elif isinstance(value, Mapping | list | tuple):
        members = value.items() if isinstance(value, Mapping) else value
    elif isinstance(value, types.CodeType):
        members = value.co_code, value.co_consts, value.co_names
    elif isinstance(value, types.FunctionType):
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        plain = [x for x in named if isinstance(x, str | int | float | types.FunctionType)]
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        ours = value.__module__.startswith(("hawkes_jax", "jax"))
        members = (
            [value.__qualname__] if ours else (value.__code__, value.__defaults__, cells, plain)
        )
    elif isinstance(value, functools.partial):
        members = value.func, value.args, value.keywords
    elif isinstance(value, type | types.ModuleType):
        members = [value.__name__]
    else:
        members = sorted(getattr(value, "__dict__", {}).items())
    for member in members if depth < 24 else ():
        yield from _words(member, depth + 1)


class Checkpoint:
    """The batches of one design in a folder. Their names begin with a digest of the design."""

    def __init__(self, folder: Any, design: Design) -> None:
        self.folder = as_path(folder)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot keep batches in {folder}: {error.strerror}. Give a folder."
            ) from None
        release = _FORMAT, importlib.metadata.version("hawkes-jax")
        self.digest = hashlib.sha256(b"\0".join(_words((release, design)))).hexdigest()[:20]
        self.size = len(design.estimators)

    def save(self, numbers: range, batch: Batch) -> None:
        arrays: dict[str, Any] = {"counts": batch.counts}
        for k, found in enumerate(batch.estimates):
            arrays |= {f"{k} {name}": np.asarray(getattr(found, name)) for name in _COLUMNS}
            for table in _TABLES:
                arrays |= {f"{k} {table} {name}": x for name, x in getattr(found, table).items()}
        with replacing(self.folder / f"{self.digest}-{numbers.start}-{numbers.stop}.npz") as stream:
            np.savez(stream, **arrays)

    def batches(self, paths: int) -> dict[range, Batch]:
        """Those that lie within the first `paths` and do not overlap."""
        names = (
            re.fullmatch(rf"{self.digest}-(\d+)-(\d+)\.npz", x.name) for x in self.folder.iterdir()
        )
        found, reached = {}, 0
        for low, high, name in sorted((int(x[1]), int(x[2]), x[0]) for x in names if x):
            if reached <= low < high <= paths and (batch := self._load(name)):
                found[range(low, high)], reached = batch, high
        return found

    def _load(self, name: str) -> Batch | None:
        try:
            with (self.folder / name).open("rb") as stream:
                arrays = dict(np.load(stream, allow_pickle=False))
            return Batch(arrays["counts"], [_estimates(arrays, k) for k in range(self.size)])
        except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile):
            text = f"{self.folder / name} is damaged, so its paths are run again."
            warn(text)
            return None


def _estimates(arrays: dict[str, Any], k: int) -> Estimates:
    values, low, high = (
        {name.removeprefix(start): x for name, x in arrays.items() if name.startswith(start)}
        for start in (f"{k} {table} " for table in _TABLES)
    )
    height, converged, boundary, reasons = (arrays[f"{k} {name}"] for name in _COLUMNS)
    return Estimates(values, low, high, height, converged, boundary, tuple(reasons.tolist()))
