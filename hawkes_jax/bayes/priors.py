"""Priors on the free variables: a user's own, the weak defaults, and the horseshoe."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution, constraints

from hawkes_jax.baselines.base import Baseline
from hawkes_jax.bayes.space import Prior, Space
from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.free import FreeVector, base_name, positions, select
from hawkes_jax.kernels.base import Part
from hawkes_jax.likelihood.error_laws import Errors
from hawkes_jax.models.acd_covariates import Covariates
from hawkes_jax.models.base import Model
from hawkes_jax.models.durations import DurationModel
from hawkes_jax.numerics.arrays import Array, ArrayLike
from hawkes_jax.parameters import Entry, entries

# --------------------------------------------------------------------------------------------------
# The sparsity prior, with its local scales integrated out, so that it has no funnel.


class Horseshoe(Distribution):
    """Cauchy, with a scale that is uniform up to `scale`: a pole at zero, and a heavy tail.

    Like any prior, it is cut off where its parameter's domain ends.
    """

    arg_constraints: ClassVar[dict] = {"scale": constraints.positive}
    support = constraints.real

    def __init__(self, scale: Array, *, validate_args: Any = None) -> None:
        self.scale = scale
        super().__init__(jnp.shape(scale), validate_args=validate_args)

    def log_prob(self, value: Array) -> Array:
        return jnp.log(jnp.log1p((self.scale / value) ** 2) / (2 * math.pi * self.scale))

    def sample(self, key: Array, sample_shape: tuple = ()) -> Array:
        local, angle = jax.random.uniform(key, (2, *sample_shape, *self.batch_shape))
        return self.scale * local * jnp.tan(math.pi * (angle - 0.5))


# --------------------------------------------------------------------------------------------------
# Weak priors, from a parameter's domain and unit and the data's mean rate.

_SCALES, _SHAPES = 4.0, 1.5  # standard deviations of the logarithm of a time, and of a pure number
_SLAB = 0.25  # the mean number of children along an edge that exists


def is_amplitude(entry: Entry) -> bool:
    """Whether a parameter multiplies a kernel's basis."""
    return isinstance(entry.owner, Part) and entry.field == entry.owner.amplitude


def typical(model: Model, name: str, entry: Entry, sample: Sample) -> Array | float:
    """The order of magnitude that the data suggest. The model's own values play no part."""
    rates = np.maximum(sample.counts, 1) / sample.duration
    owner: Any = entry.owner
    if is_amplitude(entry):
        return owner.amplitude_for(1 / (model.n_types * len(model.parts)), 1 / rates.sum())
    if name == "space.d":
        return sample.region.area / max(sample.counts.sum(), 1) / 10
    if name.startswith("marks.") or name == "space.gamma":
        spread = 0.0 if sample.marks is None or not len(sample.times) else np.std(sample.marks)
        return 1 / (spread or 1.0)
    if entry.field == "coefficients" and hasattr(owner, "covariates"):
        spreads = np.std(owner.covariates, axis=0)
        return 1 / np.where(spreads > 0, spreads, 1.0)
    if isinstance(owner, Covariates):
        spreads = np.std(owner.values, axis=0)
        return max(1.0, 1 / rates.sum()) / np.where(spreads > 0, spreads, 1.0)
    own = rates if np.size(rates) == np.prod(entry.type_shape) > 1 else rates.mean()
    if isinstance(owner, Baseline) and entry.field in (starts := owner.starts(own, sample)):
        return starts[entry.field] if entry.spec.lower == 0 else 1.0
    if entry.spec.time == -1 and entry.spec.closed:
        return own
    if entry.spec.closed:
        return rates.sum() ** -entry.spec.time
    return (entry.spec.start - entry.spec.lower) * rates.sum() ** -entry.spec.time


