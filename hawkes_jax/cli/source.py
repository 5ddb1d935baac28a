"""The flags that say how to read files of events."""

import argparse
import dataclasses
import os
from typing import Any

import numpy as np

from hawkes_jax.cli import flags
from hawkes_jax.diagnostics.magnitudes import completeness
from hawkes_jax.errors import InputError, collected_warnings
from hawkes_jax.events.events import NANOSECONDS, Clock, Events, annotated, as_read
from hawkes_jax.models.acd_covariates import Covariates
from hawkes_jax.reading import read as reader
from hawkes_jax.reading.options import REPEATED_HOURS, TIME_FORMATS, Log, Options

_EVENTS = {
    "time": ("COL", "the times, or their parts from the year or the hour down"),
    "date": ("COL", "the dates that go with times of day, or year,month,day; or none"),
    "type": ("COL", "the labels of the types; COL,COL takes each pair; or file, line or record"),
    "mark": ("COL", "numeric marks, such as magnitudes"),
    "start": ("T", "the window's start, written as the times are; earlier rows are history"),
    "end": ("T", "the window's end (default: the last event)"),
    "hours": ("09:30-16:00", "keep these hours, and make each day a realisation"),
}
_PLACES = {
    "longitude": ("COL", "in degrees; distances are then in km"),
    "latitude": ("COL", "in degrees"),
    "x": ("COL", "instead, on a plane"),
    "y": ("COL", "in the same unit"),
    "region": ('"x,y x,y ..."|FILE.geojson', "events outside it excite, but are not scored"),
}
_CLOCK = {
    "time_format": ("FORM", f"a strptime pattern, or one of {', '.join(TIME_FORMATS)}"),
    "zone": ("ZONE", "such as America/New_York: of stamps with no offset, and of --hours"),
    "repeated_hour": ("|".join(REPEATED_HOURS), "for the hour that daylight saving repeats"),
}
_TABLE = {
    "separator": ("CHAR", "between cells: a character, tab or space"),
    "decimal": (".|,", "the decimal mark"),
    "header": ("LINE|none", "the line that names the columns"),
    "encoding": ("NAME", "such as cp1251 or gbk"),
    "sheet": ("NAME", "of an xlsx workbook"),
    "records": ("PATH", "of the records in nested JSON, such as result.list"),
}
_ROWS = "by", "where", "unit", "skip_bad"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(per_duration=None, keep_rows=False)
    forms = "CSV, TSV, aligned text, JSON, Parquet, Feather, .npy or xlsx, perhaps compressed"
    parser.add_argument("file", nargs="?", metavar="FILE", help=f"{forms}; - is standard input")
    parser.add_argument("more_files", nargs="*", metavar="FILE", help="a realisation each")
    add = parser.add_argument_group("reading the file (COL is a name, or a position)").add_argument
    add("--sample", action="store_true", help="use the bundled simulated events instead")
    for name, (metavar, text) in _EVENTS.items():
        add(flags.flag(name), metavar=metavar, help=text)
    add(
        "--log-mark",
        nargs="?",
        const=True,
        choices=["1+x"],
        metavar="1+x",
        help="take the marks' natural logarithm; with 1+x, log(1 + x)",
    )
    add("--min-magnitude", metavar="M|auto", help="leave out lower marks; auto: incomplete ones")
    add(
        "--by", metavar="day|COL", help="a realisation for each day, value, line or record; or none"
    )
    add("--durations", metavar="COL", help="a column of durations, instead of times")
    add(
        "--covariate-columns",
        metavar="COL,COL",
        help="with --durations: columns that enter the ACD's ψ for the duration in their row",
    )
    add(
        "--unit",
        choices=NANOSECONDS,
        help="convert stamps to this (default: s); of plain numbers, only name the unit",
    )
    add("--where", metavar="EXPR", action="append", help='as in "size >= 100 and side == buy"')
    add("--skip-bad", action="store_true", help="leave out and count rows that cannot be read")
    add = parser.add_argument_group("locations").add_argument
    for name, (metavar, text) in _PLACES.items():
        add(flags.flag(name), metavar=metavar, help=text)
    add = parser.add_argument_group("the file's form, where it is ambiguous").add_argument
    for name, (metavar, text) in (_CLOCK | _TABLE).items():
        add(flags.flag(name), metavar=metavar, help=text)


