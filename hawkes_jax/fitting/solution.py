"""The optima of a model's groups of receiving types, and their values in the model as a whole."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.free import sorted_parts
from hawkes_jax.fitting.newton import Optimum
from hawkes_jax.fitting.objective import Likelihood
from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.numerics.batches import on_rows
from hawkes_jax.numerics.workers import cores, in_threads


class Solution(NamedTuple):
    """An objective, and the best optimum of each of its members."""

    objective: Likelihood
    optimum: Optimum
    exhausted: Array  # whether the search stopped at its limit
    pressed: Array | bool = False  # whether the limit on the branching ratio holds it back
    penalised: bool = False  # whether an L1 penalty shrinks it
    undetermined: Array | None = None

    @property
    def held(self) -> Array:
        """[B, V] the variables that were not estimated, since the data do not determine them."""
        none = np.zeros(self.optimum.values.shape, bool)
        return none if self.undetermined is None else self.undetermined


def for_groups(function: Callable, items: list, sample: Sample) -> list:
    """Map over groups of receivers, on several cores if the events are many."""
    workers = min(len(items), cores(), 8) if len(items) > 1 else 1
    if workers > 1 and len(items) < 3 * workers and len(sample.times) < 10**6:
        workers = len(items)  # so that no core waits for a last group
    few = len(sample.times) < (4000 if len(items) > 2 else 20_000)
    return list(in_threads(function, items, 1 if few else workers))


def gather(solutions: list[Solution], columns: list[Array]) -> Array:
    """[S, V, ...] for the whole model, from a [B, V, ...] array for each solution."""
    order = np.argsort(np.concatenate([x.objective.variables.ravel() for x in solutions]))
    pairs = zip(solutions, columns, strict=True)
    own = [
        x.reshape(len(x) // len(y.objective.variables), y.objective.variables.size, *x.shape[2:])
        for y, x in pairs
    ]
    return namespace(columns).concatenate(own, 1)[:, order]


def by_data_set(solutions: list[Solution], columns: list[Array]) -> Array:
    """[S, groups] from one number for each member of each solution."""
    pairs = zip(solutions, columns, strict=True)
    own = [x.reshape(-1, len(solution.objective.variables)) for solution, x in pairs]
    return namespace(columns).concatenate(own, 1)


def values_of(solutions: list[Solution]) -> Array:
    """[S, V] the estimates."""
    return gather(solutions, [x.optimum.values for x in solutions])


def in_order(solutions: list[Solution]) -> list[Solution]:
    """Relabel like parts of a sum from the shortest time scale up, where constraints allow."""
    first = solutions[0].objective
    if len(first.problem.free.model.parts) < 2:
        return solutions
    flats = first.problem.flats(values_of(solutions), first.sets[:: len(first.variables)])
    values, sources = sorted_parts(first.problem.free, flats)
    xp, ordered = namespace(values), []
    held = xp.take_along_axis(gather(solutions, [x.held for x in solutions]), sources, 1)
    for solution in solutions:
        objective, optimum = solution[:2]

        def evaluated(old: Optimum, given: tuple, objective: Likelihood = objective) -> Optimum:
            return Optimum(given[1], objective.curvature(*given), old.converged)

        own = values[:, objective.variables].reshape(optimum.values.shape)
        optimum = on_rows(
            (own != optimum.values).any(1), evaluated, optimum, (objective.members, own)
        )
        undetermined = held[:, objective.variables].reshape(own.shape)
        ordered.append(solution._replace(optimum=optimum, undetermined=undetermined))
    return ordered
