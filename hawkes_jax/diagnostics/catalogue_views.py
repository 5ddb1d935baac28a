"""From a diagnosis to the arrays of the plots of a catalogue."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hawkes_jax import maps
from hawkes_jax.diagnostics.magnitudes import plot_law
from hawkes_jax.diagnostics.views import Scope, realisations_of, stretch
from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.models.magnitudes import GutenbergRichter
from hawkes_jax.plots.time_axis import TimeAxis


def _outline(result: Any) -> tuple:
    region = result.model.region
    return region.rings, region.geographic


def _map(result: Any, scope: Scope, ax: Any) -> Any:
    events, start, end, _ = stretch(result, scope)
    sample = Sample([events])
    shown = sample.scored & (events.times >= start) & (events.times <= end)
    places, times = sample.region.unwrapped(sample.locations), np.where(shown, events.times, np.nan)
    return maps.plot_events(places, events.marks, times, TimeAxis.of(events), _outline(result), ax)


def _residual_map(result: Any, scope: Scope, ax: Any) -> Any:
    space, title = result.space, "(observed − predicted) / √predicted"
    return maps.plot_cells(space.x, space.y, space.pearson, title, _outline(result), ax)


def _distances(result: Any, scope: Scope, ax: Any) -> Any:
    observed, predicted = result.space.distances[:, :-1]
    return maps.plot_distances(observed, predicted, ax)


def _frequencies(result: Any, scope: Scope, ax: Any) -> Any:
    sample: Any = Sample(realisations_of(result))
    if not sample.scored.any():
        raise InputError("There are no events to plot. Widen the window.")
    return plot_law(result.model.marks.law, sample.marks[sample.scored], ax)


def _magnitudes(result: Any, scope: Scope, ax: Any) -> Any:
    events, start, end, _ = stretch(result, scope)
    sample: Any = Sample([events])
    shown = sample.inside & (events.times <= end) & ((events.times >= start) | (not scope.window))
    if not shown.any():
        raise InputError("There are no events to plot. Widen the window.")
    times, (steps,) = events.times[shown], sample.steps
    within = (steps.times >= times[0]) & (steps.times < end)
    rises = np.r_[0.0, steps.rises[within], 0.0]
    threshold = np.r_[times[0], steps.times[within], end], result.model.marks.law.threshold + rises
    return maps.plot_magnitudes(times, sample.marks[shown], threshold, TimeAxis.of(events), ax)


def _decay(result: Any, scope: Scope, ax: Any) -> Any:
    events, start, end, times = stretch(result, scope)
    sample: Any = Sample([events])
    earlier = np.flatnonzero(sample.inside & (events.times < times[-1:].max(initial=-np.inf)))
    if not len(earlier):
        raise InputError("No event follows another, so there is no decay to plot.")
    shock = events.times[earlier[sample.marks[earlier].argmax()]]
    lags = times[times > shock] - shock
    first = max(lags[0] / 2, start - shock)
    edges = np.geomspace(
        first, end - shock, int(np.clip(4 * np.log10((end - shock) / first), 8, 40))
    )
    predicted = np.diff(
        np.reshape(
            result.model.compensator(events, np.maximum(shock + edges, start)), (len(edges), -1)
        ).sum(1)
    )
    return maps.plot_decay(edges, np.histogram(lags, edges)[0], predicted, events.clock.unit, ax)


SPATIAL_VIEWS: dict[str, tuple[str, Callable]] = {
    "map": ("Map", _map),
    "residual-map": ("Residuals in space", _residual_map),
    "distances": ("Distances from the parents", _distances),
}
MAGNITUDE_VIEWS: dict[str, tuple[str, Callable]] = {
    "frequency-magnitude": ("Frequency and magnitude", _frequencies),
    "magnitudes": ("Magnitudes against time", _magnitudes),
    "omori": ("Rate after the largest shock", _decay),
}


def catalogue_views(result: Any) -> dict[str, tuple[str, Callable]]:
    """Those that this diagnosis has."""
    law = getattr(result.model.mark_effect, "law", None)
    in_space = {} if result.space is None else SPATIAL_VIEWS
    return in_space | (MAGNITUDE_VIEWS if isinstance(law, GutenbergRichter) else {})
