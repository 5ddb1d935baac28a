"""The flags that say how to read files of events, and the account of what was read."""

import argparse
import os
from collections.abc import Sequence
from typing import Any

from hawkes_jax.archive import require_writable
from hawkes_jax.errors import InputError
from hawkes_jax.estimation.record import describe
from hawkes_jax.estimation.summary import data_facts, printable
from hawkes_jax.events import read as reader
from hawkes_jax.events.breaks import warn_of_breaks
from hawkes_jax.events.clock import NANOSECONDS, Clock
from hawkes_jax.events.events import Events, annotated
from hawkes_jax.events.reading.options import REPEATED_HOURS, TIME_FORMATS, Log
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.numerics.arrays import Array

_EVENTS = {
    "time": ("COL", "the times, or hour,minute,second (default: the one plausible column)"),
    "date": ("COL", "the dates that go with times of day, or year,month,day"),
    "type": ("COL", "the labels of the types; COL,COL takes each pair for a type"),
    "mark": ("COL", "numeric marks, such as magnitudes"),
    "start": ("T", "the window's start, written as the times are; earlier rows are history"),
    "end": ("T", "the window's end (default: the last event)"),
    "hours": ("09:30-16:00", "keep these hours, and make each day a realisation"),
}
_CLOCK = {
    "time_format": ("FORM", f"one of {', '.join(TIME_FORMATS)}"),
    "zone": ("ZONE", "such as America/New_York: of stamps with no offset, and of --hours"),
    "repeated_hour": ("|".join(REPEATED_HOURS), "for the hour that daylight saving repeats"),
}
_TABLE = {
    "separator": ("CHAR", "between cells: a character, tab or space"),
    "decimal": (".|,", "the decimal mark"),
    "header": ("LINE|none", "the line that names the columns"),
    "encoding": ("NAME", "such as cp1251 or gbk"),
    "sheet": ("NAME", "of an xlsx workbook"),
}
_ROWS = "by", "where", "unit", "skip_bad"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    forms = "CSV, TSV, aligned text, JSON Lines, Parquet or xlsx, perhaps compressed"
    parser.add_argument("file", nargs="?", metavar="FILE", help=f"{forms}; - is standard input")
    parser.add_argument("more_files", nargs="*", metavar="FILE", help="a realisation each")
    add = parser.add_argument_group("reading the file (COL is a name, or a position)").add_argument
    add("--sample", action="store_true", help="use the bundled simulated events instead")
    for name, (metavar, text) in _EVENTS.items():
        add(f"--{name}", metavar=metavar, help=text)
    add(
        "--by", metavar="day|COL", help="a realisation for each day or value; none keeps one window"
    )
    add("--durations", metavar="COL", help="a column of durations, instead of times")
    add("--unit", choices=NANOSECONDS, help="the unit of the results (default: s)")
    add("--where", metavar="EXPR", action="append", help='as in "size >= 100 and side == buy"')
    add("--skip-bad", action="store_true", help="leave out and count rows that cannot be read")
    add = parser.add_argument_group("the file's form, where it is ambiguous").add_argument
    for name, (metavar, text) in (_CLOCK | _TABLE).items():
        add(f"--{name.replace('_', '-')}", metavar=metavar, help=text)


def paths(options: argparse.Namespace) -> list[str]:
    """The files that were named."""
    return [] if options.file is None else [options.file, *options.more_files]


def protect(options: argparse.Namespace, out: str | None) -> None:
    """Refuse an output that cannot be written, or that is one of the files of events."""
    if out is None or not (target := require_writable(out)).exists():
        return
    if any(os.path.exists(x) and target.samefile(x) for x in paths(options)):
        raise InputError(f"Writing {out} would overwrite the file of events. Give it another name.")


def _source(options: argparse.Namespace) -> Any:
    named = paths(options)
    if options.sample == bool(named):
        raise InputError("Give a FILE of events, or --sample for the bundled simulated ones.")
    return reader.SAMPLE if options.sample else named if len(named) > 1 else named[0]


def _given(options: argparse.Namespace, *groups: Any) -> dict[str, Any]:
    return {name: getattr(options, name) for group in groups for name in group}


def read(options: argparse.Namespace) -> list[Events]:
    """The realisations that the flags describe."""
    return read_with_columns(options, ())[0]


def read_with_columns(
    options: argparse.Namespace, names: Sequence[str]
) -> tuple[list[Events], list[dict[str, Array]]]:
    """Those realisations, and for each the numbers in further columns, one an event."""
    if options.durations is not None:
        found, numbers = _of_durations(options, names)
    else:
        given = _given(options, _EVENTS, _CLOCK, _TABLE, _ROWS)
        found, numbers = reader.read_with_columns(_source(options), names, **given)
    if options.sample:
        found = [annotated(x, notes=(*x.notes, reader.SAMPLE_NOTE)) for x in found]
    return as_realisations(found), numbers


def read_numbers(
    options: argparse.Namespace, names: Sequence[str | None], log: Log | None = None
) -> list[dict[Any, Array]]:
    """Columns of numbers in the file's order, for each file or value of --by. No times are read."""
    for name, value in _given(options, _EVENTS, _CLOCK).items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} needs times, and none are read. Drop it.")
    return reader.read_numbers(_source(options), names, log=log, **_given(options, _TABLE, _ROWS))


def _of_durations(options: argparse.Namespace, names: Sequence[str]) -> tuple[list[Events], list]:
    log = Log([f"The durations in {options.durations!r} were used as given, and laid end to end."])
    tables = read_numbers(options, [options.durations, *names], log)
    about = {"clock": Clock(options.unit), "notes": (*log.notes,), "warnings": (*log.warnings,)}
    return [annotated(Events.from_durations(x[options.durations]), **about) for x in tables], tables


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
        "warnings": warn_of_breaks(sample),
    }


def summary(events: Sequence[Events]) -> str:
    """What was read, as text."""
    sample = Sample(events)
    data = describe(sample, sample)
    lines = [f"{name:<16}{text}" for name, text in data_facts(data, sample.labels, "keep")]
    lines += [f"Warning: {text}" for text in warn_of_breaks(sample)]
    return "\n".join(map(printable, lines + [f"Note: {text}" for text in data.notes]))
