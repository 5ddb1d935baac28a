"""Several sources as one set of realisations, which share their labels and their notes."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, warn
from hawkes_jax.events.breaks import doubts_of_events
from hawkes_jax.events.events import Events, annotated, as_read, sorted_labels
from hawkes_jax.events.reading.assemble import Numbers, assemble, numbers_of
from hawkes_jax.events.reading.categories import lookalikes, require_few_types
from hawkes_jax.events.reading.options import Log, Options
from hawkes_jax.events.sample import Sample


def _named(source: Any) -> dict[str | None, Any]:
    """The sources by the names of their realisations; None for one that is not in a list."""
    if not isinstance(source, list | tuple):
        return {None: source}
    if not source:
        raise InputError("The list of files is empty. Check the pattern that made it.")
    paths = [x for x in source if isinstance(x, str | os.PathLike)]
    if len({os.path.realpath(x) for x in paths}) < len(paths):
        raise InputError("One file is given twice, which would count its events twice. Drop one.")
    short = len({Path(x).name for x in paths}) == len(paths)
    return {
        (Path(x).name if short else str(x)) if isinstance(x, str | os.PathLike) else f"table {k}": x
        for k, x in enumerate(source, 1)
    }


def _each(read: Any, source: Any, options: Options, names: Sequence[Any], log: Log) -> Any:
    for name, one in _named(source).items():
        own = Log()
        try:
            yield name, read(one, options, names, own)
        except InputError as error:
            anonymous = name is not None and name not in str(error)
            raise InputError(f"In {name}: {error}" if anonymous else str(error)) from None
        prefix = "" if name is None else f"{name}: "
        log.notes += [x if x.startswith("The times in") else prefix + x for x in own.notes]
        log.warnings += [prefix + text for text in own.warnings]


def read_realisations(
    source: Any, options: Options, names: Sequence[Any]
) -> tuple[list[Events], list[Numbers]]:
    """The realisations of a source or a list of them, and the numbers in further columns."""
    log, found, numbers = Log(), [], []
    for name, (items, further) in _each(assemble, source, options, names, log):
        found += [(", ".join(filter(None, (name, x.name))) or None, x) for x in items]
        numbers += further
    labels = sorted_labels({label for _, events in found for label in events.labels or ()})
    require_few_types(len(labels), "The column of types")
    log.warnings += lookalikes(labels)
    if len({(x.clock.unit, x.clock.origin is None) for _, x in found if len(x)}) > 1:
        log.warnings.append(
            "Only some of the files have dates, or a known unit. Check that all are in one unit."
        )
    about = {"notes": tuple(dict.fromkeys(log.notes)), "warnings": tuple(log.warnings)}
    items = [annotated(_relabelled(events, labels), name=name, **about) for name, events in found]
    items = [as_read(events, vars(options)) for events in items]
    warn(*doubts_of_events(Sample(items)))
    return items, numbers


def _relabelled(events: Events, labels: tuple[str, ...]) -> Events:
    if not labels or events.labels == labels:
        return events
    places = np.array([labels.index(label) for label in events.labels or ()], np.int32)
    return events.replace(types=places[events.types], labels=labels, n_types=None)


def read_tables(source: Any, options: Options, names: Sequence[Any], log: Log) -> list[Numbers]:
    """Columns of numbers from a source or a list of them."""
    found = [x for _, part in _each(numbers_of, source, options, names, log) for x in part]
    warn(*log.warnings)
    return found
