"""From draws to a result: the derived quantities, the diagnostics and the warnings."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from hawkes_jax.bayes import convergence
from hawkes_jax.bayes.chains import Trace
from hawkes_jax.bayes.problem import Problem
from hawkes_jax.bayes.result import Posterior
from hawkes_jax.errors import warn
from hawkes_jax.events.breaks import event_warnings
from hawkes_jax.fitting.covariance import REGULAR, UNIDENTIFIED
from hawkes_jax.fitting.free import flats, listed, relabelled
from hawkes_jax.fitting.record import describe
from hawkes_jax.fitting.warnings import clock_warnings
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.xla import quick_jit
from hawkes_jax.parameters import unflatten

_CHUNK = 512  # draws that are converted at a time


class Drawn(NamedTuple):
    """[chain, draw, D] values, and what their method has to say of them."""

    values: Array
    trace: Trace | None = None
    warnings: tuple[str, ...] = ()


def _named(model: Any, horizon: Array | float) -> dict:
    """An ACD model calls its ratio a persistence, and is stationary under the same rule."""
    unknown = not model.knows_stability or (model.branches and not model.parts)
    ratio = {} if unknown else {"branching_ratio": model.branching_ratio}
    return model.derived(horizon) | ratio


@quick_jit
def _derived(model: Any, horizon: Array, vectors: Array) -> dict:
    return lax.map(lambda flat: _named(unflatten(model, flat), horizon), vectors)


def in_chunks(function: Any, rows: Array) -> Any:
    """Map over the draws, in a shape that does not depend on their number."""
    flat = rows.reshape(-1, rows.shape[-1])
    filled = np.resize(flat, (-(-len(flat) // _CHUNK) * _CHUNK, flat.shape[1]))
    found = [function(x) for x in filled.reshape(-1, _CHUNK, flat.shape[1])]
    return jax.tree.map(
        lambda *x: np.concatenate(x)[: len(flat)].reshape(*rows.shape[:-1], *x[0].shape[1:]), *found
    )


def derived_at(problem: Problem, values: Array) -> dict[str, Array]:
    """The branching ratio and the like at [..., D] values, by name."""
    free, horizon = problem.free, float(np.max(problem.sample.ends - problem.sample.starts))
    function = functools.partial(_derived, free.model.rebuilt(labels=None), horizon)
    found = in_chunks(function, flats(free, values))
    return {name: found[name] for name in _named(free.model, horizon)}


def conclude(problem: Problem, drawn: Drawn, method: str, ties: str, seed: tuple) -> Posterior:
    """Add the derived quantities, the diagnostics and the warnings."""
    free, space, trace = problem.free, problem.space, drawn.trace
    pooled = relabelled(free, drawn.values.reshape(-1, len(free.first)))
    values, found = pooled.reshape(drawn.values.shape), list(drawn.warnings)
    free, data = free.moved(np.median(pooled, 0)), describe(problem.given, problem.sample)
    derived, r_hat, ess = derived_at(problem, values), {}, {}
    if trace is not None:
        own = convergence.mixing(values)
        found += convergence.of_chains(free.names, *own, trace.diverging)
        r_hat, ess = (free.spread(x, np.nan) for x in own)
        for name, draws in derived.items():
            r_hat[name], ess[name] = convergence.mixing(draws)
    converged: Any = not any(text.startswith("Not converged") for text in found)
    converged &= trace is None or trace.diverging.mean() <= 0.01
    ratios = derived.get("branching_ratio", np.zeros(1))
    if method != "prior":
        low, high = np.quantile(pooled, [0.16, 0.84], 0) - np.maximum(space.low, 0.0)
        vague = free.domain.logged & (high > np.exp(3.0) * low)
        if vague.any():
            found.append(
                f"The data say little about {listed(free.names, vague)}: the middle "
                "two thirds of the draws span over a factor of 20, and depend on the prior."
            )
        if (explosive := 1 - np.mean(ratios < 1)) > 0.05:
            found.append(
                f"The branching ratio is 1 or more with probability {explosive:.2f}, and such a "
                "process may explode. stationary=True (--stationary) rules that out."
            )
            if (within := derived.get("branching_ratio_in_window")) is not None:
                chance = np.mean(within >= 1)
                found[-1] += f" Counting children within the window's length, it is {chance:.2f}."
        status = np.where(vague, UNIDENTIFIED, REGULAR)
        found += free.model.inexact(problem.sample) + clock_warnings(free, status, data, ties)
        found += free.model.mark_warnings(problem.sample) + event_warnings(problem.given)
    warn(*found)
    stats = {}
    if trace is not None:
        stats = {"diverging": trace.diverging, "n_steps": trace.num_steps, "lp": trace.height}
    about = method, problem.priors, bool(converged), tuple(found), data, ties, seed
    return Posterior(
        free.model, *about, space.stationary, free.variable, values, derived, r_hat, ess, stats
    )
