"""Steps of any optax optimiser, inside a trace."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from hawkes_jax.numerics.arrays import Array, PyTree, absolute


@functools.cache
def lbfgs() -> Any:
    """One object for all fits, since each new optimiser compiles anew."""
    import optax

    return optax.lbfgs()


@functools.cache
def adam() -> Any:
    """Adam at a rate of 0.01, on gradients that are clipped to a length of 1."""
    import optax

    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(0.01))


def descend(
    optimizer: Any, loss: Callable[[Array], Array], point: Array, state: PyTree
) -> tuple[Array, PyTree, Array, Array]:
    """The point and the optimiser's state after one step; and the loss and gradient before it."""
    import optax

    value, gradient = jax.value_and_grad(loss)(point)
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, point, value=value, grad=gradient, value_fn=loss
    )
    return point + updates, state, value, gradient


def lowest_point(loss: Callable[[Array], Array], point: Array, most: int = 200) -> Array:
    """Where L-BFGS stops, on a loss of about unit size."""

    def step(carry: tuple) -> tuple:
        point, state, _, gradient = descend(lbfgs(), loss, *carry[:2])
        return point, state, absolute(gradient).max(), carry[3] + 1

    first = point, lbfgs().init(point), 1.0, 0
    return lax.while_loop(lambda x: (x[2] > 1e-9) & (x[3] < most), step, first)[0]
