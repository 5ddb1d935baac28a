"""Newton's method inside a box, for a batch of problems. No step depends on the unit of time.

Each iteration evaluates one trial point for every unfinished problem, whether that is a new Newton
step, a shorter one, or a correction. So the problems need not keep in step with one another.
"""

import abc
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.fitting.free import Box
from hawkes_jax.likelihood.piece import Curvature
from hawkes_jax.numerics.arrays import Array, PyTree, absolute, namespace
from hawkes_jax.numerics.batches import (
    choose,
    diagonal,
    on_rows,
    outer,
    row_entries,
    solve_definite,
    take,
    times,
    until_done,
)

TIGHT = 1e-10
"""Stop when a Newton step is expected to gain less than this: 1e-5 standard errors away."""

_LONGEST = 1.5  # step in a logarithm
_SHORTEST = 1e-7  # share of a Newton step, below which the line search gives up
_AT_A_KINK = 0.05  # the same, where kinks can explain that the step fails
_BLENDS = np.array([(0, 1e-11), (0.01, 1e-10), (0.1, 1e-10), (0.4, 1e-9), (1, 1e-9), (1, 1e-4)])
"""The share of the information in the Newton matrix, and its ridge, in the order of trying."""


class Objective(abc.ABC):
    """B functions to maximise, each of V variables.

    Methods take `members`, the numbers of some of these functions, and [len(members), V] values.
    In a trace a member of −1 is idle, and its results are not used.
    """

    box: Box  # [B, V]
    n_events: Array  # [B] the scale of the rounding errors
    noise = 0.0
    """By how much approximations may make the value wobble, per event."""

    trusted_gain = 0.0
    """A last, sure step that gains less than this is taken without a check. The curvature is then
    that of the point before, so a standard error may be off by a few parts in 10,000."""

    prices: Array | None = None
    """[V] of an L1 penalty, which `curvature` includes."""

    ripple = 0.0
    """An expected gain that kinks may make unreal, whatever the number of events."""

    @abc.abstractmethod
    def curvature(self, members: Array, values: Array) -> Curvature:
        """The value and its derivatives. Where any is not finite, they are −inf and zeros."""

    def priced(self, total: Curvature, values: Array) -> Curvature:
        """`total` with the L1 penalty. At a kink, the gradient is the steepest way up."""
        if self.prices is None:
            return total
        at_zero = np.clip(total.gradient, -self.prices, self.prices)
        gradient = total.gradient - np.where(values == 0, at_zero, self.prices * np.sign(values))
        return total._replace(value=total.value - np.abs(values) @ self.prices, gradient=gradient)

    def admit(self, members: Array, values: Array) -> Array:
        """A start near `values` that the objective allows."""
        return values

    def project(self, values: Array, held: Array) -> Array:
        """A trial point, moved back inside any constraint that the box cannot express."""
        return values


class Optimum(NamedTuple):
    """Where an optimiser stopped, for each problem of a batch."""

    values: Array
    curvature: Curvature
    converged: Array

    @property
    def value(self) -> Array:
        """The objective there."""
        return self.curvature.value


def unevaluated(values: Array) -> Optimum:
    """A start whose curvature is not known."""
    xp, (count, size) = namespace(values), values.shape
    matrix = xp.zeros((count, size, size))
    blank = Curvature(xp.full(count, np.nan), matrix[:, :, 0] if size else values, matrix, matrix)
    return Optimum(values, blank, xp.zeros(count, bool))


class _Given(NamedTuple):
    members: Array
    box: Box
    held: Array
    n_events: Array


class _Direction(NamedTuple):
    """A Newton step, in coordinates that are logarithms where `logged`."""

    step: Array
    gain: Array
    logged: Array
    sure: Array  # whether it is the exact Hessian's, and moves no value by over 0.05%


class _Iterate(NamedTuple):
    done: Array
    best: Optimum
    direction: _Direction
    length: Array  # of the trial, as a share of the step
    radius: Array  # the longest step in a logarithm
    steps: Array  # −1 before the start is evaluated
    trial: Array
    corrected: Array  # whether the trial's weights were refitted


def optimise(
    objective: Objective,
    members: Array,
    start: Array | Optimum,
    held: Array,
    tolerance: Array | float,
    max_steps: int | None = None,
) -> Optimum:
    """From each start to a local maximum, leaving the [b, V] `held` variables where they are.

    A start that is an `Optimum` of this objective need not be evaluated again.
    """
    start = start if isinstance(start, Optimum) else unevaluated(start)
    xp, count, values = namespace(start.values, members), len(members), start.values
    given = _Given(members, take(objective.box, members), held, objective.n_events[members])
    values = xp.minimum(xp.maximum(values, given.box.low), given.box.high)
    zeros, no = xp.zeros(count), xp.zeros(count, bool)
    state = _Iterate(
        done=members < 0,
        best=Optimum(values, start.curvature._replace(value=zeros - np.inf), no),
        direction=_Direction(0 * values, zeros, given.box.logged, no),
        length=zeros + 1,
        radius=zeros + _LONGEST,
        steps=zeros - 1,
        trial=values,
        corrected=no,
    )
    limits = tolerance, 300 if max_steps is None else max_steps

    def iteration(state: _Iterate, given: _Given) -> _Iterate:
        there = objective.curvature(xp.where(state.done, -1, given.members), state.trial)
        return _advance(objective, state, given, there, *limits)

    with np.errstate(all="ignore"):
        if xp is np and not np.isnan(start.value).any():  # in a trace it would double the program
            state = _advance(objective, state, given, start.curvature, *limits)
        return until_done(iteration, state, given).best


