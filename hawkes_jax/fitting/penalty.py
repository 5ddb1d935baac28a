"""A user's penalty: checking it, and keeping it apart from the log-likelihood in a result."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from hawkes_jax.errors import InputError
from hawkes_jax.fitting.result import Fit
from hawkes_jax.fitting.solution import Solution
from hawkes_jax.models.base import Model


def require_penalty(penalty: Any, model: Model) -> None:
    """Refuse anything but None, or a function from this model to one number."""
    if penalty is None:
        return
    if not callable(penalty):
        raise InputError(
            f"penalty must be a function from the model to a number, not {penalty!r}. For an L1 "
            "penalty on the weights, use hj.fit_sparse."
        )
    try:
        found = jax.eval_shape(lambda x: penalty(x), model)
    except jax.errors.JAXTypeError as error:
        first = str(error).splitlines()[0]
        raise InputError(f"penalty must be written with jax.numpy: {first}") from None
    if getattr(found, "shape", None) != ():
        raise InputError(
            f"penalty must give one number, not {found}. Return the sum of its entries."
        )


def without_penalty(solution: Solution) -> Solution:
    """With the plain log-likelihood at its optimum."""
    objective, optimum = solution[:2]
    plain = objective.likelihood(objective.members, optimum.values)
    return solution._replace(optimum=optimum._replace(curvature=plain), penalised=True)


def with_penalty(result: Fit, penalty: Callable | None) -> Fit:
    """With the penalty's value at the estimate."""
    if penalty is None:
        return result
    return dataclasses.replace(result, penalty=float(penalty(result.model)))
