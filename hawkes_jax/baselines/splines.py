"""Baselines that are sums of B-splines, and the daily pattern built on them."""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from hawkes_jax.baselines.base import Baseline
from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Clock, Events
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.numerics.arrays import (
    Array,
    Parameter,
    add_up,
    as_count,
    as_floats,
    as_number,
    as_rising,
    namespace,
)
from hawkes_jax.parameters import parameter
from hawkes_jax.plots import axes_or_new
from hawkes_jax.plots.axes import label_times
from hawkes_jax.plots.time_axis import ADJUSTED, TimeAxis

# --------------------------------------------------------------------------------------------------
# Baselines that are sums of B-splines with weights of zero or more, so never negative.


class _Polynomials(Baseline):
    """Polynomials between edges, whose coefficients are linear in `levels`."""

    levels: Parameter = parameter("nonnegative", time=-1)
    period: Any = eqx.field(static=True, default=None)

    @property
    @abc.abstractmethod
    def _layout(self) -> tuple[Array, Array]:
        """[S] the edge at which each segment begins, and [powers, S, levels] its coefficients.

        With a period, the segments tile one from the first edge. Without, the outer ones go on.
        """

    def own_shape(self, field: str) -> tuple[int, ...]:
        return self._layout[1].shape[-1:]

    def _locate(self, time: Array) -> tuple[Array | float, Array, Array]:
        """Whole periods gone by, the segment, and the time since its edge."""
        edges, time = self._layout[0], jnp.asarray(time)
        cycles = 0.0 if self.period is None else jnp.floor((time - edges[0]) / self.period)
        time = time - cycles * (self.period or 0.0)
        method = "compare_all" if len(edges) <= 64 else "scan"
        segment = jnp.searchsorted(edges[1:], time, "right", method=method)
        return cycles, segment, time - jnp.asarray(edges)[segment]

    def rate(self, time: Array, start: Array) -> Array:
        _, segment, since = self._locate(time)
        return add_up(
            x[segment] * since**k for k, x in enumerate(jnp.dot(self._layout[1], self.levels))
        )

    def integral(self, time: Array, start: Array) -> Array:
        edges, table = self._layout
        powers = [x / (k + 1) for k, x in enumerate(jnp.dot(table, self.levels))]
        widths = np.diff(edges, append=edges[0] + self.period if self.period else edges[-1])
        masses = sum(x * widths ** (k + 1) for k, x in enumerate(powers))

        def antiderivative(at: Array) -> Array:
            cycles, segment, since = self._locate(at)
            inside = sum(x[segment] * since ** (k + 1) for k, x in enumerate(powers))
            return cycles * jnp.sum(masses) + (jnp.cumsum(masses) - masses)[segment] + inside

        return antiderivative(time) - antiderivative(start)

    def ceiling(self, time: Array, wait: Array, start: Array) -> Array:
        """The largest level that takes part in any segment on the way."""
        (early, first, _), (late, last, _) = self._locate(time), self._locate(time + wait)
        used = np.any(self._layout[1] != 0, axis=0)
        size = len(used)
        passed = (np.arange(size) - first) % size <= last - first + (late - early) * size
        return jnp.max(jnp.where(passed[:, None] & used, self.levels[None], 0.0))

    def starts(self, rate: Array, sample: Sample) -> dict[str, Array]:
        return {"levels": rate[..., None]}

    def _set_period(self, period: Any) -> None:
        self.period = as_number(period, "period")
        if self.period <= 0:
            raise InputError(f"period must be a positive length of time, not {period!r}.")


class PiecewiseConstant(_Polynomials):
    """b(t) = levels[k] from breaks[k − 1] up to breaks[k]. The outer levels go on for ever.

    Args:
        breaks: [K] rising times. They are not fitted.
        levels: [K + 1] per unit of time, or [M, K + 1]. Left out, they are fitted.
        period: If given, the pattern on [0, period) repeats.

    Example:
        >>> steps = hj.Poisson(hj.PiecewiseConstant(breaks=[2.0], levels=[1.0, 3.0]))
        >>> float(steps.compensator(hj.Events([], end=5.0), at=5.0))
        11.0
    """

    breaks: tuple[float, ...] = eqx.field(static=True, default=())

    def __init__(self, breaks: Any, levels: Any = None, *, period: Any = None) -> None:
        self.breaks, self.levels, self.period = as_rising(breaks, "breaks"), levels, None
        if period is not None:
            self._set_period(period)
        if len(self.breaks) > 1000:
            raise InputError("A baseline can have at most 1000 breaks. Give fewer.")
        if not self.breaks or (
            self.period and not 0 < self.breaks[0] <= self.breaks[-1] < self.period
        ):
            raise InputError("breaks must be one or more times, strictly inside any period.")

    @property
    def _layout(self) -> tuple[Array, Array]:
        edges = np.array([0.0 if self.period else self.breaks[0], *self.breaks])
        return edges, np.eye(len(edges))[None]


