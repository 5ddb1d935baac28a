"""Weak priors, from a parameter's domain and unit and the data's mean rate."""

from typing import Any

import numpy as np
import numpyro.distributions as dist

from hawkes_jax.bayes.horseshoe import Horseshoe
from hawkes_jax.events.sample import Sample
from hawkes_jax.kernels.part import Part
from hawkes_jax.models.base import Model
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.parameters import Entry

_SCALES, _SHAPES = 4.0, 1.5  # standard deviations of the logarithm of a time, and of a pure number


def is_amplitude(entry: Entry) -> bool:
    """Whether a parameter multiplies a kernel's basis."""
    return isinstance(entry.owner, Part) and entry.field == entry.owner.amplitude


def typical(model: Model, name: str, entry: Entry, sample: Sample) -> Array:
    """The order of magnitude that the data suggest. The model's own values play no part."""
    rates = np.maximum(sample.counts, 1) / sample.duration
    owner: Any = entry.owner
    if is_amplitude(entry):
        return owner.amplitude_for(1 / (model.n_types * len(model.parts)), 1 / rates.sum())
    if name.startswith("marks."):
        spread = 0.0 if sample.marks is None or not len(sample.times) else np.std(sample.marks)
        return 1 / (spread or 1.0)
    if entry.field == "coefficients" and hasattr(owner, "covariates"):
        spreads = np.std(owner.covariates, axis=0)
        return 1 / np.where(spreads > 0, spreads, 1.0)
    own = rates if np.size(rates) == np.prod(entry.type_shape) > 1 else rates.mean()
    if isinstance(owner, Baseline) and entry.field in (starts := owner.starts(own, sample)):
        return starts[entry.field] if entry.spec.lower == 0 else 1.0
    if entry.spec.time == -1 and entry.spec.closed:
        return own
    if entry.spec.closed:
        return rates.sum() ** -entry.spec.time
    return (entry.spec.start - entry.spec.lower) * rates.sum() ** -entry.spec.time


def default(model: Model, name: str, entry: Entry, sample: Sample, sparse: float | None) -> Any:
    """The prior of a parameter that was given none. `sparse` is a horseshoe's scale in children."""
    size, floor = np.asarray(typical(model, name, entry, sample), float), model.lower_limit(name)
    rate = np.maximum(sample.counts, 1).sum() / sample.duration
    if sparse is not None and is_amplitude(entry):
        return Horseshoe(size * model.n_types * sparse, validate_args=False)
    if floor == -np.inf:
        # Behind a link, a value may be a rate, a pure number or the logarithm of either.
        if is_amplitude(entry):
            size = size * max(1.0, 1 / rate)
        elif not (name.startswith("marks.") or entry.field == "coefficients"):
            size = 5 * np.maximum(size, 1.0)
        return dist.Normal(0.0, 2 * size, validate_args=False)
    # An amplitude such as Omori's k has a unit that depends on another parameter.
    unitless = entry.field == "weight" or not entry.owner.elastic(entry.field)
    if (entry.spec.closed or is_amplitude(entry)) and unitless:
        return dist.Exponential(1 / size, validate_args=False)
    spread = _SCALES if entry.spec.time or not unitless else _SHAPES
    law = dist.LogNormal(np.log(size), spread, validate_args=False)
    if floor == 0:
        return law
    shift = dist.transforms.AffineTransform(floor, 1.0, dist.constraints.positive)
    return dist.TransformedDistribution(law, shift, validate_args=False)
