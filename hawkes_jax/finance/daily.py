"""Estimating the daily pattern of activity."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.baselines.splines import TimeOfDay
from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.numerics.arrays import Array, as_number

_MOST_KNOTS = 1000


def time_of_day(
    events: Events | Sequence[Events], *, spacing: Any = None, period: Any = None
) -> TimeOfDay:
    """Estimate the daily pattern b₀(t) of events of all types, scaled to a mean of 1.

    The rate at a knot is the number of events within one spacing of it, over the time for which
    those hours were observed. Hours with no event count as having half of one. The knots span the
    hours that the windows cover, and times count from a midnight, as `read_events` gives them.

    Args:
        spacing: Between knots, in the events' unit; rounded so that the knots span the hours
            evenly. The default is 30 minutes.
        period: The length of a day in that unit. The default follows the events' unit, and takes
            plain numbers for seconds.

    Notes:
        The rates at the knots are joined by a monotone cubic, which cannot go negative. An ACD
        model that is adjusted by the pattern does not contain the plain one, and can score lower.

    Example:
        >>> import numpy as np
        >>> times = 34200 + 23400 * np.linspace(0, 1, 5000) ** 2  # busiest at the opening
        >>> pattern = hj.time_of_day(hj.Events(times, start=34200.0))
        >>> len(pattern.knots), bool(pattern.rates[0] > 1 > pattern.rates[-1])
        (14, True)
    """
    sample = Sample(as_realisations(events))
    period = sample.clock.day if period is None else as_number(period, "period")
    spacing = period / 48 if spacing is None else as_number(spacing, "spacing")
    if not 0 < spacing <= period:
        raise InputError(f"spacing must be positive and at most the period, {period:g}.")
    if not (sample.counts.sum() and sample.duration > 0):
        raise InputError("A daily pattern needs events, in a window of some length.")
    opening, length = _hours(sample, period)
    if length / spacing > _MOST_KNOTS:
        raise InputError(f"There would be over {_MOST_KNOTS} knots. Give a wider spacing.")
    knots = np.linspace(0, length, max(round(length / spacing), 1) + 1)
    times = np.sort((sample.times[sample.scored] - opening) % period)

    def counted(edges: Array) -> Array:
        days, rest = np.divmod(edges, period)
        return days * len(times) + times.searchsorted(rest)

    def observed(edges: Array) -> Array:
        days, rest = np.divmod(edges, period)
        spans = np.divmod(np.array([sample.starts, sample.ends])[..., None] - opening, period)
        early, late = (spans[0] * rest + np.minimum(spans[1], rest)).sum(1)
        return days * sample.duration + late - early

    reach = knots[1] * (1 + 1e-9)
    counts, spans = (f(knots + reach) - f(knots - reach) for f in (counted, observed))
    seen = spans > 1e-6 * reach
    rates = np.interp(knots, knots[seen], np.maximum(counts[seen], 0.5) / spans[seen])
    rough = TimeOfDay(tuple(opening + knots), tuple(rates), period)
    mean = (rough.integral(sample.ends) - rough.integral(sample.starts)).sum() / sample.duration
    return TimeOfDay(rough.knots, tuple(rates / mean), period)


def _hours(sample: Sample, period: float) -> tuple[float, float]:
    """The opening, and the length of the shortest part of a day that holds every window."""
    order = np.argsort(sample.starts % period)
    starts = (sample.starts % period)[order]
    ends = starts + (sample.ends - sample.starts)[order]
    covered = np.maximum.accumulate(np.append(ends.max() - period, ends[:-1]))
    widest = np.argmax(starts - covered)
    night = starts[widest] - covered[widest]
    return (starts[widest], period - night) if night > 0 else (0.0, period)
