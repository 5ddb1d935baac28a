"""Compiling takes most of a small job's time, so the command keeps its results between runs."""

import contextlib
import glob
import os
import re
from pathlib import Path

import jax

DAMAGED = r"Error reading persistent compilation cache entry for '(.+?)'"
"""How JAX's warning begins. It names the function."""

_MOST_BYTES = 500_000_000


def keep_compiled_code() -> None:
    """Turn JAX's cache on, if its folder can be written."""
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = Path(chosen or home / "hawkes-jax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        if not chosen:  # other programs may share that one
            _trim(folder)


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
