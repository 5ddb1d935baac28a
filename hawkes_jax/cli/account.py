"""The account of what was read."""

from collections.abc import Sequence
from typing import Any

from hawkes_jax.estimation.record import describe
from hawkes_jax.estimation.summary import data_facts, printable
from hawkes_jax.events.breaks import doubts_of_events
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample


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
        "warnings": doubts_of_events(sample),
    }


def summary(events: Sequence[Events]) -> str:
    """What was read, as text."""
    sample = Sample(events)
    data = describe(sample, sample)
    lines = [f"{name:<16}{text}" for name, text in data_facts(data, sample.labels, "keep")]
    lines += [f"Warning: {text}" for text in doubts_of_events(sample)]
    return "\n".join(map(printable, lines + [f"Note: {text}" for text in data.notes]))
