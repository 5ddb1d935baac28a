"""Metropolis steps with the parents summed out: on amplitudes, their indicators, and shapes.

Given the parents, a weight can hardly move, and one with children cannot vanish. These steps can do
both. In each, the baseline's levels shrink or grow so that a receiver's expected count stays the
same, which follows the ridge on which baseline and weights trade events.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.bayes.branching.columns import Design, Layout, design_of, excitation, over_columns
from hawkes_jax.bayes.branching.roles import Roles, Round
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.random import Address, as_normals

_WIDER = 1.15  # than the draws so far, for a proposal
_STEEPEST = 3.0  # slope of the log children on a shape


class Rates(NamedTuple):
    """Values of the variables, and the intensity that they give at the events."""

    values: Array  # [D]
    background: Array  # [B, H] or [B, 1]
    immigrants: Array  # [M] its integrals
    total: Array  # [B, H] which is 1 at a row that is not scored


class Given(NamedTuple):
    """What stays the same through the steps of one sweep."""

    roles: Roles
    layout: Layout
    chance: Array  # that a variable with an indicator is not zero

    def amplitudes(self, values: Array) -> Array:
        """[M, F]"""
        return self.roles.space.flat(values)[self.roles.amplitudes]

    def background(self, values: Array) -> tuple[Array, Array]:
        model = self.roles.space.model_at(values)
        return self.layout.background(lambda i: model.piece(i).background)

    def rates(self, values: Array, design: Design) -> Rates:
        background, immigrants = self.background(values)
        total = background + excitation(design, self.layout, self.amplitudes(values))
        return Rates(values, background, immigrants, jnp.where(self.layout.scored, total, 1.0))

    def by_owner(self, terms: Array) -> Array:
        """[M] sums of [D] terms."""
        return jax.ops.segment_sum(terms, self.roles.owner, self.layout.n_types)

    def height(self, here: Rates, design: Design) -> Array:
        """The log density of the posterior, but for a constant."""
        logs = self.layout.total_log(here.total) - here.immigrants
        logs -= (self.amplitudes(here.values) * design.exposure).sum(1)
        return logs.sum() + self.roles.log_priors(here.values, self.chance).sum()

    def traded(self, here: Rates, there: Rates, more: Array, trades: Array) -> tuple[Rates, Array]:
        """`there`, with [M] `more` children taken from its immigrants; and [M] log odds for it.

        Both leave out the intensity at the events, which is the caller's to change.
        """
        roles, layout = self.roles, self.layout
        immigrants = jnp.where(trades, here.immigrants - more, there.immigrants)
        factor = jnp.where(trades, immigrants / there.immigrants, 1.0)
        values = there.values * jnp.where(roles.is_level, factor[roles.owner], 1.0)
        there = Rates(values, there.background * layout.spread(factor), immigrants, there.total)
        jacobian = roles.levels.shape[1] * jnp.log(factor) + jnp.log(here.immigrants / immigrants)
        odds = jnp.where(trades, jacobian, here.immigrants - immigrants - more)
        priors = jax.vmap(roles.log_priors, (0, None))(
            jnp.stack([values, here.values]), self.chance
        )
        return there, odds + self.by_owner(priors[0] - priors[1])

    def chosen(self, accepted: Array, there: Rates, here: Rates) -> Rates:
        """`there` for the [M] receivers that accept it."""
        rows = self.layout.spread(accepted)
        masks = accepted[self.roles.owner], rows, accepted, rows
        return Rates(*map(jnp.where, masks, there, here))

    def if_allowed(self, values: Array, new: Any, old: Any) -> Any:
        """Steps that are reversible together may be judged together by a limit on the ratio."""
        if not self.roles.space.stationary:
            return new
        allowed = self.roles.space.allows(values)
        return jax.tree.map(lambda x, y: jnp.where(allowed, x, y), new, old)


# --------------------------------------------------------------------------------------------------
# Amplitudes, one column of each receiver at a time. One with an indicator may be born or die.


class _Logistic(NamedTuple):
    """A logistic law between two bounds."""

    centre: Array
    scale: Array
    low: Array
    high: Array

    @staticmethod
    def near(value: Array, slope: Array, precision: Array, low: Array, high: Array) -> "_Logistic":
        """Close to the normal law with this slope and curvature, also where it is cut off."""
        mean = value + slope / precision
        outside = jnp.maximum(jnp.maximum(low - mean, mean - high), 0.0)
        scale = lax.rsqrt(precision * (1.7**2 + outside**2 * precision))
        return _Logistic(jnp.clip(mean, low - 3 * scale, high + 3 * scale), scale, low, high)

    def _cdf(self, x: Array) -> Array:
        return jax.nn.sigmoid((x - self.centre) / self.scale)

    def quantile(self, level: Array) -> Array:
        level = self._cdf(self.low) + level * (self._cdf(self.high) - self._cdf(self.low))
        return self.centre + self.scale * jnp.log(level / (1 - level))

    def log_density(self, x: Array) -> Array:
        away, mass = (
            jnp.abs(x - self.centre) / self.scale,
            self._cdf(self.high) - self._cdf(self.low),
        )
        return -away - jnp.log((1 + jnp.exp(-away)) ** 2 * self.scale * mass)


def move_amplitudes(
    given: Given, here: Rates, design: Design, presence: Array, random: Address
) -> Rates:
    """An edge that is seldom there is seldom proposed, and otherwise costs nothing.

    Args:
        presence: [M, F] a guess at the probability that each amplitude is not zero.
    """
    roles, layout, space = given.roles, given.layout, given.roles.space
    receivers, variables = np.arange(layout.n_types), space.variable[roles.amplitudes]
    levels = random.uniforms(4, *presence.shape)
    births = jnp.minimum(3 * presence + max(2 / presence.shape[1], 0.02), 1.0)
    deaths = jnp.clip(2 * (1 - presence), 0.05, 0.9) * roles.optional[variables]
    counts = layout.total(layout.scored)

    def step(here: Rates, features: Array, counted: Array) -> Rates:
        own = receivers, features
        variable, exposure, birth, death = (
            x[own] for x in (variables, design.exposure, births, deaths)
        )
        old, column = here.values[variable], design.column(layout, features)
        cost = jnp.where(roles.trades, exposure / here.immigrants, 0.0)
        direction = column - layout.spread(cost) * here.background
        shares = jnp.where(layout.scored, direction, 0.0) / here.total
        bounds = space.low[variable], jnp.minimum(space.high[variable], old + 1 / cost)
        shape, rate = space.shape[variable], space.rates(here.values)[variable]
        least = jnp.maximum(exposure / (counts + 1), 1 / (space.unit[variable] * layout.n_types))
        prior_precision = jnp.where(rate > 0, rate**2 / shape, least**2)

        def proposal(value: Array, shares: Array) -> _Logistic:
            slope = layout.total(shares) - jnp.where(roles.trades, 0.0, exposure)
            slope += jnp.where(shape > 1, ((shape - 1) / rate - value) * prior_precision, -rate)
            return _Logistic.near(value, slope, layout.total(shares**2) + prior_precision, *bounds)

        forth = proposal(old, shares)
        new = jnp.where((old > 0) & (levels[0][own] < death), 0.0, forth.quantile(levels[1][own]))
        new = jnp.where(counted, new, old)
        values = (
            jnp.asarray(here.values)
            .at[jnp.where(counted, variable, len(here.values))]
            .set(new, mode="drop")
        )
        ratios = 1 + layout.spread(new - old) * shares
        there = here._replace(values=values, total=here.total * ratios)
        there, odds = given.traded(here, there, (new - old) * exposure, roles.trades)

        def log_chance(law: _Logistic, origin: Array, goal: Array) -> Array:
            drawn = jnp.log(jnp.where(origin > 0, 1 - death, birth)) + law.log_density(goal)
            return jnp.where(goal > 0, drawn, jnp.log(death))

        odds += log_chance(proposal(new, shares / ratios), new, old) - log_chance(forth, old, new)
        odds += layout.total_log(ratios)
        return given.chosen(counted & (jnp.log(levels[2][own]) < odds), there, here)

    wanted = roles.own & ((given.amplitudes(here.values) > 0) | (levels[0] < births))
    there = over_columns(step, here, wanted, levels[3, 0, 0] < 0.5)
    return given.if_allowed(there.values, there, here)


# --------------------------------------------------------------------------------------------------
# Shapes. The amplitudes follow, so that each keeps its expected number of children, but for a
# regression of their logarithm on the shapes. That makes a step independent of the notation.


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


def summaries(given: Given, round_: Round, values: Array, design: Design) -> Array:
    """[A, S, d + K] what `Moments` describe. The logarithm of no children is −inf.

    A group's children are the root of a sum of squares over its edges. The strong edges then count
    most, as they do in the likelihood when all amplitudes grow by one factor.
    """
    point = jnp.append(given.roles.space.unconstrained(values), 0.0)[round_.variables]
    children = given.amplitudes(values) * design.exposure * given.roles.own
    return jnp.concatenate([point, jnp.log(_pooled(children**2, round_.variables.shape)) / 2], -1)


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
    return jnp.concatenate(
        [shift, (jnp.clip(slopes, -_STEEPEST, _STEEPEST) @ shift[..., None])[..., 0]], -1
    ), odds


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
    (here, design, moments), roles, layout = state, given.roles, given.layout
    space, (rows, steps, size), count = roles.space, round_.variables.shape, len(here.values)
    summary, amplitudes = (
        summaries(given, round_, here.values, design),
        given.amplitudes(here.values),
    )
    idle = round_.of_kernel & (_pooled(amplitudes, (rows, steps)).sum(-1) == 0)
    moments = _learnt(moments, summary, tuning & ~idle)
    levels, walks = random.plus(turn).uniforms(rows, steps, 3 + 2 * size), turn == 0
    shifts, odds = _shifts(moments, summary, round_, idle, walks, levels[..., 2:])

    point = space.unconstrained(here.values)
    shift = jnp.zeros(count).at[round_.variables].set(shifts[..., :size], mode="drop")
    (_, before), (values, after) = (
        space.constrained(point),
        space.constrained(point + shift),
    )
    values, jacobian = jnp.where(shift == 0, here.values, values), after - before
    jacobian = jnp.where(shift == 0, 0.0, jacobian)
    other = design_of(space.model_at(values), layout)
    growth = jnp.broadcast_to(
        shifts[..., size:], (layout.n_types, layout.n_types, shifts.shape[2] - size)
    )
    growth = growth.reshape(amplitudes.shape) + jnp.log(design.exposure / other.exposure)
    growth = jnp.where(roles.own & (amplitudes > 0) & jnp.isfinite(growth), growth, 0.0)
    growth = jnp.zeros(count).at[space.variable[roles.amplitudes]].add(growth)
    values, jacobian = values * jnp.exp(growth), jacobian + growth
    proposed = given.amplitudes(values)
    more = proposed * other.exposure - amplitudes * design.exposure
    source = np.arange(amplitudes.shape[1]) * steps // max(amplitudes.shape[1], 1)

    def step(here: Rates, number: Array) -> tuple[Rates, Array]:
        own, moved = source == number, (round_.step == number) & ~(roles.is_level & (shift == 0))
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
