"""What `rolling` returns."""

import dataclasses
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.estimation.fits import MOST_ROWS, entries_of, estimate_columns
from hawkes_jax.estimation.names import (
    index_facts,
    printed_labels,
    select,
)
from hawkes_jax.estimation.record import Data
from hawkes_jax.estimation.summary import Shown, Summary, data_facts, number
from hawkes_jax.events.clock import Clock
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.plots.axes import axes_or_new


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rolling(Shown):
    """Estimates in W windows. Every array has a first axis over them.

    Attributes:
        estimates, low, high: The values and the ends of their intervals, by dotted name,
            "branching_ratio" included. NaN where there is none.
        converged, boundary: Whether a window has an estimate, and whether one of its values is on
            a boundary or not identified.
        starts, ends, realisations, counts: Each window's edges, which realisation it lies in, and
            its number of events.
        warnings: Every reason not to trust the result.
    """

    estimates: dict[str, Array]
    low: dict[str, Array]
    high: dict[str, Array]
    log_likelihood: Array
    converged: Array
    boundary: Array
    starts: Array
    ends: Array
    realisations: Array
    counts: Array
    title: str
    labels: tuple[str, ...] | None
    level: float
    ties: str
    data: Data
    warnings: tuple[str, ...]

    @property
    def _headline(self) -> str:
        """The branching ratio; without one, the first single number, or else the first entry."""
        if "branching_ratio" in self.estimates:
            return "branching_ratio"
        name = min(self.estimates, key=lambda x: self.estimates[x].ndim > 1)
        return entries_of(self, name, printed_labels)[0]

    def _series(self, name: str | None) -> tuple[str, list[Array]]:
        """One number's estimates and interval ends; by default the headline's."""
        missing = np.full(len(self.starts), np.nan)
        if not self.estimates:
            return "branching_ratio", [missing] * 3
        name, found = name or self._headline, []
        for table in (self.estimates, self.low, self.high):
            arrays = {
                k: np.moveaxis(table.get(k, x * np.nan), 0, -1) for k, x in self.estimates.items()
            }
            found.append(select(arrays, name, self.labels))
        if found[0].shape != missing.shape:
            raise InputError(f"{name} is not one number. Name an entry, as in {name}[0,0].")
        return name, found

    def columns(self) -> dict[str, Array]:
        """The columns of `table`, as arrays."""
        names = np.array([x or str(k) for k, x in enumerate(self.data.names)])
        found = {"realisation": names[self.realisations], "start": self.starts, "end": self.ends}
        found |= {"events": self.counts, "converged": self.converged, "boundary": self.boundary}
        found["log_likelihood"] = self.log_likelihood
        return found | estimate_columns(
            self, {"": self.estimates, " low": self.low, " high": self.high}
        )

    def table(self) -> Any:
        """A pandas frame with a row a window, and three columns for each estimate.

        Example:
            >>> table = hj.rolling(hj.Hawkes(), hj.sample_events(), window=500.0).table()
            >>> table[["start", "branching_ratio", "branching_ratio low"]].shape
            (2, 3)
        """
        import pandas as pd

        return pd.DataFrame(self.columns())

    def summary(self) -> Summary:
        """The result as text, which a notebook shows as a table."""
        name, series = self._series(None)
        total, data = len(self.starts), self.data
        width = data.clock.show_span(self.ends[0] - self.starts[0], 7)
        facts = data_facts(data, self.labels, self.ties)
        facts.append(
            ("Rolling", f"{total:,} windows of {width}; {self.converged.sum():,} converged")
        )
        facts += index_facts(len(data.counts), self.estimates)
        table = [["start", "events", name, f"{100 * self.level:g}% low", "high", ""]]
        for k in np.unique(np.linspace(0, total - 1, MOST_ROWS).round().astype(int)):
            owner = self.realisations[k]
            start = Clock(data.unit, data.origins[owner]).show(self.starts[k])
            if len(data.names) > 1 and not start.startswith(data.names[owner] or "?"):
                start = f"{data.names[owner] or owner}: {start}"
            remark = "boundary" * int(self.boundary[k]) if self.converged[k] else "no estimate"
            table.append([start, f"{self.counts[k]:,}", *(number(x[k], 4) for x in series), remark])
        remarks = [f"Warning: {x}" for x in self.warnings] + [f"Note: {x}" for x in data.notes]
        if total > MOST_ROWS:
            remarks.append(f"{MOST_ROWS} windows are shown. All are in table(), --json and --out.")
        return Summary.of(f"{self.title}, fitted in rolling windows", facts, table, remarks)

    def plot(self, name: str | None = None, *, ax: Any = None) -> Any:
        """Draw the branching ratio, or a named value, with its intervals. Returns the axes.

        Each window is drawn at its middle. Several realisations are laid end to end. The axis of
        the branching ratio stops at 2.

        Example:
            >>> hj.rolling(hj.Hawkes(), hj.sample_events(), window=500.0).plot().get_ylabel()
            'branching_ratio'
        """
        (name, series), windows = self._series(name), self.data.windows
        ax, middles, label = axes_or_new(ax), (self.starts + self.ends) / 2, "time"
        if len(windows) > 1:
            before = np.cumsum([0.0, *np.diff(windows)[:-1, 0]])
            middles, label = middles + (before - windows[:, 0])[self.realisations], "time observed"
            for edge in before[1:] if len(before) <= 60 else ():
                ax.axvline(edge, color="0.7", lw=0.6)
        breaks = np.flatnonzero(np.diff(self.realisations)) + 1
        series = [np.where(self.converged, x, np.nan) for x in series]
        at, value, low, high = (np.insert(x, breaks, np.nan) for x in (middles, *series))
        (line,) = ax.plot(at, value, marker="." if len(at) <= 200 else None)
        ax.fill_between(at, low, high, color=line.get_color(), alpha=0.2, lw=0)
        if name == "branching_ratio":  # a trend can give one window a ratio of hundreds
            ax.set_ylim(0, min(max(ax.get_ylim()[1], 1.0), 2.0))
        ax.set_xlabel(label + f", {self.data.unit}" * bool(self.data.unit))
        ax.set_ylabel(name, parse_math=False, usetex=False)
        return ax

    def __repr__(self) -> str:
        return f"Rolling({self.title}, {len(self.starts)} windows, {len(self.warnings)} warning(s))"