class PeriodicSpline(_Polynomials):
    """A smooth pattern that repeats, such as the time of day: a cubic spline on even knots.

    Args:
        period: Its length, such as 86400 for a day in seconds.
        knots: The number of intervals between knots.
        levels: The B-spline coefficients, per unit of time, each close to the rate near its
            knot: [knots], or [knots + 3] with `hours`, and any axis for types in front. Left
            out, they are fitted together with the rest of the model.
        hours: (opening, close) within the period. The knots then span these alone, the two ends
            need not meet, and the rate stays at its closing value until the next opening.

    Example:
        >>> daily = hj.Poisson(hj.PeriodicSpline(period=24.0, knots=4, levels=[1, 2, 3, 2]))
        >>> round(float(daily.compensator(hj.Events([], end=48.0), at=48.0)), 9)
        96.0
    """

    knots: int = eqx.field(static=True, default=12)
    hours: Any = eqx.field(static=True, default=None)

    def __init__(
        self, period: Any, knots: int = 12, levels: Any = None, *, hours: Any = None
    ) -> None:
        self._set_period(period)
        self.hours = None if hours is None else as_rising(hours, "hours")
        self.knots, self.levels = as_count(knots, "knots", 1 if self.hours else 3), levels
        if self.hours is not None and not (
            len(self.hours) == 2 and np.ptp(self.hours) < self.period
        ):
            raise InputError(
                f"hours must be (opening, close), less than a period apart, not {hours!r}."
            )
        if self.knots > 1000:
            raise InputError(f"knots is {knots}, which is above the limit of 1000. Use fewer.")

    @property
    def _layout(self) -> tuple[Array, Array]:
        return _cubic(self.period, self.knots, self.hours)


def even_steps(sample: Sample, count: int | None = None) -> PiecewiseConstant:
    """A level for each of some equal parts of the windows."""
    edges = np.linspace(sample.starts.min(), sample.ends.max(), min(count or 10, 1002) + 1)
    return PiecewiseConstant(edges[1:-1])


def daily_spline(sample: Sample, knots: int | None = None) -> PeriodicSpline:
    """A knot every half hour of the hours that the windows cover, or every hour of whole days."""
    first, last, day = sample.starts.min(), sample.ends.max(), sample.clock.day
    if last - first >= day:
        return PeriodicSpline(day, knots or 24)
    knots = knots or max(round(48 * (last - first) / day), 1)
    return PeriodicSpline(day, knots, hours=(first, last))


@functools.lru_cache(maxsize=16)
def _cubic(period: float, count: int, hours: tuple[float, float] | None) -> tuple[Array, Array]:
    from scipy.interpolate import BSpline

    edges = np.linspace(*(hours or (0.0, period)), count + 1)
    if hours:
        basis = BSpline(np.pad(edges, 3, "edge"), np.eye(count + 3), 3)
    else:  # level k peaks at knot k
        knots = np.arange(-3, count + 4) * (period / count)
        knots[3:-3] = edges
        basis = BSpline(knots, np.eye(count)[np.arange(-1, count + 2) % count], 3)
    table = np.array([basis(edges, k) / factorial for k, factorial in enumerate((1, 1, 2, 6))])
    table[1:, -1] = 0.0
    return (edges, table) if hours else (edges[:-1], table[:, :-1])


# --------------------------------------------------------------------------------------------------
# The daily pattern of activity, as a baseline or as a clock on which to measure durations.


