"""What an ACD model tells its users: its moments, its expected durations and the Weibull plot."""

import abc
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.models.durations import spells
from hawkes_jax.models.durations.base import DurationModel
from hawkes_jax.models.durations.moments import Moments
from hawkes_jax.numerics.arrays import Array, is_traced
from hawkes_jax.parameters import require_complete
from hawkes_jax.plots.axes import axes_or_new

_rates = jax.jit(lambda piece, table: piece.recursion.rate(piece.levels(table)))


class DescribedModel(DurationModel):
    """With a time of day, all these are about the adjusted durations."""

    @abc.abstractmethod
    def _stationary_moments(self) -> Moments:
        """For a complete model on the host."""

    @property
    def _moments(self) -> Moments:
        require_complete(self)
        if is_traced(self):
            raise InputError("These moments are not available inside jit, grad or vmap.")
        return jax.tree.map(np.asarray, self)._stationary_moments()

    @property
    def mean_duration(self) -> Array:
        """The stationary mean of the durations; infinite if there is none.

        Example:
            >>> round(float(hj.ACD(omega=0.4, alpha=0.15, beta=0.65).mean_duration), 9)
            2.0
        """
        return self._moments.mean

    @property
    def mean_rate(self) -> Array:
        """The stationary number of events per unit of time."""
        return 1 / self.mean_duration

    @property
    def duration_variance(self) -> float:
        """The stationary variance of the durations; infinite if there is none.

        Example:
            >>> round(float(hj.ACD(omega=0.2, alpha=0.15, beta=0.65).duration_variance), 6)
            1.133333
        """
        return self._moments.variance

    def autocorrelation(self, lags: Any) -> Array:
        """The correlation of durations this many events apart; NaN if the variance is infinite.

        Example:
            >>> hj.ACD(omega=0.2, alpha=0.15, beta=0.65).autocorrelation([1, 2]).round(4).tolist()
            [0.1882, 0.1506]
        """
        steps = np.asarray(lags)
        if steps.dtype.kind not in "iu" or (steps < 0).any() or (steps > 10**6).any():
            raise InputError(f"lags must be whole numbers from 0 to a million, not {lags!r}.")
        values = self._moments.autocorrelation(np.maximum(steps, 1).ravel().tolist())
        return np.where(steps == 0, 1.0, values.reshape(steps.shape))[()]

    def _scored(self, events: Any) -> tuple[Array, Array]:
        table = spells.host_table(
            Sample(self.realisations(events)), max(self.order), self.time_of_day
        )[0]
        scored = np.asarray(table.scored)
        return np.asarray(table.durations)[scored], np.asarray(_rates(self.piece(0), table))[scored]

    def expected_durations(self, events: Events | Sequence[Events]) -> Array:
        """[N] ψ for each duration that ends inside a window, realisation after realisation.

        Example:
            >>> model = hj.ACD(omega=0.2, alpha=0.15, beta=0.65)
            >>> model.expected_durations(hj.Events([0.5, 1.2, 1.3])).round(5).tolist()
            [1.0, 0.925, 0.90625]
        """
        return 1 / self._scored(events)[1]

    def standardised_durations(self, events: Events | Sequence[Events]) -> Array:
        """[N] those durations over their ψ. Under the model they are its independent errors.

        Example:
            >>> model = hj.ACD(omega=0.2, alpha=0.15, beta=0.65)
            >>> model.standardised_durations(hj.Events([0.5, 1.2])).round(4).tolist()
            [0.5, 0.7568]
        """
        return np.multiply(*self._scored(events))

    def plot_weibull(self, events: Events | Sequence[Events], *, ax: Any = None) -> Any:
        """Draw the standardised durations on axes where a Weibull law is a line of slope `shape`.

        The curve is the model's own law. Returns the axes.

        Example:
            >>> model = hj.ACD(omega=0.2, alpha=0.15, beta=0.65)
            >>> model.plot_weibull(hj.Events([0.5, 1.2, 1.3])).get_xlabel()
            'log(duration / ψ)'
        """
        errors = np.sort(self.standardised_durations(events))
        if not len(errors):
            raise InputError("No duration ends inside the window, so there is nothing to draw.")
        spent = np.log(-np.log1p(-(np.arange(len(errors)) + 0.5) / len(errors)))
        shown = np.unique(spent.searchsorted(np.linspace(spent[0], spent[-1], 1000)))
        ax, grid = axes_or_new(ax), np.geomspace(errors[0], errors[-1], 200)
        ax.plot(np.log(errors[shown]), spent[shown], ".", ms=3, label="data")
        curve = np.log(np.maximum(self.errors.spent(grid), 1e-300))
        ax.plot(np.log(grid), curve, label=f"{self.errors.name} errors")
        ax.set(xlabel="log(duration / ψ)", ylabel="log(−log survivor)")
        ax.legend()
        return ax