def default_prior(
    model: Model, name: str, entry: Entry, sample: Sample, sparse: float | str | None
) -> Any:
    """The prior of a parameter that was given none.

    Args:
        sparse: A horseshoe's scale in children, or "spike-and-slab" for the slab.
    """
    size, floor = np.asarray(typical(model, name, entry, sample), float), model.lower_limit(name)
    rate = np.maximum(sample.counts, 1).sum() / sample.duration
    if isinstance(sparse, str) and is_amplitude(entry):
        size = size * model.n_types * _SLAB
    elif isinstance(sparse, float) and is_amplitude(entry):
        return Horseshoe(size * model.n_types * sparse, validate_args=False)
    if isinstance(entry.owner, Errors) and entry.field in entry.owner.upper:
        return dist.Uniform(floor, entry.owner.upper[entry.field], validate_args=False)
    if floor == -np.inf and entry.spec.limits and isinstance(entry.owner, DurationModel):
        return dist.Uniform(*entry.spec.limits, validate_args=False)
    if floor == -np.inf:
        # Behind a link, a value may be a rate, a pure number or the logarithm of either.
        if is_amplitude(entry):
            size = size * max(1.0, 1 / rate)
        elif isinstance(entry.owner, DurationModel) and not entry.owner.logarithmic:
            size = 5 * np.maximum(size, max(1.0, 1 / rate))  # any weight may be a duration
        elif not (name.startswith(("marks.", "space.")) or entry.field == "coefficients"):
            size = 5 * np.maximum(size, 1.0)
        return dist.Normal(0.0, 2 * size, validate_args=False)
    # An amplitude such as Omori's k has a unit that depends on another parameter.
    unitless = entry.field == "weight" or not entry.owner.elastic(entry.field)
    if (entry.spec.closed or is_amplitude(entry)) and unitless:
        return dist.Exponential(1 / size, validate_args=False)
    spread = _SCALES if entry.spec.time or not unitless or name == "space.d" else _SHAPES
    law = dist.LogNormal(np.log(size), spread, validate_args=False)
    if floor == 0:
        return law
    shift = dist.transforms.AffineTransform(floor, 1.0, dist.constraints.positive)
    return dist.TransformedDistribution(law, shift, validate_args=False)


# --------------------------------------------------------------------------------------------------
# From numpyro distributions by dotted name to a prior on each free variable.

_GROUPS = 16
_KNEE = 0.03  # a baseline's knee is about its Poisson error, but at least this share of its size


def space_of(
    free: FreeVector, sample: Sample, given: Any, sparse: float | str | None, stationary: bool
) -> tuple[Space, dict[str, str]]:
    """The variables with their priors, and each prior in words."""
    model, size, where = free.model, len(free.first), positions(free.model)
    low, high, unit, shape, rate = (np.full(size + 1, x) for x in (0.0, np.inf, 1.0, 1.0, 0.0))
    scales, levels, per_child, defaults = np.zeros((4, size + 1), bool)  # fixed entries go last
    marks = model.mark_effect
    laws = []
    for name, entry in entries(model).items():
        index = free.variable[where[name]]
        low[index], unit[index] = model.lower_limit(name), typical(model, name, entry, sample)
        scales[index], levels[index] = is_amplitude(entry), is_level(name, entry)
        per_child[index] = is_amplitude(entry) and bool(marks or entry.owner.elastic(entry.field))
        laws.append((name, default_prior(model, name, entry, sample, sparse), index, True))
    laws += [(*x, False) for x in _checked(free, given)]
    priors: list[Prior] = []
    words, taken = {}, np.arange(size + 1) == size
    for name, law, index, default in reversed(laws):  # the last word on a variable counts
        counts = np.zeros(index.size, bool)
        counts[np.unique(index, return_index=True)[1]] = True
        counts = counts.reshape(index.shape) & ~taken[index]
        if not counts.any():
            continue
        own = index[counts]
        least, most, *conjugate = (np.broadcast_to(x, index.shape)[counts] for x in _facts(law))
        cut = ", cut off at the end of the domain" * bool((least < low[own]).any())
        low[own], high[own], taken[own] = np.maximum(low[own], least), most, True
        (shape[own], rate[own]), defaults[own] = conjugate, default
        if (low[own] >= high[own]).any():
            raise InputError(
                f"The prior of {name} lies outside its domain. Give a prior on values that the "
                "parameter can take."
            )
        priors.append(Prior(law, np.where(counts, index, 0), counts))
        words[name] = in_words(law) + cut
        if marks is not None and default and scales[own].any():
            words[name] += f" for an event of mark {_threshold(marks, sample):g}"
        words[name] += " (default)" * default
    per_child &= (low == 0) & (high == np.inf)
    offset = 0.0 if marks is None else _threshold(marks, sample) - marks.reference
    # A level needs its logarithm throughout if its prior may have a heavy tail.
    knee = (levels & (low == 0) & (rate > 0)) * max(_KNEE, (sample.counts.mean() + 1) ** -0.5)
    columns = {"low": low, "high": high, "unit": unit, "shape": shape, "rate": rate, "knee": knee}
    space = Space(
        _bare(model, stationary),
        free.variable,
        tuple(priors),
        **{name: x[:-1] for name, x in columns.items()},
        is_amplitude=scales[:-1],
        offset=None if marks is None else (offset * (defaults & scales))[:-1],
        per_child=per_child[:-1] if per_child[:-1].any() else None,
        horizon=np.max(sample.ends - sample.starts),
        marks=None if marks is None else _grouped(sample.marks, marks.reference),
        squeezed=scales[:-1] if stationary and _can_squeeze(free, scales, low, high) else None,
        stationary=stationary,
    )
    order = list(where)
    return space, dict(sorted(words.items(), key=lambda x: (order.index(base_name(x[0])), x[0])))


