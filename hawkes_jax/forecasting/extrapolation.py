"""Warnings of a forecast that goes beyond what the events can show."""

import math
import shlex
from typing import Any

import numpy as np

from hawkes_jax.baselines.shapes import Omori
from hawkes_jax.baselines.splines import PiecewiseConstant
from hawkes_jax.events.events import DAY, Clock, Events, reading_of
from hawkes_jax.fitting.free import entry_names, positions, usable_labels
from hawkes_jax.fitting.record import Data
from hawkes_jax.forecasting.arguments import model_of, unit_of
from hawkes_jax.numerics.arrays import Array

_LONG = 10  # fitted windows in a horizon that is far too long
_WIDE = 3  # the ratio of the ends of a wide interval


def extrapolation_warnings(source: Any, past: Events, horizon: float, counts: Array) -> list[str]:
    """Why not to trust the [paths, M] `counts` that a model or a result gives after `past`."""
    data, clock = getattr(source, "data", None), Clock(past.clock.unit or unit_of(source))
    readings = getattr(data, "reading", None) or {}, reading_of(past) or {}
    hours = next((x["hours"] for x in readings if "hours" in x), None)
    found = [] if hours is None else _closed_hours(hours, float(past.end), horizon, clock)
    if data is None:
        return found
    if horizon > _LONG * data.horizon * (1 + 1e-9):
        found.append(
            f"The horizon, {clock.show_span(horizon)}, is {horizon / data.horizon:,.0f} times the "
            f"longest window that was fitted, {clock.show_span(data.horizon)}, which cannot show "
            "slower changes of the rate or longer memory. Fit a longer record, or shorten the "
            f"horizon to {_at_most(_LONG * data.horizon, clock)} or less."
        )
    return found + _background(source, data, float(past.end), horizon, counts, clock)


def _at_most(span: float, clock: Clock) -> str:
    """A length of time, rounded down so that it may be used as it is printed."""
    step = 10.0 ** (math.floor(math.log10(span)) - 3)
    return clock.show_span(math.floor(span / step * (1 + 1e-10)) * step, 10)


# --------------------------------------------------------------------------------------------------
# A horizon that leaves the hours with which the events were read.


def until_close(hours: str, time: float, clock: Clock) -> float:
    """How long `hours` go on after a time: 0 outside them, and infinite if they never close."""
    from hawkes_jax.reading.assemble import parse_hours

    opening, close = (x / DAY * clock.day for x in parse_hours(hours))
    rounding = 1e-12 * max(abs(time), clock.day)
    if close - opening >= clock.day - rounding:
        return math.inf
    left = close - opening - (time - opening + rounding) % clock.day
    return left + 2 * rounding if left > 0 else 0.0


def _closed_hours(hours: str, start: float, horizon: float, clock: Clock) -> list[str]:
    if horizon <= (left := until_close(hours, start, clock)):
        return []
    cause, cure = "begins at or after their close", "Give an end= (--end) inside the hours"
    if left:
        cause = f"passes their close after {_at_most(left, clock)}"
        cure = "Shorten the horizon to that"
    return [
        f"The events were read with the hours {hours}, and the horizon {cause}. The model knows "
        "nothing of the closed hours, so it forecasts as if there were no close, and not for the "
        f"next opening. {cure}, or fit events that were read without hours= (--hours)."
    ]


# --------------------------------------------------------------------------------------------------
# A background rate that the events do not determine.


def _matters(difference: Array, counts: Array) -> Array:
    """[M] whether so many events are over half of the count, and more than Poisson noise."""
    typical = np.median(counts, 0)
    return difference > np.maximum(typical / 2, 4 * np.sqrt(typical + 1))


