"""The sampler whose state holds each event's parent."""

from typing import Any

import jax
import jax.numpy as jnp

from hawkes_jax.bayes.conjugate import redraw_rates
from hawkes_jax.bayes.nuts import Marginal, Walk
from hawkes_jax.bayes.parents import draw_parents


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
