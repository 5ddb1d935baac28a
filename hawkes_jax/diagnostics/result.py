"""What `diagnose` returns, and the arrays of its plots."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax import plots, theory
from hawkes_jax.diagnostics.residuals import arcsine_reach
from hawkes_jax.diagnostics.statistics import TESTS, Rescaled, end_to_end
from hawkes_jax.diagnostics.verdict import decide, verdict
from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.events.events import Clock, Events
from hawkes_jax.fitting.summary import Shown, Summary, number
from hawkes_jax.forecasting.arguments import type_number
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, as_count, as_rising

# --------------------------------------------------------------------------------------------------
# The periodogram of some types together, and their spectrum, averaged in logarithmic bins.

_ORDINATES, _BINS, _NODES = 2**18, 40, 8


def binned_spectra(
    model: Model, items: list[Events], types: list[int]
) -> tuple[Array, Array, Array, Array | None]:
    """Each bin's frequency, mean periodogram, size, and mean spectrum (None if there is none)."""
    merged = [
        Events(x.times[(x.times >= x.start) & np.isin(x.types, types)], start=x.start, end=x.end)
        for x in items
    ]
    duration = sum(float(x.end - x.start) for x in items)
    count = min(20 * sum(map(len, merged)) + 2 * len(items), max(_ORDINATES, 2 * len(items)))
    frequencies, values = theory.periodogram(merged, highest=2 * np.pi * count / duration)
    cuts = np.geomspace(frequencies[0], frequencies[-1], _BINS + 1)[:-1]
    firsts = np.unique(np.searchsorted(frequencies, cuts))
    sizes = np.diff(firsts, append=len(frequencies))
    inside = firsts[:, None] + (sizes[:, None] * (np.arange(_NODES) + 0.5) / _NODES).astype(int)
    try:
        spectra = theory.spectrum(model, frequencies[inside])
    except InputError:  # not linear, or not stationary
        predicted = None
    else:
        pairs = np.reshape(spectra, (*inside.shape, model.n_types, model.n_types)).real
        predicted = pairs[:, :, types][:, :, :, types].sum((2, 3)).mean(1)
    return frequencies[inside].mean(1), np.add.reduceat(values, firsts) / sizes, sizes, predicted


# --------------------------------------------------------------------------------------------------
# From a diagnosis to the arrays of each plot.

_EXACT = 1000  # events up to which the intensity is drawn jump by jump


class Scope(NamedTuple):
    """Which events a plot shows."""

    type: Any = None
    realisation: int = 0
    window: Any = None


def _process(result: Any, scope: Scope) -> Rescaled:
    process = result.rescaled(scope.type)
    if not len(process.shares):
        raise InputError("There are too few events to plot. Widen the window, or pool the types.")
    return process


def _realisations(result: Any) -> list[Events]:
    if result.realisations is None:
        raise InputError("A saved diagnosis has no events, which this plot needs. Diagnose again.")
    return result.realisations


def _types(result: Any, scope: Scope) -> list[int]:
    size = result.model.n_types
    return (
        list(range(size)) if scope.type is None else [type_number(scope.type, result.labels, size)]
    )


def _stretch(result: Any, scope: Scope) -> tuple[Events, float, float, Array]:
    """One realisation, the ends of the window to show, and the times of the chosen types in it."""
    items = _realisations(result)
    if as_count(scope.realisation, "realisation", 0) >= len(items):
        raise InputError(f"There are {len(items)} realisation(s), counted from 0. Choose one.")
    events = items[scope.realisation]
    edges = float(events.start), float(events.end)
    window = edges if scope.window is None else as_rising(scope.window, "window")
    if len(window) != 2 or not edges[0] <= window[0] < window[1] <= edges[1]:
        raise InputError(f"window must be (start, end), of some length and inside {edges}.")
    inside = (events.times >= window[0]) & (events.times <= window[1])
    chosen = inside & np.isin(events.types, _types(result, scope))
    return events, window[0], window[1], events.times[chosen]


def _summed(result: Any, scope: Scope, what: str, events: Events, at: Array) -> Array:
    values = getattr(result.model, what)(events, at).reshape(len(at), -1)
    return values[:, _types(result, scope)].sum(1)


def _titles(clock: Clock) -> tuple[str, str]:
    since = "" if clock.origin is None else f" since {clock.show(0.0)[:10]} 00:00"
    time = f"time, {clock.unit}{since}" if clock.unit else "time"
    return time, f"per {clock.unit or 'unit of time'}"


