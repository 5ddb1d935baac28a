"""From a posed problem to draws, by each method. numpyro is imported with this file."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jax import lax
from numpyro.infer import SVI, Trace_ELBO

from hawkes_jax.bayes.chains import Sampler, Schedule, Trace
from hawkes_jax.bayes.conclusion import Drawn, in_chunks
from hawkes_jax.bayes.mode import Mode, Slope, admitted, find_mode, modes_of, owners, starts
from hawkes_jax.bayes.parents import lineage_of
from hawkes_jax.bayes.problem import Problem
from hawkes_jax.bayes.target import Space, Target, as_buffers, as_tables, form_of, stacked
from hawkes_jax.errors import InputError
from hawkes_jax.fitting.free import relabelled
from hawkes_jax.numerics import workers
from hawkes_jax.numerics.arrays import Array, bucket
from hawkes_jax.numerics.random import as_key, generator
from hawkes_jax.numerics.workers import in_threads, progress_bar
from hawkes_jax.numerics.xla import quick_jit

# --------------------------------------------------------------------------------------------------
# Draws that need no chain: from a normal approximation, or from the prior.

_CHECKED, _ROUNDS, _BLOCK = 200, 200, 25


def normal_draws(
    slope: Slope, mode: Mode, count: int, random: np.random.Generator
) -> tuple[Array, float]:
    """[count, D] points; and the share of them that importance weights would leave effective."""
    noise = random.standard_normal((max(count, _CHECKED), len(mode.point)))
    points = mode.point + noise @ mode.root.T
    heights = np.array([slope(x[None])[0][0] for x in points[:_CHECKED]])
    logs = heights + (noise[:_CHECKED] ** 2).sum(1) / 2
    weights = np.exp(logs - max(logs.max(), -1e300))
    return points[:count], float(weights.mean() ** 2 / max((weights**2).mean(), 1e-300))


def _variational(target: Target, mode: Mode, steps: Array) -> SVI:
    """A normal guide that is independent along the axes of the Hessian at the mode."""
    zeros = jnp.zeros(len(mode.point))

    def model() -> None:
        shift = numpyro.sample("shift", dist.Normal(zeros, 1.0).to_event(1).mask(False))
        point = mode.point + mode.root @ shift
        height, gradient = target.slope(held := lax.stop_gradient(point))
        numpyro.factor("density", height + gradient @ (point - held))

    def guide() -> None:
        centre, spread = numpyro.param("centre", zeros), numpyro.param("spread", zeros - 0.5)
        numpyro.sample("shift", dist.Normal(centre, jnp.exp(spread)).to_event(1))

    adam = optax.adam(lambda step: 0.03 * (1 - step / steps) ** 2)
    return SVI(model, guide, optax.chain(optax.clip(10.0), adam), Trace_ELBO())


@jax.jit
def _begin(target: Target, mode: Mode, steps: Array, key: Array) -> Any:
    return _variational(target, mode, steps).init(key)


@jax.jit
def _improve(target: Target, mode: Mode, steps: Array, state: Any, count: Array) -> tuple:
    svi = _variational(target, mode, steps)
    svi.init(state.rng_key)  # which tells it the parameters' constraints
    state = lax.fori_loop(0, count, lambda _, x: svi.stable_update(x)[0], state)
    return state, svi.get_params(state)


def variational(target: Target, mode: Mode, steps: int, key: Array, tick: Any) -> Mode:
    """Move and stretch the normal approximation, to raise the evidence lower bound."""
    state = _begin(target, mode, steps, key)
    for done in range(0, steps, _BLOCK):
        state, found = _improve(target, mode, steps, state, min(_BLOCK, steps - done))
        centre, spread = np.asarray(found["centre"]), np.asarray(found["spread"])
        tick(min(_BLOCK, steps - done))
    return mode._replace(point=mode.point + mode.root @ centre, root=mode.root * np.exp(spread))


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


# --------------------------------------------------------------------------------------------------
# From a posed problem to draws, by each method. numpyro is imported with this module.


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


def values_at(space: Space, points: Array) -> Array:
    """The values at [..., D] points."""
    if space.squeezed is None:  # NumPy will do, and compiles nothing
        return space.outward(points)[0]
    return in_chunks(functools.partial(_outward, space), points)


def by_chains(
    problem: Problem, method: str, chains: int, plan: Schedule, seed: tuple, progress: bool
) -> Drawn:
    """Chains start at different modes if several matter, so that R-hat can show them."""
    sampler = sampler_for(problem, method)
    with progress_bar(progress, "Sampling", "steps", chains * (plan.warmup + plan.draws)) as bar:
        points = starts(problem)
        jax.eval_shape(Target.slope, sampler.target, points[0])  # before two threads both do it
        # A CPU gives each chain a thread. An accelerator runs them all as one batch.
        runner, width = sampler, 1 if workers.on_cpu() else chains
        if width > 1:
            target, lineage = stacked([(sampler.target, sampler.lineage)] * width)
            runner = Sampler(target, lineage, batched=True)
        jobs = functools.partial(modes_of, problem, sampler.slope, points), runner.compile
        modes, _ = in_threads(lambda job: job(), jobs)

        def run(first: int) -> Trace:
            numbers = range(first, first + width)
            mode = stacked([modes[k % len(modes)] for k in numbers])
            seeds = [[*seed, k] for k in numbers]
            return runner.chain(mode, seeds, plan, lambda count: bar.update(width * count))

        traces = list(in_threads(run, range(0, chains, width)))
    trace = Trace(*map(np.concatenate, zip(*traces, strict=True)))
    return Drawn(values_at(problem.space, trace.point), trace)


def by_approximation(
    problem: Problem, method: str, chains: int, plan: Schedule, seed: tuple, progress: bool
) -> Drawn:
    """Independent draws, laid out as chains."""

    random, count = generator(seed, "approximation"), chains * plan.draws
    key, found = as_key(random.integers(0, 2**32, 2, np.uint32)), []
    if method == "prior":
        return Drawn(prior_draws(problem, count, key).reshape(chains, plan.draws, -1))
    sampler, steps = sampler_for(problem, method), max(chains * plan.warmup, 1)
    mode, *rivals = modes_of(problem, sampler.slope, starts(problem))
    if method == "svi":
        with progress_bar(progress, "Optimising", "steps", steps) as bar:
            mode = variational(sampler.target, mode, steps, key, bar.update)
    elif not mode.converged:
        found.append("Not converged: no smooth mode was found to approximate.")
    points, share = normal_draws(sampler.slope, mode, count, random)
    if rivals:
        found.append("Not converged: the posterior has several modes, and this describes one.")
    if share < 0.5:
        found.append(
            f"The normal approximation is rough: importance weights leave {share:.0%} of its draws "
            "effective. Among many parameters, each one's own interval may still be fair."
        )
    values = values_at(problem.space, points).reshape(chains, plan.draws, -1)
    return Drawn(values, None, tuple(f'{text} Check it with method="nuts".' for text in found))


# --------------------------------------------------------------------------------------------------
# The posteriors of many data sets, side by side under `vmap` where they are short.

BATCH_SIZE, _SHORT = 16, 256  # longer paths are quicker one at a time, in the same compiled code


def _inputs(problem: Problem, method: str) -> tuple[Target, Any, bool]:
    """Each path's buffer depends on its own length alone, and so do its draws."""
    sample, model = problem.sample, problem.free.model
    short = len(sample.times) <= _SHORT and len(sample.starts) <= 4
    room = bucket(len(sample.times), 32)
    data = as_buffers(sample, room) if short else as_tables(model, sample)
    lineage = lineage_of(model, sample, room) if method == "branching" else None
    return Target(problem.space, data), lineage, short


