"""The samplers, as numpyro kernels: NUTS, and the one whose state holds each event's parent."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro.infer import hmc_util
from numpyro.infer.mcmc import MCMCKernel

from hawkes_jax.bayes.parents import Lineage, choose, draw_parents
from hawkes_jax.bayes.target import Space, Target
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.parameters import entries, flatten, for_types, numbered, unflatten

# --------------------------------------------------------------------------------------------------
# The No-U-Turn sampler on the marginal likelihood, as a numpyro kernel.

DEPTH = 10
"""A trajectory doubles at most this many times."""


class Walk(NamedTuple):
    """The state of a chain."""

    point: Array
    height: Array  # the log density there
    gradient: Array
    root: Array  # @ its transpose is the inverse mass matrix
    tuning: tuple  # of the step's logarithm, by dual averaging
    target_accept: Array
    warmup: Array  # steps left in which to tune
    rng_key: Array
    diverging: Array
    num_steps: Array
    parents: Array | None = None
    components: Array | None = None


def tuning_from(log_step: Array) -> tuple:
    """Dual averaging afresh, on the host."""
    log_step = np.asarray(log_step, float)
    return log_step, log_step, 0 * log_step, np.zeros(log_step.shape, int), log_step + np.log(2)


class Marginal(MCMCKernel):
    """Momenta live in the coordinates that `root` makes round, so no matrix is ever factored."""

    sample_field = "point"
    default_fields = ("point", "diverging")

    def __init__(self, target: Target, lineage: Any = None, first: Any = None) -> None:
        self.target, self.lineage, self.first = target, lineage, first

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> Walk:
        """Start at the mode."""
        if init_params is not None:
            raise ValueError("This kernel starts at the mode. Leave init_params out.")
        first = jax.tree.map(jnp.asarray, self.first._replace(warmup=np.array(num_warmup)))
        if jax.random.key_data(rng_key).ndim > 1:
            raise ValueError('Use chain_method="sequential" or jax.vmap for several chains.')
        return first._replace(rng_key=rng_key)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable:
        """From a point to the parameters by dotted name."""

        def named(point: Array) -> dict[str, Array]:
            space = self.target.space
            model = space.model_at(space.outward(point)[0])
            return {name: entry.value for name, entry in entries(model).items()}

        return named

    def sample(self, state: Walk, model_args: Any = (), model_kwargs: Any = None) -> Walk:
        """One trajectory."""
        key, momentum_key, tree_key = jax.random.split(state.rng_key, 3)
        adapting, size = state.warmup > 0, len(state.point)

        def leapfrog(step: Array, _: Array, here: tuple) -> tuple:
            point, momentum, _, gradient = here
            momentum += step / 2 * gradient @ state.root
            point += step * (state.root @ momentum)
            height, gradient = self.target.slope(point)
            return point, momentum + step / 2 * gradient @ state.root, -height, gradient

        tree = hmc_util.build_tree(
            leapfrog,
            hmc_util.euclidean_kinetic_energy,
            (state.point, jax.random.normal(momentum_key, (size,)), -state.height, state.gradient),
            jnp.ones(size),
            jnp.exp(jnp.where(adapting, state.tuning[0], state.tuning[1])),
            tree_key,
            max_tree_depth=DEPTH,
        )
        shortfall = state.target_accept - tree.sum_accept_probs / tree.num_proposals
        tuned = hmc_util.dual_averaging()[1](shortfall, state.tuning)
        return state._replace(
            point=tree.z_proposal,
            height=-tree.z_proposal_pe,
            gradient=tree.z_proposal_grad,
            tuning=jax.tree.map(lambda a, b: jnp.where(adapting, a, b), tuned, state.tuning),
            warmup=state.warmup - adapting,
            rng_key=key,
            diverging=tree.diverging,
            num_steps=tree.num_proposals,
        )


# --------------------------------------------------------------------------------------------------
# Baselines and weights given the parents.
#
# The intensity is linear in each such variable a, so its likelihood given the parents is a^count ×
# exp(−a × exposure). The exposure counts only the part of each kernel inside the window.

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


# --------------------------------------------------------------------------------------------------
# The sampler whose state holds each event's parent.


class Branching(Marginal):
    """A sweep moves every parameter with the parents summed out, and then takes a Gibbs step.

    Plain Gibbs crawls along the ridge on which baseline and weights trade events, and the first
    move crosses it. That move forgets the parents, so they are drawn afresh before they are used.
    """

    def sample(self, state: Walk, model_args: Any = (), model_kwargs: Any = None) -> Walk:
        """One sweep."""
        state = self.gibbs(super().sample(state))
        height, gradient = self.target.slope(state.point)
        return state._replace(height=height, gradient=gradient)

    def gibbs(self, state: Walk) -> Walk:
        """Draw the parents given the parameters, and baselines and weights given the parents."""
        space, (key, first, second) = self.target.space, jax.random.split(state.rng_key, 3)
        values = space.outward(state.point)[0]
        parents, components = draw_parents(space.model_at(values), self.lineage, first)
        values = redraw_rates(space, values, self.lineage, parents, components, second)
        point = space.inward(values)
        point = jnp.where(jnp.isfinite(point).all(), point, state.point)
        return state._replace(point=point, rng_key=key, parents=parents, components=components)
