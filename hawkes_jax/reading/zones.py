"""Time zones, and the hours that daylight saving repeats or skips."""

import datetime
import zoneinfo
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import DAY
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.reading.columns import Column
from hawkes_jax.reading.options import Options
from hawkes_jax.reading.spelling import offset_of
from hawkes_jax.reading.written import HOUR, NO_OFFSET, SECOND

_FALL_BACK = 3, 4, 9, 10, 11  # the months in which clocks go back, in either hemisphere


def zone_named(name: Any) -> datetime.tzinfo:
    """The zone of a name such as America/New_York, or of an offset such as +05:30."""
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, TypeError, OSError):
        offset = offset_of(str(name))
    if offset is None:
        raise InputError(
            f"zone={name!r} is not known. Give a name such as America/New_York or UTC, or an "
            "offset such as +05:30."
        )
    return datetime.timezone(datetime.timedelta(seconds=offset))


def _seconds(values: Array) -> Array:
    """Whole seconds as dates, within the years for which a zone can be looked up.

    pandas 3.0 knows no zone before 1677. No zone's offset changed before 1800, so every date
    before August 1681 is looked up as that one.
    """
    return np.clip((values // SECOND).astype(np.int64), -91 * 10**8, 25 * 10**10).view("M8[s]")


def offsets_at(instants: Array, zone: str) -> Array:
    """How far a zone's clock is ahead of UTC at some instants, all in nanoseconds."""
    import pandas as pd

    index = pd.DatetimeIndex(_seconds(instants), tz="UTC")
    return (index.tz_convert(zone_named(zone)).tz_localize(None).asi8 - index.asi8) * SECOND


def offsets_of(wall: Array, offsets: Array | None, column: Column, options: Options) -> Array:
    """Complete the written offsets with those of the user's zone."""
    bare = np.ones(len(wall), bool) if offsets is None else offsets == NO_OFFSET
    if not bare.any():
        return np.zeros(0, np.int64) if offsets is None else offsets
    if options.zone is None:
        odd = bare if bare.mean() <= 0.5 else ~bare
        raise InputError(
            f"{column.cite(int(odd.argmax()))}, but only some timestamps have an offset from UTC. "
            "Give the zone of those with none, as in zone='Europe/Berlin' (--zone)."
        )
    import pandas as pd

    index, zone = pd.DatetimeIndex(_seconds(wall)), zone_named(options.zone)
    both = [index.tz_localize(zone, np.full(len(wall), x), "NaT").asi8 for x in (True, False)]
    earlier, later = np.minimum(*both), np.maximum(*both)
    if (skipped := bare & (earlier == NO_OFFSET)).any():
        column.refuse(skipped, f"a time in {options.zone}, whose clocks skip it", "Check zone=")
    repeated = np.flatnonzero(bare & (earlier != later))
    for day in np.unique(earlier[repeated] // 86_400):
        rows = repeated[earlier[repeated] // 86_400 == day]
        second = rows[_second_pass(wall, rows, column, options)]
        earlier[second] = later[second]
    found = (index.asi8 - earlier) * SECOND
    return found if offsets is None else np.where(bare, found, offsets)


def _second_pass(wall: Array, rows: Array, column: Column, options: Options) -> Array:
    """Which rows of a repeated hour came after the clocks went back."""
    if options.repeated_hour is not None:
        return np.full(len(rows), options.repeated_hour == "later")
    for direction in (1, -1):
        steps = np.diff(wall[rows][::direction]) < 0
        elsewhere = np.diff(np.delete(wall, rows)[::direction]) < 0
        if steps.sum() == 1 and not elsewhere.any():
            return np.append(False, steps.cumsum() > 0)[::direction]
    raise InputError(
        f"{column.cite(int(rows[0]))}, in the hour that daylight saving repeats in {options.zone}, "
        "and the order of the rows does not say which is meant. Give repeated_hour= "
        "(--repeated-hour): earlier or later."
    )


def refuse_repeated_hour(wall: Array, column: Column) -> None:
    """Refuse stamps with no zone that step back as clocks do when daylight saving ends."""
    back = wall[1:] < wall[:-1]
    newest_first = np.count_nonzero(back) > np.count_nonzero(wall[1:] > wall[:-1])
    (steps,) = np.nonzero(wall[1:] > wall[:-1] if newest_first else back)
    if len(steps) > 100 + len(wall) // 100:  # the rows are in no order
        return
    high, low = np.maximum(wall[steps], wall[steps + 1]), np.minimum(wall[steps], wall[steps + 1])
    month = _seconds(low).astype("datetime64[M]").astype(int) % 12 + 1
    night = (low + HOUR) % (7 * DAY) - 3 * DAY  # since 23:00 on Saturday; 1970 began on a Thursday
    likely = (high // HOUR == low // HOUR) & (night >= 0) & (night < 5 * HOUR)
    likely &= np.isin(month, _FALL_BACK)
    if not likely.all():  # among other steps back, only a long one stands out
        likely &= (high - low > HOUR // 2) & (len(steps) <= len(wall) // 10)
    if likely.any():
        raise InputError(
            f"{column.cite(int(steps[likely][0]) + 1)}, where the clock seems to go back and "
            "repeat an hour, as when daylight saving ends. Give the clock's zone, as in "
            "zone='Europe/Berlin' (--zone); UTC takes the times as they are written."
        )


def one_clock(instants: Array, offsets: Array) -> Array:
    """Offsets by which days and hours make sense: as written, unless they mix several zones."""
    if not len(offsets) or offsets.min() == offsets.max():
        return offsets
    order = np.argsort(instants, kind="stable")
    changes = instants[order[np.flatnonzero(np.diff(offsets[order])) + 1]]
    if np.ptp(offsets) <= HOUR and (np.diff(changes) > 20 * DAY).all():
        return offsets
    return np.broadcast_to(offsets[order[0]], offsets.shape)


def show_offset(offset: Array | int) -> str:
    """Such as "UTC+02:00"."""
    return str(datetime.timezone(datetime.timedelta(microseconds=int(offset) // 1000)))
