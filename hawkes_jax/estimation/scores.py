"""The score of each event, for the sandwich and outer-product errors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.estimation.objective import Objective
from hawkes_jax.models.piece import Piece
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.compiling import quick_jit
from hawkes_jax.parameters import flatten, unflatten


@quick_jit
def _slopes(piece: Piece, table: Any, step: Array) -> tuple[Array, Array]:
    def along(vector: Array) -> tuple[Array, Array]:
        moved = unflatten(piece, vector)
        return jnp.log(moved.intensity(table)), moved.compensator(table)

    return jax.jvp(along, (flatten(piece),), (step,))[1]


def outer_product(objective: Objective, values: Array) -> Array:
    """Σ s sᵀ, where s is the gradient of log λ(t_k) − Λ(t_k) + Λ(t_(k−1)) for one type's events.

    The wait from a realisation's last event to its end adds a term without the logarithm.
    """
    sample, model = objective.sample, objective.free.model
    total = np.zeros((len(values), len(values)))
    for term, receiver in zip(objective.terms, objective.receivers, strict=True):
        times, last = sample.own_times_and_ends(receiver)
        table, take = model.queries(sample, times)
        variables = np.unique(term.variable[term.variable >= 0])
        scores = np.empty((len(variables), last[-1] + 1))
        for row, variable in zip(scores, variables, strict=True):
            step = (term.variable == variable).astype(float)
            logs, masses = map(take, _slopes(term.at(values), table, step))
            before = np.roll(masses, 1)
            logs[last], before[0], before[last[:-1] + 1] = 0.0, 0.0, 0.0
            row[:] = logs - masses + before
        total[np.ix_(variables, variables)] += scores @ scores.T
    return total
