"""The last step of the default search: weights for the pairs of types that it left with no term.

Such a pair gets one term, whose shapes are held at the medians of those that the data determine.
Its weight is estimated, so a weak edge is not erased, but noise has no time scale to choose. Any
further terms of a pair stay at zero.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hawkes_jax.fitting.newton import newton_step, unevaluated
from hawkes_jax.fitting.pruning import ROUGH
from hawkes_jax.fitting.significance import threshold
from hawkes_jax.fitting.solution import Solution, by_data_set, for_groups, gather, values_of
from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.numerics.batches import choose, on_rows, row_entries, take


def with_pooled_terms(solutions: list[Solution], finish: Callable) -> list[Solution]:
    """Add the pooled terms, and optimise fully by `Strategy.finish`."""
    if not any(x.objective.terms.selective for x in solutions):
        return solutions
    with np.errstate(all="ignore"):
        stepped = [_one_step_on(x) if x.objective.terms.selective else x for x in solutions]
        scales, shapes = _pooled_scales(stepped), _pooled_shapes(stepped)

    def finished(pair: tuple[Solution, Solution]) -> Solution:
        (objective, optimum, *_), solution = pair
        if not objective.terms.selective:
            return solution
        own = shapes[:, objective.variables].reshape(optimum.values.shape)
        values, held = _start(solution, scales.repeat(len(objective.variables)), own)
        start = choose(namespace(held).any(held, 1), unevaluated(values), optimum)
        found = finish(objective, objective.members, start, held)
        return solution._replace(optimum=found, undetermined=held)

    sample, pairs = solutions[0].objective.data.sample, list(zip(solutions, stepped, strict=True))
    return [*map(finished, pairs)] if sample is None else for_groups(finished, pairs, sample)


def _unused(solution: Solution) -> Array:
    return solution.objective.terms.unused(solution.objective.members, solution.optimum.values)


def _one_step_on(solution: Solution) -> Solution:
    """The search's optima are rough. One more Newton step, which needs no pass over the events,
    keeps the pooled values from depending on the way that it took."""
    objective, (values, here, _) = solution[:2]
    xp, box, held = (
        namespace(values),
        objective.box,
        objective.terms.variables_of(_unused(solution)),
    )
    step = newton_step(box, values, here, held, xp.full(len(values), 0.2))
    close = (step.gain < 10 * ROUGH) & (objective.penalty is None)
    moved = choose(close, box.moved(values, step.step, step.logged), values)
    same = (objective.terms.in_use(moved) == objective.terms.in_use(values)).all(1)
    return solution._replace(optimum=solution.optimum._replace(values=choose(same, moved, values)))


def _median(values: Array) -> Array:
    """The median of the finite entries in each row, taken in their logarithms; or inf."""
    xp = namespace(values)
    ordered, count = xp.sort(values, 1), xp.isfinite(values).sum(1)
    low, high = (row_entries(ordered, x // 2) for x in (xp.maximum(count - 1, 0), count))
    return xp.where(low * high > 0, xp.sqrt(xp.abs(low * high)), low)


def _pooled_scales(solutions: list[Solution]) -> Array:
    """[S] the median time scale of the terms in use."""
    first, columns = solutions[0].objective, []
    xp, sets = namespace(first.start), np.arange(len(first.members) // len(first.variables))
    for solution in solutions:
        terms = solution.objective.terms
        used = ~_unused(solution) & (terms.n_cells > 0)
        own = xp.where(used, terms.scales(solution.optimum.values), np.inf)
        columns.append(own.reshape(len(sets), len(solution.objective.variables) * terms.count))
    found = _median(xp.concatenate(columns, 1))
    lacking = ~xp.isfinite(found)
    return on_rows(lacking, lambda _, x: _shared_scale(solutions, x), found, xp.asarray(sets))


def _shared_scale(solutions: list[Solution], sets: Array) -> Array:
    """With no term in use: the time scale that all together ask for, or else the mean gap."""
    first, cells = solutions[0].objective, 0
    gains: Any = 0.0
    for objective, optimum, *_ in solutions:
        groups, terms = len(objective.variables), objective.terms
        members = (sets[:, None] * groups + np.arange(groups)[None]).ravel()
        if terms.count:
            grid = terms.grid(objective.time_range[members])
            test = objective.score_test(members, optimum.values[members], grid)
            own = test.gains * terms.alive[members].any(2)[..., None]
            gains += own.reshape(len(sets), -1, terms.grid_size).sum(1)
            cells += groups * int((terms.of_cell >= 0).any(1).sum())
    setup = take(first.problem.setup, first.sets[sets * len(first.variables)])
    grid = grid.reshape(len(sets), -1, grid.shape[1])[:, 0]
    mean_gap = setup.duration / setup.counts.sum(1)
    # At slow time scales all sources look alike, and their gains would count one trend many times.
    total = gains * (grid < (0.3 * (mean_gap * setup.duration) ** 0.5)[:, None])
    enough = total.max(1) > threshold(1, cells, terms.signed, 1)
    return namespace(total).where(enough, row_entries(grid, total.argmax(1)), mean_gap)


def _pooled_shapes(solutions: list[Solution]) -> Array:
    """[S, V] for each shape, the median of its like in the terms in use; or else its start."""
    free, values = solutions[0].objective.problem.free, values_of(solutions)
    xp, found = namespace(values), gather(solutions, [x.objective.start for x in solutions])
    unused = gather(solutions, [x.objective.terms.shapes_only_of(_unused(x)) for x in solutions])
    for part in free.numbered.parts:
        for name in set(part.shapes) - {part.scale_field}:
            if len(like := np.setdiff1d(free.variable[getattr(part, name)], -1)):
                middle = _median(xp.where(unused, np.inf, values)[:, like])[:, None]
                own = np.isin(np.arange(values.shape[1]), like)[None] & xp.isfinite(middle)
                found = xp.where(own, middle, found)
    return found


def nothing_determined(solutions: list[Solution]) -> Array:
    """[S] whether every time scale is held. The weights are then faint, and their errors take no
    account of the bound at zero, which in a sum over many pairs makes noise look like an effect."""
    scales = [np.isin(np.arange(x.objective.size), x.objective.terms.variables) for x in solutions]
    own: list[Any] = [(~x.held & y[None]).any(1) for x, y in zip(solutions, scales, strict=True)]
    determined: Any = by_data_set(solutions, own).any(1)
    return ~determined & any(x.objective.terms.selective for x in solutions)


def _start(solution: Solution, scales: Array, shapes: Array) -> tuple[Array, Array]:
    """[B, V] values with the pooled terms in place, and the variables to hold."""
    objective, values, unused = solution.objective, solution.optimum.values, _unused(solution)
    xp, terms = namespace(values), objective.terms
    spare = terms.cells_of(unused) & terms.alive
    bare = ~(terms.alive & ~spare).any(2, keepdims=True)
    pooled = terms.by_term((bare & spare & (spare.cumsum(2) == 1)) * 1.0) > 0
    pooled |= terms.n_cells == 0  # its weight is fixed at zero

    # A term that stays at zero is made the slowest, so that it is listed last.
    own = xp.where(unused, scales[:, None], terms.scales(values))
    own = xp.where(unused & ~pooled, 10 * own.max(1, keepdims=True), own)
    values = xp.where(terms.shapes_only_of(unused), terms.with_scales(shapes, own), values)

    # EM and optax cannot leave zero, so a weight starts at a fraction of its standard error.
    events = objective.problem.setup.counts[objective.sets].sum(1)
    children = (0.1 * objective.n_events**0.5 / events)[:, None]
    for rank, part in enumerate(terms.parts):
        chosen = (pooled * 1.0 @ terms.amplitudes_of > 0) & (terms.rank == rank)[None]
        values = xp.where(chosen, part.amplitude_for(children, scales[:, None]), values)
    values = xp.minimum(xp.maximum(values, objective.box.low), objective.box.high)
    return values, terms.shapes_only_of(unused) | terms.variables_of(unused & ~pooled)
