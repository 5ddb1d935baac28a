"""With its shapes held, a linear model's intensity is a fixed matrix times the variables.

Summing the kernels once then makes each later step cost only the receiver's own events, where a
pass over a table costs those of every type.
"""

from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.models.piece import Curvature
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.compiling import quick_jit
from hawkes_jax.parameters import flatten, numbered

_FEWEST, _CELLS = 8, 10**8  # columns that repay a matrix; entries in those of all receivers

_columns = quick_jit(lambda piece, table: piece.columns(table))


class Design(NamedTuple):
    """One receiver: λ = columns @ x at its events, and Λ = exposure @ x.

    x holds the values of `variables`, and then a 1 for everything that is fixed.
    """

    variables: Array
    columns: Array
    exposure: Array

    def curvature(self, values: Array) -> Curvature | None:
        """In its own variables; None if some event has no intensity."""
        point = np.append(values[self.variables], 1.0)
        rates = self.columns @ point
        if not (rates > 1e-150).all():
            return None
        scaled = self.columns[:, :-1] / rates[:, None]
        information = scaled.T @ scaled
        value = np.log(rates).sum() - self.exposure @ point
        return Curvature(value, scaled.sum(0) - self.exposure[:-1], -information, information)


def designs_of(objective: Any, values: Array, held: Array) -> list[Design] | None:
    """One for each term; None unless only amplitudes and constant baselines move, and it pays."""
    first = objective.terms[0].piece
    if not getattr(first, "has_columns", False) or not first.parts:
        return None
    index = numbered(first)
    places = np.hstack([index.baseline, *(part.amplitudes.ravel() for part in index.parts)])
    if len(places) < _FEWEST or len(places) * len(objective.sample.times) > _CELLS:
        return None
    moving = np.append(~held, False)
    if any(moving[np.delete(term.variable, places)].any() for term in objective.terms):
        return None
    return [_design(term, places, values, objective.sample.duration) for term in objective.terms]


def _design(term: Any, places: Array, values: Array, duration: float) -> Design:
    piece, variable = term.at(values), term.variable[places]
    exposure, (sums, scored) = _columns(piece, term.table)
    sums = np.asarray(sums)[np.asarray(scored)]
    own = np.unique(variable[variable >= 0])
    fold = np.column_stack([variable[:, None] == own, flatten(piece)[places] * (variable < 0)])
    return Design(own, fold[0] + sums @ fold[1:], np.append(duration, exposure) @ fold)