def _advance(
    objective: Objective,
    old: _Iterate,
    given: _Given,
    there: Curvature,
    tolerance: Array | float,
    max_steps: int,
) -> _Iterate:
    """Accept or reject the trial, whose curvature is `there`, and choose the next."""
    xp, box, value, gain = namespace(old.trial), given.box, old.best.value, old.direction.gain
    wobble, first = objective.noise * given.n_events, old.steps < 0
    wanted = value + 1e-3 * old.length * gain - 1e-14 * (absolute(value) + 10 * given.n_events)
    rose = first | (there.value >= wanted)
    # An approximation's wobble can hide a small gain, which the gradient still shows.
    hidden = ~rose & (gain < wobble) & (there.value > value - wobble)
    accepted = rose | hidden
    taken = old.length * absolute(old.direction.step * old.direction.logged).max(1, initial=0.0)
    radius = xp.where(old.length == 1, 2 * old.radius, xp.minimum(old.radius, 2 * taken))
    radius = xp.where(accepted, xp.minimum(xp.maximum(radius, 0.05), _LONGEST), old.radius)

    # After a rejection the step refits the weights alone. Their best values curve as the shapes
    # move, so a straight step soon leaves a narrow ridge.
    held = given.held | (~accepted[:, None] & box.logged)
    near = box.near(old.trial, there, objective.prices)
    proposed = newton_step(near, old.trial, there, held, xp.where(accepted, radius, _LONGEST))
    correct = ~accepted & ~old.corrected & (there.value + proposed.gain >= wanted)
    correct &= (held != given.held).any(1) & (objective.prices is None)

    new = old.trial, there, proposed
    values, here, direction = choose(accepted, new, (*old.best[:2], old.direction))
    length = xp.where(accepted, 1.0, xp.where(correct, old.length, 0.3 * old.length))
    shortened = direction._replace(step=length[:, None] * direction.step)
    origin, move = choose(correct, (old.trial, proposed), (values, shortened))
    trial = box.moved(origin, move.step, move.logged)

    steps, finite = old.steps + accepted, here.value > -np.inf
    stuck = (length < _SHORTEST) | (hidden & (proposed.gain >= gain / 2))
    if ripple := objective.ripple:  # a maximum that lies on a kink has a gradient on either side
        stuck = stuck | ((length < _AT_A_KINK) & (gain < ripple))
    enough = xp.where(stuck, 1e-4 + wobble + ripple, xp.where(steps >= max_steps, 1e-6, 0.0))
    converged = finite & (direction.gain < xp.maximum(enough, tolerance + 1e-12 * given.n_events))
    done = converged | stuck | ~finite | (steps >= max_steps)
    trial = objective.project(trial, given.held)
    if objective.trusted_gain:
        last = rose & ~done & direction.sure & (direction.gain < objective.trusted_gain)
        values, done, converged = choose(last, trial, values), done | last, converged | last
        here = here._replace(
            value=here.value + last * direction.gain,
            gradient=here.gradient * ~(last[:, None] & (direction.step != 0)),
        )
    best = Optimum(values, here, converged)
    return _Iterate(done, best, direction, length, radius, steps, trial, correct)


def expected_gain(box: Box, values: Array, here: Curvature, held: Array) -> Array:
    """What one more Newton step would gain, by which every optimiser's result is judged."""
    with np.errstate(all="ignore"):
        gain = newton_step(box, values, here, held, np.full(len(values), _LONGEST)).gain
    return np.where(here.value > -np.inf, gain, np.inf)


