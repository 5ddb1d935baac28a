"""What `diagnose` returns."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hawkes_jax.diagnostics.catalogue_views import catalogue_views
from hawkes_jax.diagnostics.space import SPATIAL_TESTS, SpatialResiduals
from hawkes_jax.diagnostics.statistics import TESTS, Rescaled, end_to_end
from hawkes_jax.diagnostics.verdict import decide, verdict
from hawkes_jax.diagnostics.views import VIEWS, Scope, process_of
from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.events.events import Events
from hawkes_jax.fitting.summary import Shown, Summary, number
from hawkes_jax.forecasting.arguments import type_number
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array

# --------------------------------------------------------------------------------------------------
# Drawing.

_NEED_NO_EVENTS = (
    *(x for x in VIEWS if x not in ("intensity", "counts", "spectrum")),
    "distances",
    "residual-map",
)
_OF_ONE_REALISATION = "intensity", "counts", "map", "magnitudes", "omori"


def views_of(result: Any) -> dict[str, tuple[str, Callable]]:
    """The plots that a diagnosis has."""
    return catalogue_views(result) | VIEWS


def draw_view(result: Any, what: str | None, scope: Scope, ax: Any) -> Any:
    """One plot's axes, or a figure with all of them."""
    if what is not None:
        require_choice("what", what, views := views_of(result))
        ax = views[what][1](result, scope, ax)
        one_of_many = what in _OF_ONE_REALISATION and len(result.realisations) > 1
        ax.set_title(views[what][0] + f", realisation {scope.realisation}" * one_of_many)
        if what in ("band", "brownian") and scope.type is None and result.model.n_types > 1:
            ax.set_xlabel(ax.get_xlabel() + ", one type after another")
        return ax
    if ax is not None:
        raise InputError(
            'One ax holds only one plot. Name the plot that you want, as in plot("qq", ax=ax).'
        )
    import matplotlib.pyplot as plt

    process_of(result, scope)
    names = [x for x in views_of(result) if result.realisations or x in _NEED_NO_EVENTS]
    rows = -(-len(names) // 2)
    figure = plt.figure(figsize=(11, 3.1 * rows), layout="constrained")
    # In one grid, a colour bar would lie far from its plot, beyond the widest label in its column.
    for panel, name in zip(figure.subfigures(rows, 2, squeeze=False).flat, names, strict=False):
        draw_view(result, name, scope, panel.add_subplot())
    return figure


# --------------------------------------------------------------------------------------------------
# What `diagnose` returns.

KINDS = {
    "given": "right only if the model was chosen without these events",
    "in-sample": "too large, since the model was fitted to these events",
    "held-out": "from events that the fit never saw; somewhat too small, as they ignore its error",
    "bootstrap": "from simulated data sets, each fitted and tested as these events were",
}
"""The kinds of p-value."""

MEANINGS = TESTS | SPATIAL_TESTS
"""What a small p-value means, in each test."""

_MOST_COLUMNS = 6


@dataclasses.dataclass(frozen=True)
class Test:
    """A statistic, the chance of one as extreme if the model is true, and that chance's kind."""

    __test__ = False  # pytest must not take it for a test

    statistic: float
    p_value: float
    kind: str


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Shown):
    """Residuals and tests of one model on some events.

    Attributes:
        model: The model that was tested. With `held_out=`, it is the fit to the earlier events.
        residuals: [N] for each event after its window's start, the integral of its type's
            intensity since that type's event before. They should be independent unit exponentials.
        types: [N] the type of each.
        unfinished: [M] the integral after each type's last event.
        kind: Of the p-values: "given", "in-sample", "held-out" or "bootstrap".
        bootstrap: The number of simulated data sets behind them, or 0.
        log_likelihood: On the `n_events` events inside the windows.
        poisson_log_likelihood: The same for constant rates, from the events that were fitted.
        warnings: Every reason not to trust the p-values.
        space: For a model with locations, the observed and predicted counts by place.

    Example:
        >>> result = hj.diagnose(hj.Poisson(1.0), hj.Events([0.5, 1.5, 3.5], end=4.0))
        >>> result.residuals.tolist(), result.tests["count"].statistic, result.kind
        ([0.5, 1.0, 2.0], 3.0, 'given')
    """

    model: Model
    residuals: Array
    types: Array
    unfinished: Array
    outcomes: tuple[dict[str, Test], ...]  # pooled, and then for each type if there are several
    kind: str
    bootstrap: int
    lags: int
    n_events: int
    log_likelihood: float
    poisson_log_likelihood: float
    labels: tuple[str, ...] | None
    warnings: tuple[str, ...]
    space: SpatialResiduals | None = None
    realisations: list[Events] | None = dataclasses.field(default=None, init=False)  # not saved

    @property
    def tests(self) -> dict[str, Test]:
        """By name, on all types pooled: their rescaled times are laid end to end."""
        return self.outcomes[0]

    @property
    def by_type(self) -> dict[str | int, dict[str, Test]]:
        """The same for each type, by label or number."""
        size = len(self.unfinished)
        return dict(zip(self.labels or range(size), self.outcomes[-size:], strict=True))

    @property
    def log_likelihood_per_event(self) -> float:
        """Higher is better. It depends on the unit of time, and `gain_per_event` does not."""
        return self.log_likelihood / self.n_events if self.n_events else math.nan

    @property
    def gain_per_event(self) -> float:
        """The log-likelihood per event, less that of constant rates."""
        gain = self.log_likelihood - self.poisson_log_likelihood
        return gain / self.n_events if self.n_events else math.nan

    @property
    def temporal_score(self) -> float:
        """The log-likelihood per event of the times alone."""
        if self.space is None or not self.n_events:
            return self.log_likelihood_per_event
        return self.space.temporal_log_likelihood / self.n_events

    @property
    def spatial_score(self) -> float:
        """The rest: the mean log density of a location, given its time. NaN with no locations."""
        return self.log_likelihood_per_event - self.temporal_score if self.space else math.nan

    @property
    def rejected(self) -> bool:
        """Whether the tests together reject the model at the 5% level. See `verdict`."""
        return bool(decide(self).failed)

    @property
    def verdict(self) -> str:
        """Whether the model is rejected, allowing for the number of tests; why; and what to try.

        Example:
            >>> events = hj.sample_events()
            >>> result = hj.diagnose(hj.fit(hj.Poisson(), events), events)
            >>> result.rejected, "Try a Hawkes model" in result.verdict
            (True, True)
        """
        return verdict(self)

    @functools.cached_property
    def _by_type(self) -> list[Rescaled]:
        rests = enumerate(self.unfinished.tolist())
        return [Rescaled(self.residuals[self.types == k], rest) for k, rest in rests]

    def rescaled(self, type: Any = None) -> Rescaled:
        """One type's process in rescaled time, or by default the pooled one."""
        if type is None:
            return end_to_end(self._by_type)
        return self._by_type[type_number(type, self.labels, len(self.unfinished))]

    def moments(self, type: Any = None) -> dict[str, Any]:
        """The residuals' "mean", "variance", "skewness" and [lags] "autocorrelation".

        They should be 1, 1, 2 and zeros. The last is that of 1 − exp(−residual), as in the tests.

        Example:
            >>> hj.diagnose(hj.Poisson(1.0), hj.Events([0.5, 2.0], end=4.0)).moments()["mean"]
            1.0
        """
        process = self.rescaled(type)
        return process.moments() | {"autocorrelation": process.autocorrelation(self.lags)}

    def plot(
        self,
        what: str | None = None,
        *,
        type: Any = None,
        realisation: int = 0,
        window: tuple[float, float] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw one plot and return its axes; or, with no name, all of them and return their figure.

        Args:
            what: "intensity", "counts", "qq", "probability", "lag", "autocorrelation", "band",
                "lewis", "brownian" or "spectrum". With magnitudes also "frequency-magnitude",
                "magnitudes" and "omori"; and with locations "map", "residual-map" and "distances".
            type: One type's label or number. The default pools them.
            realisation, window: For "intensity" and "counts": which one, and its (start, end) in
                the events' own numbers. The axis keeps those numbers, although its ticks show
                dates and clock times if the events have them.

        Example:
            >>> hj.diagnose(hj.Poisson(1.0), hj.Events([0.5, 2.0])).plot("qq").get_ylabel()
            'sorted residual'
        """
        return draw_view(self, what, Scope(type, realisation, window), ax)

    def summary(self) -> Summary:
        """The tests as text, which a notebook shows as a table.

        Example:
            >>> print(hj.diagnose(hj.Poisson(1.0), hj.Events([0.5])).summary().splitlines()[0])
            Tests of Poisson
        """
        own = list(self.by_type.items()) if 1 < len(self.unfinished) <= _MOST_COLUMNS else []
        table = [["test", "statistic", "p-value", *(f"p: {x}" for x, _ in own), "if p is small"]]
        for name, test in self.tests.items():
            chances = (number(x[name].p_value, 3) for x in [self.tests, *(x for _, x in own)])
            table.append(
                [
                    name,
                    number(test.statistic, 7 if name == "count" else 4),
                    *chances,
                    MEANINGS[name],
                ]
            )
        moments, process = self.moments(), self.rescaled()
        shape = ", ".join(f"{k} {number(moments[k], 4)}" for k in ("mean", "variance", "skewness"))
        runs = f" ({self.bootstrap:,} simulations)" * bool(self.bootstrap)
        height, gain = number(self.log_likelihood_per_event), number(self.gain_per_event, 4)
        facts = [
            ("Events", f"{len(self.residuals):,} tested, {process.length:,.1f} predicted"),
            ("Residuals", f"{shape} (should be 1, 1, 2)"),
            ("Log-likelihood", f"{height} an event; the gain on constant rates is {gain}"),
            ("p-values", f"{self.kind}: {KINDS[self.kind]}{runs}"),
        ]
        if self.space is not None:
            scores = f"{number(self.temporal_score)} in time, {number(self.spatial_score)} in space"
            facts.insert(3, ("Scores", scores))
        remarks = [f"Warning: {text}" for text in self.warnings]
        if any(math.isnan(x.p_value) for x in self.tests.values()):
            remarks.append(
                "Note: A dash marks a test that has too few events, or whose result the fit forces."
            )
        if len(self.unfinished) > _MOST_COLUMNS:
            remarks.append("Note: Each type's tests are in by_type and --json.")
        remarks.append(f"Verdict: {self.verdict}")
        return Summary.of(f"Tests of {self.model.title}", facts, table, remarks)

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in self.__dict__.items() if name != "_by_type"}


def in_time_order(by_type: list[Rescaled], types: Array) -> Array:
    """The gaps of all types, in the order of the events."""
    if len(by_type) == 1:
        return by_type[0].gaps
    residuals = np.empty(len(types))
    residuals[np.argsort(types, kind="stable")] = np.concatenate([x.gaps for x in by_type])
    return residuals
