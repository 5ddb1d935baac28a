"""From data sets to estimates with intervals, under the rules of `estimation/covariance.py`."""

import numpy as np

from hawkes_jax.estimation.covariance import CRITICAL, FLAT, VAGUE, WEAK, depends_on_bounds
from hawkes_jax.estimation.estimates import Estimates, Job
from hawkes_jax.estimation.free import FreeVector, flats, positions
from hawkes_jax.estimation.lanes.layout import Layout, layout_of, split
from hawkes_jax.estimation.lanes.newton import Climbers
from hawkes_jax.estimation.lanes.records import Records
from hawkes_jax.estimation.lanes.search import Search, put
from hawkes_jax.estimation.ordering import relabelled
from hawkes_jax.estimation.result import critical_value, wald_interval
from hawkes_jax.numerics.arrays import Array


def fit_lanes(job: Job, free: FreeVector, records: Records) -> Estimates:
    """Fit data sets that have events. One that needs more care comes back as not converged."""
    layout = layout_of(free, job.stationary)
    search = Search(layout, records)
    best = search.run()
    values = relabelled(free, best.values.T).T
    (moved,) = np.nonzero((values != best.values).any(0))
    put(best, moved, search.climb(moved, values[:, moved], np.zeros(len(values), bool)))
    covariance, regular, dependent, settled = _covariance(layout, best, search.low, search.high)
    flat = flats(free, best.values.T)
    errors = np.where(regular, np.sqrt(np.einsum("lvv->lv", covariance)), np.nan)
    errors = np.where(free.variable < 0, np.nan, errors[:, free.variable])
    found = {name: (flat[:, at], errors[:, at]) for name, at in positions(free.model).items()}
    ratio, slopes = _branching_ratio(layout, best.values)
    variance = np.einsum("lv,lvw,lw->l", slopes, covariance, slopes)
    variance[(dependent & (slopes != 0)).any(1)] = np.nan
    if free.model.parts:
        found["branching_ratio"] = ratio, np.sqrt(np.where(variance > 0, variance, np.nan))
    pressed = job.stationary & (ratio > CRITICAL)
    low, high, radius = {}, {}, critical_value(job.level)
    for name, (value, error) in found.items():
        error[pressed] = np.nan
        low[name], high[name] = wald_interval(
            free.model, name, value, radius * error, job.stationary
        )
    converged = best.converged & settled & np.isfinite(best.here.value)
    converged &= (ratio < 1) | (not job.stationary)
    estimates = {name: value for name, (value, _) in found.items()}
    return Estimates(estimates, low, high, best.here.value, converged, ~regular.all(1) | pressed)


def _covariance(layout: Layout, at: Climbers, low: Array, high: Array) -> tuple[Array, ...]:
    """The [lanes, V, V] covariance, the regular and the dependent variables, and lanes not flat."""
    values, eye = at.values.T, np.eye(len(at.values))
    bending, information = (np.nan_to_num(np.moveaxis(x, -1, 0)) for x in at.here[2:])

    def inverse(matrix: Array, used: Array, ridge: float) -> tuple[Array, Array]:
        used = used & ((sizes := np.einsum("lvv->lv", matrix)) > 0)
        scale = used / np.sqrt(np.where(used, sizes, 1.0))
        outer = scale[:, :, None] * scale[:, None]
        sizes, ways = np.linalg.eigh(np.where(eye > 0, 1.0, matrix * outer))
        return (ways / np.maximum(sizes, ridge)[:, None]) @ ways.swapaxes(1, 2) * outer, sizes[:, 0]

    spread, weak = inverse(information, ~layout.is_decay & (values > 0), 1e-12)[0], values < 0
    _, weights, decays = split(layout.variable)
    for atom in np.flatnonzero(layout.is_decay):
        own = decays == atom
        members = np.isin(np.arange(len(eye)), weights[own]).astype(float)
        if not (split(layout.constants)[1] * (own & (weights < 0))).any():
            weak[:, atom] = values @ members <= WEAK * np.sqrt(spread @ members @ members)
    edge = (values <= low.T * (1 + 1e-6)) | (values >= high.T * (1 - 1e-6))
    covariance, flattest = inverse(-bending, ~edge & ~weak, FLAT)
    errors, gradient = np.sqrt(np.einsum("lvv->lv", covariance)), np.nan_to_num(at.here[1].T)
    follows = depends_on_bounds(covariance, -bending, gradient, edge, layout.is_decay & ~weak)
    regular = (errors > 0) & ~(layout.is_decay & (errors > VAGUE * values)) & ~follows.any(2)
    return covariance, regular, follows.any(1) | follows.any(2), flattest > FLAT


def _branching_ratio(layout: Layout, values: Array) -> tuple[Array, Array]:
    """Each lane's spectral radius, and its [lanes, V] gradient."""
    size, lanes = len(layout.variable), np.arange(values.shape[1])
    matrix = np.nan_to_num(layout.cells(values)[1].reshape(size, -1, size, len(lanes)).sum(1))
    ratio, slopes = matrix[0, 0], np.ones((len(lanes), 1, 1))
    if size > 1:
        (sizes, right), (others, left) = (
            np.linalg.eig(x) for x in (matrix.transpose(2, 0, 1), matrix.T)
        )
        right, left = (
            x[lanes, :, y.real.argmax(1)].real for x, y in ((right, sizes), (left, others))
        )
        overlap = (left * right).sum(1)[:, None, None]
        ratio = sizes.real.max(1)
        slopes = left[:, :, None] * right[:, None] / np.where(overlap == 0, np.nan, overlap)
    fold = split(layout.variable)[1].reshape(size, -1, size, 1) == np.arange(len(values))
    return ratio, np.einsum("lij,ipjv->lv", slopes, fold.astype(float))
