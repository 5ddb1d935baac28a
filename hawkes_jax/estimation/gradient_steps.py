"""Climbing with any optax optimiser, judged by the same rule as Newton's method."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.estimation.newton import Peak, newton_step
from hawkes_jax.estimation.objective import Objective, Term
from hawkes_jax.numerics.arrays import Array

_ROUND = 25  # steps between checks


@functools.cache
def _lbfgs() -> Any:
    import optax

    return optax.lbfgs()


def as_optimizer(optimizer: Any) -> Any:
    """Return an optax transformation for "lbfgs", or for one given."""
    if isinstance(optimizer, str) and optimizer == "lbfgs":
        return _lbfgs()
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f'optimizer must be "lbfgs" or an optax optimiser such as optax.adam(0.05), '
            f"not {optimizer!r}."
        )
    return optimizer


def _values(point: Array, frame: tuple, xp: Any) -> Array:
    """Optax knows no bounds, so every variable with a floor moves as a logarithm."""
    floor, low, high, held, start = frame
    bounded = xp.isfinite(floor)
    values = xp.where(bounded, xp.where(bounded, floor, 0) + xp.exp(point * bounded), point)
    return xp.where(held, start, xp.where(values < low, low, xp.where(values > high, high, values)))


@functools.partial(jax.jit, static_argnames="optimizer")
def _run(
    optimizer: Any, carry: tuple, steps: Array, terms: list[Term], frame: tuple, size: Array
) -> tuple:
    import optax

    def loss(point: Array) -> Array:
        values = _values(point, frame, jnp)
        return -sum(term.at(values).log_likelihood(term.table) for term in terms) / size

    def step(_: Array, carry: tuple) -> tuple:
        point, state, best, lowest = carry
        value, gradient = jax.value_and_grad(loss)(point)
        updates, state = optax.with_extra_args_support(optimizer).update(
            gradient, state, point, value=value, grad=gradient, value_fn=loss
        )
        best, lowest = jnp.where(value < lowest, point, best), jnp.fmin(value, lowest)
        return optax.apply_updates(point, updates), state, best, lowest

    return jax.lax.fori_loop(0, steps, step, carry)


def climb(
    optimizer: Any,
    objective: Objective,
    values: Array,
    held: Array,
    tolerance: float,
    max_steps: int | None = None,
) -> Peak:
    """Minimise minus the log-likelihood per event, and return the best point seen."""
    box, tolerance = objective.box, max(tolerance, 1e-8)
    values = np.clip(values, box.low, box.high)
    peak = Peak(values, objective.curvature(values), False)
    frame = box.floor, box.low, box.high, held, values
    bounded = np.isfinite(box.floor)
    lifted = np.where(values > box.floor, values, box.floor + 1e-3 * np.abs(objective.start))
    point = np.where(bounded, np.log(np.where(bounded, lifted - box.floor, 1).clip(1e-300)), values)
    carry = point, optimizer.init(jnp.asarray(point)), point, np.array(np.inf)
    carry = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), carry)
    left, stalled, promise = 20_000 if max_steps is None else max_steps, 0, np.inf
    while np.isfinite(peak.height):
        promise = newton_step(box, peak.values, peak.curvature, held)[1]
        if promise < tolerance or left <= 0 or stalled >= 20:
            break
        size = float(max(objective.n_events, 1))
        carry = _run(optimizer, carry, min(_ROUND, left), objective.terms, frame, size)
        left, values = left - _ROUND, _values(np.asarray(carry[2]), frame, np)
        here = objective.curvature(values)
        stalled = 0 if here.value > peak.height + 0.01 * tolerance else stalled + 1
        if here.value > peak.height:
            peak = Peak(values, here, False)
    return peak._replace(converged=promise < max(tolerance, 1e-4))
