"""Newton's method inside a box, on the device, with every lane at its own point."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hawkes_jax.estimation.lanes.layout import Layout
from hawkes_jax.estimation.lanes.rows import Rows
from hawkes_jax.estimation.lanes.sums import curvature
from hawkes_jax.estimation.newton import REACH
from hawkes_jax.models.piece import Curvature
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.compiling import tuned_jit

MOST_STEPS = 100


class Climbers(NamedTuple):
    """Climbs under way. The lanes are the last axis."""

    values: Array  # [V, lanes] the best point so far
    low: Array
    high: Array  # equal to `low` where a variable is held
    length: Array  # of the next step, as a share of Newton's
    steps: Array
    converged: Array
    here: Curvature  # at `values`; NaN before the first look

    @property
    def active(self) -> Array:
        return ~self.converged & (self.steps < MOST_STEPS) & (self.length > 1e-7)


def _solve(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Eliminate over the first axes. Returns the solution, and whether the matrix is definite."""
    size, table = len(right), jnp.concatenate([matrix, right[:, None]], 1)
    numbers = jnp.arange(size).reshape(-1, *(1,) * (table.ndim - 1))

    def eliminate(k: Array, state: tuple) -> tuple:
        table, definite = state
        row = table[k] / table[k, k][None]
        cleared = table - table[:, k][:, None] * row[None]
        return jnp.where(numbers == k, row[None], cleared), definite & (table[k, k] > 0)

    table, definite = lax.fori_loop(0, size, eliminate, (table, jnp.ones(right.shape[1:], bool)))
    return table[:, -1], definite


def _propose(is_decay: Array, at: Climbers) -> tuple[Array, Array, Array]:
    """A step that gains on a concave quadratic model, that gain, and which entries are logs.

    A weight or baseline that is clear of zero moves as a logarithm too, which straightens the
    ridge on which a slow decay trades against a large weight.
    """
    values, here, eye = at.values, at.here, jnp.eye(len(at.values))[..., None]
    firm = values**2 * (eye * here.information).sum(1)
    logged = is_decay[:, None] | (firm > 1)
    slope = jnp.where(logged, values, 1.0)
    low, high = (
        jnp.where(logged, jnp.clip(jnp.log(x / slope), -REACH, REACH), x - values)
        for x in (at.low, at.high)
    )
    gradient, outer = here.gradient * slope, slope[:, None] * slope[None]
    sizes = (eye * here.information * outer).sum(1)
    room = jnp.abs(jnp.where(gradient < 0, low, high))
    # A variable that touches no event has a gradient but no curvature: it runs to its bound.
    sizes = jnp.maximum(sizes, 1e-3 * jnp.abs(gradient) / jnp.maximum(room, 1e-300))
    moving = (room > 1e-12 * logged) & (sizes > 1e-200)
    scale = jnp.sqrt(jnp.where(moving, sizes, 1.0))
    both = moving[:, None] & moving[None] & (eye == 0)
    exact, safe = (
        x / (scale[:, None] * scale[None])
        for x in (-here.hessian * outer - eye * (gradient * logged)[None], here.information * outer)
    )
    exact = jnp.where(both | ((eye > 0) & moving[None]), exact, eye)
    shares = jnp.array([0, 0.01, 0.1, 0.4, 1])[None, None, :, None]
    blends = (1 - shares) * exact[:, :, None] + shares * jnp.where(both, safe, eye)[:, :, None]
    blends += (1e-11 + 1e-8 * shares) * eye[:, :, None]
    pull, low, high = (
        jnp.where(moving, x, 0.0) for x in (gradient / scale, low * scale, high * scale)
    )
    steps, definite = _solve(blends, jnp.broadcast_to(pull[:, None], blends.shape[1:]))
    first = jnp.argmax(definite, 0)[None, None]
    step = jnp.take_along_axis(steps, first, 1)[:, 0]
    matrix = jnp.take_along_axis(blends, first[None], 2)[:, :, 0]
    best, promise = _in_box(matrix, pull, step, low, high)
    return best / scale, promise, logged


def _in_box(matrix: Array, pull: Array, step: Array, low: Array, high: Array) -> tuple:
    """Pin the variables that `step` takes out of the box, solve for the rest, and keep the best."""
    eye = jnp.eye(len(pull))[..., None]

    def gain(step: Array) -> Array:
        return (step * (pull - 0.5 * (matrix * step[None]).sum(1))).sum(0)

    def again(state: tuple) -> tuple:
        step, pinned, best, turn = state
        inside = jnp.clip(step, low, high)
        best = jnp.where((gain(inside) > gain(best))[None], inside, best)
        pinned |= inside != step
        system = jnp.where(pinned[:, None], eye, matrix), jnp.where(pinned, inside, pull)
        return _solve(*system)[0], pinned, best, turn + 1

    # A short step in each variable alone always gains, and so does the part of `step` that fits.
    alone = jnp.clip(pull / (len(pull) * (eye * matrix).sum(1)), low, high)
    share = jnp.where(step == 0, 1.0, jnp.clip(step, low, high) / step).min(0)[None]
    best = jnp.where((gain(share * step) > gain(alone))[None], share * step, alone)
    state = step, jnp.zeros(step.shape, bool), best, 0
    best = lax.while_loop(lambda x: x[3] < min(len(pull), 4), again, state)[2]
    return best, gain(best)


@tuned_jit
def climb(layout: Layout, rows: Rows, climbers: Climbers, few: Array) -> Climbers:
    """Step until no more than `few` lanes are active. The caller gathers those, and goes on."""

    def step(at: Climbers) -> Climbers:
        fresh = jnp.isnan(at.here.value)
        way, promise, logged = _propose(layout.is_decay, at)
        way *= at.length[None]
        trial = jnp.where(logged, at.values * jnp.exp(way * logged), at.values + way)
        trial = jnp.where(logged | (trial > 1e-9 * at.values), trial, 0.0)
        trial = jnp.where(fresh[None], at.values, jnp.clip(trial, at.low, at.high))
        # A last, small step is taken on trust: it leaves a far smaller one.
        small = (promise < 1e-5) & (jnp.abs(way * logged).max(0) < 1e-2 * at.length)
        done = at.active & ~fresh & (small | (promise < 1e-10))
        here = at.here._replace(value=at.here.value + jnp.where(done, promise, 0.0))
        values = jnp.where((done & small)[None], trial, at.values)
        at = at._replace(values=values, converged=at.converged | done, here=here)
        there = lax.cond(
            at.active.sum() > few, lambda: curvature(layout, rows, trial), lambda: here
        )
        tried = at.active & (at.active.sum() > few)
        noise = 1e-13 * (jnp.abs(here.value) + 100)
        better = fresh | (there.value >= here.value + 1e-3 * at.length * promise - noise)
        choose = functools.partial(jax.tree.map, lambda a, b: _where(tried & better, a, b))
        return at._replace(
            values=choose(trial, values),
            here=choose(there, here),
            length=jnp.where(tried, jnp.where(better, 1.0, 0.3 * at.length), at.length),
            steps=at.steps + tried,
        )

    return lax.while_loop(lambda at: at.active.sum() > few, step, climbers)


def _where(chosen: Array, new: Array, old: Array) -> Array:
    return jnp.where(jnp.broadcast_to(chosen, new.shape), new, old)
