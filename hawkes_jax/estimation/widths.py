"""A floor under a kernel's width, at one tick of the clock.

On a grid of stamps many lags are exactly one tick, so a kernel that can narrow to a spike there has
no maximum likelihood. A width is a product of powers of shapes, which no box can bound; a steep
penalty does.
"""

from typing import Any

import numpy as np

from hawkes_jax.events.ties import clock_resolution
from hawkes_jax.models.piece import Curvature
from hawkes_jax.numerics.arrays import Array

_GIVE = 2e-3  # how far the penalty may yield, in the logarithm; the floor is raised by as much


class WidthFloor:
    """For each pair of types, keeps log(width / tick) = powers · log(values) + offset above 0."""

    def __init__(self, objective: Any) -> None:
        size, rows = len(objective.variables), []
        shaped = any(part.width for part in objective.free.model.parts)
        tick = clock_resolution(objective.sample) if shaped else None
        for k, term in enumerate(objective.terms if tick else ()):
            fixed = term.at(np.ones(size)).parts
            for part, held in zip(objective.indexed_piece(k).parts, fixed, strict=True):
                for source in range(len(part.amplitudes) if part.width else 0):
                    row = np.zeros(size + 2)  # the last entry is a sink for fixed shapes
                    for name, power in part.width.items():
                        row[getattr(part, name)[source]] += power
                        row[size] += power * np.log(getattr(held, name)[source])
                    rows.append(row[:-1])
        table = np.array([row for row in rows if row[:size].any()]).reshape(-1, size + 1)
        self.powers, self.offsets = table[:, :size], table[:, size] - np.log(tick or 1.0) - _GIVE
        self.used, self.stiffness = self.powers.any(0), 1e3 * max(objective.n_events, 1)

    def _margins(self, values: Array) -> Array:
        return self.powers @ np.log(np.where(self.used, values, 1.0)) + self.offsets

    def pressing(self, values: Array) -> Array:
        """Which variables set a width that is at the floor."""
        return self.powers[self._margins(values) < 0].any(0)

    def admit(self, values: Array, held: Array = False) -> Array:
        """Widen whatever is clearly below the floor."""
        for k in np.flatnonzero(self._margins(values) < -_GIVE) if len(self.powers) else ():
            way, margin = self.powers[k] * np.logical_not(held), self._margins(values)[k]
            if way.any() and margin < 0:
                values = values * np.exp(-(margin + 1e-8) * way / (way @ way))
        return values

    def curvature(self, values: Array) -> Curvature | None:
        """The penalty, if any width is below the floor."""
        if not len(self.powers) or (margins := self._margins(values)).min() >= 0:
            return None
        powers, depth = self.powers[margins < 0], -margins[margins < 0]
        scale = np.where(self.used, values, 1.0)
        gradient = 2 * self.stiffness * (depth @ powers) / scale
        outer = 2 * self.stiffness * (powers / scale).T @ (powers / scale)
        return Curvature(
            -self.stiffness * depth @ depth, gradient, -outer - np.diag(gradient / scale), outer
        )
