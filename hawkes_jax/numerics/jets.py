"""A function's value with its first derivatives, or first and second, from one forward pass."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from hawkes_jax.numerics.arrays import Array


def jets(function: Callable[[Array], Any], size: int, order: int) -> tuple:
    """Differentiate `function` at a zero vector of `size` entries.

    Returns `order` + 1 pytrees shaped like the output. The k-th has k more axes of `size`.
    """

    def deepen(lower: Callable[[Array], tuple]) -> Callable[[Array], tuple]:
        def highest(shift: Array) -> tuple:
            terms = lower(shift)
            return terms[-1], terms

        def deeper(shift: Array) -> tuple:
            if size == 0:
                terms = lower(shift)
                return *terms, jax.tree.map(lambda x: jnp.zeros((*x.shape, 0)), terms[-1])
            slope, terms = jax.jacfwd(highest, has_aux=True)(shift)
            return *terms, slope

        return deeper

    expansion: Callable[[Array], tuple] = lambda shift: (function(shift),)  # noqa: E731
    for _ in range(order):
        expansion = deepen(expansion)
    return expansion(jnp.zeros(size))


def taylor(terms: tuple, shift: Array) -> Any:
    """Evaluate the polynomial whose `jets` are `terms`, at `shift`.

    Any axes of `shift` before its last line up with the first axes of the terms.
    """

    def leaf(*coefficients: Array) -> Array:
        total = coefficients[-1]
        for power in range(len(coefficients) - 1, 0, -1):
            aligned = jnp.expand_dims(shift, range(shift.ndim - 1, total.ndim - 1))
            total = coefficients[power - 1] + (total * aligned).sum(-1) / power
        return total

    return jax.tree.map(leaf, *terms)