def is_level(name: str, entry: Entry) -> bool:
    """Whether a parameter is a rate of immigrants."""
    return name.startswith("baseline") and entry.spec.lower == 0 and entry.spec.closed


def _threshold(marks: Any, sample: Sample) -> float:
    """The law's threshold; or else the smallest mark of the events, or failing those of the law."""
    if (threshold := getattr(marks.law, "threshold", None)) is not None:
        return float(threshold)
    seen = sample.marks if len(sample.times) else getattr(marks.law, "values", None)
    return float(marks.reference if seen is None else np.min(seen))


def _grouped(marks: Array | None, otherwise: float) -> Array:
    """[2, G] means and shares of groups of marks. The largest, which matter most, are alone."""
    ordered = np.array([otherwise]) if marks is None or not len(marks) else np.sort(marks)[::-1]
    edges = np.geomspace(1, len(ordered) + 1, _GROUPS + 1).round().astype(int) - 1
    groups = np.split(ordered, edges[1:-1])
    return np.array([(x.mean() if len(x) else ordered[0], len(x) / len(ordered)) for x in groups]).T


def _checked(free: FreeVector, given: Any) -> list[tuple[str, Any, Array]]:
    """The user's priors with their variables, those on the fewest entries last."""
    if not isinstance(given, Mapping | None):
        raise InputError(
            "priors must be a dictionary of numpyro distributions by dotted name, such as "
            '{"kernel.weight": numpyro.distributions.Gamma(2.0, 4.0)}.'
        )
    found = []
    for name, law in (given or {}).items():
        index = np.asarray(free.variable[select(positions(free.model), name, free.model.labels)])
        if not isinstance(law, dist.Distribution):
            raise InputError(
                f"priors[{name!r}] must be a numpyro distribution such as Gamma(2.0, 4.0), not "
                f"this {type(law).__name__}. To hold a value, use fixed=."
            )
        pairs = zip(law.shape()[::-1], index.shape[::-1], strict=False)
        if len(law.shape()) > index.ndim or any(a not in (1, b) for a, b in pairs):
            raise InputError(
                f"priors[{name!r}] has shape {law.shape()}, but the parameter has {index.shape}. "
                "Give one distribution for all entries, or one of that shape."
            )
        while isinstance(law, dist.Independent | dist.ExpandedDistribution):
            law = law.base_dist
        if law.event_shape or law.support.is_discrete or isinstance(law, dist.Delta):
            raise InputError(
                f"priors[{name!r}] must be continuous, and independent from entry to entry. For a "
                "joint prior, write a numpyro model with hj.as_distribution."
            )
        if (index < 0).all():
            raise InputError(f"{name} is fixed, and has a prior too. Drop one of the two.")
        for field, constraint in law.arg_constraints.items():
            checkable = field in vars(law) and not dist.constraints.is_dependent(constraint)
            if checkable and not np.all(constraint(np.asarray(vars(law)[field]))):
                raise InputError(
                    f"priors[{name!r}] has an invalid {field}. Check the arguments of that "
                    "distribution."
                )
        found.append((name, law, index))
    return sorted(found, key=lambda x: -x[2].size)


