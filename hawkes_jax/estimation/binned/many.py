"""One exponential on many data sets, side by side.

It settles only the clear cases: one peak, inside the bounds, with errors. `fit` takes the rest.
"""

import jax
import numpy as np

from hawkes_jax.estimation.atoms import time_grid
from hawkes_jax.estimation.binned import criterion, sandwich
from hawkes_jax.estimation.binned.matching import SAFE
from hawkes_jax.estimation.binned.methods import Summarised
from hawkes_jax.estimation.binned.statistics import Statistics
from hawkes_jax.estimation.covariance import CRITICAL, VAGUE, WEAK
from hawkes_jax.estimation.newton import REACH
from hawkes_jax.models.base import Model
from hawkes_jax.models.piece import Curvature
from hawkes_jax.numerics.arrays import Array

LANES = 32
"""Data sets in one compiled call."""

_AXES = Statistics(0, 0, None, 0, 0, 0, 0)
_curvature = jax.jit(jax.vmap(criterion.curvature.plain, (0, None, _AXES, None)))
_probe = jax.jit(jax.vmap(criterion.probe.plain, (0, 0, _AXES, 0)))


def _unpacked(packed: Array) -> Curvature:
    packed = np.where(np.isfinite(packed).all(1, keepdims=True), packed, 0.0)
    value = np.where(packed.any(1), packed[:, 0], -np.inf)
    return Curvature.unpacked(packed, 3)._replace(value=value)


def _step(values: Array, here: Curvature) -> tuple[Array, Array]:
    """Newton's step in the logarithms, or Fisher's where the peak is not near; and its gain."""
    gradient, outer = here.gradient * values, values[:, :, None] * values[:, None]
    exact, safe = -here.hessian * outer - np.eye(3) * gradient[:, None], here.information * outer
    concave = np.linalg.eigvalsh(exact - 0.05 * safe)[:, :1, None] > 0
    step = np.linalg.solve(np.where(concave, exact, safe) + 1e-9 * np.eye(3), gradient[..., None])[
        ..., 0
    ]
    promise = (step * gradient).sum(1) / 2
    return step / np.maximum(np.abs(step).max(1, keepdims=True) / REACH, 1.0), promise


def fit_lanes(model: Model, items: list[Summarised]) -> tuple[Array, Array]:
    """[B, 3] baselines, weights and decays, and their errors, which are NaN unless all is clear.

    The items share one design, and are `LANES` at most.
    """
    count, items = len(items), items + items[:1] * (LANES - len(items))
    columns = zip(*(x.statistics for x in items), _AXES, strict=True)
    statistics = Statistics(
        *(x[0] if x[-1] is None else jax.device_put(np.stack(x[:-1])) for x in columns)
    )
    decays = 1 / np.array([time_grid(*x.time_range) for x in items])
    rates, lanes = np.asarray(statistics.rates)[:, 0], np.arange(LANES)

    def look(values: Array) -> tuple[Curvature, tuple]:
        packed, *slopes = _curvature(values, model, statistics, None)
        return _unpacked(np.asarray(packed)), tuple(slopes)

    def trials(slopes: tuple) -> list[Array]:
        return [np.asarray(x)[:, :, 0] for x in _probe(*slopes[:2], statistics, decays)]

    score, square, _ = trials(look(np.c_[rates, 0 * rates, rates])[1])
    best = np.argmax(score / np.sqrt(square + 1e-300), 1)
    weights = np.clip(score[lanes, best] / (square[lanes, best] + 1e-300), 1e-3, 0.5)
    values, length = np.c_[rates * (1 - weights), weights, decays[lanes, best]], np.ones(LANES)
    here = look(values)[0]
    for _ in range(25):
        step, promise = _step(values, here)
        if not (moving := promise > 1e-8).any():
            break
        trial = values * np.exp((length * moving)[:, None] * step)
        there = look(trial)[0]
        better = there.value > here.value - 1e-10 * (1 + np.abs(here.value))
        for old, new in zip((values, *here), (trial, *there), strict=True):
            old[better] = new[better]
        length = np.where(better, 1.0, 0.3 * length)
    slopes = look(values)[1]
    score, square, cross = trials(slopes)
    pulled = here.information[:, 1, 1] - here.information[:, 0, 1] ** 2 / (
        here.information[:, 0, 0] + 1e-300
    )
    fresh = np.maximum(
        square - cross[..., 1] ** 2 / (np.abs(pulled[:, None]) + 1e-300), 1e-7 * square
    )
    rival, loss = (score.clip(0) ** 2 / (2 * fresh + 1e-100)).max(1), values[:, 1] ** 2 * pulled / 2
    clear = ~moving & np.isfinite(here.value) & (rival < np.minimum(0.2 * loss, 0.01 * loss + 4))
    clear &= (
        (values[:, 1] < CRITICAL)
        & (decays[:, -1] < values[:, 2])
        & (values[:, 2] < 10 * decays[:, 0])
    )
    clear &= (values[:, 1] < SAFE) | (values[:, 2] * (1 - values[:, 1]) > 4 * decays[:, -1])
    errors, slopes = np.full((count, 3), np.nan), tuple(map(np.asarray, slopes))
    for k in np.flatnonzero(clear[:count]):
        own = Curvature(*(x[k] for x in here)), tuple(x[k] for x in slopes)
        errors[k] = _errors(values[k], *own, items[k])
    return values[:count], errors


def _errors(values: Array, here: Curvature, slopes: tuple, item: Summarised) -> Array:
    _, weight, decay = values
    memory, children = 1 / (decay * (1 - weight)), np.full((1, 1), weight)
    spread = sandwich.scatter(slopes, children, memory, item.statistics, item.blocks)
    honest = sandwich.information(here, spread, np.ones(3, bool)) * np.outer(values, values)
    if not np.linalg.eigvalsh(honest)[0] > 1e-6:
        return np.nan
    relative = np.sqrt(np.diag(np.linalg.inv(honest)))
    regular = np.linalg.inv(honest[:2, :2])[1, 1] < WEAK**-2 and relative[2] < VAGUE
    return relative * values if regular else np.nan
