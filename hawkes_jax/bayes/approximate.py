"""Draws that need no chain: from a normal approximation, or from the prior."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jax import lax
from numpyro.infer import SVI, Trace_ELBO

from hawkes_jax.bayes.mode import Peak, Slope
from hawkes_jax.bayes.problem import Problem
from hawkes_jax.bayes.target import Target
from hawkes_jax.errors import InputError
from hawkes_jax.numerics.arrays import Array

_CHECKED, _ROUNDS, _BLOCK = 200, 200, 25


def normal_draws(
    slope: Slope, peak: Peak, count: int, random: np.random.Generator
) -> tuple[Array, float]:
    """[count, D] points; and the share of them that importance weights would leave effective."""
    noise = random.standard_normal((max(count, _CHECKED), len(peak.point)))
    points = peak.point + noise @ peak.root.T
    heights = np.array([slope(x[None])[0][0] for x in points[:_CHECKED]])
    logs = heights + (noise[:_CHECKED] ** 2).sum(1) / 2
    weights = np.exp(logs - max(logs.max(), -1e300))
    return points[:count], float(weights.mean() ** 2 / max((weights**2).mean(), 1e-300))


def _variational(target: Target, peak: Peak, steps: Array) -> SVI:
    """A normal guide that is independent along the axes of the Hessian at the mode."""
    zeros = jnp.zeros(len(peak.point))

    def model() -> None:
        shift = numpyro.sample("shift", dist.Normal(zeros, 1.0).to_event(1).mask(False))
        point = peak.point + peak.root @ shift
        height, gradient = target.slope(held := lax.stop_gradient(point))
        numpyro.factor("density", height + gradient @ (point - held))

    def guide() -> None:
        centre, spread = numpyro.param("centre", zeros), numpyro.param("spread", zeros - 0.5)
        numpyro.sample("shift", dist.Normal(centre, jnp.exp(spread)).to_event(1))

    adam = optax.adam(lambda step: 0.03 * (1 - step / steps) ** 2)
    return SVI(model, guide, optax.chain(optax.clip(10.0), adam), Trace_ELBO())


@jax.jit
def _begin(target: Target, peak: Peak, steps: Array, key: Array) -> Any:
    return _variational(target, peak, steps).init(key)


@jax.jit
def _improve(target: Target, peak: Peak, steps: Array, state: Any, count: Array) -> tuple:
    svi = _variational(target, peak, steps)
    svi.init(state.rng_key)  # which tells it the parameters' constraints
    state = lax.fori_loop(0, count, lambda _, x: svi.stable_update(x)[0], state)
    return state, svi.get_params(state)


def variational(target: Target, peak: Peak, steps: int, key: Array, tick: Any) -> Peak:
    """Move and stretch the normal approximation, to raise the evidence lower bound."""
    state = _begin(target, peak, steps, key)
    for done in range(0, steps, _BLOCK):
        state, found = _improve(target, peak, steps, state, min(_BLOCK, steps - done))
        centre, spread = np.asarray(found["centre"]), np.asarray(found["spread"])
        tick(min(_BLOCK, steps - done))
    return peak._replace(point=peak.point + peak.root @ centre, root=peak.root * np.exp(spread))


def prior_draws(problem: Problem, count: int, key: Array) -> Array:
    """[count, D] values, each redrawn until it lies in its domain and any limit is met."""
    space = problem.space
    values = np.full((count, len(space.low)), np.nan)
    for attempt in range(_ROUNDS):
        for number, (law, variable, counts) in enumerate(space.priors):
            own = jax.random.fold_in(jax.random.fold_in(key, attempt), number)
            try:
                drawn = np.asarray(law.expand(variable.shape).sample(own, (count,)))[:, counts]
            except NotImplementedError:
                raise InputError(
                    f"{type(law).__name__} has no draws. Give a proper prior."
                ) from None
            index = variable[counts]
            fresh = np.isnan(values[:, index]) & (drawn > space.low[index])
            values[:, index] = np.where(fresh, drawn, values[:, index])
        if space.stationary:
            values[~np.asarray(_allowed(space, values))] = np.nan
        if not np.isnan(values).any():
            return values
    raise InputError(
        "Too little of the prior lies in the parameters' domains, or below a branching ratio of 1, "
        "to draw from it. Give priors that favour those values."
    )


@jax.jit
def _allowed(space: Any, values: Array) -> Array:
    return jax.vmap(lambda x: jnp.isnan(x).any() | space.allows(x))(values)
