"""Amplitudes and their indicators with the parents summed out, one column at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.bayes.branching.columns import Design, over_columns
from hawkes_jax.bayes.branching.rates import Given, Rates
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.random import Address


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
