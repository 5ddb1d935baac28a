"""The posteriors of many data sets, side by side under `vmap` where they are short."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from hawkes_jax.bayes.chains import Sampler, Schedule, Trace
from hawkes_jax.bayes.draw import values_at
from hawkes_jax.bayes.lineage import lineage_of
from hawkes_jax.bayes.mode import admitted, climb, owners
from hawkes_jax.bayes.problem import Problem
from hawkes_jax.bayes.target import Target, as_buffers, as_tables, form_of, stacked
from hawkes_jax.estimation.free import relabelled
from hawkes_jax.numerics.arrays import Array, bucket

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
    peak = climb(sampler.slope, np.nan_to_num(points), owners(first), first.space.bounded)
    if not np.isfinite(peak.height).any():
        return
    traces: list[Trace] = [
        sampler.chain(peak, [[*seeds[k], chain] for k in numbers], plan, lambda count: None)
        for chain in range(chains)
    ]
    trace = jax.tree.map(lambda *x: np.stack(x, 1), *traces)
    for row, number in enumerate(dict.fromkeys(numbers)):
        if np.isfinite(peak.height[row]):
            values = values_at(problems[number].space, trace.point[row])
            pooled = relabelled(problems[number].free, np.concatenate(values))
            yield number, pooled.reshape(values.shape), trace.diverging[row]