def _background(
    source: Any, data: Data, start: float, horizon: float, counts: Array, clock: Clock
) -> list[str]:
    """Of the level that goes on for ever: a constant, Omori's, or the last of some steps."""
    model: Any = model_of(source)
    penalised = getattr(source, "selection", None) is not None and not source.selection.refit
    penalised |= any(getattr(source, x, None) is not None for x in ("penalty", "training"))
    if not model.branches or not hasattr(model, "baseline") or penalised:
        return []
    steps = isinstance(model.baseline, PiecewiseConstant) and model.baseline.period is None
    name = "baseline" + (".levels" if steps else ".level" * isinstance(model.baseline, Omori))
    if (places := positions(model).get(name)) is None:
        return []

    def by_type(values: Any) -> Array:
        return np.broadcast_to(np.asarray(values)[..., -1] if steps else values, model.n_types)

    values = model.baseline.levels if steps else getattr(model.baseline, "level", model.baseline)
    value, (low, high) = by_type(values), map(by_type, source.interval(name))
    seen, ahead = data.duration, horizon
    if steps:
        last = model.baseline.breaks[-1]
        seen = np.diff(np.maximum(data.windows, last)).sum() or seen
        ahead = min(horizon, max(start + horizon - last, 0.0))
    # With no standard error, a level of 0 is given that of a Poisson rate. Any other may lie
    # anywhere below the mean rate.
    unknown, rate = np.isnan(high), data.counts / data.duration
    rough = np.where(value == 0, 2 * np.sqrt(rate * seen + 1) / seen, np.maximum(rate, value))
    low, high = np.where(unknown, 0.0, low), np.where(unknown, rough, high)
    free = (source.variable[by_type(places).astype(int)] >= 0) & (source.converged | ~unknown)
    doubtful = free & (high > _WIDE * low) & _matters((high - low) * ahead, counts)
    if not doubtful.any():
        return _last_step(model.baseline, data, start, horizon, counts, clock) if steps else []
    k, shape = int(np.argmax(doubtful * (high - low))), np.shape(places)
    names = entry_names(name, shape, len(shape) - steps, usable_labels(model.labels))
    entry = str(by_type(np.reshape(names, shape))[k])
    state = f"is {value[k]:.3g}, with a 95% interval from {low[k]:.3g} to {high[k]:.3g}"
    if unknown[k]:
        state = "is not identified" if value[k] else "is estimated at 0"
        state += f", and may be as high as about {high[k]:.2g}"
    others = f" The same holds for {doubtful.sum() - 1} more type(s)." * int(doubtful.sum() > 1)
    if steps:
        cure = "Fit fewer steps (--knots) or a constant baseline, or shorten the horizon."
    else:
        cure = _holding(entry, data.n_history > 0 or isinstance(model.baseline, Omori))
    return [
        f"The forecast depends on a background rate that the events do not determine: {entry} "
        f"{state}. Over this horizon that alone gives from {low[k] * ahead:,.0f} to "
        f"{high[k] * ahead:,.0f} events, compared with a median of "
        f"{np.median(counts[:, k]):,.0f}.{others} {cure}"
    ]


def _holding(entry: str, may_be_zero: bool) -> str:
    """A rate of 0 is offered only where something else can account for the first event."""
    value = "0" if may_be_zero else "RATE"
    how = f"fixed={{{entry!r}: {value}}} (--fixed {shlex.quote(f'{entry}={value}')})"
    when = ", or at 0 if it is negligible, as just after a main shock" * may_be_zero
    return f"Fit a longer record, or hold it at a rate known from other data{when}: {how}."


def _last_step(
    baseline: PiecewiseConstant,
    data: Data,
    start: float,
    horizon: float,
    counts: Array,
    clock: Clock,
) -> list[str]:
    """The last level may be well determined, and yet the levels before show that it will move."""
    end = float(data.windows.max())
    length, beyond = end - baseline.breaks[-1], min(horizon, start + horizon - end)
    if not 0 < 2 * length < beyond:
        return []
    if not _matters(np.ptp(np.asarray(baseline.levels), axis=-1) * beyond, counts).any():
        return []
    return [
        f"The baseline's last level, fitted to the last {clock.show_span(length)}, is extended "
        "over the whole horizon, although the earlier levels differ widely. Shorten the horizon "
        f"to {_at_most(2 * length, clock)} or less, or fit a baseline that describes how the rate "
        "continues, such as a periodic one or Omori's (--baseline)."
    ]
