"""Quadrature: over waits and windows, over the gaps between events, and of Fourier integrals."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import legendre

from hawkes_jax.numerics.arrays import Array, add_up, pad
from hawkes_jax.numerics.loops import repeat

# --------------------------------------------------------------------------------------------------
# Fixed rules, for functions that users write. They have derivatives of every order.


@functools.cache
def gauss_rule(count: int, power: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes and weights on [0, 1], in the `power`-th root of the variable."""
    nodes, weights = legendre.leggauss(count)
    roots = (nodes + 1) / 2
    return roots**power, weights / 2 * power * roots ** (power - 1)


def over_a_wait(function: Callable[[Array], Array], wait: Array | float, count: int) -> Array:
    """∫ from 0 to `wait` of a function of one number, with `count` nodes that crowd towards 0.

    With 32, a decay 1,000 times as fast as the wait is right to 10⁻⁶, and so is a pole t^−0.6.
    """
    nodes, weights = gauss_rule(count, 4)
    length = jnp.where(wait > 0, wait, 1.0)  # the function may have a pole at 0
    total = jnp.tensordot(weights, jax.vmap(function)(length * nodes), 1)
    return total * wait


def over_a_window(
    function: Callable[[Array], Array], low: Array, high: Array, panels: int
) -> Array:
    """∫ from `low` to `high`, which broadcast, of a function that acts entry by entry.

    All the ends share one grid of equal panels of 8 nodes, so each adds only a part of a panel.
    """
    nodes, weights = gauss_rule(8)
    both = lax.stop_gradient(jnp.concatenate([jnp.ravel(low), jnp.ravel(high)]))
    first, width = both.min(), jnp.maximum(jnp.ptp(both) / panels, 1e-300)

    def across(left: Array, length: Array) -> Array:
        return function(left[..., None] + length[..., None] * nodes) @ weights * length

    edges = first + width * jnp.arange(panels)
    totals = jnp.append(0.0, jnp.cumsum(across(edges, jnp.full(panels, width))))

    def up_to(time: Array) -> Array:
        panel = jnp.clip((time - first) / width, 0, panels - 1).astype(int)
        return totals[panel] + across(edges[panel], time - edges[panel])

    return up_to(jnp.asarray(high)) - up_to(jnp.asarray(low))


# --------------------------------------------------------------------------------------------------
# Adaptive quadrature over many gaps at once, of a link applied to a smooth predictor.
#
# A panel is accepted when its 5-point Gauss and Lobatto rules agree. Lobatto's nodes include both
# ends, so neither a fast transient nor a kink can hide outside the Gauss nodes. Any other panel is
# cut in two, at the kink if it has one, and goes back on a stack.

TOLERANCE, EXACT_TOLERANCE = 1e-7, 1e-12
"""The disagreement allowed on one panel, in expected events, or relative if there are over one."""

_GAUSS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(5)
_NODES = np.sort([*_GAUSS, -1, -((3 / 7) ** 0.5), (3 / 7) ** 0.5, 1])
_RULE = np.zeros(9)
_RULE[[1, 3, 4, 5, 7]] = _GAUSS_WEIGHTS / 2
_DISAGREEMENT = _RULE - np.array([9, 0, 49, 0, 64, 0, 49, 0, 9]) / 180
_TO_POWERS = np.linalg.inv(np.vander(_NODES)).T
_BATCH, _DEPTH, _PANELS = 128, 64, 200  # panels at a time; cuts of one gap; mean panels in a gap


class Nodes(NamedTuple):
    """Points inside B gaps. Where the link has a kink, a sixth point of no weight marks it."""

    rows: Array  # [B]
    waits: Array  # [B, Q] since the gap began
    weights: Array  # [B, Q]
    kinks: Array  # [B, Q] 1 / |slope of the predictor| where it crosses zero, and otherwise 0


