"""What `forecast` returns."""

import dataclasses
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, warn
from hawkes_jax.estimation.summary import Shown, Summary, chance, number
from hawkes_jax.events.clock import Clock
from hawkes_jax.forecasting.arguments import as_levels, central, type_number
from hawkes_jax.numerics.arrays import Array, as_count, as_number
from hawkes_jax.plots.fan import plot_fan


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast(Shown):
    """The number of events over a horizon, as simulated paths.

    Methods take `type=`, a label or a number; without it they count all types together.

    Attributes:
        running: [paths, steps, M] events so far, at even steps up to the horizon.
        largest_marks: [paths, M], −inf where there was no event; None without a law of marks.
        highest_mark: The largest mark that the law allows.
        complete: [paths] False where a path was stopped at `max_events`.
        start, horizon: Where the forecast begins, and its length, in the events' unit.
        uncertain: Whether each path drew its own parameters.
        warnings: Every reason not to trust it.

    Example:
        >>> result = hj.forecast(hj.Poisson(2.0), hj.Events([]), horizon=10.0)
        >>> result.counts.shape, round(result.mean)
        ((2000,), 20)
    """

    running: Array
    largest_marks: Array | None
    highest_mark: float
    complete: Array
    start: float
    horizon: float
    title: str
    labels: tuple[str, ...] | None
    unit: str | None
    origin: int | None
    uncertain: bool
    warnings: tuple[str, ...]

    @property
    def counts(self) -> Array:
        """[paths] the number of events over the horizon, of all types."""
        return self.counts_by_type.sum(1)

    @property
    def counts_by_type(self) -> Array:
        """[paths, M] the same for each type."""
        return self.running[:, -1].astype(np.int64)

    @property
    def mean(self) -> float:
        """The expected number of events, of all types."""
        return float(self.counts.mean())

    def _picked(self, values: Array, type: Any) -> Array:
        if type is None:
            return values
        return values[..., [type_number(type, self.labels, values.shape[-1])]]

    def quantile(self, level: Any, *, type: Any = None) -> Array:
        """The smallest count that is not passed with chance `level`.

        Example:
            >>> int(hj.forecast(hj.Poisson(2.0), hj.Events([]), horizon=1.0).quantile(0.5))
            2
        """
        counts = self._picked(self.counts_by_type, type).sum(1)
        return np.quantile(counts, as_levels(level), method="inverted_cdf")

    def interval(self, level: Any = 0.95, *, type: Any = None) -> tuple[Array, Array]:
        """A central interval, ends included. Counts are whole, so it covers at least `level`.

        Example:
            >>> low, high = hj.forecast(hj.Poisson(2.0), hj.Events([]), 1.0).interval(0.5)
            >>> int(low), int(high)
            (1, 3)
        """
        low, high = central(level)
        return self.quantile(low, type=type), self.quantile(high, type=type)

    def probability(self, at_least: int = 1, *, mark: Any = None, type: Any = None) -> float:
        """The chance of at least so many events, or of at least one with `mark` or more.

        It is a share of the paths. If no path shows it, a warning gives its upper bound.

        Example:
            >>> round(hj.forecast(hj.Poisson(2.0), hj.Events([]), horizon=1.0).probability(), 1)
            0.9
        """
        share = self._share(as_count(at_least, "at_least", 0), mark, type)
        if share == 0 and (mark is None or mark <= self.highest_mark + 1e-9):
            what = f"{at_least:,} or more events" if mark is None else f"a mark of {mark:g} or more"
            warn(
                f"None of the {len(self.running):,} paths has {what}, which shows only that the "
                f"chance is {chance(0.0, len(self.running))}, at 95% confidence. Raise paths."
            )
        return share

    def _share(self, at_least: int, mark: Any, type: Any) -> float:
        if mark is None:
            return float(np.mean(self._picked(self.counts_by_type, type).sum(1) >= at_least))
        if self.largest_marks is None:
            raise InputError(
                "The model has no marks. Give the forecast their law, as in "
                "marks=hj.GutenbergRichter(), or fit a model with hj.Marks."
            )
        if at_least != 1:
            raise InputError("Only each path's largest mark is kept, so leave at_least at 1.")
        if (mark := as_number(mark, "mark")) > self.highest_mark + 1e-9:
            warn(
                f"The law of the marks stops at {self.highest_mark:.4g}, so it gives {mark:g} no "
                "chance whatever the data. Give hj.GutenbergRichter a higher maximum= "
                "(--max-magnitude)."
            )
        return float(np.mean(self._picked(self.largest_marks, type).max(1) >= mark - 1e-9))

    def plot(self, *, type: Any = None, ax: Any = None) -> Any:
        """Draw a fan chart of the running count, and return the axes.

        Example:
            >>> hj.forecast(hj.Poisson(2.0), hj.Events([]), horizon=1.0).plot().get_ylabel()
            'events so far'
        """
        running = self._picked(self.running, type).sum(-1)
        return plot_fan(self.horizon, running, self.unit, ax)

    def summary(self, level: float = 0.95) -> Summary:
        """The forecast as text, which a notebook shows as a table.

        Example:
            >>> print(hj.forecast(hj.Poisson(2.0), hj.Events([]), 1.0).summary().splitlines()[0])
            Events to come under Poisson
        """
        clock, (paths, size) = Clock(self.unit, self.origin), self.counts_by_type.shape
        drawn = "drawn anew for each path" if self.uncertain else "taken as known"
        error = self.counts.std() / paths**0.5
        facts = [
            ("Horizon", f"{clock.show_span(self.horizon, 7)} from {clock.show(self.start)}"),
            ("Parameters", drawn),
            ("Paths", f"{paths:,} simulated; the mean's standard error is {error:.2g}"),
        ]
        table = [["type", "mean", "median", f"{100 * level:g}% low", "high", "P(any)", ""]]
        for kind in [None, *range(size if size > 1 else 0)]:
            name = "all" if kind is None else str((self.labels or range(size))[kind])
            mean = self._picked(self.counts_by_type, kind).sum(1).mean()
            counts = self.quantile(0.5, type=kind), *self.interval(level, type=kind)
            likely = chance(self._share(1, None, kind), paths)
            table.append([name, number(mean, 5), *(f"{x:,}" for x in counts), likely, ""])
        remarks = [f"Warning: {text}" for text in self.warnings]
        return Summary.of(f"Events to come under {self.title}", facts, table, remarks)
