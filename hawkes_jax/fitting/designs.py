"""The log-likelihood as a function of a matrix, where the intensity is linear in the variables.

Summing the kernels once makes each later step cost only the receiver's own events, where a pass
over a table costs those of every type.
"""

from typing import NamedTuple

import numpy as np

from hawkes_jax.likelihood.piece import Curvature
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.batches import take


class Design(NamedTuple):
    """One receiver: λ = columns @ x at its events, and Λ = exposure @ x.

    x holds the values of `variables`, and then, if there is a column left, a 1 for what is fixed.
    """

    variables: Array
    columns: Array
    exposure: Array


def of_designs(designs: list[Design], values: Array) -> Curvature:
    """The sum over some receivers at [V] values, as a batch of one."""
    value, gradient, information = 0.0, np.zeros(len(values)), np.zeros((len(values),) * 2)
    for variables, columns, exposure in designs:
        point, size = np.append(values[variables], 1.0)[: len(exposure)], len(variables)
        if not ((rates := columns @ point) > 1e-150).all():
            value = -np.inf
            break
        scaled = columns[:, :size] * (1 / rates)[:, None]
        value += np.log(rates).sum() - exposure @ point
        gradient[variables] += scaled.sum(0) - exposure[:size]
        information[np.ix_(variables, variables)] += scaled.T @ scaled
    return take(Curvature(np.asarray(value), gradient, -information, information), None)
