"""The choice between exact forms and quadrature."""

from typing import Any

import numpy as np

from hawkes_jax.numerics.arrays import Array, is_traced
from hawkes_jax.theory.exponential import Exact
from hawkes_jax.theory.numerical import Numerical

_MOST_STATES = 200  # past which quadrature is much the quicker


def solver(model: Any, spans: Array = None) -> Exact | Numerical:
    """What computes a checked model's moments, at lengths of time up to `spans`."""
    found = model.settled().exponentials()
    if found is not None and (
        found[1].size <= _MOST_STATES or spans is None or is_traced(model, spans)
    ):
        return Exact(model, *found)
    if not model.parts and spans is None:
        return Exact(
            model, np.zeros(model.n_types), *np.zeros((2, 0, model.n_types, model.n_types))
        )
    return Numerical(model, np.zeros(0) if spans is None else spans)
