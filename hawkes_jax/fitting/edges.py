"""Who triggers whom: a test of each pair of types, and the table of a fit's edges."""

from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, warn
from hawkes_jax.fitting import newton
from hawkes_jax.fitting.covariance import HELD, propagate
from hawkes_jax.fitting.free import FreeVector
from hawkes_jax.fitting.pruning import ROUGH, with_background
from hawkes_jax.fitting.significance import p_value, q_values
from hawkes_jax.fitting.solution import Solution
from hawkes_jax.fitting.terms import masked_inverse
from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.numerics.batches import diagonal, outer

DISCOVERY = 0.05
"""The false-discovery rate at which an edge counts as found."""

_SEARCHED_SHARE = 0.2  # of a test's level, for the case that the term gets its own time scale
_SETTLED = 1e-6  # a p-value that no sharper test need improve on


def edge_p_values(solutions: list[Solution], refits: bool) -> Array | None:
    """[M, M] the chance of as strong an edge from noise. NaN where no free weight is tested.

    Args:
        refits: Whether the objective is a log-likelihood that may be optimised again.
    """
    model = solutions[0].objective.problem.free.model
    if not model.parts or model.sums_pairs:
        return None
    found = np.full((model.n_types, model.n_types), np.nan)
    for solution in solutions:
        if solution.optimum.converged[0] and not solution.penalised:
            found[solution.objective.receivers[0]] = _of_group(solution, refits)
    return found


def _of_group(solution: Solution, refits: bool) -> Array:
    """[T, M] for one group of receivers."""
    objective, terms, held = solution.objective, solution.objective.terms, solution.held[0]
    variables = objective.variable[:, np.hstack([part.amplitudes for part in terms.parts])]
    variables = np.where(np.append(held, True)[variables], -1, variables)
    gains, sizes = _wald_gains(solution, variables), (variables >= 0).sum(2)

    # A time scale that several pairs share was, at worst, chosen to suit the strongest of them.
    strongest = np.zeros(terms.count + 1)
    np.maximum.at(strongest, terms.of_cell, gains[:, None])
    fitted = np.append(terms.shapes_of @ ~held, 0).astype(int)[terms.of_cell]
    shapes = (fitted * (gains[:, None] >= strongest[terms.of_cell] * (1 - 1e-9))).sum(1)
    shortest, longest = objective.time_range[0]
    log_range = max(np.log(longest / shortest), 1.0)
    factors = np.where(shapes > 0, len(terms.parts), 1.0)
    if terms.selective and not terms.alone:
        factors /= np.where(shapes > 0, _SEARCHED_SHARE, 1 - _SEARCHED_SHARE)

    def chances(gains: Array) -> Array:
        found = np.full(gains.shape, np.nan)
        for size, count in set(
            zip(sizes[sizes > 0].tolist(), shapes[sizes > 0].tolist(), strict=True)
        ):
            own = (sizes == size) & (shapes == count)
            found[own] = p_value(gains[own], size, terms.signed, count, log_range)
        return np.minimum(found * factors, 1.0)

    found = chances(gains)
    # A z-score understates the gain of a sharp kernel that explains only a few events.
    unsettled = (shapes > 0) & (gains > 0) & (found > _SETTLED)
    if refits and unsettled.any() and (terms.selective or terms.count == 1):
        gains[unsettled] = [_loss_without(solution, own) for own in variables[unsettled]]
        found = chances(gains)
    return found


def _wald_gains(solution: Solution, variables: Array) -> Array:
    """Half the χ² of the amplitudes in each row of [T, M, K] variables, with all shapes held."""
    (values, here, _), terms = solution.optimum, solution.objective.terms
    moving = ~(terms.logged | terms.of_marks | solution.held) & (values != 0)
    covariance = np.pad(masked_inverse(here.information, moving, 1e-12)[0], (0, 1))
    rows = variables.reshape(-1, variables.shape[2])
    own, amplitudes = covariance[rows[..., None], rows[:, None]], np.append(values, 0.0)[rows]
    precision = masked_inverse(own, diagonal(own) > 0, 1e-9)
    return (outer(amplitudes) * precision).sum((1, 2)).reshape(variables.shape[:2]) / 2


