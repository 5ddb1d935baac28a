"""Amplitudes and levels given the parents' types, and the density of edges given the indicators.

The intensity is linear in each such variable a, so its likelihood given the parents is a^count ×
exp(−a × exposure). The exposure counts only the part of each kernel inside the window.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.bayes.branching.columns import Design, over_columns
from hawkes_jax.bayes.branching.rates import Given, Rates
from hawkes_jax.bayes.branching.roles import level_places
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.random import Address, as_normals
from hawkes_jax.parameters import flatten, unflatten


def _gammas(shape: Array, levels: Array) -> tuple[Array, Array]:
    """One try of Marsaglia and Tsang's method, and whether it gave a Gamma draw.

    It takes four uniform levels for each shape.

    A failure does not depend on a variable's present value, so that value may simply stay.
    """
    small = shape < 1
    size, noise = shape + small - 1 / 3, as_normals(*levels[:2])
    cube, logs = (1 + noise * lax.rsqrt(9 * size)) ** 3, jnp.log(levels[2:])
    drawn = (cube > 0) & (logs[0] < noise**2 / 2 + size * (1 - cube + jnp.log(cube)))
    return size * cube * jnp.exp(small * logs[1] / shape), drawn


def _shared_out(given: Given, left: Array, share: Array) -> tuple[Array, Array]:
    """Each event goes to the term at which what is `left` of its random level runs out."""
    rest = left - share
    return rest, given.layout.total(jnp.where((left > 0) & (rest <= 0), 1.0, 0.0))


def _children(given: Given, here: Rates, design: Design, random: Address) -> tuple[Array, Array]:
    """[M, F] events by their parents' columns, and [B, H] what is left, which marks immigrants."""
    layout, amplitudes = given.layout, given.amplitudes(here.values)
    levels = random.uniforms(*layout.times.shape)

    def step(state: tuple, features: Array, counted: Array) -> tuple:
        own = np.arange(len(features)), features
        share = layout.spread(amplitudes[own] * counted) * design.column(layout, features)
        left, count = _shared_out(given, state[1], share)
        return state[0].at[own].add(count), left

    left = jnp.where(layout.scored, levels * here.total, 0.0)
    return over_columns(step, (jnp.zeros(amplitudes.shape), left), amplitudes > 0)


def _immigrants(given: Given, here: Rates, left: Array) -> tuple[Array, Array]:
    """[M, L] immigrants by the level that they owe, and the levels' exposures."""
    roles, layout = given.roles, given.layout
    model, sizes = roles.space.model_at(here.values), roles.space.flat(here.values)[roles.levels]
    if sizes.shape[1] <= 1:
        counts = layout.total(left > 0)[:, None] + 0 * sizes
        return counts, here.immigrants[:, None] / jnp.where(sizes > 0, sizes, 1.0)
    places = level_places(model.piece(0))

    def step(left: Array, unit: Array) -> tuple[Array, tuple]:
        def alone(receiver: Array) -> object:
            piece = model.piece(receiver)
            return unflatten(piece, jnp.asarray(flatten(piece)).at[places].set(unit)).background

        rates, exposure = layout.background(alone)
        left, count = _shared_out(given, left, layout.spread(sizes @ unit) * rates)
        return left, (count, exposure)

    counts, exposures = lax.scan(step, left, jnp.eye(len(places)))[1]
    return counts.T, exposures.T


def redraw(
    given: Given, here: Rates, design: Design, learnt: Array, random: Address
) -> tuple[Array, Array]:
    """New values, and a new chance of an indicator if that is `learnt`.

    It is a Gibbs step under a Gamma prior. Under any other, that draw is a Metropolis proposal.
    """
    roles, space, values = given.roles, given.roles.space, here.values
    children, left = _children(given, here, design, random)
    found = zip((children, design.exposure), _immigrants(given, here, left), strict=True)
    variables = space.variable[jnp.hstack([roles.amplitudes, roles.levels])]
    counts, exposures = (  # fixed entries add to the end
        jnp.zeros(len(values) + 1).at[variables].add(jnp.hstack(x))[:-1] for x in found
    )
    absent, prior_rate = roles.optional & (values == 0), space.rates(values)
    # With K indicators for each edge, this Beta(1, K) prior makes the edges' density uniform.
    tallies = 1 + (roles.optional & ~absent).sum(), absent.sum() + roles.n_components
    levels = random.plus(1).uniforms(5, len(values) + 2)
    gammas, drawn = _gammas(jnp.append(space.shape + counts, jnp.array(tallies)), levels[1:])
    chance = jnp.where(learnt & drawn[-2:].all(), gammas[-2] / gammas[-2:].sum(), given.chance)
    new = gammas[:-2] / (prior_rate + exposures)
    possible = drawn[:-2] & roles.is_linear & ~absent & (new > 1e-300) & (new < jnp.inf)
    new = jnp.where(possible, new, values)

    def excess(x: Array) -> Array:
        return roles.log_priors(x, chance) - (space.shape - 1) * jnp.log(x) + prior_rate * x

    odds = jnp.subtract(*jax.vmap(excess)(jnp.stack([new, values])))
    new = jnp.where(jnp.log(levels[0, :-2]) < odds, new, values)
    return given.if_allowed(new, new, values), chance
