"""Any optax optimiser in place of Newton's method. It steps, and stops, on gradients alone."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.fitting.data_sets import OneDataSet
from hawkes_jax.fitting.newton import Optimum, expected_gain
from hawkes_jax.fitting.objective import Likelihood
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.batches import take
from hawkes_jax.numerics.workers import raise_if_stopped
from hawkes_jax.parameters import unflatten

_ROUND, _PATIENCE = 25, 20  # steps between checks; rounds without a gain before it stops


@functools.cache
def _lbfgs() -> Any:
    import optax

    return optax.lbfgs()


def with_optax(optimizer: Any) -> Callable:
    """An optimiser with the arguments of `newton.optimise`, from "lbfgs" or an optax one."""
    if isinstance(optimizer, str) and optimizer == "lbfgs":
        optimizer = _lbfgs()
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f'optimizer must be "lbfgs" or an optax optimiser such as optax.adam(0.05), '
            f"not {optimizer!r}."
        )
    return functools.partial(_optimise, optimizer)


def _values(point: Array, frame: tuple, xp: Any) -> Array:
    """Optax knows no bounds, so every variable with a floor moves as a logarithm."""
    floor, low, high, held, start = frame
    bounded = xp.isfinite(floor)
    values = xp.where(bounded, xp.where(bounded, floor, 0) + xp.exp(point * bounded), point)
    return xp.where(held, start, xp.where(values < low, low, xp.where(values > high, high, values)))


@functools.partial(jax.jit, static_argnames="optimizer")
def _run(
    optimizer: Any, carry: tuple, steps: Array, pieces: list, frame: tuple, size: Array
) -> tuple:
    """Minimise minus the log-likelihood per event, remembering the best point and its gradient."""
    import optax

    def loss(point: Array) -> Array:
        values = jnp.append(_values(point, frame, jnp), 0.0)
        return (
            -sum(
                unflatten(piece, jnp.where(variable < 0, fixed, values[variable])).log_likelihood(
                    table
                )
                for (piece, table), fixed, variable in pieces
            )
            / size
        )

    def step(_: Array, carry: tuple) -> tuple:
        point, state, best = carry
        value, gradient = jax.value_and_grad(loss)(point)
        updates, state = optax.with_extra_args_support(optimizer).update(
            gradient, state, point, value=value, grad=gradient, value_fn=loss
        )
        new = point, value, jnp.sum(gradient**2)
        best = jax.tree.map(lambda a, b: jnp.where(value < best[1], a, b), new, best)
        return optax.apply_updates(point, updates), state, best

    return jax.lax.fori_loop(0, steps, step, carry)


def _optimise(
    optimizer: Any,
    objective: Likelihood,
    members: Array,
    start: Optimum,
    held: Array,
    tolerance: float,
    max_steps: int | None = None,
) -> Optimum:
    """One Hessian is taken at the end, which the errors need too, and it judges the result."""
    box, tolerance = take(objective.box, members), max(tolerance, 1e-8)
    starts = zip(np.clip(start.values, box.low, box.high), held, strict=True)
    left = 20_000 if max_steps is None else max_steps
    values = np.array([_descend(optimizer, objective, *x, tolerance, left) for x in starts])
    here = objective.curvature(members, values)
    return Optimum(values, here, expected_gain(box, values, here, held) < max(tolerance, 1e-4))


def _descend(
    optimizer: Any, objective: Likelihood, values: Array, held: Array, tolerance: float, left: int
) -> Array:
    """The best point seen, for the single member of an objective on one data set."""
    data, box, size = objective.data, take(objective.box, 0), float(max(objective.n_events[0], 1))
    assert isinstance(data, OneDataSet)
    inputs = map(data.inputs, objective.receivers[0].tolist())
    pieces = list(zip(inputs, objective.constants[0], objective.variable, strict=True))
    frame, bounded = (box.floor, box.low, box.high, held, values), np.isfinite(box.floor)
    lifted = np.where(values > box.floor, values, box.floor + 1e-3 * np.abs(objective.start[0]))
    point = np.where(bounded, np.log(np.where(bounded, lifted - box.floor, 1).clip(1e-300)), values)
    carry = point, optimizer.init(jnp.asarray(point)), (point, np.array(np.inf), np.array(np.inf))
    carry, stalled = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), carry), 0
    while left > 0 and stalled < _PATIENCE:
        raise_if_stopped()
        before = float(carry[2][1])
        carry = _run(optimizer, carry, min(_ROUND, left), pieces, frame, size)
        best, lowest, steepness = map(np.asarray, carry[2])
        if not np.isfinite(lowest):
            break
        left, values = left - _ROUND, _values(best, frame, np)
        stalled = 0 if size * (before - lowest) > 0.01 * tolerance else stalled + 1
        if stalled and size * steepness < 1e-3 * tolerance:
            break
    return values
