"""What the subcommands print."""

import csv
import io
import json
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import printable
from hawkes_jax.events.breaks import event_warnings
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.record import describe
from hawkes_jax.fitting.summary import data_facts

# --------------------------------------------------------------------------------------------------
# What the subcommands print: strict JSON, CSV, and warnings.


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


def print_lines(lines: Iterable[str], warnings: Iterable[str]) -> None:
    """Print lines that may hold users' text, and then some warnings."""
    for text in (*lines, *(f"Warning: {item}" for item in warnings)):
        print(printable(text))


def as_csv(rows: Iterable[Iterable[Any]]) -> str:
    """Rows as text. Labels must already have been through `to_cell`."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


# --------------------------------------------------------------------------------------------------
# The account of what was read.


def facts(events: Sequence[Events]) -> dict[str, Any]:
    """What was read, for --json."""
    sample = Sample(events)
    data = describe(sample, sample)
    windows = [
        {"name": x.name, "start": x.start, "end": x.end}
        | {"from": x.clock.show(float(x.start)), "to": x.clock.show(float(x.end))}
        for x in events
    ]
    return {
        "n_events": data.counts.sum(),
        "labels": sample.labels,
        "counts": data.counts,
        "n_history": data.n_history,
        "unit": data.unit,
        "n_realisations": len(events),
        "windows": windows,
        "duration": data.duration,
        "n_ties": data.n_ties,
        "resolution": data.resolution,
        "notes": data.notes,
        "warnings": event_warnings(sample),
    }


def summary(events: Sequence[Events]) -> str:
    """What was read, as text."""
    sample = Sample(events)
    data = describe(sample, sample)
    lines = [f"{name:<16}{text}" for name, text in data_facts(data, sample.labels, "keep")]
    lines += [f"Warning: {text}" for text in event_warnings(sample)]
    return "\n".join(map(printable, lines + [f"Note: {text}" for text in data.notes]))