def draw_many(
    problems: Sequence[Problem], seeds: Sequence[tuple], method: str, chains: int, plan: Schedule
) -> Iterator[tuple[int, Array, Array]]:
    """For each problem that has a start: its number, [chain, draw, D] values, and divergences."""
    groups: dict[tuple, list] = {}
    for number, problem in enumerate(problems):
        target, lineage, short = _inputs(problem, method)
        if short:
            groups.setdefault(form_of((target, lineage)), []).append((number, (target, lineage)))
        else:
            yield from _run(Sampler(target, lineage), [number], problems, seeds, chains, plan)
    for group in groups.values():
        for first in range(0, len(group), BATCH_SIZE):
            own = group[first : first + BATCH_SIZE]
            numbers, inputs = zip(*own, *[own[0]] * (BATCH_SIZE - len(own)), strict=True)
            sampler = Sampler(*stacked(list(inputs)), batched=True)  # type: ignore[misc]
            yield from _run(sampler, numbers, problems, seeds, chains, plan)


def _run(
    sampler: Sampler,
    numbers: Sequence[int],
    problems: Sequence[Problem],
    seeds: Sequence[tuple],
    chains: int,
    plan: Schedule,
) -> Iterator[tuple[int, Array, Array]]:
    points = np.array([admitted(problems[k], problems[k].free.values) for k in numbers])
    first = problems[numbers[0]]
    mode = find_mode(sampler.slope, np.nan_to_num(points), owners(first), first.space.bounded)
    if not np.isfinite(mode.height).any():
        return
    traces: list[Trace] = [
        sampler.chain(mode, [[*seeds[k], chain] for k in numbers], plan, lambda count: None)
        for chain in range(chains)
    ]
    trace = jax.tree.map(lambda *x: np.stack(x, 1), *traces)
    for row, number in enumerate(dict.fromkeys(numbers)):
        if np.isfinite(mode.height[row]):
            values = values_at(problems[number].space, trace.point[row])
            pooled = relabelled(problems[number].free, np.concatenate(values))
            yield number, pooled.reshape(values.shape), trace.diverging[row]