def _facts(law: Any) -> tuple:
    """The ends of its support; and its Gamma shape and rate, which are (1, 0) if it has none."""
    conjugate = isinstance(law, dist.Gamma | dist.Exponential)
    gamma = (getattr(law, "concentration", 1.0), law.rate) if conjugate else (1.0, 0.0)
    return *_ends(law), *gamma


def _ends(law: Any) -> tuple[Array, Array]:
    """The ends of its support.

    numpyro gives a transformed law the whole range of its last transform, and a density outside
    its true support too. So the base law's ends are taken through the transforms, which are
    monotone.
    """
    while isinstance(law, dist.Independent | dist.ExpandedDistribution):
        law = law.base_dist
    low = np.asarray(getattr(law.support, "lower_bound", -np.inf), float)
    high = np.asarray(getattr(law.support, "upper_bound", np.inf), float)
    if isinstance(law, dist.FoldedDistribution):
        first, last = _ends(law.base_dist)
        return np.maximum(np.maximum(first, -last), 0.0), np.maximum(-first, last)
    if type(law).support is not dist.TransformedDistribution.support:  # it states its own
        return low, high
    first, last = _ends(law.base_dist)
    for transform in law.transforms:
        with np.errstate(all="ignore"):
            first, last = (np.asarray(transform(x)) for x in (first, last))
    return np.fmax(low, np.minimum(first, last)), np.fmin(high, np.maximum(first, last))


def _can_squeeze(free: FreeVector, scales: Array, low: Array, high: Array) -> ArrayLike:
    """Whether the branching ratio is proportional to free amplitudes that have no upper limit."""
    without = free.moved(np.where(scales[:-1], 0.0, free.values)).model
    bounded = ((low != 0) | (high < np.inf))[:-1] & scales[:-1]
    left = any(part.amplitudes.any() for part in without.parts)
    return free.model.branches and scales[:-1].any() and not (left or bounded.any())


def _bare(model: Model, stationary: bool) -> Model:
    """Without what the density does not need, and would only force a compilation."""
    model, marks = model.for_compiling(), model.mark_effect
    if marks is not None and not stationary:
        model = model.rebuilt(marks=marks.rebuilt(law=None))
    return model


def in_words(law: Any) -> str:
    """A distribution's name and arguments."""

    def number(value: Any) -> str:
        least, most = np.min(np.asarray(value)), np.max(np.asarray(value))
        return f"{least:.4g}" if least == most else f"{least:.4g} to {most:.4g}"

    if type(law) is dist.TransformedDistribution:
        steps, last = [law.base_dist, *law.transforms[:-1]], law.transforms[-1]
        if isinstance(last, dist.transforms.AffineTransform) and np.all(last.scale == 1):
            exponential = len(steps) == 2 and isinstance(steps[1], dist.transforms.ExpTransform)
            if len(steps) == 1 or exponential:
                return f"{number(last.loc)} + {'Log' * exponential}{in_words(steps[0])}"
    arguments = [f"{x}={number(getattr(law, x))}" for x in law.arg_constraints if hasattr(law, x)]
    if hasattr(law, "base_dist") and set(law.arg_constraints) <= {"low", "high"}:
        arguments.insert(0, in_words(law.base_dist))
    return f"{type(law).__name__}({', '.join(arguments)})"
