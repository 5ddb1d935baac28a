"""Adaptive quadrature over many gaps at once, of a link applied to a smooth predictor.

A panel is accepted when its 5-point Gauss and Lobatto rules agree. Lobatto's nodes include both
ends, so neither a fast transient nor a kink can hide outside the Gauss nodes. Any other panel is
cut in two, at the kink if it has one, and goes back on a stack.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.numerics.arrays import Array, pad
from hawkes_jax.numerics.loops import repeat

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
