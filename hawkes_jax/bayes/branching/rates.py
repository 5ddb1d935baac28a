"""The intensity at the events, and what Metropolis steps with the parents summed out share.

Given the parents, a weight can hardly move, and one with children cannot vanish. Without them it
can do both. In such a step the baseline's levels shrink or grow so that a receiver's expected count
stays the same, which follows the ridge on which baseline and weights trade events.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hawkes_jax.bayes.branching.columns import Design, Layout, excitation
from hawkes_jax.bayes.branching.roles import Roles
from hawkes_jax.numerics.arrays import Array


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
