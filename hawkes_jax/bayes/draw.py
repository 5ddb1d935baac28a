"""From a posed problem to draws, by each method. numpyro is imported with this file."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jax import lax
from numpyro.infer import SVI, Trace_ELBO

from hawkes_jax.bayes.chains import Sampler, Schedule, Trace
from hawkes_jax.bayes.conclusion import Drawn
from hawkes_jax.bayes.mode import Mode, Slope, admitted, find_mode, modes_of, owners, starts
from hawkes_jax.bayes.predictive import in_chunks
from hawkes_jax.bayes.problem import Problem
from hawkes_jax.bayes.space import Space
from hawkes_jax.bayes.target import (
    Target,
    as_buffers,
    as_columns,
    as_stretches,
    as_tables,
    form_of,
    stacked,
)
from hawkes_jax.errors import InputError
from hawkes_jax.events.padded import capacity_for
from hawkes_jax.fitting.free import relabelled
from hawkes_jax.models.base import Model
from hawkes_jax.numerics import workers
from hawkes_jax.numerics.arrays import Array, bucket
from hawkes_jax.numerics.random import as_key, generator
from hawkes_jax.numerics.workers import in_threads, progress_bar
from hawkes_jax.numerics.xla import quick_jit

# --------------------------------------------------------------------------------------------------
# Draws that need no chain: from a normal approximation, or from the prior.

_CHECKED, _ROUNDS, _BLOCK = 200, 200, 25
_TRUSTED = 0.1  # the least share of effective draws at which an approximation has converged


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
        height, gradient = target.slopes((held := lax.stop_gradient(point))[None])
        numpyro.factor("density", height[0] + gradient[0] @ (point - held))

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


def prior_draws(problem: Problem, count: int, key: Array, random: np.random.Generator) -> Array:
    """[count, D] values, each redrawn until it lies in its domain and any limit is met."""
    space = problem.space
    values = np.full((count, len(space.low)), np.nan)
    present = np.ones(values.shape, bool)
    for attempt in range(_ROUNDS):
        redrawn = np.isnan(values).any(1)
        for number, (law, variable, counts) in enumerate(space.priors):
            own = jax.random.fold_in(jax.random.fold_in(key, attempt), number)
            try:
                drawn = np.asarray(law.expand(variable.shape).sample(own, (count,)))[:, counts]
            except NotImplementedError:
                raise InputError(
                    f"{type(law).__name__} cannot be sampled from. Give a proper prior."
                ) from None
            index = variable[counts]
            fresh = np.isnan(values[:, index]) & (drawn > space.low[index])
            values[:, index] = np.where(fresh, drawn, values[:, index])
        if problem.edge_prior is not None:
            present[redrawn] = problem.edge_prior.indicators(problem, redrawn.sum(), random)
        scaled = values * present
        if space.stationary or space.offset is not None:
            scaled, allowed = map(np.asarray, _rescaled(space, scaled))
            values[~allowed] = np.nan
        if not np.isnan(values).any():
            return scaled
    raise InputError(
        "Too little of the prior lies in the parameters' domains, or below a branching ratio of 1, "
        "to draw from it. Give priors that favour those values."
    )


@jax.jit
def _rescaled(space: Space, draws: Array) -> tuple[Array, Array]:
    """The values at draws of the quantities that have the priors, and whether to keep each."""

    def one(draw: Array) -> tuple[Array, Array]:
        values = draw * jnp.exp(-space.log_scales(draw))
        return values, jnp.isnan(draw).any() | space.allows(values)

    return jax.vmap(one)(draws)


# --------------------------------------------------------------------------------------------------
# The draws of one posterior.

_LONGEST_UNCUT, _MOST_CUT = 1024, 2**19  # between them, a record is scored as stretches


def target_of(problem: Problem, count: int = 1) -> Target:
    """`count` copies of a posterior, with its events in the layout that is quickest for them."""
    sample, model, spaces = problem.sample, problem.free.model, stacked([problem.space] * count)
    length, single = len(sample.times), len(sample.starts) == 1
    width = model.batch_width(True) if single and model.branches and workers.on_cpu() else 1
    plain = model.exponentials() is not None and sample.scored.all()
    if 1 == count < width and plain and model.n_types <= 5 and _LONGEST_UNCUT < length <= _MOST_CUT:
        return Target(spaces, as_stretches(sample, width))
    # Tables compile later. They run faster on long records, except under a power law of one type.
    if width > 1 and (length <= _LONGEST_UNCUT or (model.n_types == 1 and not model.finite_state)):
        marked = model.has_marks
        return Target(spaces, as_columns([sample] * count, capacity_for(length + 1), marked))
    if (
        single and length <= 512 and not model.sums_pairs
    ):  # a table's smallest chunk would be mostly padding
        return Target(spaces, stacked([as_buffers(sample, 64 if length <= 64 else 512)] * count))
    return Target(spaces, as_tables(model, sample))


_slopes = quick_jit(Target.slopes)


def slopes_of(target: Target) -> Slope:
    """`Target.slopes`, compiled without a sampler."""
    target = jax.device_put(target)
    return lambda points: jax.tree.map(np.asarray, _slopes(target, points))


@quick_jit
def _outward(space: Space, points: Array) -> Array:
    return lax.map(lambda x: space.outward(x)[0], points)


def values_at(space: Space, points: Array) -> Array:
    """The values at [..., D] points."""
    if space.squeezed is None and space.per_child is None:  # NumPy will do, and compiles nothing
        return space.outward(points)[0]
    return in_chunks(functools.partial(_outward, space), points)


def _chains_at_once(problem: Problem, chains: int) -> int:
    """An accelerator runs all as one batch. A CPU's threads run one each, unless many are cheap."""
    if not workers.on_cpu():
        return chains
    each, model = -(-chains // workers.cores()), problem.free.model
    short = len(problem.sample.times) <= _LONGEST_UNCUT and len(problem.sample.starts) == 1
    return each if each >= 8 and short and model.exponentials() is not None else 1


def by_chains(problem: Problem, chains: int, plan: Schedule, seed: tuple, progress: bool) -> Drawn:
    """Chains start at different modes if several matter, so that R-hat can show them."""
    width = _chains_at_once(problem, chains)
    sampler = Sampler(target_of(problem, width))

    def slope(point: Array) -> tuple[Array, Array]:
        height, gradient = sampler.slopes(point.repeat(width, 0))
        return height[:1], gradient[:1]

    with progress_bar(progress, "Sampling", "steps", chains * (plan.warmup + plan.draws)) as bar:
        modes = modes_of(problem, slope, starts(problem))

        def run(first: int) -> Trace:
            numbers = range(first, first + width)
            mode = stacked([modes[k % len(modes)] for k in numbers])
            return sampler.chains(mode, [[*seed, k] for k in numbers], plan, bar.update)

        traces = list(in_threads(run, range(0, chains, width)))
    trace = Trace(*(np.concatenate(x)[:chains] for x in zip(*traces, strict=True)))
    stats = {"diverging": trace.diverging, "n_steps": trace.num_steps, "lp": trace.height}
    return Drawn(values_at(problem.space, trace.point), stats)


def by_approximation(
    method: str, problem: Problem, chains: int, plan: Schedule, seed: tuple, progress: bool
) -> Drawn:
    """Independent draws, laid out as chains."""

    random, count = generator(seed, "approximation"), chains * plan.draws
    key, found = as_key(random.integers(0, 2**32, 2, np.uint32)), []
    if method == "prior":
        return Drawn(prior_draws(problem, count, key, random).reshape(chains, plan.draws, -1))
    target, steps = target_of(problem), max(chains * plan.warmup, 1)
    slope = slopes_of(target)
    mode, *rivals = modes_of(problem, slope, starts(problem))
    if method == "svi":
        with progress_bar(progress, "Optimising", "steps", steps) as bar:
            mode = variational(target, mode, steps, key, bar.update)
    elif not mode.converged:
        found.append("Not converged: no smooth mode was found, and the approximation needs one.")
    points, share = normal_draws(slope, mode, count, random)
    if rivals:
        found.append(
            "Not converged: the posterior has several modes, and this approximation describes "
            "only one of them."
        )
    left = f"its effective sample size under importance weighting is only {share:.0%} of the draws."
    if share < _TRUSTED:
        found.append(f"Not converged: the normal approximation cannot be trusted, since {left}")
    elif share < 0.5:
        found.append(f"The normal approximation is rough: {left}")
    values = values_at(problem.space, points).reshape(chains, plan.draws, -1)
    model = problem.free.model
    exact = "branching" if model.branches and model.parts and model.n_types > 4 else "nuts"
    return Drawn(values, None, tuple(f'{text} Use method="{exact}".' for text in found))


# --------------------------------------------------------------------------------------------------
# The posteriors of many data sets, side by side.

_SHORT, _LONG = 256, 2**14


class _Layout(NamedTuple):
    """How a path is run. Its rounding errors depend on this, so this depends on the path alone."""

    width: int  # paths side by side
    capacity: int | None  # None where any gives the same numbers
    columns: bool  # whether the model has its own scan over many paths
    history: bool
    runs: int


def batch_size(model: Model) -> int:
    """How many paths of ordinary length run side by side."""
    return max(model.batch_width(False), 16) if workers.on_cpu() else 256


def _layout(problem: Problem) -> _Layout:
    sample, model = problem.sample, problem.free.model
    length, runs = int(np.diff(sample.offsets).max()), len(sample.starts)
    history = not sample.scored.all()
    width = max(batch_size(model) // (runs * (8 if length > _LONG else 1)), 1)
    if model.batch_width(history) > 1:
        summed = history or model.exponentials() is None  # over all the slots, and not in the scan
        return _Layout(width, capacity_for(length + 1) if summed else None, True, history, runs)
    if model.sums_pairs or (workers.on_cpu() and (length > _SHORT or runs > 4)):
        width = 1  # under vmap, these would be slower
    return _Layout(width, bucket(length, 32), False, history, runs)


def _target_of_many(problems: Sequence[Problem], layout: _Layout, capacity: int) -> Target:
    spaces, samples = stacked([x.space for x in problems]), [x.sample for x in problems]
    model = problems[0].free.model
    if layout.columns:
        return Target(spaces, as_columns(samples, capacity, model.has_marks))
    if layout.width == 1:
        return Target(spaces, as_tables(model, samples[0]))
    return Target(spaces, stacked([as_buffers(x, capacity) for x in samples]))


def draw_many(
    problems: Sequence[Problem], seeds: Sequence[tuple], chains: int, plan: Schedule
) -> Iterator[tuple[int, Array, Array]]:
    """For each problem that has a start: its number, [chain, draw, D] values, and divergences."""
    groups: dict[tuple, list[int]] = {}
    for number, problem in enumerate(problems):
        form = form_of(problem.space), problem.sample.marks is None
        groups.setdefault((_layout(problem), form), []).append(number)
    for (layout, _), group in groups.items():
        group.sort(key=lambda k: len(problems[k].sample.times))
        capacity = layout.capacity or capacity_for(len(problems[group[-1]].sample.times) + 1)
        for first in range(0, len(group), layout.width):
            numbers = np.resize(group[first : first + layout.width], layout.width).tolist()
            target = _target_of_many([problems[k] for k in numbers], layout, capacity)
            yield from _run(Sampler(target), numbers, problems, seeds, chains, plan)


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
    mode = find_mode(sampler.slopes, np.nan_to_num(points), owners(first), first.space)
    if not np.isfinite(mode.height).any():
        return
    traces: list[Trace] = [
        sampler.chains(mode, [[*seeds[k], chain] for k in numbers], plan, lambda count: None)
        for chain in range(chains)
    ]
    trace = jax.tree.map(lambda *x: np.stack(x, 1), *traces)
    for row, number in enumerate(dict.fromkeys(numbers)):
        if np.isfinite(mode.height[row]):
            values = values_at(problems[number].space, trace.point[row])
            pooled = relabelled(problems[number].free, np.concatenate(values))
            yield number, pooled.reshape(values.shape), trace.diverging[row]
