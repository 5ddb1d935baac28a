"""A model for each path of a forecast, drawn from a fit or a posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import collected_warnings
from hawkes_jax.estimation.record import checksum
from hawkes_jax.estimation.result import Fit
from hawkes_jax.events.sample import Sample
from hawkes_jax.models.base import Model
from hawkes_jax.models.piece import piece_value
from hawkes_jax.numerics.arrays import Array

_GLANCE = 128  # if so many draws are all possible, the rest are not checked
_SCORED = 5_000_000  # events, over all the draws that are checked


def drawn(source: Any, sample: Sample, paths: int, key: Array) -> tuple[list | None, list[str]]:
    """The models, or None if the source is certain; and the doubts that come with them."""
    found = [f"In the estimate: {text}" for text in getattr(source, "warnings", ())]
    if not hasattr(source, "draw_models"):
        return None, found
    with collected_warnings() as caught:
        models = source.draw_models(paths, seed=key)
    found += caught
    if not isinstance(source, Fit):
        return models, found
    checked = models[: max(_SCORED // max(len(sample.times), 1), 32)]
    if _possible(source, checked[:_GLANCE], sample).all():
        return models, found
    possible = _possible(source, checked, sample)
    if (lost := 1 - possible.mean()) > 0.05:
        found.append(
            f"The fit's normal approximation is poor: the events rule out {lost:.0%} of its "
            "draws, which were dropped, so this forecast is too sure of itself. Forecast from "
            "hj.posterior instead, or fix the parameters that the events cannot show."
        )
    kept = [model for model, fine in zip(checked, possible, strict=True) if fine]
    return [kept[k % len(kept)] for k in range(paths)] if kept else None, found


def _possible(fit: Fit, models: Sequence[Model], sample: Sample) -> Array:
    """Which draws are near the peak. Along a curved ridge, normal draws land far off it."""
    from scipy.special import chdtri

    peak, *heights = log_likelihoods([fit.model, *models], sample)
    if not np.isfinite(peak):
        return np.ones(len(models), bool)
    allowed = chdtri(max(fit.n_parameters, 1), 1e-3)  # twice the usual likelihood region's drop
    usual = fit.settings.covariance == "hessian" and np.isfinite(fit.log_likelihood)
    if not (usual and checksum(sample) == fit.data.checksum):
        allowed *= 10 * max(sample.counts.sum() / fit.n_events, 1.0)
    return np.array(heights) >= peak - allowed


def log_likelihoods(models: Sequence[Model], sample: Sample) -> Array:
    """Of some models of one form, on tables that are built once."""
    total = np.zeros(len(models))
    for receiver in range(sample.n_types):
        table = models[0].table(sample, receiver)
        total += [float(piece_value(model.piece(receiver), table)) for model in models]
    return total
