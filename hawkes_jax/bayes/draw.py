"""From a posed problem to draws, by each method. numpyro is imported with this module."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from hawkes_jax.bayes import convergence
from hawkes_jax.bayes.chains import Sampler, Schedule, Trace
from hawkes_jax.bayes.lineage import lineage_of
from hawkes_jax.bayes.mode import Peak, peaks_of, starts
from hawkes_jax.bayes.problem import Problem
from hawkes_jax.bayes.result import Posterior
from hawkes_jax.bayes.space import Space
from hawkes_jax.bayes.target import Target, as_buffers, as_tables
from hawkes_jax.errors import warn
from hawkes_jax.estimation import doubts
from hawkes_jax.estimation.covariance import REGULAR, UNIDENTIFIED
from hawkes_jax.estimation.free import flats, relabelled
from hawkes_jax.estimation.names import listed
from hawkes_jax.estimation.record import describe
from hawkes_jax.events.breaks import doubts_of_events
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.compiling import quick_jit
from hawkes_jax.numerics.progress import progress_bar
from hawkes_jax.numerics.seeds import as_key, generator
from hawkes_jax.numerics.workers import in_threads
from hawkes_jax.parameters import unflatten

_CHUNK = 512  # draws that are converted at a time


class Drawn(NamedTuple):
    """[chain, draw, D] values, and what their method has to say of them."""

    values: Array
    trace: Trace | None = None
    doubts: tuple[str, ...] = ()


def sampler_for(problem: Problem, method: str) -> Sampler:
    """A short record goes in a buffer, since a table's smallest chunk would be mostly padding."""
    sample, model = problem.sample, problem.free.model
    room = next((x for x in (64, 512) if len(sample.times) <= x and len(sample.starts) == 1), None)
    data = as_tables(model, sample) if room is None else as_buffers(sample, room)
    lineage = lineage_of(model, sample, room) if method == "branching" else None
    return Sampler(Target(problem.space, data), lineage)


@quick_jit
def _outward(space: Space, points: Array) -> Array:
    return lax.map(lambda x: space.outward(x)[0], points)


def _named(model: Any, horizon: Array) -> dict:
    """An ACD model calls its ratio a persistence, and is stationary under the same rule."""
    unknown = not model.knows_stability or (model.branches and not model.parts)
    ratio = {} if unknown else {"branching_ratio": model.branching_ratio}
    return model.derived(horizon) | ratio


@quick_jit
def _derived(model: Any, horizon: Array, vectors: Array) -> dict:
    return lax.map(lambda flat: _named(unflatten(model, flat), horizon), vectors)


