"""Metropolis steps in time scales and other shapes, with the parents summed out.

The amplitudes follow, so that each keeps its expected number of children, but for a regression of
that number's logarithm on the shapes. So a step does not depend on how the kernel is written.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.bayes.branching.columns import Design, design_of, excitation
from hawkes_jax.bayes.branching.rates import Given, Rates
from hawkes_jax.bayes.branching.roles import Roles, Round
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.random import Address, as_normals

_WIDER = 1.15  # than the draws so far, for a proposal
_STEEPEST = 3.0  # slope of the log children on a shape


class Moments(NamedTuple):
    """Of each group's d variables in unbounded coordinates, and its K log numbers of children."""

    mean: Array  # [A, S, d + K]
    covariance: Array  # [A, S, d + K, d]
    log_step: Array  # [A, S] of a random walk, in standard deviations
    draws: Array  # [A, S] how many have been seen


def _pooled(values: Array, groups: tuple[int, ...]) -> Array:
    """[A, S, K] sums of [M, F] values."""
    values = values.reshape(len(values), len(values), -1)
    return values.sum(tuple(k for k in (0, 1) if groups[k] == 1), keepdims=True)


def _log_exposures(given: Given, round_: Round, values: Array, design: Design) -> Array:
    """[D] the events that a unit of each amplitude or level accounts for; 0 for none."""
    places, found = given.roles.space.variable[given.roles.amplitudes], jnp.zeros(len(values))
    if round_.has_levels:
        found = jax.grad(lambda x: given.background(x)[1].sum())(values) * given.roles.is_level
    found = jnp.append(found, 0.0).at[places].add(design.exposure)[:-1]
    return jnp.log(jnp.where(found > 0, found, 1.0))


def _summary(given: Given, round_: Round, values: Array, design: Design) -> Array:
    """[A, S, d + K] what `Moments` describe. The logarithm of no children is −inf.

    An amplitude or level among the variables counts as the logarithm of its number of events. A
    group's children are the root of a sum of squares over its edges: the strong edges then count
    most, as they do in the likelihood when all amplitudes grow by one factor.
    """
    roles, counts = given.roles, jnp.log(values) + _log_exposures(given, round_, values, design)
    point = jnp.append(jnp.where(roles.is_linear, counts, roles.space.unconstrained(values)), 0.0)
    children = given.amplitudes(values) * design.exposure * roles.own
    children = jnp.log(_pooled(children**2, round_.variables.shape)) / 2
    return jnp.concatenate([point[round_.variables], children], -1)


