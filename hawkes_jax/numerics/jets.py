"""A function's value with its first derivatives, or first and second, from one forward pass."""

import functools
import itertools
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


def partials(
    function: Callable, point: list, order: int = 2, inner: dict[tuple, Any] | None = None
) -> dict[tuple, Any]:
    """The value and the partial derivatives of `function(point)`, for a few separate variables.

    The keys are (), (i,) and (i, j) with i ≤ j. Unlike `jets`, it adds no axis, so a batch can
    stay last, and a derivative that is zero costs nothing. XLA shares the common terms.

    Args:
        inner: The partials of a second argument of `function`, which depends on the variables.
    """

    def differentiated(lower: Callable, k: int) -> Callable:
        def derivative(at: list, known: dict) -> Any:
            moving = {key: x for key, x in known.items() if len(key) < order}
            slopes = {key: known[tuple(sorted((*key, k)))] for key in moving}

            def along(x: Array, moved: dict) -> Any:
                return lower([*at[:k], x, *at[k + 1 :]], known | moved)

            return jax.jvp(along, (at[k], moving), (jnp.ones_like(at[k]), slopes))[1]

        return derivative

    def value(at: list, known: dict) -> Any:
        return function(at) if inner is None else function(at, known[()])

    return {
        key: functools.reduce(differentiated, key, value)(point, inner or {})
        for key in partial_keys(len(point), order)
    }


def partial_keys(size: int, order: int) -> list[tuple[int, ...]]:
    """The keys of `partials`."""
    choices = itertools.combinations_with_replacement
    return [key for count in range(order + 1) for key in choices(range(size), count)]


def as_jets(found: dict[tuple, Array], size: int, order: int = 2) -> list[Array]:
    """`partials` as `jets`: the value, and arrays with one and, at order 2, two more last axes."""
    value, axis = found[()], range(size)
    if not size:
        return [value, *(jnp.zeros((*value.shape, *(0,) * (k + 1))) for k in range(order))]
    terms = [value, jnp.stack([found[i,] for i in axis], -1)]
    if order == 2:
        rows = [jnp.stack([found[min(i, j), max(i, j)] for j in axis], -1) for i in axis]
        terms.append(jnp.stack(rows, -1))
    return terms
