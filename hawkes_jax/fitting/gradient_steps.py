"""Any optax optimiser in place of Newton's method. It steps, and stops, on gradients alone."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.fitting.data_sets import OneDataSet
from hawkes_jax.fitting.free import FreeVector
from hawkes_jax.fitting.newton import Optimum, expected_gain
from hawkes_jax.fitting.objective import Likelihood
from hawkes_jax.numerics.arrays import Array, add_up, namespace
from hawkes_jax.numerics.batches import take
from hawkes_jax.numerics.descent import descend, lbfgs
from hawkes_jax.numerics.workers import raise_if_stopped
from hawkes_jax.parameters import flatten, unflatten

_ROUND, _PATIENCE = 25, 20  # steps between checks; rounds without a gain before it stops


def as_optax(optimizer: Any) -> Any:
    """The argument `optimizer=`, checked."""
    if isinstance(optimizer, str) and optimizer == "lbfgs":
        return lbfgs()
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f'optimizer must be "lbfgs" or an optax optimiser such as optax.adam(0.05), '
            f"not {optimizer!r}."
        )
    return optimizer


def with_optax(optimizer: Any) -> Callable:
    """An optimiser with the arguments of `newton.optimise`, from "lbfgs" or an optax one."""
    return functools.partial(_optimise, as_optax(optimizer))


class Frame(NamedTuple):
    """Optax knows no bounds, so every variable with a floor moves as a logarithm."""

    floor: Array
    low: Array
    high: Array
    held: Array
    start: Array

    def values(self, point: Array) -> Array:
        """The variables at a point of the optimiser."""
        xp, (floor, low, high, held, start) = namespace(self, point), self
        bounded = xp.isfinite(floor)
        values = xp.where(bounded, xp.where(bounded, floor, 0) + xp.exp(point * bounded), point)
        values = xp.where(values < low, low, xp.where(values > high, high, values))
        return xp.where(held, start, values)

    def point(self, sizes: Array) -> Array:
        """Where the optimiser starts. A value on its floor is lifted by a thousandth of `sizes`."""
        bounded, above = np.isfinite(self.floor), self.start - self.floor
        above = np.where(above > 0, above, 1e-3 * np.where(sizes == 0, 1.0, np.abs(sizes)))
        return np.where(bounded, np.log(np.where(bounded, above, 1.0)), self.start)


class Pattern(NamedTuple):
    """A model or a piece, with its flat vector and the variable that sets each entry, or −1."""

    holder: Any
    constants: Array
    variable: Array

    @classmethod
    def of(cls, free: FreeVector) -> "Pattern":
        """Of a whole model."""
        return cls(free.model.for_compiling(), flatten(free.model), free.variable)

    def at(self, values: Array) -> Any:
        """With these values of the variables."""
        moved = jnp.append(values, 0.0)[self.variable]
        return unflatten(self.holder, jnp.where(self.variable < 0, self.constants, moved))


@functools.partial(jax.jit, static_argnames=("optimizer", "penalty"))
def _run(
    optimizer: Any, penalty: Callable | None, carry: tuple, steps: Array, given: tuple
) -> tuple:
    """Minimise minus the log-likelihood per event, remembering the best point and its gradient."""
    pieces, whole, frame, size = given

    def loss(point: Array) -> Array:
        values = frame.values(point)
        price = 0.0 if penalty is None else penalty(whole.at(values))
        return (price - add_up(x.at(values).log_likelihood(table) for x, table in pieces)) / size

    def step(_: Array, carry: tuple) -> tuple:
        point, state, best = carry
        moved, state, value, gradient = descend(optimizer, loss, point, state)
        new = point, value, jnp.sum(gradient**2)
        return moved, state, jax.tree.map(lambda a, b: jnp.where(value < best[1], a, b), new, best)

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
    rows = zip(inputs, objective.constants[0], objective.variable, strict=True)
    pieces = [(Pattern(piece, *rest), table) for (piece, table), *rest in rows]
    frame, penalty = Frame(box.floor, box.low, box.high, held, values), objective.problem.penalty
    given = pieces, penalty and Pattern.of(objective.problem.free), frame, size
    point = frame.point(objective.start[0])
    carry = point, optimizer.init(jnp.asarray(point)), (point, np.array(np.inf), np.array(np.inf))
    carry, stalled = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), carry), 0
    while left > 0 and stalled < _PATIENCE:
        raise_if_stopped()
        before = float(carry[2][1])
        carry = _run(optimizer, penalty, carry, min(_ROUND, left), given)
        best, lowest, steepness = map(np.asarray, carry[2])
        if not np.isfinite(lowest):
            break
        left, values = left - _ROUND, frame.values(best)
        stalled = 0 if size * (before - lowest) > 0.01 * tolerance else stalled + 1
        if stalled and size * steepness < 1e-3 * tolerance:
            break
    return values
