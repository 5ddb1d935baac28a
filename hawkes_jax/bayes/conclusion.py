"""From draws to a result: the derived quantities, the diagnostics and the warnings."""

import collections
import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from hawkes_jax.bayes import convergence
from hawkes_jax.bayes.predictive import in_chunks, with_b_value
from hawkes_jax.bayes.problem import Problem
from hawkes_jax.bayes.result import LATENT, Posterior
from hawkes_jax.errors import warn
from hawkes_jax.events.breaks import event_warnings
from hawkes_jax.fitting.covariance import REGULAR, UNIDENTIFIED
from hawkes_jax.fitting.edges import time_scales
from hawkes_jax.fitting.estimates import B_VALUE
from hawkes_jax.fitting.free import FreeVector, flats, listed, pair_places, relabelled
from hawkes_jax.fitting.record import Data, describe
from hawkes_jax.fitting.warnings import clock_warnings
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.random import generator
from hawkes_jax.numerics.xla import quick_jit
from hawkes_jax.parameters import flatten, unflatten

_REDRAWS = 20  # of a b-value that breaks a limit on the branching ratio
_MANY = 10  # weights that could be zero, from which their sum is worth a warning


class Drawn(NamedTuple):
    """[chain, draw, D] values, and what their method has to say of them."""

    values: Array
    stats: dict[str, Array] | None = None  # of each step, if there are chains
    warnings: tuple[str, ...] = ()
    derived: dict[str, Array] | None = None


def _named(model: Any, horizon: Array | float) -> dict:
    """An ACD model calls its ratio a persistence, and is stationary under the same rule."""
    unknown = not model.knows_stability or (model.branches and not model.parts)
    ratio = {} if unknown else {"branching_ratio": model.branching_ratio}
    return collections.OrderedDict(model.derived(horizon) | ratio)  # which `jit` does not sort


@quick_jit
def _derived(model: Any, horizon: Array, vectors: Array, b: Array | None) -> dict:
    return lax.map(
        lambda x: _named(with_b_value(unflatten(model, x[0]), x[1]), horizon), (vectors, b)
    )


def derived_at(problem: Problem, values: Array, seed: tuple) -> dict[str, Array]:
    """The branching ratio and the like at [..., D] values, by name.

    An estimated b-value is drawn too. The marks alone bear on it, and its posterior is the Gamma
    law with its estimate and standard error, exactly so for marks with no maximum and no grid.
    """
    free, horizon = problem.free, float(np.max(problem.sample.ends - problem.sample.starts))
    model, facts = free.model.rebuilt(labels=None), free.model.mark_facts()

    def at(b: Array | None) -> dict[str, Array]:
        return dict(in_chunks(lambda x, b: _derived(model, horizon, flats(free, x), b), values, b))

    if "b_stderr" not in facts:
        return at(None)
    shape = (facts["b"] / facts["b_stderr"]) ** 2
    b: Any = np.full(values.shape[:-1], facts["b"])
    wanted: Any = True
    random = generator(seed, "b-value")
    for attempt in range(_REDRAWS + 1):  # the estimate itself meets the limit
        drawn = random.gamma(shape, facts["b"] / shape, b.shape)
        b = np.where(wanted, drawn if attempt < _REDRAWS else facts["b"], b)
        found = at(b)
        if not problem.space.stationary or not (wanted := found["branching_ratio"] >= 1).any():
            break
    return found | {B_VALUE: b}


