"""The No-U-Turn sampler on the marginal likelihood, as a numpyro kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import hmc_util
from numpyro.infer.mcmc import MCMCKernel

from hawkes_jax.bayes.target import Target
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.parameters import entries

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
    parents: Array = None
    components: Array = None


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
