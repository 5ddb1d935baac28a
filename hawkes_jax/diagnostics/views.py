"""From a diagnosis to the arrays of its plots in time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax import theory
from hawkes_jax.diagnostics.residuals import arcsine_reach
from hawkes_jax.diagnostics.statistics import Rescaled
from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.forecasting.arguments import type_number
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, as_count, as_rising
from hawkes_jax.plots import residuals, series
from hawkes_jax.plots.time_axis import TimeAxis

# --------------------------------------------------------------------------------------------------
# The periodogram of some types together, and their spectrum, averaged in logarithmic bins.

_ORDINATES, _BINS, _NODES = 2**18, 40, 8


def binned_spectra(
    model: Model, items: list[Events], types: list[int]
) -> tuple[Array, Array, Array, Array | None]:
    """Each bin's frequency, mean periodogram, size, and mean spectrum (None if there is none)."""
    merged = [
        Events(x.times[Sample([x]).scored & np.isin(x.types, types)], start=x.start, end=x.end)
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


def process_of(result: Any, scope: Scope) -> Rescaled:
    """The chosen type's process in rescaled time."""
    process = result.rescaled(scope.type)
    if not len(process.shares):
        raise InputError("There are too few events to plot. Widen the window, or pool the types.")
    return process


def realisations_of(result: Any) -> list[Events]:
    """The events that were tested."""
    if result.realisations is None:
        raise InputError(
            "A saved diagnosis has no events, and this plot needs them. "
            "Call hj.diagnose on the events again."
        )
    return result.realisations


def _types(result: Any, scope: Scope) -> list[int]:
    size = result.model.n_types
    return (
        list(range(size)) if scope.type is None else [type_number(scope.type, result.labels, size)]
    )


def stretch(result: Any, scope: Scope) -> tuple[Events, float, float, Array]:
    """One realisation, the ends of the window to show, and the times of the chosen types in it."""
    items = realisations_of(result)
    if as_count(scope.realisation, "realisation", 0) >= len(items):
        raise InputError(
            f"There is no realisation {scope.realisation}. The events have {len(items)} "
            "realisation(s), which are counted from 0."
        )
    events = items[scope.realisation]
    edges = float(events.start), float(events.end)
    window = edges if scope.window is None else as_rising(scope.window, "window")
    if len(window) != 2 or not edges[0] <= window[0] < window[1] <= edges[1]:
        raise InputError(
            f"window must be a pair (start, end) with start before end, and lie inside {edges}."
        )
    inside = (events.times >= window[0]) & (events.times <= window[1])
    chosen = inside & np.isin(events.types, _types(result, scope)) & Sample([events]).scored
    return events, window[0], window[1], events.times[chosen]


def _summed(result: Any, scope: Scope, what: str, events: Events, at: Array) -> Array:
    values = getattr(result.model, what)(events, at).reshape(len(at), -1)
    return values[:, _types(result, scope)].sum(1)


def _intensity(result: Any, scope: Scope, ax: Any) -> Any:
    events, start, end, times = stretch(result, scope)
    every = events.times[(events.times >= start) & (events.times < end)]
    if averaged := len(every) > _EXACT:
        grid = np.linspace(start, end, 401)
        rates = np.diff(_summed(result, scope, "compensator", events, grid)) / np.diff(grid)
    else:
        gaps = np.diff(every, append=end)
        after = every[:, None] + gaps[:, None] * np.array([1e-6, 0.01, 0.05, 0.2, 0.5])
        grid = np.unique(np.r_[np.linspace(start, end, 1000), every, after.ravel()])
        rates = _summed(result, scope, "intensity", events, grid)
    return series.plot_intensity(times, grid, rates, averaged, TimeAxis.of(events), ax)


def _counts(result: Any, scope: Scope, ax: Any) -> Any:
    events, start, end, times = stretch(result, scope)
    edges = np.linspace(start, end, int(np.clip(len(times) // 20, 5, 60)) + 1)
    predicted = np.diff(_summed(result, scope, "compensator", events, edges))
    observed = np.histogram(times, edges)[0]
    return series.plot_counts(edges, observed, predicted, TimeAxis.of(events), ax)


def _spectrum(result: Any, scope: Scope, ax: Any) -> Any:
    items = realisations_of(result)
    process_of(result, scope)
    columns = binned_spectra(result.model, items, _types(result, scope))
    return residuals.plot_spectrum(*columns, series.per_unit(items[0].clock.unit), ax)


def _of_residuals(plot: Callable, arguments: Callable[[Rescaled], tuple]) -> Callable:
    return lambda result, scope, ax: plot(*arguments(process_of(result, scope)), ax)


def _autocorrelation(result: Any, scope: Scope, ax: Any) -> Any:
    process = process_of(result, scope)
    correlations = process.autocorrelation(max(result.lags, 20))
    return residuals.plot_autocorrelation(correlations, len(process.gaps), ax)


def _brownian(result: Any, scope: Scope, ax: Any) -> Any:
    process = process_of(result, scope)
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
