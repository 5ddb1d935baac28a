"""Functions as polynomials on panels, with Fourier integrals that are exact at any frequency.

This is Filon's rule: the oscillation is integrated in closed form, so panels need follow only the
function itself. Geometric panels then cover many decades of time or frequency with few nodes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import legendre

from hawkes_jax.numerics.arrays import Array

ORDER = 12
"""The nodes in a panel."""

_NODES, _WEIGHTS = legendre.leggauss(ORDER)
_DEGREES = np.arange(ORDER)
_TO_LEGENDRE = (_DEGREES[:, None] + 0.5) * legendre.legvander(_NODES, ORDER - 1).T * _WEIGHTS
_RUNNING = legendre.legvander(_NODES, ORDER) @ legendre.legint(_TO_LEGENDRE, lbnd=-1)


def geometric_edges(low: float, high: float, ratio: float = 2.0) -> Array:
    """0, and then edges in this ratio from `low` until they pass `high`."""
    count = math.ceil(math.log(high / low, ratio)) + 1
    return np.append(0.0, low * ratio ** np.arange(max(count, 2)))


class Panels(NamedTuple):
    """Intervals, each with Gauss's nodes. Weights have a last axis over all the nodes."""

    low: Array
    high: Array

    @classmethod
    def between(cls, edges: Array) -> Self:
        return cls(edges[:-1], edges[1:])

    @property
    def half(self) -> Array:
        return (self.high - self.low)[:, None] / 2

    @property
    def nodes(self) -> Array:
        """[P, ORDER]"""
        return self.low[:, None] + self.half * (1 + _NODES)

    @property
    def weights(self) -> Array:
        """[P, ORDER] for the plain integral."""
        return self.half * _WEIGHTS

    def fourier(self, rates: Array) -> Array:
        """[Q, P, ORDER] weights for ∫ f(x) exp(i × rate × x) dx."""
        from scipy.special import spherical_jn

        turns = rates[:, None] * self.half[:, 0]
        fast, local = np.abs(turns) > 1, np.empty((*turns.shape, ORDER), complex)
        local[~fast] = _WEIGHTS * np.exp(1j * turns[~fast][:, None] * _NODES)
        signed = (1j * np.sign(turns[fast])[:, None]) ** _DEGREES
        bessel = spherical_jn(_DEGREES, np.abs(turns[fast])[:, None])
        local[fast] = (2 * signed * bessel) @ _TO_LEGENDRE
        middle = (self.low + self.high)[:, None] / 2
        return local * (self.half * np.exp(1j * rates[:, None, None] * middle))

    def windows(self, widths: Array, lags: Array) -> Array:
        """[Q, P, ORDER] weights for ∫ f(ω) (2 sin(ω width / 2) / ω)² exp(iω lag) dω / π.

        If f is the transform of a covariance density, the real part of that is the covariance of
        the counts in two windows of this width, which begin `lag` apart.
        """
        shifts, which = np.unique([lags, lags + widths, lags - widths], return_inverse=True)
        own, later, earlier = self.fourier(shifts)[which.reshape(3, -1)]
        widths = widths[:, None, None]
        slow = own * (2 * np.sin(self.nodes * widths / 2)) ** 2
        fast = self.high[:, None] * widths > 4
        return np.where(fast, 2 * own - later - earlier, slow) / (np.pi * self.nodes**2)


def roughness(values: Array) -> Array:
    """[P] the error of the polynomials through [P, ORDER, ...] values, by their last terms."""
    last = np.abs(np.tensordot(_TO_LEGENDRE[-2:], values, (1, 1))).sum(0)
    return last.reshape(len(values), -1).max(1)


class Expansion(NamedTuple):
    """A function by its [P, ORDER, ...] values at the nodes of panels that are in order."""

    panels: Panels
    values: Array

    def __call__(self, at: Array) -> Array:
        """[Q, ...] values at points inside the panels."""
        low, half = self.panels.low, self.panels.half[:, 0]
        panel = np.clip(np.searchsorted(low, at, "right") - 1, 0, len(low) - 1)
        weights = legendre.legvander((at - low[panel]) / half[panel] - 1, ORDER - 1) @ _TO_LEGENDRE
        weights = weights.reshape(*weights.shape, *(1,) * (self.values.ndim - 2))
        return sum(weights[:, k] * self.values[panel, k] for k in range(ORDER))

    @property
    def integrals(self) -> Array:
        """[P, ...] over each panel."""
        return np.einsum("pk,pk...->p...", self.panels.weights, self.values)

    def antiderivative(self) -> "Expansion":
        """The integral from the first edge."""
        inside = np.einsum("p,jk,pk...->pj...", self.panels.half[:, 0], _RUNNING, self.values)
        before = np.cumsum(np.insert(self.integrals, 0, 0.0, 0), 0)[:-1]
        return Expansion(self.panels, before[:, None] + inside)

    def weighted(self, weights: Callable[..., Array], *columns: Array) -> Array:
        """[Q, ...] sums with `weights(*columns)`, such as `panels.fourier`, in bounded memory."""
        step = 2**15 // len(self.values) + 1
        chunks = ([x[k : k + step] for x in columns] for k in range(0, len(columns[0]) or 1, step))
        return np.concatenate([np.tensordot(weights(*x), self.values, 2) for x in chunks])


def expand(
    function: Callable[[Array], Array],
    edges: Array,
    excess: Callable[[Expansion], Array],
    most: int = 512,
) -> Expansion:
    """Halve the panels whose `excess` is above 1, worst first, until there are `most`."""

    def sampled(panels: Panels) -> Array:
        values = function(panels.nodes.ravel())
        return values.reshape(-1, ORDER, *values.shape[1:])

    found = Expansion(Panels.between(edges), sampled(Panels.between(edges)))
    while len(found.values) < most:
        low, high = found.panels
        scores = np.where(high - low > 1e-13 * high, excess(found), 0.0)
        worst = np.flatnonzero(scores > max(1.0, scores.max() / 1e3))
        if not len(worst):
            break
        middle = (low[worst] + high[worst]) / 2
        halves = Panels(np.append(low[worst], middle), np.append(middle, high[worst]))
        pairs = (low, halves.low), (high, halves.high), (found.values, sampled(halves))
        low, high, values = (np.concatenate([np.delete(x, worst, 0), new]) for x, new in pairs)
        order = np.argsort(low)
        found = Expansion(Panels(low[order], high[order]), values[order])
    return found
