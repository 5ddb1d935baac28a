"""From the flags to the events that they describe."""

import argparse
import dataclasses
import os
from typing import Any

import numpy as np

from hawkes_jax.cli import flags
from hawkes_jax.cli.arguments import CLOCK, EVENTS, PLACES, TABLE
from hawkes_jax.diagnostics.magnitudes import completeness
from hawkes_jax.errors import InputError, collected_warnings
from hawkes_jax.events.events import Clock, Events, annotated, as_read
from hawkes_jax.models.acd_covariates import Covariates
from hawkes_jax.reading import read as reader
from hawkes_jax.reading.options import Log, Options

_ROWS = "by", "where", "unit", "skip_bad"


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

    given = flags.given(options, *EVENTS, "log_mark", *PLACES, *CLOCK, *TABLE, *_ROWS)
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
    if options.sample:
        return reader.SAMPLE
    return [options.file, *options.more_files] if options.more_files else options.file


def _of_durations(options: argparse.Namespace) -> list[Events]:
    for name in (*EVENTS, "log_mark", "min_magnitude", *PLACES, *CLOCK):
        if getattr(options, name) is not None:
            raise InputError(f"{flags.flag(name)} needs times, and none are read. Drop it.")
    column, given = options.durations, flags.given(options, *TABLE, *_ROWS)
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