def no_moments(round_: Round, roles: Roles) -> Moments:
    """With no draws, so that the first one gives a guess."""
    *groups, size = round_.variables.shape
    shape, zeros = (*groups, size + roles.own.shape[1] // len(roles.own)), np.zeros(groups)
    return Moments(np.zeros(shape), np.zeros((*shape, size)), zeros + np.log(2 / size**0.5), zeros)


def _learnt(moments: Moments, summary: Array, learning: Array) -> Moments:
    """Running moments in which the early draws fade. Only the `learning` groups change."""
    size, new = moments.covariance.shape[-1], (moments.draws == 0)[..., None]
    variance = 2 / (jnp.exp(summary[..., size:]).sum(-1) + 2)
    guess = np.eye(summary.shape[2], size) * variance[..., None, None]
    moments = Moments(
        jnp.where(new & jnp.isfinite(summary), summary, moments.mean),
        jnp.where(new[..., None], guess, moments.covariance),
        moments.log_step,
        jnp.maximum(moments.draws, 1),
    )
    share = (learning * 3 / (moments.draws + 30))[..., None]
    gap = jnp.where(jnp.isfinite(summary), summary - moments.mean, 0.0)
    scatter = gap[..., None] * gap[..., None, : moments.covariance.shape[-1]]
    covariance = moments.covariance + share[..., None] * (scatter - moments.covariance)
    return Moments(
        moments.mean + share * gap, covariance, moments.log_step, moments.draws + learning
    )


def _shifts(
    moments: Moments, summary: Array, round_: Round, idle: Array, walks: Array, levels: Array
) -> tuple[Array, Array]:
    """[A, S, d + K] a random step, or the way to an independent draw; and [A, S] its log odds."""
    real, size = round_.variables < len(round_.step), round_.variables.shape[2]
    square = moments.covariance[..., :size, :] * (1 + 1e-9 * np.eye(size))
    root = jnp.linalg.cholesky(
        jnp.where(real[..., None] & real[..., None, :], square, np.eye(size))
    )
    inverse = jnp.linalg.inv(_WIDER * root)
    standard = (inverse @ (summary - moments.mean)[..., :size, None])[..., 0]
    noise = as_normals(*jnp.split(levels[..., 1:], 2, -1)) * real
    # Now and then a step is far longer, for the heavy tails of a weak edge's time scale.
    level = levels[..., 0]
    length = jnp.exp(moments.log_step) * jnp.maximum(1.0, 0.15 / (level + 0.01))
    steps = jnp.where(walks, noise * length[..., None], noise - standard)
    shift = (_WIDER * root @ steps[..., None])[..., 0]
    odds = jnp.where(walks | idle, 0.0, (noise**2 - standard**2).sum(-1) / 2)
    # The likelihood says nothing of an absent edge's shapes, which then roam over their prior.
    shift = jnp.where(idle[..., None], noise * 8 * level[..., None] ** 0.5 / size, shift)
    slopes = moments.covariance[..., size:, :] @ inverse.swapaxes(-1, -2) @ inverse * _WIDER**2
    growth = (jnp.clip(slopes, -_STEEPEST, _STEEPEST) @ shift[..., None])[..., 0]
    return jnp.concatenate([shift, growth], -1), odds


def _proposed(
    given: Given, round_: Round, old: Array, design: Design, shifts: Array
) -> tuple[Array, Array, Design]:
    """[D] values after the shifts, each one's log-Jacobian, and their design."""
    roles, space, size = given.roles, given.roles.space, round_.variables.shape[2]
    shift = jnp.zeros(len(old)).at[round_.variables].set(shifts[..., :size], mode="drop")
    point, shaped = space.unconstrained(old), (shift != 0) & ~roles.is_linear
    values, after = space.constrained(point + shift)
    values = jnp.where(shaped, values, old)
    other = design_of(space.model_at(values), given.layout)
    # Its own amplitudes follow a group. Any other amplitude or level moves only as a member.
    common = jnp.broadcast_to(shifts[..., size:], (*[len(roles.own)] * 2, shifts.shape[2] - size))
    places = jnp.where(roles.own, space.variable[roles.amplitudes], len(old))
    growth = shift.at[places].set(common.reshape(places.shape), mode="drop")
    growth += _log_exposures(given, round_, old, design)
    growth -= _log_exposures(given, round_, values, other)
    follows = (shift != 0).at[places].set(True, mode="drop") & roles.is_linear & (old > 0)
    jacobian = jnp.where(shaped, after - space.constrained(point)[1], jnp.where(follows, growth, 0))
    return jnp.where(follows, old * jnp.exp(growth), values), jacobian, other


def move_shapes(
    given: Given,
    round_: Round,
    tuning: Array,
    random: Address,
    turn: Array,
    state: tuple[Rates, Design, Moments],
) -> tuple[Rates, Design, Moments]:
    """One proposal for each group of a round: a random step at turn 0, and then a fresh draw.

    While `tuning`, the moments are learnt too.
    """
    (here, design, moments), layout = state, given.layout
    (rows, steps, size), amplitudes = round_.variables.shape, given.amplitudes(here.values)
    summary = _summary(given, round_, here.values, design)
    idle = round_.of_kernel & (_pooled(amplitudes, (rows, steps)).sum(-1) == 0)
    moments = _learnt(moments, summary, tuning & ~idle)
    levels, walks = random.plus(turn).uniforms(rows, steps, 3 + 2 * size), turn == 0
    shifts, odds = _shifts(moments, summary, round_, idle, walks, levels[..., 2:])
    values, jacobian, other = _proposed(given, round_, here.values, design, shifts)
    changed = values != here.values
    proposed = given.amplitudes(values)
    more = proposed * other.exposure - amplitudes * design.exposure
    source = np.arange(amplitudes.shape[1]) * steps // max(amplitudes.shape[1], 1)

    def step(here: Rates, number: Array) -> tuple[Rates, Array]:
        own, moved = source == number, changed & (round_.step == number)
        excited = excitation(other, layout, proposed * own)
        there = here._replace(values=jnp.where(moved, values, here.values))
        if steps == 1:
            there = Rates(there.values, *given.background(there.values), here.total)
        else:
            excited += here.total - here.background - excitation(design, layout, amplitudes * own)
        there, logs = given.traded(here, there, jnp.where(own, more, 0.0).sum(1), round_.trades)
        there = there._replace(total=jnp.where(layout.scored, there.background + excited, 1.0))
        logs += layout.total_log(there.total / here.total)
        logs += given.by_owner(jnp.where(moved, jacobian, 0.0))
        logs = logs.reshape(rows, -1).sum(1) + odds[:, number]
        accepted = jnp.log(levels[:, number, 1]) < logs
        return given.chosen(jnp.broadcast_to(accepted, layout.n_types), there, here), accepted

    order = jnp.where(levels[0, 0, 0] < 0.5, np.arange(steps), np.arange(steps)[::-1])
    there, accepted = lax.scan(step, here, order)
    accepted = accepted[order].T
    there, accepted = given.if_allowed(there.values, (there, accepted), (here, False))
    chosen = jnp.broadcast_to(accepted[:, source], amplitudes.shape)
    gain = (
        (tuning & walks & ~idle) * (accepted - 0.2 - 0.2 / size) * 3 / (moments.draws + 10) ** 0.6
    )
    moments = moments._replace(log_step=moments.log_step + gain)
    return there, design.mixed(layout, other, chosen), moments