def _loss_without(solution: Solution, variables: Array) -> float:
    """The log-likelihood that is lost when the model is fitted again without these amplitudes."""
    objective, optimum = solution[:2]
    gone = np.isin(np.arange(objective.size), variables)[None]
    start = with_background(objective, objective.members, optimum.values * ~gone)
    without = newton.optimise(objective, objective.members, start, gone | solution.held, ROUGH)
    return float(np.clip(optimum.value[0] - without.value[0], 0.0, 1e6))


def shows_an_effect(p_values: Array) -> bool:
    """Whether any edge is found, or the edges together are too strong for noise."""
    from scipy.special import ndtri

    tested = p_values[~np.isnan(p_values)]
    if (q_values(tested) <= DISCOVERY).any():
        return True
    together = (ndtri(np.minimum(tested, 0.5)) ** 2).sum() / 2
    return bool(p_value(together, len(tested), False) < 0.01)


def part_totals(model: Any) -> Array:
    """[P, M, M] the direct children of an average event, by each part."""
    xp, shape = namespace(model), (model.n_types, model.n_types)
    totals = xp.stack([xp.broadcast_to(part.total, shape) for part in model.parts])
    marks = model.mark_effect
    return totals if marks is None else totals * xp.where(totals == 0, 1.0, marks.mean_amount)


def _summed(model: Any, _: Any) -> dict[str, Array]:
    return {"weight": part_totals(model).sum(0)}


def time_scales(model: Any) -> Array:
    """[M, M] the time scale of each pair's heaviest part; NaN if it has no weight."""
    xp = namespace(model)
    totals = abs(xp.asarray(part_totals(model)))
    scales = xp.stack([xp.broadcast_to(x.time_scale, totals.shape[1:]) for x in model.parts])
    return xp.where(totals.any(0), xp.take_along_axis(scales, totals.argmax(0)[None], 0)[0], np.nan)


def pair_columns(model: Any, matrices: dict[str, Array]) -> dict[str, Array]:
    """The source and target of each pair of types, and then its entry of some [M, M] matrices."""
    labels = np.array(model.labels or range(model.n_types))
    columns = {"source": labels[None], "target": labels[:, None]} | matrices
    return {name: np.broadcast_to(x, (len(labels),) * 2).T.ravel() for name, x in columns.items()}


def _weight_errors(fit: Any) -> Array:
    model = fit.model
    if len(model.parts) == 1 and model.mark_effect is None and np.ndim(model.parts[0].total) <= 2:
        part = model.parts[0]
        if part.amplitude == "weight" and not part.own_shape("weight"):
            return fit.stderr["kernel.weight"]
    return propagate(FreeVector(model, fit.variable), fit.spreads, _summed, 0.0)["weight"]


def edge_columns(fit: Any) -> dict[str, Array]:
    """The columns of `Fit.edges`, with a row for each pair of types."""
    model, size = fit.model, fit.model.n_types
    if not model.parts:
        raise InputError(f"A {model.title} model has no kernel, so no edges. Fit a Hawkes model.")
    totals, chances = np.asarray(part_totals(model)), fit.edge_p_values
    if chances is None:
        warn("This fit was saved without tests of its edges. Fit it again to get their p-values.")
        chances = np.full((size, size), np.nan)
    free = FreeVector(model, fit.variable)
    held = np.append(fit.statuses == HELD, False)[fit.variable]
    pooled = np.zeros((size, size), bool)
    for part in free.numbered.parts:
        if part.scale_field is not None:
            pooled |= held[getattr(part, part.scale_field)] & ~held[part.amplitudes[..., 0]]
    columns = {
        "weight": totals.sum(0),
        "stderr": _weight_errors(fit),
        "time_scale": time_scales(model),
        "p_value": chances,
        "q_value": q_values(chances),
        "pooled": pooled,
    }
    if not model.branches and (free.domain.floor < 0)[_amplitudes(free)].any():
        columns["excitation"] = np.maximum(totals, 0).sum(0)
        columns["inhibition"] = np.minimum(totals, 0).sum(0)
    return pair_columns(model, columns)


def _amplitudes(free: FreeVector) -> Array:
    places = np.hstack([part.amplitudes.ravel() for part in free.numbered.parts])
    return np.setdiff1d(free.variable[places], -1)
