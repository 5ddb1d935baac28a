"""A fitted kernel with its pointwise band."""

import dataclasses
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.estimation.covariance import propagate
from hawkes_jax.estimation.free import FreeVector
from hawkes_jax.numerics.arrays import Array, as_floats
from hawkes_jax.plots.curves import plot_curves


def _kernel_at(model: Any, lags: Array) -> dict[str, Array]:
    return {
        "kernel": model.kernel(lags[:, None, None]) + np.zeros((1, model.n_types, model.n_types))
    }


def _kernel_of(fit: Any) -> Any:
    if not fit.model.parts:
        raise InputError(f"A {fit.model.title} model has no kernel. Fit a Hawkes model.")
    return fit.model.kernel


def band(fit: Any, lags: Any, radius: float) -> tuple[Array, Array, Array]:
    """[Q, M, M] low, estimate and high, `radius` standard errors apart."""
    _kernel_of(fit)
    lags, model = np.ravel(as_floats(lags, "lags")), fit.model
    # A height of zero has no error bar, but the band must not vanish there.
    spreads = [
        dataclasses.replace(x, root=np.hstack([x.root, np.diag(x.slack)[:, x.slack > 0]]))
        for x in fit.spreads
    ]
    errors = propagate(FreeVector(model, fit.variable), spreads, _kernel_at, lags, False)["kernel"]
    estimate = np.asarray(_kernel_at(model, lags)["kernel"])
    prefix, part = next(iter(model.named_parts.items()))
    floor = model.lower_limit(prefix + part.amplitude)
    return np.maximum(estimate - radius * errors, floor), estimate, estimate + radius * errors


def plot(fit: Any, lags: Any, radius: float, ax: Any) -> Any:
    """One curve and band for each pair of types."""
    lags, size = _kernel_of(fit).lags_to_plot(lags), fit.model.n_types
    low, estimate, high = (x.reshape(len(lags), -1) for x in band(fit, lags, radius))
    labels = fit.model.labels or range(size)
    return plot_curves(lags, estimate, labels, ax, unit=fit.data.unit, band=(low, high))