def _in_chunks(function: Any, rows: Array) -> Any:
    """Map over the draws, in a shape that does not depend on their number."""
    flat = rows.reshape(-1, rows.shape[-1])
    filled = np.resize(flat, (-(-len(flat) // _CHUNK) * _CHUNK, flat.shape[1]))
    found = [function(x) for x in filled.reshape(-1, _CHUNK, flat.shape[1])]
    return jax.tree.map(
        lambda *x: np.concatenate(x)[: len(flat)].reshape(*rows.shape[:-1], *x[0].shape[1:]), *found
    )


def values_at(space: Space, points: Array) -> Array:
    """The values at [..., D] points."""
    if space.squeezed is None:  # NumPy will do, and compiles nothing
        return space.outward(points)[0]
    return _in_chunks(functools.partial(_outward, space), points)


def derived_at(problem: Problem, values: Array) -> dict[str, Array]:
    """The branching ratio and the like at [..., D] values, by name."""
    free, horizon = problem.free, float(np.max(problem.sample.ends - problem.sample.starts))
    function = functools.partial(_derived, free.model.rebuilt(labels=None), horizon)
    found = _in_chunks(function, flats(free, values))
    return {name: found[name] for name in _named(free.model, horizon)}


def by_chains(
    problem: Problem, method: str, chains: int, plan: Schedule, seed: tuple, progress: bool
) -> Drawn:
    """Chains start at different peaks if several matter, so that R-hat can show them."""
    sampler = sampler_for(problem, method)
    with progress_bar(progress, "Sampling", "steps", chains * (plan.warmup + plan.draws)) as bar:
        points = starts(problem)
        jax.eval_shape(Target.slope, sampler.target, points[0])  # before two threads both do it
        jobs = functools.partial(peaks_of, problem, sampler.slope, points), sampler.compile
        peaks, _ = in_threads(lambda job: job(), jobs)

        def chain(number: int) -> Trace:
            peak = Peak(*(np.asarray(x)[None] for x in peaks[number % len(peaks)]))
            return sampler.chain(peak, [[*seed, number]], plan, bar.update)

        traces = list(in_threads(chain, range(chains)))
    trace = Trace(*map(np.concatenate, zip(*traces, strict=True)))
    return Drawn(values_at(problem.space, trace.point), trace)


def by_approximation(
    problem: Problem, method: str, chains: int, plan: Schedule, seed: tuple, progress: bool
) -> Drawn:
    """Independent draws, laid out as chains."""
    from hawkes_jax.bayes import approximate

    random, count = generator(seed, "approximation"), chains * plan.draws
    key, found = as_key(random.integers(0, 2**32, 2, np.uint32)), []
    if method == "prior":
        return Drawn(approximate.prior_draws(problem, count, key).reshape(chains, plan.draws, -1))
    sampler, steps = sampler_for(problem, method), max(chains * plan.warmup, 1)
    peak, *rivals = peaks_of(problem, sampler.slope, starts(problem))
    if method == "svi":
        with progress_bar(progress, "Optimising", "steps", steps) as bar:
            peak = approximate.variational(sampler.target, peak, steps, key, bar.update)
    elif not peak.converged:
        found.append("Not converged: no smooth peak was found to approximate.")
    points, share = approximate.normal_draws(sampler.slope, peak, count, random)
    if rivals:
        found.append("Not converged: the posterior has several peaks, and this describes one.")
    if share < 0.5:
        found.append(
            f"The normal approximation is rough: importance weights leave {share:.0%} of its draws "
            "effective. Among many parameters, each one's own interval may still be fair."
        )
    values = values_at(problem.space, points).reshape(chains, plan.draws, -1)
    return Drawn(values, None, tuple(f'{text} Check it with method="nuts".' for text in found))


def conclude(problem: Problem, drawn: Drawn, method: str, ties: str, seed: tuple) -> Posterior:
    """Add the derived quantities, the diagnostics and the doubts."""
    free, space, trace = problem.free, problem.space, drawn.trace
    pooled = relabelled(free, drawn.values.reshape(-1, len(free.first)))
    values, found = pooled.reshape(drawn.values.shape), list(drawn.doubts)
    free, data = free.moved(np.median(pooled, 0)), describe(problem.given, problem.sample)
    derived, r_hat, ess = derived_at(problem, values), {}, {}
    if trace is not None:
        own = convergence.mixing(values)
        found += convergence.of_chains(free.names, *own, trace.diverging)
        r_hat, ess = (free.spread(x, np.nan) for x in own)
        for name, draws in derived.items():
            r_hat[name], ess[name] = convergence.mixing(draws)
    converged = not any(text.startswith("Not converged") for text in found)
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
        found += free.model.inexact(problem.sample) + doubts.of_clock(free, status, data, ties)
        found += free.model.mark_warnings(problem.sample) + doubts_of_events(problem.given)
    warn(*found)
    stats = {}
    if trace is not None:
        stats = {"diverging": trace.diverging, "n_steps": trace.num_steps, "lp": trace.height}
    about = method, problem.priors, bool(converged), tuple(found), data, ties, seed
    return Posterior(
        free.model, *about, space.stationary, free.variable, values, derived, r_hat, ess, stats
    )
