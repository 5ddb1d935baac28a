"""Newton's method inside a box. It works in the same steps whatever the unit of time."""

from typing import NamedTuple

import numpy as np

from hawkes_jax.estimation.free import Box
from hawkes_jax.estimation.objective import Objective
from hawkes_jax.models.piece import Curvature
from hawkes_jax.numerics.arrays import Array

TIGHT = 1e-10
"""Stop when a Newton step promises less log-likelihood than this: 1e-5 standard errors."""

REACH = 1.5  # the longest step in a logarithm


class Peak(NamedTuple):
    """Where an optimiser stopped."""

    values: Array
    curvature: Curvature
    converged: bool

    @property
    def height(self) -> float:
        return float(self.curvature.value)


def climb(
    objective: Objective, values: Array, held: Array, tolerance: float, max_steps: int | None = None
) -> Peak:
    """Climb from `values` to a local maximum, leaving the `held` variables where they are."""
    box = objective.box
    values = np.clip(values, box.low, box.high)
    return resume(objective, values, objective.curvature(values), held, tolerance, max_steps)


def resume(
    objective: Objective,
    values: Array,
    here: Curvature,
    held: Array,
    tolerance: float,
    max_steps: int | None = None,
) -> Peak:
    """`climb`, from a point whose curvature is known."""
    reach = REACH
    if not np.isfinite(here.value):
        return Peak(values, here, False)
    noise = 1e-14 * (abs(here.value) + 10 * objective.n_events)  # rounding in the value
    wobble, box = objective.noise * objective.n_events, objective.box
    for _ in range(300 if max_steps is None else max_steps):
        box = objective.box.near(values, here, objective.prices)
        step, promise = newton_step(box, values, here, held, reach)
        if promise < tolerance + 1e-12 * objective.n_events:
            return Peak(values, here, True)
        point = box.inward(values)
        for length in 0.3 ** np.arange(14):
            trial = np.where(step == 0, values, box.outward(point + length * step))
            trial = np.clip(objective.floor.admit(trial, held), box.low, box.high)
            there = objective.curvature(trial)
            wanted = here.value + 1e-3 * length * promise - noise
            if -np.inf < there.value < wanted:
                trial, there = _back_on_the_ridge(objective, box, trial, there, held, wanted)
            if there.value >= wanted:
                break
            # An approximation's wobble can hide a small gain, which the gradient still shows.
            if (
                promise < wobble
                and there.value > here.value - wobble
                and newton_step(box, trial, there, held, reach)[1] < promise / 2
            ):
                break
        else:
            return Peak(values, here, promise < 1e-4 + wobble)
        longest = length * np.abs(step[box.logged]).max(initial=0.0)
        reach = min(2 * reach, REACH) if length == 1 else max(min(reach, 2 * longest), 0.05)
        values, here = trial, there
    box = objective.box.near(values, here, objective.prices)
    return Peak(values, here, newton_step(box, values, here, held)[1] < max(tolerance, 1e-6))


def _back_on_the_ridge(
    objective: Objective, box: Box, values: Array, here: Curvature, held: Array, wanted: float
) -> tuple[Array, Curvature]:
    """Refit the weights alone, if that promises to reach `wanted`.

    Their best values curve as the shapes move, so a straight step soon leaves a narrow ridge.
    """
    shapes = objective.box.logged
    if not (shapes & ~held).any() or objective.prices is not None:
        return values, here
    step, promise = newton_step(box, values, here, held | shapes)
    if here.value + promise < wanted:
        return values, here
    values = np.where(step == 0, values, box.outward(box.inward(values) + step))
    return values, objective.curvature(values)


def in_coordinates(box: Box, values: Array, here: Curvature) -> tuple[Array, Array, Array]:
    """The gradient, minus the Hessian, and the information, in the box's coordinates."""
    slope = np.where(box.logged, values - box.floor, 1.0)
    gradient, outer = here.gradient * slope, slope[:, None] * slope[None]
    return (
        gradient,
        -here.hessian * outer - np.diag(gradient * box.logged),
        here.information * outer,
    )