@dataclasses.dataclass(frozen=True)
class TimeOfDay:
    """b₀(t), a monotone cubic through positive values at knots, and so positive itself.

    `hj.time_of_day` estimates one. Between the last knot and the next day's first, it stays at
    its last value.

    Attributes:
        knots: [K] rising times of day, at most a period apart.
        rates: [K] b₀ there: the rate of events as a multiple of its mean.
        period: The length of a day, in the events' unit.

    Example:
        >>> pattern = hj.TimeOfDay(knots=[9.0, 12.0, 16.0], rates=[2.0, 0.5, 1.5], period=24.0)
        >>> pattern.rate([12.0, 33.0]).tolist()
        [0.5, 2.0]
    """

    knots: tuple[float, ...]
    rates: tuple[float, ...]
    period: float = 86400.0

    def __post_init__(self) -> None:
        knots, rates = as_rising(self.knots, "knots"), as_floats(self.rates, "rates")
        period = as_number(self.period, "period")
        if len(knots) < 2 or knots[-1] - knots[0] > period * (1 + 1e-12):
            raise InputError("knots must be two or more times, at most a period apart.")
        if rates.shape != (len(knots),) or not ((rates > 0) & (rates < np.inf)).all():
            raise InputError("rates must be positive and finite, one for each knot.")
        checked = {"knots": knots, "rates": tuple(rates.tolist()), "period": period}
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @functools.cached_property
    def _polynomials(self) -> tuple[Array, Array]:
        """[powers, K] coefficients of b₀ and of its integral after each knot, highest first."""
        from scipy.interpolate import PchipInterpolator

        spline = PchipInterpolator(self.knots, self.rates)
        spline.extend(np.array([[0.0], [0.0], [0.0], [self.rates[-1]]]), [self.knots[-1] + 1.0])
        return spline.c, spline.antiderivative().c

    def _within(self, which: int, since: Array | float, xp: Any) -> Array:
        knots = xp.asarray(self.knots) - self.knots[0]
        segment = xp.searchsorted(knots[1:], since, "right")
        total: Any = 0.0  # an array from the first column on
        for column in self._polynomials[which]:
            total = total * (since - knots[segment]) + xp.asarray(column)[segment]
        return total

    def _split(self, time: Any) -> tuple[Array, Array, Any]:
        xp = namespace(time)
        days, within = xp.divmod(xp.asarray(time, float) - self.knots[0], self.period)
        return days, within, xp

    def rate(self, time: Any) -> Array:
        """b₀ at these times."""
        return self._within(0, *self._split(time)[1:])

    def integral(self, time: Any) -> Array:
        """∫ b₀ from the first knot to these times: the adjusted clock."""
        days, since, xp = self._split(time)
        return days * self._within(1, self.period, np) + self._within(1, since, xp)

    def baseline(self, level: Any = None) -> "ScaledTimeOfDay":
        """The baseline level × b₀(t), for `Hawkes` or `Poisson`. Left out, the level is fitted.

        Example:
            >>> daily = hj.Poisson(hj.TimeOfDay([0.0, 8.0], [1.5, 0.5], period=24.0).baseline(3.0))
            >>> round(float(daily.compensator(hj.Events([], end=8.0), at=8.0)), 9)
            24.0
        """
        return ScaledTimeOfDay(self, level)

    def adjust(self, events: Events | Sequence[Events]) -> Any:
        """The events on the adjusted clock, where the pattern is flat. Each window keeps its start.

        Example:
            >>> pattern = hj.TimeOfDay([0.0, 8.0], [1.5, 0.5], period=24.0)
            >>> pattern.adjust(hj.Events([4.0, 8.0])).times.round(9).tolist()
            [5.0, 8.0]
        """

        def one(item: Events) -> Events:
            stamps: Array = np.maximum.accumulate(self.integral(np.append(item.times, item.end)))
            stamps = item.start + (stamps - self.integral(item.start))
            notes = *item.notes, ADJUSTED
            clock = Clock(item.clock.unit)
            return item.replace(times=stamps[:-1], end=stamps[-1], clock=clock, notes=notes)

        found = [one(item) for item in as_realisations(events)]
        return found[0] if isinstance(events, Events) else found

    def plot(self, *, ax: Any = None) -> Any:
        """Draw b₀ and its knots against the time of day, and return the axes.

        Example:
            >>> hj.TimeOfDay([9.0, 16.0], [1.5, 0.5], period=24.0).plot().get_xlabel()
            'time of day'
        """
        ax, hour = axes_or_new(ax), self.period / 24
        times = np.linspace(self.knots[0], self.knots[-1], 400, endpoint=False)
        (line,) = ax.plot(times / hour, self.rate(times))
        ax.plot(np.array(self.knots) / hour, self.rates, "o", ms=4, color=line.get_color())
        ax.set(ylabel="rate / mean rate", ylim=(0, None))
        label_times(ax.xaxis, TimeAxis("h", 0.0, dated=False))
        return ax


class ScaledTimeOfDay(Baseline):
    """b(t) = level × b₀(t). Make one with `TimeOfDay.baseline`."""

    pattern: TimeOfDay = eqx.field(static=True)
    level: Parameter = parameter("nonnegative", time=-1)

    def rate(self, time: Array, start: Array) -> Array:
        return self.level * jnp.asarray(self.pattern.rate(time))

    def integral(self, time: Array, start: Array) -> Array:
        return self.level * (self.pattern.integral(time) - self.pattern.integral(start))

    def ceiling(self, time: Array, wait: Array, start: Array) -> Array:
        return self.level * max(self.pattern.rates)

    def starts(self, rate: Array, sample: Sample) -> dict[str, Array]:
        return {"level": rate}
