"""The flags that say how to read a file of events."""

import argparse
from typing import Any

from hawkes_jax.errors import InputError
from hawkes_jax.events.clock import NANOSECONDS
from hawkes_jax.events.read import SAMPLE, SAMPLE_NOTE, read_events
from hawkes_jax.events.sample import as_realisations

_FLAGS = {
    "time": ("COL", "numbers, Unix or ISO stamps, or times of day (default: found by its name)"),
    "date": ("COL", "the dates that go with times of day (default: a column named date)"),
    "type": ("COL", "the labels of the types"),
    "mark": ("COL", "numeric marks, such as magnitudes"),
    "start": ("T", "the window's start, written as the times are; earlier rows are history"),
    "end": ("T", "the window's end (default: the last event)"),
    "hours": ("09:30-16:00", "keep these hours, and make each day a realisation"),
    "by": ("day|COL", "a realisation for each day or value; none keeps one window"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", metavar="FILE", help="a CSV file with a row an event")
    add = parser.add_argument_group("reading the file").add_argument
    add("--sample", action="store_true", help="use the bundled simulated events instead")
    for name, (metavar, text) in _FLAGS.items():
        add(f"--{name}", metavar=metavar, help=text)
    add("--unit", choices=NANOSECONDS, help="the unit of the results (default: s)")
    add("--where", metavar="EXPR", action="append", help='as in "size >= 100 and side == buy"')


def read(options: argparse.Namespace) -> Any:
    """The realisations that the flags describe."""
    if options.sample == (options.file is not None):
        raise InputError("Give one FILE of events, or --sample for the bundled simulated ones.")
    given = {name: getattr(options, name) for name in (*_FLAGS, "unit", "where")}
    found = as_realisations(read_events(SAMPLE if options.sample else options.file, **given))
    return [x.replace(notes=(*x.notes, SAMPLE_NOTE)) for x in found] if options.sample else found
