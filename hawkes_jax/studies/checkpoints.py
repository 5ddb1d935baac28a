"""Finished batches on disk, so that a study that was killed goes on where it stopped."""

import functools
import hashlib
import importlib.metadata
import re
import types
import zipfile
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from hawkes_jax.archive import as_path, replacing
from hawkes_jax.errors import InputError, warn
from hawkes_jax.fitting.estimates import Estimates, Job, joined
from hawkes_jax.studies.batches import Batch, Design

_FORMAT = 1
_REPEATED = 4  # paths of a batch that are run again to check it
_TABLES, _COLUMNS = (
    ("values", "low", "high"),
    ("log_likelihood", "converged", "boundary", "reasons"),
)


def _words(value: Any, depth: int = 0) -> Iterator[bytes]:
    """Bytes that are the same in every process, and tell most changes of the value."""
    yield type(value).__qualname__.encode()
    members: Any = ()
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        yield str(value.shape).encode() + np.asarray(value).tobytes()
    elif isinstance(value, str | bytes | int | float | range):
        yield repr(value).encode()
    elif isinstance(value, Job):  # batches from before `search=` are of the exhaustive one
        members = value if value.search is True else value[:-1]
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
        cached = functools.cached_property  # whether it has been computed yet is no difference
        members = [x for x in members if not isinstance(getattr(type(value), x[0], 0), cached)]
    for member in members if depth < 24 else ():
        yield from _words(member, depth + 1)


class Checkpoint:
    """The batches of one design in a folder.

    Their names begin with a digest of the design. No digest can see all that a user's functions
    depend on, so a few stored paths are run again, and batches are used only if they come out the
    same. Those that do not are left alone, and new ones go in the next numbered series.
    """

    def __init__(self, folder: Any, design: Design) -> None:
        self.folder = as_path(folder)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot keep batches in {folder}: {error.strerror}. Give a folder."
            ) from None
        size, job = design.request.order.model.n_types, design.job
        if len(job.template.parts) * size < 2:  # with a single term, both searches are the same
            design = design._replace(job=job._replace(search="exhaustive"))
        release = _FORMAT, importlib.metadata.version("hawkes-jax")
        self.digest = hashlib.sha256(b"\0".join(_words((release, design)))).hexdigest()[:20]
        self.series, self.size = self.digest, len(design.estimators)

    def save(self, numbers: range, batch: Batch) -> None:
        arrays: dict[str, Any] = {"counts": batch.counts}
        for k, found in enumerate(batch.estimates):
            arrays |= {f"{k} {name}": np.asarray(getattr(found, name)) for name in _COLUMNS}
            for table in _TABLES:
                arrays |= {f"{k} {table} {name}": x for name, x in getattr(found, table).items()}
        with replacing(self.folder / f"{self.series}-{numbers.start}-{numbers.stop}.npz") as stream:
            np.savez(stream, **arrays)

    def resume(self, paths: int, run: Callable[[range], Batch]) -> dict[range, Batch]:
        """The batches within the first `paths` that `run`, which computes a batch, agrees with."""
        run, number = functools.cache(run), 0
        while files := self._files():
            found = self._batches(files, paths)
            # Files that all lie past `paths` are checked too, since new ones will join them.
            checked = found or self._batches(files, files[-1][1])
            if all(_repeats(numbers, checked[numbers], run) for numbers in _ends(list(checked))):
                return found
            number += 1
            self.series = f"{self.digest}.{number}"
        if number:
            warn(
                f"The batches in {self.folder} differ from what this study gives now, so it starts "
                "afresh beside them. A function or a kernel has changed, or draws random numbers "
                "without a seed."
            )
        return {}

    def _files(self) -> list[tuple[int, int, str]]:
        pattern = rf"{re.escape(self.series)}-(\d+)-(\d+)\.npz"
        names = (re.fullmatch(pattern, x.name) for x in self.folder.iterdir())
        return sorted((int(x[1]), int(x[2]), x[0]) for x in names if x)

    def _batches(self, files: list[tuple[int, int, str]], paths: int) -> dict[range, Batch]:
        """Those that lie within the first `paths` and do not overlap."""
        found, reached = {}, 0
        for low, high, name in files:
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


def _ends(batches: list[range]) -> list[range]:
    """The first and the last, which other runs are the likeliest to have written."""
    return batches[:1] + batches[1:][-1:]


def _repeats(numbers: range, stored: Batch, run: Callable[[range], Batch]) -> bool:
    """Whether a batch's first paths come out as they were stored."""
    again = run(numbers[:_REPEATED])
    rows = np.arange(len(again.counts))
    pairs = zip(stored.estimates, again.estimates, strict=True)
    return np.array_equal(stored.counts[rows], again.counts) and all(
        _alike(old.taken(rows), new) for old, new in pairs
    )


def _alike(old: Estimates, new: Estimates) -> bool:
    """Whether the same rows agree within an optimiser's tolerance."""
    both = joined([old, new])
    # Rounding can move a parameter that the data leave open, but not the maximum.
    open_ = (both.boundary | ~both.converged) & np.isfinite(both.log_likelihood)
    columns = [open_, both.converged, both.boundary, both.log_likelihood]
    columns += [x[~open_] for table in _TABLES for x in getattr(both, table).values()]
    return all(
        np.allclose(x[: len(x) // 2], x[len(x) // 2 :], 1e-6, 0, equal_nan=True) for x in columns
    )
