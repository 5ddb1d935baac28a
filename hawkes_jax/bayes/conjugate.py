"""Baselines and weights given the parents.

The intensity is linear in each such variable a, so its likelihood given the parents is
a^count × exp(−a × exposure). The exposure counts only the part of each kernel inside the window.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.bayes.lineage import Lineage
from hawkes_jax.bayes.parents import choose
from hawkes_jax.bayes.space import Space
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.parameters import entries, flatten, for_types, numbered, unflatten

_MOST_LEVELS = 32  # of one type's baseline; more are left to the move with the parents summed out


def _exposures(model: Any, lineage: Lineage, receiver: Array) -> Array:
    """[M, K] children of one type that are expected of each source type, for unit amplitudes."""
    present = jnp.arange(len(lineage.times)) < lineage.n_events
    columns = []
    for part in model.spread_parts:
        own = part.picked(lambda x: x[receiver, lineage.types] if model.n_types > 1 else x[0, 0])

        def until(edge: Array, own: Any = own) -> Array:
            lags = edge - lineage.times
            spent = own.basis_integral(jnp.where(lags > 0, lags, 1.0))
            return jnp.where((present & (lags > 0))[:, None], spent, 0.0)

        columns.append(until(lineage.end) - (until(lineage.start) if lineage.history else 0.0))
    terms = jnp.concatenate(columns, -1) * lineage.amounts(model)[:, None]
    if model.n_types == 1:
        return terms.sum(0)[None]
    return jax.ops.segment_sum(terms, lineage.types, model.n_types)


def _of_kernel(model: Any, lineage: Lineage, parents: Array, components: Array) -> tuple:
    """The amplitudes' positions in the flat vector, their children, and their exposures."""
    size = model.n_types
    places = np.concatenate([for_types(x, size).amplitudes for x in numbered(model).parts], -1)
    if places.size == 1:
        counts = (parents >= 0).sum()
    else:
        cells = (lineage.types * size + lineage.types[parents]) * places.shape[-1] + components
        counts = jnp.zeros(places.size).at[cells].add(parents >= 0)
    return places, counts, lax.map(lambda i: _exposures(model, lineage, i), jnp.arange(size))


def _of_baseline(model: Any, lineage: Lineage, parents: Array, key: Array) -> tuple | None:
    """The same for the levels of the baseline, among which the immigrants are first shared out."""
    slots = [
        np.ravel(entry.value)
        for name, entry in entries(numbered(model.piece(0))).items()
        if name.split(".")[0] in ("baseline", "initial_intensity") and entry.spec.closed
        if entry.spec.lower == 0
    ]
    if not slots or len(levels := np.concatenate(slots)) > _MOST_LEVELS:
        return None
    starts, ends = lineage.windows

    def of_receiver(receiver: Array) -> tuple[Array, Array]:
        piece = model.piece(receiver)
        vector = jnp.asarray(flatten(piece))

        def of_level(unit: Array) -> tuple[Array, Array]:
            alone = unflatten(piece, vector.at[levels].set(unit)).background
            spent = jax.vmap(alone.integral)(ends, starts).sum()
            return alone.rate(lineage.times, lineage.start), spent

        rates, spent = jax.vmap(of_level)(jnp.eye(len(levels)))
        own = lineage.scored & (parents < 0) & (lineage.types == receiver)
        if len(levels) == 1:
            return own.sum()[None], spent
        chosen = choose(rates * vector[levels, None], jax.random.uniform(key, own.shape))
        return jnp.zeros(len(levels)).at[chosen].add(own), spent

    places = [flatten(numbered(model).piece(i))[levels] for i in range(model.n_types)]
    return np.array(places), *lax.map(of_receiver, jnp.arange(model.n_types))


def redraw_rates(
    space: Space, values: Array, lineage: Lineage, parents: Array, components: Array, key: Array
) -> Array:
    """A Gibbs step under a Gamma prior; under any other, that draw is a Metropolis proposal."""
    model, (sharing, drawing, judging) = space.model_at(values), jax.random.split(key, 3)
    lineage = jax.tree.map(jnp.asarray, lineage)
    found = [_of_baseline(model, lineage, parents, sharing)]
    found += [_of_kernel(model, lineage, parents, components)] if model.parts else []
    totals = jnp.zeros((2, len(values) + 1))  # fixed entries add to the end
    for places, *columns in filter(None, found):
        totals = totals.at[:, space.variable[places.ravel()]].add(
            jnp.stack([jnp.ravel(x) for x in columns])
        )
    counts, exposures = totals[:, :-1]
    rate = space.rate + exposures
    drawn = jax.random.gamma(drawing, space.shape + counts) / jnp.where(rate > 0, rate, 1.0)
    possible = (exposures > 0) & (drawn > jnp.maximum(space.low, 1e-300)) & (drawn < space.high)
    drawn = jnp.where(possible, drawn, values)

    def excess(x: Array) -> Array:
        return space.log_priors(x) - (space.shape - 1) * jnp.log(x) + space.rate * x

    odds = jnp.subtract(*jax.vmap(excess)(jnp.stack([drawn, values])))
    drawn = jnp.where(jnp.log(jax.random.uniform(judging, odds.shape)) < odds, drawn, values)
    return jnp.where(space.allows(drawn), drawn, values)