def integrate(
    gaps: Array,
    look: Callable[[Array, Array], tuple[Array, Array, Array]],
    add: Callable[[Any, Nodes], Any],
    total: Any,
    kinked: bool,
    reversible: bool,
    exact: bool = False,
) -> Any:
    """Call `total = add(total, nodes)` until the nodes cover every gap; NaN if they cannot.

    Args:
        look: From (rows, [B, 9] waits) to the predictor, the integrand, and a guide that must be
            resolved to 1e-5 as well. Derivatives need that where a weight is zero.
        kinked: Whether the integrand has a kink where the predictor is zero.
        exact: Whether to hold each panel to the tighter tolerance.
    """
    tolerances = EXACT_TOLERANCE if exact else TOLERANCE, 1e-5
    batch = min(_BATCH, max(len(gaps), 4))
    room, most = len(gaps) + _DEPTH * batch, _PANELS * len(gaps) // batch + 4 * _DEPTH

    def step(state: tuple) -> tuple:
        stack, size, count, total = state
        first = jnp.maximum(size - batch, 0)
        rows, low, high = (lax.dynamic_slice_in_dim(x, first, batch) for x in stack)
        live, spans = first + jnp.arange(batch) < size, gaps[rows][:, None]
        width = (high - low)[:, None] * spans

        def waits(nodes: Array) -> Array:
            return (low[:, None] + (high - low)[:, None] * (nodes + 1) / 2) * spans

        predictor, *integrands = lax.stop_gradient(look(rows, waits(_NODES[None])))
        rough = jnp.zeros(batch, bool)
        for values, tolerance in zip(integrands, tolerances, strict=True):
            values = values * lax.stop_gradient(width)
            rough |= jnp.abs(values @ _DISAGREEMENT) > tolerance * jnp.fmax(values @ _RULE, 1.0)
        rough &= live & (high - low > 1e-13 * high) & (high > 1e-16)
        done, cut = (live & ~rough)[:, None], jnp.where(low == 0, 0.25, 0.5)
        nodes = jnp.broadcast_to(_GAUSS, (batch, 5))
        weights, kinks = done * width * _GAUSS_WEIGHTS[None] / 2, jnp.zeros((batch, 5))
        if kinked:
            crosses, root, slope = _crossing(predictor)
            cut = jnp.where(crosses & (jnp.abs(root) < 1 - 1e-12), (root + 1) / 2, cut)
            kink = jnp.where(done & crosses[:, None], width / (2 * slope[:, None]), 0.0)
            nodes, kinks = jnp.hstack([nodes, root[:, None]]), jnp.hstack([kinks, kink])
            weights = jnp.hstack([weights, jnp.zeros((batch, 1))])
        total = add(total, Nodes(rows, waits(nodes), weights, lax.stop_gradient(kinks)))
        middle = low + cut * (high - low)
        place = jnp.where(rough, first + 2 * (jnp.cumsum(rough) - 1), room)
        halves = (rows, rows), (low, middle), (middle, high)
        stack = tuple(
            column.at[place].set(left, mode="drop").at[place + 1].set(right, mode="drop")
            for column, (left, right) in zip(stack, halves, strict=True)
        )
        return stack, first + 2 * rough.sum(), count + 1, total

    def more(state: tuple) -> Array:
        return (state[1] > 0) & (state[1] <= room) & (state[2] < most)

    (rows,) = jnp.nonzero(gaps > 0, size=len(gaps))
    stack = pad(rows, room), jnp.zeros(room), jnp.ones(room)
    state = stack, jnp.sum(gaps > 0), jnp.zeros((), int), total
    _, left, _, total = repeat(more, step, state, most, reversible)
    return jax.tree.map(lambda x: jnp.where(left > 0, jnp.nan, x), total)


def _crossing(predictor: Array) -> tuple[Array, Array, Array]:
    """Whether each row of 9 values changes sign; where, in [−1, 1]; and how steeply."""
    changes = (predictor[:, 1:] > 0) != (predictor[:, :-1] > 0)
    index, crosses = jnp.argmax(changes, 1), changes.any(1)
    left, right = (jnp.asarray(_NODES)[index + k] for k in (0, 1))
    before, after = (jnp.take_along_axis(predictor, index[:, None] + k, 1)[:, 0] for k in (0, 1))
    root = left + (right - left) * before / jnp.where(crosses, before - after, jnp.inf)
    powers = (predictor @ _TO_POWERS).T
    for _ in range(3):
        value, slope = powers[0], jnp.zeros_like(root)
        for power in powers[1:]:
            value, slope = value * root + power, slope * root + value
        slope = jnp.where(crosses & (slope != 0), slope, jnp.inf)
        root = jnp.clip(root - value / slope, left, right)
    return crosses, root, jnp.abs(slope)


# --------------------------------------------------------------------------------------------------
# Functions as polynomials on panels, with Fourier integrals that are exact at any frequency.
#
# This is Filon's rule: the oscillation is integrated in closed form, so panels need follow only the
# function itself. Geometric panels then cover many decades of time or frequency with few nodes.

ORDER = 12
"""The nodes in a panel."""

_PANEL_NODES, _WEIGHTS = legendre.leggauss(ORDER)
_DEGREES = np.arange(ORDER)
_TO_LEGENDRE = (_DEGREES[:, None] + 0.5) * legendre.legvander(_PANEL_NODES, ORDER - 1).T * _WEIGHTS
_RUNNING = legendre.legvander(_PANEL_NODES, ORDER) @ legendre.legint(_TO_LEGENDRE, lbnd=-1)


def geometric_edges(low: Array | float, high: Array | float, ratio: float = 2.0) -> Array:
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
        return self.low[:, None] + self.half * (1 + _PANEL_NODES)

    @property
    def weights(self) -> Array:
        """[P, ORDER] for the plain integral."""
        return self.half * _WEIGHTS

    def fourier(self, rates: Array) -> Array:
        """[Q, P, ORDER] weights for ∫ f(x) exp(i × rate × x) dx."""
        from scipy.special import spherical_jn

        turns = rates[:, None] * self.half[:, 0]
        fast, local = np.abs(turns) > 1, np.empty((*turns.shape, ORDER), complex)
        local[~fast] = _WEIGHTS * np.exp(1j * turns[~fast][:, None] * _PANEL_NODES)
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
        return add_up(weights[:, k] * self.values[panel, k] for k in range(ORDER))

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


# --------------------------------------------------------------------------------------------------
# Many rules, each with many nodes, as short ones on a grid.

_ORDER = 6


def onto_a_grid(rows: Array, places: Array, weights: Array, shape: tuple[int, int]) -> Array:
    """[R, K] weights w such that Σ w[r, k] f(k) ≈ Σ weights × f(places) over the entries of row r.

    Places lie between 0 and K − 1, and f is interpolated through its six nearest whole numbers.
    """
    first = np.clip(places.astype(int) - _ORDER // 2 + 1, 0, shape[1] - _ORDER)
    offsets, cells = [places - first - k for k in range(_ORDER)], rows * shape[1] + first
    total = np.zeros(math.prod(shape))
    for k in range(_ORDER):
        others = [n for n in range(_ORDER) if n != k]
        shares = math.prod((offsets[n] for n in others), start=weights)
        total += np.bincount(cells + k, shares, len(total)) / math.prod(k - n for n in others)
    return total.reshape(shape)