def newton_step(box: Box, values: Array, here: Curvature, held: Array, radius: Array) -> _Direction:
    """The best step inside the box on a concave quadratic model, and its expected gain."""
    xp, logged, eye = namespace(values, here.value), box.logged, np.eye(values.shape[1])[None]
    if not values.shape[1]:
        return _Direction(values, xp.zeros(len(values)), logged, xp.ones(len(values), bool))
    slope = xp.where(logged, values - box.floor, 1.0)
    gradient, sizes = here.gradient * slope, diagonal(here.information) * slope**2
    longest = xp.where(logged, radius[:, None], box.stride)
    low = xp.where(logged, xp.log((box.low - box.floor) / slope), box.low - values)
    high = xp.where(logged, xp.log((box.high - box.floor) / slope), box.high - values)
    low, high = xp.maximum(low, -longest), xp.minimum(high, longest)
    # A quadratic understates the cost of taking a weight that explains some events down to zero,
    # and Newton's method returns from near zero only by doubling.
    low = xp.where(~logged & (box.floor > -np.inf) & (low**2 * sizes > 2), 0.85 * low, low)
    # A variable that touches no event has a gradient but no curvature: it runs to its bound.
    room = xp.where(gradient > 0, high, -low)
    sizes = xp.maximum(sizes, 1e-3 * abs(gradient) / xp.maximum(room, 1e-300))
    moving = ~held & (room > 1e-12 * logged + 1e-300) & (sizes > 1e-200)

    # In units of `unit`, the information has a diagonal of ones. The other variables are inert.
    unit = xp.where(moving, sizes, np.inf) ** -0.5
    scale = outer(slope * unit)
    exact = eye * (~moving - logged * gradient * unit**2)[:, None] - here.hessian * scale
    pull = gradient * unit
    bounds = xp.where(moving, low / unit, 0.0), xp.where(moving, high / unit, 0.0)
    unblended, matrix, step = _definite(exact, here.information, scale, pull)
    outside = ((step < bounds[0]) | (step > bounds[1])).any(1)
    step = on_rows(outside, _best_in_box, step, (matrix, pull, *bounds, outside))
    inside = xp.where(step <= bounds[0], low, xp.where(step >= bounds[1], high, step * unit))
    inside = xp.where(moving, inside, 0.0)
    short = (absolute(inside) <= 5e-4 * xp.where(logged, 1.0, absolute(values))).all(1)
    return _Direction(inside, _gain(matrix, pull, step), logged, unblended & short)


def _gain(matrix: Array, pull: Array, step: Array) -> Array:
    return (step * (pull - 0.5 * times(matrix, step))).sum(1)


class _Blend(NamedTuple):
    done: Array
    number: Array
    matrix: Array
    step: Array


def _definite(exact: Array, information: Array, scale: Array, pull: Array) -> tuple[Array, ...]:
    """Whether the exact matrix is positive definite; the nearest blend that is; and its step."""
    xp, eye = namespace(exact), np.eye(pull.shape[1])[None]

    def blend(state: _Blend, given: tuple) -> _Blend:
        exact, information, scale, pull = given
        share, ridge = xp.asarray(_BLENDS)[state.number].T[..., None, None]
        matrix = (1 - share) * exact + share * xp.where(eye, 1.0, information * scale) + ridge * eye
        step, definite = solve_definite(matrix, pull)
        last = state.number == len(_BLENDS) - 1
        return _Blend(
            definite | last, state.number + 1, matrix, xp.where(definite[:, None], step, 0)
        )

    matrix = exact + _BLENDS[0, 1] * eye
    step, definite = solve_definite(matrix, pull)
    first = _Blend(definite, xp.ones(len(pull), int), matrix, step)
    return definite, *until_done(blend, first, (exact, information, scale, pull))[2:]


class _Projected(NamedTuple):
    done: Array
    step: Array
    gain: Array
    dropped: Array  # the variables that the joint direction would push through their bound
    count: PyTree


def _best_in_box(step: Array, given: tuple) -> Array:
    """Maximise pull·s − s·matrix·s / 2 between bounds, by projected Newton steps."""
    xp, eye = namespace(step), np.eye(step.shape[1])[None]

    def iteration(old: _Projected, given: tuple) -> _Projected:
        matrix, pull, low, high, _ = given

        def blocked(step: Array, direction: Array) -> Array:
            return ((step <= low) & (direction <= 0)) | ((step >= high) & (direction >= 0))

        slope = pull - times(matrix, old.step)
        inside = ~(blocked(old.step, slope) | old.dropped)
        direction = solve_definite(xp.where(outer(inside), matrix, eye), slope * inside)[0]
        outward = blocked(old.step, direction) & (direction != 0)
        limits = (xp.where(direction < 0, low, high) - old.step) / direction
        first = xp.where(direction == 0, 1.0, limits).min(1, initial=1.0)[:, None]
        lengths = xp.where(first < 1, first * (1 + 1e-12), 1.0), first**0.5, 1.0
        trials = [xp.minimum(xp.maximum(old.step + x * direction, low), high) for x in lengths]
        gains = xp.stack([_gain(matrix, pull, x) for x in trials], 1)
        step, gain = row_entries(xp.stack(trials, 1), gains.argmax(1)), gains.max(1)
        again: Any = outward.any(1)
        better = gain >= old.gain
        released = (~inside & ~blocked(step, pull - times(matrix, step))).any(1)
        done = ~again & (~better | ((first[:, 0] == 1) & ~released) | (old.count >= 40))
        step, gain = choose(better & ~again, (step, gain), (old.step, old.gain))
        dropped = (old.dropped | outward) & again[:, None]
        return _Projected(done, step, gain, dropped, old.count + ~again)

    zeros = xp.zeros(len(step))
    first = _Projected(~given[-1], xp.zeros(step.shape), zeros, xp.zeros(step.shape, bool), zeros)
    return until_done(iteration, first, given).step