def conclude(problem: Problem, drawn: Drawn, method: str, ties: str, seed: tuple) -> Posterior:
    """Add the derived quantities, the diagnostics and the warnings."""
    free, stats = problem.free, drawn.stats or {}
    pooled = relabelled(free, drawn.values.reshape(-1, len(free.first)))
    values, found = pooled.reshape(drawn.values.shape), list(drawn.warnings)
    free, data = free.moved(np.median(pooled, 0)), describe(problem.given, problem.sample)
    derived, r_hat, ess = derived_at(problem, values, seed) | (drawn.derived or {}), {}, {}
    if stats:
        own, present = convergence.mixing(values), pooled.any(0)  # an edge may be absent throughout
        names = np.array(free.names)[present].tolist()
        found += convergence.of_chains(names, own[0][present], own[1][present], stats["diverging"])
        r_hat, ess = (free.spread(x, np.nan) for x in own)
        for name, draws in derived.items():
            r_hat[name], ess[name] = convergence.mixing(draws)
    converged = not any(text.startswith("Not converged") for text in found)
    converged &= bool(np.mean(stats.get("diverging", 0)) <= 0.01)
    if method != "prior":
        vague = _vague(problem, free, pooled)
        if vague.any():
            found.append(
                f"The data say little about {listed(free.names, vague)}: the middle two thirds of "
                "the draws span more than a factor of 20, so the result depends on the prior. "
                "Choose that prior with care, or fix the value."
            )
        found += _of_stability(derived) + _of_absent_edges(problem, free, pooled, derived)
        found += free.model.inexact(problem.sample)
        if problem.tick is None:
            clock = clock_warnings(free, np.where(vague, UNIDENTIFIED, REGULAR), data, ties)
            found += [text + _tick_advice(free, data) for text in clock]
        else:
            found += _of_tick(free, data, problem.tick)
        found += free.model.mark_warnings(problem.sample)
        found += event_warnings(problem.sample if problem.tick else problem.given)
    warn(*found)
    if problem.tick is not None:
        ties, data = LATENT, dataclasses.replace(data, resolution=problem.tick)
    about = method, problem.priors, converged, tuple(found), data, ties, seed
    post = Posterior(
        free.model,
        *about,
        problem.space.stationary,
        free.variable,
        values,
        derived,
        r_hat,
        ess,
        stats,
    )
    vars(post)["_events"] = problem.given.realisations
    return post


def _vague(problem: Problem, free: FreeVector, pooled: Array) -> Array:
    """[D] the scales and shapes that vary widely, but for those of edges that are likely absent."""
    vague, floor = free.domain.logged.copy(), np.maximum(problem.space.low, 0.0)
    low, high = np.quantile(pooled[:, vague], [0.16, 0.84], 0) - floor[vague]
    vague[vague] = high > np.exp(3.0) * low
    if problem.edge_prior is not None:
        amplitudes, shapes = pair_places(free)
        variables, present = free.variable[shapes], flatten(free.model)[amplitudes].any(-1)
        vague[np.setdiff1d(variables, np.append(variables[present], -1))] = False
    return vague


def _of_stability(derived: dict[str, Array]) -> list[str]:
    if (explosive := 1 - np.mean(derived.get("branching_ratio", 0.0) < 1)) <= 0.05:
        return []
    text = (
        f"The branching ratio is 1 or more with probability {explosive:.2f}, and such a process "
        "may explode. To rule that out, pass stationary=True (--stationary)."
    )
    if (within := derived.get("branching_ratio_in_window")) is not None:
        text += (
            " If only offspring within the length of the window are counted, the probability is "
            f"{np.mean(within >= 1):.2f}."
        )
    return [text]


def _of_absent_edges(problem: Problem, free: FreeVector, pooled: Array, derived: dict) -> list[str]:
    """Each weight's draws are positive, so the noise in many absent edges adds up."""
    if problem.edge_prior is not None or not free.model.branches or free.model.n_types < 4:
        return []
    doubtful = problem.space.is_amplitude & (free.values < 2 * pooled.std(0))
    if doubtful.sum() < _MANY:
        return []
    without = free.moved(free.values * ~doubtful).model.branching_ratio
    if without >= np.quantile(derived["branching_ratio"], 0.025, method="inverted_cdf"):
        return []
    return [
        f"{doubtful.sum():,} weights could be zero, and the prior keeps each above it. If those "
        f"edges are absent, the branching ratio is too high: without them it is {without:.3g}. To "
        'let edges be absent, pass sparse="spike-and-slab" (--sparse spike-and-slab).'
    ]


def _tick_advice(free: FreeVector, data: Data) -> str:
    if data.resolution is None or not free.model.branches:
        return ""
    tick = f"{data.resolution:g}"
    return f" If the timestamps are rounded, keep the ties and pass tick={tick} (--tick {tick})."


def _of_tick(free: FreeVector, data: Data, tick: float) -> list[str]:
    found, show = [], data.clock.show_span
    if data.resolution is not None and data.resolution > 1.5 * tick:
        found.append(
            f"The tick is {show(tick)}, but the timestamps lie on a grid of "
            f"{show(data.resolution)}. If that is the clock's tick, the result is biased: pass "
            f"tick={data.resolution:g}."
        )
    scales = time_scales(free.model) if free.model.parts else np.nan
    if (fastest := np.fmin.reduce(scales, None)) < tick / 5:
        found.append(
            f"The fastest time scale, {show(fastest)}, is far below the tick, {show(tick)}. It is "
            "inferred from how seldom a cluster crosses into the next tick, so it depends on the "
            "form of the kernel. Simultaneous events, such as the fills of one order, have the "
            "same effect."
        )
    return found