def newton_step(
    box: Box, values: Array, here: Curvature, held: Array, reach: float = REACH
) -> tuple[Array, float]:
    """The best step on a concave quadratic model, and the gain that it promises."""
    gradient, bending, information = in_coordinates(box, values, here)
    point, sizes = box.inward(values), information.diagonal()
    low = np.maximum(box.edges[0] - point, -box.stride)
    high = np.minimum(box.edges[1] - point, box.stride)
    # A quadratic understates the cost of taking a weight that explains some events down to zero,
    # and Newton's method climbs back from near zero only by doubling.
    floored = ~box.logged & np.isfinite(box.floor)
    needed = floored & (np.where(floored, low, 0) ** 2 * sizes > 2)
    low = np.where(box.logged, np.maximum(low, -reach), np.where(needed, 0.85 * low, low))
    high = np.where(box.logged, np.minimum(high, reach), high)
    blocked = ((low > -1e-12 * box.logged - 1e-300) & (gradient <= 0)) | (
        (high < 1e-12) & box.logged & (gradient >= 0)
    )
    # A variable that touches no event has a gradient but no curvature: it runs to its bound.
    room = np.abs(np.where(gradient < 0, low, high))
    sizes = np.maximum(sizes, 1e-3 * np.abs(gradient) / np.maximum(room, 1e-300))
    moving = np.flatnonzero(~held & ~blocked & (sizes > 1e-200))
    step = np.zeros(len(values))
    if not len(moving):
        return step, 0.0
    scale = np.sqrt(sizes[moving])
    exact, safe = np.array([bending, information])[:, moving[:, None], moving] / (
        scale[:, None] * scale
    )
    np.fill_diagonal(safe, 1.0)
    matrix = _definite(exact, safe)
    pull = gradient[moving] / scale
    best = _box_quadratic(matrix, pull, low[moving] * scale, high[moving] * scale)
    inside = np.where(best >= high[moving] * scale, high[moving], best / scale)
    step[moving] = np.where(best <= low[moving] * scale, low[moving], inside)
    return step, float(best @ (pull - 0.5 * matrix @ best))


def _definite(exact: Array, safe: Array) -> Array:
    """The blend nearest to the exact matrix that is positive definite."""
    identity = np.eye(len(exact))
    for share, ridge in ((0, 1e-11), (0.01, 1e-10), (0.1, 1e-10), (0.4, 1e-9), (1, 1e-9)):
        matrix = (1 - share) * exact + share * safe + ridge * identity
        try:
            np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            continue
        return matrix
    return safe + 1e-4 * identity


def _box_quadratic(matrix: Array, pull: Array, low: Array, high: Array) -> Array:
    """Maximise pull·s − s·matrix·s / 2 between bounds, by projected Newton steps."""
    step = np.linalg.solve(matrix, pull)
    if ((low <= step) & (step <= high)).all():
        return step
    step, gain = np.zeros(len(pull)), 0.0
    for _ in range(40):
        slope = pull - matrix @ step
        inside = ~(((step <= low) & (slope <= 0)) | ((step >= high) & (slope >= 0)))
        while True:  # drop the variables that the joint direction would push through their bound
            direction = np.zeros(len(pull))
            direction[inside] = np.linalg.solve(matrix[inside][:, inside], slope[inside])
            outward = ((step <= low) & (direction < 0)) | ((step >= high) & (direction > 0))
            if not outward.any():
                break
            inside &= ~outward
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            limits = np.where(
                direction == 0, np.inf, (np.where(direction < 0, low, high) - step) / direction
            )
        first = min(limits.min(), 1.0)
        trials = [
            np.clip(step + x * direction, low, high) for x in {1.0, first**0.5, first * (1 + 1e-12)}
        ]
        gains = [x @ (pull - 0.5 * matrix @ x) for x in trials]
        if max(gains) < gain:
            break
        step, gain = trials[int(np.argmax(gains))], max(gains)
        slope = pull - matrix @ step
        released = ((step <= low) & (slope > 0)) | ((step >= high) & (slope < 0))
        if first == 1.0 and not (released & ~inside).any():
            break
    return step