def _intensity(result: Any, scope: Scope, ax: Any) -> Any:
    events, start, end, times = _stretch(result, scope)
    every = events.times[(events.times >= start) & (events.times < end)]
    if averaged := len(every) > _EXACT:
        grid = np.linspace(start, end, 401)
        rates = np.diff(_summed(result, scope, "compensator", events, grid)) / np.diff(grid)
    else:
        gaps = np.diff(every, append=end)
        after = every[:, None] + gaps[:, None] * np.array([1e-6, 0.01, 0.05, 0.2, 0.5])
        grid = np.unique(np.r_[np.linspace(start, end, 1000), every, after.ravel()])
        rates = _summed(result, scope, "intensity", events, grid)
    return plots.plot_intensity(times, grid, rates, averaged, _titles(events.clock), ax)


def _counts(result: Any, scope: Scope, ax: Any) -> Any:
    events, start, end, times = _stretch(result, scope)
    edges = np.linspace(start, end, int(np.clip(len(times) // 20, 5, 60)) + 1)
    predicted = np.diff(_summed(result, scope, "compensator", events, edges))
    titles = _titles(events.clock)[0], events.clock.show_span(edges[1] - edges[0], 3)
    return plots.plot_counts(edges, np.histogram(times, edges)[0], predicted, *titles, ax)


def _spectrum(result: Any, scope: Scope, ax: Any) -> Any:
    items = _realisations(result)
    _process(result, scope)
    columns = binned_spectra(result.model, items, _types(result, scope))
    return plots.plot_spectrum(*columns, _titles(items[0].clock)[1], ax)


def _of_residuals(plot: Callable, arguments: Callable[[Rescaled], tuple]) -> Callable:
    return lambda result, scope, ax: plot(*arguments(_process(result, scope)), ax)


def _autocorrelation(result: Any, scope: Scope, ax: Any) -> Any:
    process = _process(result, scope)
    correlations = process.autocorrelation(max(result.lags, 20))
    return plots.plot_autocorrelation(correlations, len(process.gaps), ax)


def _brownian(result: Any, scope: Scope, ax: Any) -> Any:
    process = _process(result, scope)
    peak = process.peak(arcsine_reach(result.model))
    return plots.plot_brownian(process.points, process.length, peak, ax)


VIEWS: dict[str, tuple[str, Callable]] = {
    "intensity": ("Events and intensity", _intensity),
    "counts": ("Observed and predicted counts", _counts),
    "qq": ("QQ plot", _of_residuals(plots.plot_qq, lambda x: (x.ordered,))),
    "probability": (
        "Probability plot",
        _of_residuals(plots.plot_uniform, lambda x: (x.ordered_levels, "1 − exp(−residual)")),
    ),
    "lag": ("Lag scatter", _of_residuals(plots.plot_lag, lambda x: (x.levels,))),
    "autocorrelation": ("Autocorrelation", _autocorrelation),
    "band": (
        "Daley–Vere-Jones band",
        _of_residuals(plots.plot_uniform, lambda x: (x.shares, "share of rescaled time")),
    ),
    "lewis": (
        "Lewis plot",
        _of_residuals(plots.plot_uniform, lambda x: (x.durbin_points, "Durbin's points")),
    ),
    "brownian": ("Brownian path", _brownian),
    "spectrum": ("Periodogram and spectrum", _spectrum),
}
"""Each plot's title, and the function of (diagnosis, scope, axes) that draws it."""

_NEED_EVENTS = "intensity", "counts", "spectrum"


def draw_view(result: Any, what: str | None, scope: Scope, ax: Any) -> Any:
    """One plot's axes, or a figure with all of them."""
    if what is not None:
        require_choice("what", what, VIEWS)
        ax = VIEWS[what][1](result, scope, ax)
        ax.set_title(VIEWS[what][0])
        if what in ("band", "brownian") and scope.type is None and result.model.n_types > 1:
            ax.set_xlabel(ax.get_xlabel() + ", one type after another")
        return ax
    if ax is not None:
        raise InputError('One ax holds one plot. Name it, as in plot("qq", ax=ax).')
    import matplotlib.pyplot as plt

    _process(result, scope)
    names = [x for x in VIEWS if result.realisations is not None or x not in _NEED_EVENTS]
    rows = -(-len(names) // 2)
    figure = plt.figure(figsize=(11, 3.1 * rows), layout="constrained")
    for panel, name in enumerate(names, 1):
        draw_view(result, name, scope, figure.add_subplot(rows, 2, panel))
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
        """Draw one plot and return its axes; or, with no name, all ten and return their figure.

        Args:
            what: "intensity", "counts", "qq", "probability", "lag", "autocorrelation", "band",
                "lewis", "brownian" or "spectrum".
            type: One type's label or number. The default pools them.
            realisation, window: For "intensity" and "counts": which one, and its (start, end).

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
                [name, number(test.statistic, 7 if name == "count" else 4), *chances, TESTS[name]]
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
        remarks = [f"Warning: {text}" for text in self.warnings]
        if any(math.isnan(x.p_value) for x in self.tests.values()):
            remarks.append(
                "Note: A dash is a test with too few events, or that the fit made empty."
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
