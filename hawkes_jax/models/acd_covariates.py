"""Covariates in the recursion of an ACD model."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from hawkes_jax.baselines.shapes import as_covariates, require_covered
from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.likelihood.durations import Run, require_distinct
from hawkes_jax.numerics.arrays import Array, Parameter, add_up, as_floats
from hawkes_jax.parameters import Parametric, parameter

_ROUNDING = 5e-16  # a running process adds up its waits, and so may miss a stamp by this share
_ONE_AXIS = (
    "Covariates are a function of time, so the realisations must lie on one axis of time. Move "
    "each by its own d, as hj.Events(x.times + d, start=x.start + d, end=x.end + d)."
)


class Covariates(Parametric):
    """A known step function of time, z(t). It adds z · coefficients to an ACD's recursion.

    A duration takes the row that holds when it begins, so simulations and forecasts need nothing
    more. The last row holds for ever.

    Args:
        times: [S] rising times, on the events' own axis; the first is not after any window's
            start. Each row holds from its time until the next.
        values: [S, D], or [S] for one covariate.
        coefficients: [D], in the unit of omega per unit of each covariate. Left out, they are
            fitted, under the name "covariates.coefficients".

    Example:
        >>> news = hj.acd.Covariates([0.0, 1.0], [0.0, 1.0], coefficients=[0.5])
        >>> model = hj.ACD(omega=0.2, alpha=0.0, beta=0.0, covariates=news, initial=1.0)
        >>> model.expected_durations(hj.Events([0.5, 1.2, 1.3])).round(9).tolist()
        [1.0, 0.2, 0.7]
    """

    times: Array
    values: Array
    coefficients: Parameter = parameter("real", start=0.0)

    def __init__(self, times: Any, values: Any, coefficients: Any = None) -> None:
        self.times, self.values, self.coefficients = as_covariates(times, values, coefficients)

    @classmethod
    def per_duration(
        cls, events: Events | Sequence[Events], values: Any, coefficients: Any = None
    ) -> Self:
        """Covariates with one row for each duration of these events, as ACDm takes them.

        Row i enters the ψ of duration i, so it must be known when that duration begins: lag the
        volume of a trade by one. The rows are tied to these events' times.

        Args:
            events: One realisation, or several whose windows follow one another.
            values: [N, D] or [N], for the durations in order, those of any history included. One
                more row serves the unfinished last duration, which otherwise repeats row N − 1.

        Example:
            >>> events = hj.Events.from_durations([0.5, 0.7, 0.1])
            >>> hj.acd.Covariates.per_duration(events, [3.0, 1.0, 2.0]).times.tolist()
            [0.0, 0.5, 1.2]
        """
        items, values = as_realisations(events), as_floats(values, "The covariates")
        require_distinct(Sample(items))
        stamps = [Run(x, None, len(x), np).stamps[:-1] for x in items]
        if any(a.end > b[0] for a, b in zip(items, stamps[1:], strict=False)):
            raise InputError(_ONE_AXIS)
        times = np.concatenate([*(x[:-1] for x in stamps), stamps[-1][-1:]])
        if not values.ndim or len(values) not in (len(times) - 1, len(times)):
            raise InputError(
                f"The covariates have shape {values.shape}, and the events have "
                f"{len(times) - 1:,} durations. Give one row for each."
            )
        return cls(times[: len(values)], values, coefficients)

    def own_shape(self, field: str) -> tuple[int, ...]:
        return np.shape(self.values)[-1:]

    def at(self, times: Array) -> Array:
        """[..., D] the rows that hold at these times."""
        latest = times + _ROUNDING * jnp.abs(times)
        passed = jnp.searchsorted(jnp.asarray(self.times), latest, "right")
        return jnp.asarray(self.values)[jnp.maximum(passed - 1, 0)]

    def effect(self, row: Array) -> Array:
        """What one [D] row adds to the level."""
        return add_up(row[k] * self.coefficients[k] for k in range(len(row)))

    @property
    def mean_effect(self) -> Array:
        """That of the mean of the rows."""
        return self.effect(self.values.mean(0))

    def without_effect(self) -> Self:
        """The same rows, with coefficients of zero."""
        return self.rebuilt(coefficients=np.zeros(self.own_shape("coefficients")))

    def check_events(self, realisations: Sequence[Events]) -> None:
        """Refuse windows on which the function is not known."""
        if len({events.clock.origin for events in realisations}) > 1:
            raise InputError(f"These realisations count from different dates. {_ONE_AXIS}")
        for events in realisations:
            require_covered(self.times, events.start)
