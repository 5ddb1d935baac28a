"""A table of covariates, with its times on the clock of some events."""

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import NANOSECONDS
from hawkes_jax.events.sample import Sample
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.reading.options import Log, Options
from hawkes_jax.reading.sources import open_source
from hawkes_jax.reading.stamps import offsets_at, parse_stamps, show_offset


def read_covariates(path: str, sample: Sample, options: Options) -> tuple[Array, Array]:
    """The [K] times of the first column, in the events' unit, and the other columns as [K, P].

    `options` are those by which the events' times were read.
    """
    head, load, _ = open_source(path, Options(), Log())
    columns, clock = load(list(head.cells)), sample.clock
    time, *others = map(columns.at, columns.cells)
    if not columns.names[-1] and others and not any(others[-1].distinct()[1]):
        others.pop()  # a separator ends each row
    stamps = parse_stamps(time, options)
    if not others or (stamps.kind == "dated") != (clock.origin is not None):
        raise InputError(
            f"{path} must have a column of times, written like those of the events, followed by "
            "columns of covariates."
        )
    if len({events.clock.origin for events in sample.realisations}) > 1:
        raise InputError(
            "Dated covariates need one window. Use --by none, or --baseline time-of-day."
        )
    covariates = np.array([column.numbers() for column in others]).T
    if stamps.kind == "plain":
        return stamps.values, covariates
    scale, origin = NANOSECONDS[clock.unit or "s"], clock.origin or 0
    if options.zone is None:
        if stamps.offsets is not None and stamps.offsets.any():
            zone = show_offset(stamps.offsets[0]).removeprefix("UTC") or "UTC"
            raise InputError(
                f"The times in {path} have offsets from UTC, which may not be the events'. Give "
                f"one time zone for both files, as in --zone={zone}."
            )
        return (stamps.wall - origin) / scale, covariates
    # The events' clock keeps the offset of their first one, even after the zone's has changed.
    first = np.array([origin + round(float([*sample.times[:1], sample.starts[0]][0]) * scale)])
    offset = offsets_at(first - offsets_at(first, options.zone), options.zone)
    return (stamps.values + offset - origin) / scale, covariates
