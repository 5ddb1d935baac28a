"""From a diagnosis to the arrays of each plot."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.diagnostics.residuals import arcsine_reach
from hawkes_jax.diagnostics.spectra import binned_spectra
from hawkes_jax.diagnostics.statistics import Rescaled
from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.events.clock import Clock
from hawkes_jax.events.events import Events
from hawkes_jax.forecasting.arguments import type_number
from hawkes_jax.numerics.arrays import Array, as_count, as_rising
from hawkes_jax.plots import activity, residuals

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
    return activity.plot_intensity(times, grid, rates, averaged, _titles(events.clock), ax)


def _counts(result: Any, scope: Scope, ax: Any) -> Any:
    events, start, end, times = _stretch(result, scope)
    edges = np.linspace(start, end, int(np.clip(len(times) // 20, 5, 60)) + 1)
    predicted = np.diff(_summed(result, scope, "compensator", events, edges))
    titles = _titles(events.clock)[0], events.clock.show_span(edges[1] - edges[0], 3)
    return activity.plot_counts(edges, np.histogram(times, edges)[0], predicted, *titles, ax)


def _spectrum(result: Any, scope: Scope, ax: Any) -> Any:
    items = _realisations(result)
    _process(result, scope)
    columns = binned_spectra(result.model, items, _types(result, scope))
    return activity.plot_spectrum(*columns, _titles(items[0].clock)[1], ax)


def _of_residuals(plot: Callable, arguments: Callable[[Rescaled], tuple]) -> Callable:
    return lambda result, scope, ax: plot(*arguments(_process(result, scope)), ax)


def _autocorrelation(result: Any, scope: Scope, ax: Any) -> Any:
    process = _process(result, scope)
    correlations = process.autocorrelation(max(result.lags, 20))
    return residuals.plot_autocorrelation(correlations, len(process.gaps), ax)


def _brownian(result: Any, scope: Scope, ax: Any) -> Any:
    process = _process(result, scope)
    peak = process.peak(arcsine_reach(result.model))
    return residuals.plot_brownian(process.points, process.length, peak, ax)


VIEWS: dict[str, tuple[str, Callable]] = {
    "intensity": ("Events and intensity", _intensity),
    "counts": ("Observed and predicted counts", _counts),
    "qq": ("QQ plot", _of_residuals(residuals.plot_qq, lambda x: (x.ordered,))),
    "probability": (
        "Probability plot",
        _of_residuals(residuals.plot_uniform, lambda x: (x.ordered_levels, "1 − exp(−residual)")),
    ),
    "lag": ("Lag scatter", _of_residuals(residuals.plot_lag, lambda x: (x.levels,))),
    "autocorrelation": ("Autocorrelation", _autocorrelation),
    "band": (
        "Daley–Vere-Jones band",
        _of_residuals(residuals.plot_uniform, lambda x: (x.shares, "share of rescaled time")),
    ),
    "lewis": (
        "Lewis plot",
        _of_residuals(residuals.plot_uniform, lambda x: (x.durbin_points, "Durbin's points")),
    ),
    "brownian": ("Brownian path", _brownian),
    "spectrum": ("Periodogram and spectrum", _spectrum),
}
"""Each plot's title, and the function of (diagnosis, scope, axes) that draws it."""

_NEED_EVENTS = "intensity", "counts", "spectrum"


def draw(result: Any, what: str | None, scope: Scope, ax: Any) -> Any:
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
    for number, name in enumerate(names, 1):
        draw(result, name, scope, figure.add_subplot(rows, 2, number))
    return figure