def read(options: argparse.Namespace) -> list[Events]:
    """The realisations that the flags describe.

    It leaves the file's `first_rows` in `options`, any covariates as `per_duration`, and with
    `keep_rows` the text of the `rows`.
    """
    if options.durations is not None:
        found = _of_durations(options)
    elif options.covariate_columns is not None:
        raise InputError("--covariate-columns needs --durations. With times, give --covariates.")
    else:
        found = _of_times(options)
    if options.sample:
        found = [annotated(x, notes=(*x.notes, reader.SAMPLE_NOTE)) for x in found]
    return found


def _of_times(options: argparse.Namespace) -> list[Events]:
    from hawkes_jax.reading.assemble import read_realisations

    given = flags.given(options, *_EVENTS, "log_mark", *_PLACES, *_CLOCK, *_TABLE, *_ROWS)
    log, least = Log(rows=[] if options.keep_rows else None), options.min_magnitude
    if least == "auto":
        if options.log_mark:
            raise InputError("--min-magnitude auto takes magnitudes as written. Drop --log-mark.")
        keep_piped(options)
        with collected_warnings():
            found = completeness(read_realisations(files(options), Options(**given), ())[0])
        least = found.threshold
        log.notes.append(
            f"The completeness magnitude is estimated at {least:g}. From there, b is {found.b:.2f} "
            f"± {found.b_stderr:.2f}, and by b-positive {found.b_positive:.2f} ± "
            f"{found.b_positive_stderr:.2f}."
        )
    try:
        given["min_magnitude"] = None if least is None else float(least)
    except ValueError:
        raise InputError(f"--min-magnitude takes auto or a number, not {least!r}.") from None
    events, _ = read_realisations(files(options), Options(**given), (), log)
    # They are copied, since a slice would keep the whole column in memory.
    cells = {k: x.take(np.arange(len(x))) for k, x in log.head.cells.items()}
    options.first_rows, options.rows = dataclasses.replace(log.head, cells=cells), log.rows
    options.time_columns = log.times
    return events


@dataclasses.dataclass(frozen=True)
class _Piped:
    """A file that gives all its bytes each time that it is read."""

    raw: bytes = dataclasses.field(repr=False)

    def read(self) -> bytes:
        return self.raw


def keep_piped(options: argparse.Namespace) -> None:
    """Hold a pipe's bytes in `options.file`, so that they can be read again."""
    if not isinstance(options.file, str) or options.more_files:
        return
    if options.file == "-" or (os.path.exists(options.file) and not os.path.isfile(options.file)):
        from hawkes_jax.reading.sources import contents

        options.file = _Piped(contents(options.file))


def files(options: argparse.Namespace) -> Any:
    """The file to read, or a list of several."""
    if options.sample == (options.file is not None):
        raise InputError("Give a FILE of events, or --sample for the bundled simulated ones.")
    if options.sample:
        return reader.SAMPLE
    return [options.file, *options.more_files] if options.more_files else options.file


def _of_durations(options: argparse.Namespace) -> list[Events]:
    for name in (*_EVENTS, "log_mark", "min_magnitude", *_PLACES, *_CLOCK):
        if getattr(options, name) is not None:
            raise InputError(f"{flags.flag(name)} needs times, and none are read. Drop it.")
    column, given = options.durations, flags.given(options, *_TABLE, *_ROWS)
    log = Log([f"The durations in {column!r} were used as given, and laid end to end."])
    names = [x.strip() for x in (options.covariate_columns or "").split(",") if x.strip()]
    if column in names:
        raise InputError(f"{column!r} holds the durations, which cannot be their own covariate.")
    tables = reader.read_numbers(files(options), [column, *names], log=log, **given)
    found = [Events.from_durations(x[column]) for x in tables]
    if names:
        found = _one_after_another(found)
        values = np.concatenate([np.transpose([x[name] for name in names]) for x in tables])
        options.per_duration = Covariates.per_duration(found, values)
    about = {"clock": Clock(options.unit), "notes": (*log.notes,), "warnings": (*log.warnings,)}
    given |= {"durations": column, "covariate_columns": options.covariate_columns}
    return [as_read(annotated(events, **about), given) for events in found]


def _one_after_another(realisations: list[Events]) -> list[Events]:
    """Covariates are a function of time, so each realisation begins where the one before ends."""
    found, start = [], 0.0
    for events in realisations:
        found.append(
            events.replace(times=events.times + start, start=start, end=events.end + start)
        )
        start = float(found[-1].end)
    return found
