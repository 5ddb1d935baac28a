"""The daily pattern of activity, as a baseline or as a clock on which to measure durations."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.clock import Clock
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.numerics.arrays import Array, as_floats, as_number, as_rising, namespace
from hawkes_jax.parameters import parameter
from hawkes_jax.plots.axes import axes_or_new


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

    def _within(self, which: int, since: Array, xp: Any) -> Array:
        knots = xp.asarray(self.knots) - self.knots[0]
        segment = xp.searchsorted(knots[1:], since, "right")
        total = 0.0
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
            stamps = np.maximum.accumulate(self.integral(np.append(item.times, item.end)))
            stamps = item.start + (stamps - self.integral(item.start))
            notes = *item.notes, "The times were adjusted for the time of day."
            clock = Clock(item.clock.unit)
            return item.replace(times=stamps[:-1], end=stamps[-1], clock=clock, notes=notes)

        found = [one(item) for item in as_realisations(events)]
        return found[0] if isinstance(events, Events) else found

    def plot(self, *, ax: Any = None) -> Any:
        """Draw b₀ and its knots against the hour of the day, and return the axes.

        Example:
            >>> hj.TimeOfDay([9.0, 16.0], [1.5, 0.5], period=24.0).plot().get_xlabel()
            'hour of the day'
        """
        ax, hour = axes_or_new(ax), self.period / 24
        times = np.linspace(self.knots[0], self.knots[-1], 400, endpoint=False)
        (line,) = ax.plot(times / hour, self.rate(times))
        ax.plot(np.array(self.knots) / hour, self.rates, "o", ms=4, color=line.get_color())
        ax.set(xlabel="hour of the day", ylabel="rate / mean rate", ylim=(0, None))
        return ax


class ScaledTimeOfDay(Baseline):
    """b(t) = level × b₀(t). Make one with `TimeOfDay.baseline`."""

    pattern: TimeOfDay = eqx.field(static=True)
    level: Array = parameter("nonnegative", time=-1)

    def rate(self, time: Array, start: Array) -> Array:
        return self.level * jnp.asarray(self.pattern.rate(time))

    def integral(self, time: Array, start: Array) -> Array:
        return self.level * (self.pattern.integral(time) - self.pattern.integral(start))

    def ceiling(self, time: Array, wait: Array, start: Array) -> Array:
        return self.level * max(self.pattern.rates)

    def starts(self, rate: Array, sample: Sample) -> dict[str, Array]:
        return {"level": rate}
