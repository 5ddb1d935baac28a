"""Compiling takes most of a small job's time, so its results can be kept between runs."""

import contextlib
import glob
import os
import re
import tempfile
from pathlib import Path

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from hawkes_jax.errors import InputError

DAMAGED = r"Error reading persistent compilation cache entry for '(.+?)'"
"""How JAX's warning begins. It names the function."""

_MOST_BYTES = 500_000_000


def use_compile_cache(folder: str | os.PathLike | None = None) -> Path:
    """Keep compiled programs on disk, so that later runs of Python need not compile them again.

    Compiling is most of the time of a first fit. Call this before the work begins. It turns on
    JAX's own cache for the whole process, as the command line does, and returns the folder.

    Args:
        folder: Where to keep them. The default is `JAX_COMPILATION_CACHE_DIR` if that is set, and
            otherwise `hawkes-jax` in `XDG_CACHE_HOME` or `~/.cache`, which is trimmed to 500 MB.
            The programs in it are run, so choose a folder that nobody else can write to.

    Example:
        >>> folder = hj.use_compile_cache()  # doctest: +SKIP
    """
    chosen = folder or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    try:
        usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "hawkes-jax")
        path = Path(chosen or usual).expanduser().absolute()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except (OSError, RuntimeError, TypeError) as error:
        raise InputError(
            f"Compiled programs cannot be kept in {chosen or usual}: {error}. Give the name of a "
            "folder that can be written to."
        ) from None
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    reset_cache()  # JAX reads these settings only at its first compilation
    if not chosen:  # other programs may share that one
        _trim(path)
    return path


def _trim(folder: Path) -> None:
    """Delete the entries that were used longest ago, down to the limit.

    JAX's own limit fails on entries that were written without it.
    """
    total = 0
    with contextlib.suppress(OSError):  # another run may be deleting them too
        for entry in sorted(folder.glob("*-cache"), key=lambda x: -x.stat().st_atime):
            if (total := total + entry.stat().st_size) > _MOST_BYTES:
                entry.unlink()


def discard_if_damaged(warning: str) -> bool:
    """Whether a warning is of a damaged entry. JAX writes it anew only once it is deleted."""
    match, folder = re.match(DAMAGED, warning), jax.config.values["jax_compilation_cache_dir"]
    if match and folder:
        for entry in Path(folder).glob(f"{glob.escape(match[1])}-*-cache"):
            with contextlib.suppress(OSError):
                entry.unlink()
    return bool(match)
