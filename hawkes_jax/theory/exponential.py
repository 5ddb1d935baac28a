"""Exact moments of exponential kernels, whose excitation obeys a linear differential equation.

There is one state x for each part and pair of types, with dx = −decay x dt + inflow dN and
λ = baseline + outflow x.
"""

import functools
from typing import Any

import numpy as np

from hawkes_jax.events.events import Events
from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.numerics.matrices import exponentials, lyapunov
from hawkes_jax.theory.bartlett import exponential_transform


class Exact:
    """The moments of one model. Methods take flat arguments, and work under `jit` and `grad`."""

    def __init__(self, model: Any, baseline: Array, weights: Array, decays: Array) -> None:
        if not len(weights):
            weights, decays = np.zeros((1, *weights.shape[1:])), np.ones((1, *weights.shape[1:]))
        self.model, self.baseline, self.weights, self.decays = model, baseline, weights, decays
        _, receiver, source = np.indices(weights.shape).reshape(3, -1)
        one_hot, self.xp = np.eye(len(baseline)), namespace(model)
        self.inflow = decays.reshape(-1, 1) * one_hot[source]
        self.outflow = weights.reshape(1, -1) * one_hot[receiver].T
        self.drift = self.inflow @ self.outflow - self.xp.diag(decays.ravel())

    @functools.cached_property
    def _arrivals(self) -> Array:
        return self.inflow * self.xp.reshape(self.model.mean_rate, (1, -1))

    @functools.cached_property
    def _state_covariance(self) -> Array:
        typical = self.xp.sqrt(self.decays.min() * self.decays.max())
        return lyapunov(self.drift, self._arrivals @ self.inflow.T, typical)

    @property
    def _after_event(self) -> Array:
        """[n, M] covariance of the state just after a moment with the events in it."""
        return self._state_covariance @ self.outflow.T + self._arrivals

    def _integrals(self, drift: Array, columns: Array, widths: Array) -> tuple[Array, Array]:
        """[Q, n, M] single and double integrals of exp(drift t) columns, with no inverse."""
        xp, (n, m) = namespace(drift, columns), columns.shape
        size = xp.abs(columns).max() / xp.abs(drift).max() + 1e-300
        top = xp.hstack([drift, columns / size, np.zeros((n, m))])
        bottom = np.eye(2 * m, n + 2 * m, n + m)
        moved = size * exponentials(xp.vstack([top, bottom]), widths)[:, :n]
        return moved[..., n : n + m], moved[..., n + m :]

    def transform(self, frequencies: Array) -> Array:
        return exponential_transform(self.weights, self.decays, frequencies)

    def intensity_variance(self) -> Array:
        return self.outflow @ self._state_covariance @ self.outflow.T

    def covariance_density(self, lags: Array) -> Array:
        return self.outflow @ exponentials(self.drift, lags) @ self._after_event

    def pairs_within(self, widths: Array) -> Array:
        """The variance of the count in a window, less that of a Poisson process."""
        half = self.outflow @ self._integrals(self.drift, self._after_event, widths)[1]
        return half + half.swapaxes(1, 2)

    def pairs_across(self, widths: Array, gaps: Array) -> Array:
        later = self._integrals(self.drift.T, self.outflow.T, widths)[0].swapaxes(1, 2)
        earlier = self._integrals(self.drift, self._after_event, widths)[0]
        return later @ exponentials(self.drift, gaps) @ earlier

    def transient(self, past: Events, waits: Array, cumulative: bool) -> Array:
        """[Q, M] mean intensity or count, from the system (x, initial excess, 1, count)."""
        xp, (n, m) = namespace(self.model, past), self.inflow.shape
        surplus, fading = xp.zeros(m), xp.zeros(m)
        if getattr(self.model, "initial_intensity", None) is not None:
            fading = xp.diagonal(self.decays.min(0))
            surplus = self.model.initial_intensity - self.baseline
            surplus = surplus * xp.exp(-fading * (past.end - past.start))
        rate = xp.hstack([self.outflow, np.eye(m), self.baseline[:, None], np.zeros((m, m))])
        losses = xp.concatenate([self.decays.ravel(), fading, np.zeros(1 + m)])
        system = xp.vstack([self.inflow @ rate, np.zeros((m + 1, n + 2 * m + 1)), rate])
        decays = xp.asarray(self.decays)[:, :, past.types]
        own = np.arange(m) == past.types[:, None]
        memory = (decays * xp.exp(-decays * (past.end - past.times))) @ own.astype(float)
        first = xp.concatenate([memory.ravel(), surplus, np.eye(1 + m)[0]])
        with np.errstate(invalid="ignore"):
            states = exponentials(system - xp.diag(losses), waits) @ first
            return states[:, -m:] if cumulative else states @ rate.T
