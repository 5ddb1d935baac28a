"""What the subcommands print: strict JSON, CSV, and warnings."""

import csv
import io
import json
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from hawkes_jax.estimation.summary import printable


def plain(value: Any) -> Any:
    """Turn arrays into lists, and what is not finite into None."""
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if hasattr(value, "shape"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(document: dict[str, Any]) -> None:
    """Print one object."""
    print(json.dumps(plain(document), allow_nan=False))


def print_lines(lines: Iterable[str], doubts: Iterable[str]) -> None:
    """Print lines that may hold users' text, and then some warnings."""
    for text in (*lines, *(f"Warning: {doubt}" for doubt in doubts)):
        print(printable(text))


def as_csv(rows: Iterable[Iterable[Any]]) -> str:
    """Rows as text. Labels must already have been through `to_cell`."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
