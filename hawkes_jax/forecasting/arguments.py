"""What forecasts start from: a model, a fit or a posterior, and events."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, collected_warnings, options
from hawkes_jax.events.events import Events, reading_of
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.record import checksum
from hawkes_jax.fitting.result import Fit
from hawkes_jax.likelihood.pairs import with_few_pairs
from hawkes_jax.likelihood.piece import piece_value
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, as_floats, is_traced

# --------------------------------------------------------------------------------------------------
# The arguments that forecasts and tests share: a model or a result, events, a type, a level.


def model_of(source: Any) -> Model:
    """A model itself, or the point estimate of a fit or a posterior."""
    model = source if isinstance(source, Model) else getattr(source, "model", None)
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model, a fit or a posterior first, not this {type(source).__name__}."
        )
    return model


def unit_of(source: Any) -> str | None:
    """The unit of time of the events behind a result, if it is known."""
    return getattr(getattr(source, "data", None), "unit", None)


def prepared(source: Any, events: Any) -> list[Events]:
    """The realisations, numbered as the model's types are, with a result's rule for ties."""
    items = model_of(source).realisations(events)
    fitted, given = unit_of(source), items[0].clock.unit
    if fitted and given and fitted != given:
        raise InputError(
            f"The model's rates are per {fitted}, but the events' unit is {given}. "
            f'Read them with unit="{fitted}" (--unit {fitted}).'
        )
    return source.prepared(items) if hasattr(source, "prepared") else items


def unlike(source: Any, sample: Sample) -> list[str]:
    """Why some events may not be of the kind that a model or a result describes."""
    fitted = getattr(getattr(source, "data", None), "reading", None) or {}
    own, found = reading_of(sample.realisations[0]), model_of(source).mark_warnings(sample)
    if "where" in fitted and own is not None and "where" not in own:
        found.append(
            f"The fitted events were filtered with where={fitted['where']!r}, and these were not. "
            "Unless the file holds only such rows, read it with the same filter."
        )
    scale = fitted.get("log_mark", False)
    if "mark" in fitted and own and "mark" in own and own.get("log_mark", False) != scale:
        found.append(
            f"The fitted marks were read with log_mark={scale!r}, and these were not, so they are "
            "on another scale. Read them in the same way (--log-mark)."
        )
    return found


def type_number(name: Any, labels: Sequence[str] | None, n_types: int) -> int:
    """The number of a type that is given by label or by number."""
    if isinstance(name, str) and name in (labels or ()):
        return list(labels or ()).index(name)
    if isinstance(name, numbers.Integral) and 0 <= int(name) < n_types:
        return int(name)
    known = options(name, labels) if labels else f"Choose a number from 0 to {n_types - 1}."
    raise InputError(f"There is no type {name!r}. {known}")


def as_levels(level: Any) -> Array:
    """Probabilities, of any shape."""
    levels = as_floats(level, "level")
    if not is_traced(levels) and not np.all((levels >= 0) & (levels <= 1)):
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return levels


def central(level: Any) -> tuple[Array, Array]:
    """The levels of the ends of a central interval."""
    levels = as_levels(level)
    return (1 - levels) / 2, (1 + levels) / 2


# --------------------------------------------------------------------------------------------------
# A model for each path of a forecast, drawn from a fit or a posterior.

_GLANCE = 128  # if so many draws are all possible, the rest are not checked
_SCORED = 5_000_000  # events, over all the draws that are checked


def drawn_models(
    source: Any, sample: Sample, paths: int, key: Array
) -> tuple[list | None, list[str]]:
    """The models, or None if the source is certain; and the warnings that come with them."""
    found = [f"In the estimate: {text}" for text in getattr(source, "warnings", ())]
    if not hasattr(source, "draw_models"):
        return None, found
    if getattr(source, "training", None) is not None:
        return None, [
            *found,
            "A trained model has no standard errors, so this forecast treats its parameters as "
            "known.",
        ]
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
            "draws, which were dropped, so this forecast understates the uncertainty. Forecast "
            "from hj.posterior instead, or fix the parameters that the events do not determine."
        )
    kept = [model for model, fine in zip(checked, possible, strict=True) if fine]
    return [kept[k % len(kept)] for k in range(paths)] if kept else None, found


def _possible(fit: Fit, models: Sequence[Model], sample: Sample) -> Array:
    """Which draws are near the maximum. Along a curved ridge, normal draws land far off it."""
    from scipy.special import chdtri

    quick = with_few_pairs(sample, False) if fit.model.sums_pairs else sample
    maximum, *heights = log_likelihoods([fit.model, *models], quick)
    if not np.isfinite(maximum):
        return np.ones(len(models), bool)
    allowed = chdtri(max(fit.n_parameters, 1), 1e-3)  # twice the usual likelihood region's drop
    usual = fit.settings.covariance == "hessian" and np.isfinite(fit.log_likelihood)
    if not (usual and checksum(sample) == fit.data.checksum):
        allowed *= 10 * max(sample.counts.sum() / fit.n_events, 1.0)
    return np.array(heights) >= maximum - allowed


def log_likelihoods(models: Sequence[Model], sample: Sample) -> Array:
    """Of some models of one form, on tables that are built once."""
    total = np.zeros(len(models))
    for receiver in range(sample.n_types):
        table = models[0].table(sample, receiver)
        total += np.array([piece_value(model.piece(receiver), table) for model in models])
    return total
