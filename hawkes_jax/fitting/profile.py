"""Profile-likelihood intervals, which need no quadratic optimum."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError, warn
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting import newton
from hawkes_jax.fitting.covariance import DEPENDENT, HELD, derived, propagate
from hawkes_jax.fitting.free import FreeVector, base_name, positions, select
from hawkes_jax.fitting.objective import Likelihood, Penalty, Problem, finite, independent_groups
from hawkes_jax.fitting.record import checksum
from hawkes_jax.fitting.result import Fit, critical_value
from hawkes_jax.likelihood.piece import Curvature
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.batches import take
from hawkes_jax.numerics.xla import quick_jit
from hawkes_jax.parameters import flatten, unflatten

Refit = Callable[[float, Array], newton.Optimum]
"""The best optimum with the quantity at a given value, from a start."""


def profile(
    fit: Fit, events: Events | Sequence[Events], name: str, level: float = 0.95
) -> tuple[float, float]:
    """The values of one quantity that a likelihood-ratio test would not reject.

    The other parameters are refitted at each value, from the estimate outwards. An end is the
    limit of the domain if the data do not rule that out.

    Args:
        events: Those that were fitted.
        name: One number, such as "kernel.decay", "kernel.weight[0,1]" or "branching_ratio".

    Example:
        >>> events = hj.sample_events()
        >>> fit = hj.fit(hj.Hawkes(), events)
        >>> low, high = hj.profile(fit, events, "kernel.decay")
        >>> bool(low < fit.params["kernel.decay"] < high)
        True
    """
    if not isinstance(fit, Fit) or not fit.converged:
        raise InputError("profile needs a result of hj.fit that has converged.")
    fit.require_maximum("profile")
    if np.isnan(fit.log_likelihood):
        raise InputError(
            f"estimator={fit.settings.estimator!r} has no likelihood to profile. Use fit.interval."
        )
    if fit.selection is not None and not fit.selection.refit:
        raise InputError("A penalised estimate is not a maximum of the likelihood. Use refit=True.")
    radius, estimate, error = critical_value(level), fit.params[name], fit.stderr[name]
    if np.ndim(estimate) or not np.isfinite(estimate):
        raise InputError(f"{name} is not one finite number. Name an entry, as in {name}[0,0].")
    sample, free = (
        Sample(fit.prepared(events)),
        FreeVector(fit.model.rebuilt(exact=fit.settings.exact), fit.variable),
    )
    if checksum(sample) != fit.data.checksum:
        raise InputError("These are not the events that were fitted. Pass the same ones.")
    along = _along_parameter if base_name(name) in fit.params else _along_derived
    objective, refit, limits, domain = along(fit, free, sample, name)
    step = error if error > 0 else 0.1 * abs(estimate) or 1 / max(sample.duration, fit.n_events)
    top = newton.Optimum(
        objective.start, objective.curvature(objective.members, objective.start), np.array(True)
    )
    ends = []
    for sign, limit, edge in zip((-1, 1), limits, domain, strict=True):
        end = _crossing(refit, top, float(estimate), sign * step, limit, radius, name)
        ends.append(float(edge if end is None else end))
    return ends[0], ends[1]


def _crossing(
    refit: Refit,
    top: newton.Optimum,
    here: float,
    step: float,
    limit: float,
    radius: float,
    name: str,
) -> float | None:
    """Walk out until the signed root of the deviance passes `radius`; None if it never does."""
    from scipy.optimize import brentq

    start = top.values

    def excess(value: float) -> float:
        nonlocal start
        optimum = refit(value, start)
        if np.isfinite(optimum.value[0]) and (
            not optimum.converged or optimum.value[0] > top.value[0] + 0.01
        ):
            text = (
                f"The profile of {name} met a higher maximum or did not converge, so do not trust "
                "its interval. Fit again from other starting values, or simplify the model."
            )
            warn(text)
        distance = np.sqrt(np.clip(2 * (top.value[0] - optimum.value[0]), 0, 1e4)) - radius
        start = optimum.values if distance < 0 else start
        return distance

    for _ in range(60):
        if here == limit:
            break
        # A step never takes more than four fifths of what is left, until next to nothing is.
        room = abs(limit - here)
        there = (
            limit if room < 1e-6 * abs(step) else here + np.sign(step) * min(abs(step), 0.8 * room)
        )
        if excess(there) > 0:
            return brentq(excess, here, there, xtol=1e-6 * abs(there - here))
        here, step = there, 2 * step
    return None


def _along_parameter(fit: Fit, free: FreeVector, sample: Sample, name: str) -> tuple:
    position = select(positions(fit.model), name, fit.model.labels)
    variable = free.variable[position]
    if variable < 0:
        raise InputError(f"{name} was fixed, so it has no interval. Fit again without fixing it.")
    if fit.statuses[variable] == HELD:
        raise InputError(
            f"{name} was held, since the data do not determine its time scale, so it has no "
            'interval. Fit with search="exhaustive" (--search exhaustive) to profile it.'
        )
    for group in independent_groups(free):
        if variable in free.variable[free.piece_entries[group]]:
            break
    objective = Likelihood(Problem.of_one(free, sample), [group])
    own = objective.variables == variable
    box, held = take(objective.box, own), own | (fit.statuses == HELD)[objective.variables]

    def refit(value: float, start: Array) -> newton.Optimum:
        return newton.optimise(
            objective, objective.members, np.where(own, value, start), held, 1e-8
        )

    return objective, refit, (box.low[0], box.high[0]), (box.floor[0], np.inf)


@functools.partial(quick_jit, static_argnames="base")
def _with_gradient(model: Model, base: str, index: Array, horizon: float) -> tuple[Array, Array]:
    def quantity(vector: Array) -> Array:
        return jnp.ravel(unflatten(model, vector).derived(horizon)[base])[index]

    return jax.value_and_grad(quantity)(flatten(model))


@dataclasses.dataclass
class _Spring(Penalty):
    """Pulls a derived quantity to a target. Wherever it comes to rest lies on the profile."""

    free: FreeVector
    base: str
    index: Array
    horizon: float
    slack: float
    target: float = 0.0

    def miss(self, values: Array) -> tuple[float, Array]:
        value, slope = _with_gradient(
            self.free.moved(values[0]).model, self.base, self.index, self.horizon
        )
        gradient = np.bincount(self.free.variable + 1, np.asarray(slope))[1:]
        return (float(value) - self.target) / self.slack, gradient / self.slack

    def curvature(self, members: Array, values: Array) -> Curvature:
        miss, gradient = self.miss(values)
        outer = np.outer(gradient, gradient)
        packed = np.hstack([-0.5 * miss**2, -miss * gradient, -outer.ravel(), outer.ravel()])
        return take(finite(packed[None, None], len(gradient)), 0)


def _held_error(fit: Fit, free: FreeVector, name: str) -> Array | float:
    """A derived quantity's error, or if that depends on a bound, its error with the bound held."""
    if fit.stderr[name] > 0 or not any((x.status == DEPENDENT).any() for x in fit.spreads):
        return fit.stderr[name]
    held = [dataclasses.replace(x, loose=x.loose[:, :0]) for x in fit.spreads]
    return select(propagate(free, held, derived, fit.data.horizon), name, fit.model.labels)


def _along_derived(fit: Fit, free: FreeVector, sample: Sample, name: str) -> tuple:
    numbers = {key: np.arange(np.size(x)).reshape(np.shape(x)) for key, x in fit.derived.items()}
    if not (error := _held_error(fit, free, name)) > 0:
        raise InputError(f"{name} is on a boundary or not identified. Profile a weight instead.")
    objective = Likelihood(Problem.of_one(free, sample), [range(fit.model.n_types)])
    index, held = select(numbers, name, fit.model.labels), (fit.statuses == HELD)[None]
    spring = _Spring(free, base_name(name), index, fit.data.horizon, 0.1 * float(error))

    def refit(value: float, start: Array) -> newton.Optimum:
        objective.penalty, spring.target = spring, value
        for _ in range(3):  # each round moves the target by what the last one missed
            optimum = newton.optimise(objective, objective.members, start, held, 1e-8)
            start = optimum.values
            spring.target = value - spring.slack * spring.miss(start)[0]
        objective.penalty = None
        return optimum._replace(curvature=objective.curvature(objective.members, start))

    limits = (0.0 if fit.params[name] > 0 else -np.inf), np.inf
    return objective, refit, limits, limits
