"""A progress bar that shows only on a terminal, and only for long work."""

import contextlib
import sys
from types import SimpleNamespace
from typing import Any


def progress_bar(wanted: bool, title: str, unit: str, total: int | None = None) -> Any:
    """A context whose value has `update(count=1)`."""
    if not (wanted and (sys.stderr.isatty() or "ipykernel" in sys.modules)):
        return contextlib.nullcontext(SimpleNamespace(update=lambda count=1: None))
    from tqdm import tqdm

    return tqdm(desc=title, unit=f" {unit}", total=total, delay=1.0, leave=False)
