"""What the functions of this folder ask of their arguments, and the shapes that they return."""

from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.models.base import require_model
from hawkes_jax.numerics.arrays import Array, as_floats, is_traced, namespace
from hawkes_jax.parameters import require_complete


def require_linear(model: Any) -> None:
    """Refuse anything but a complete model in which each event has at most one parent."""
    require_model(model)
    model.require_state("hj.theory")
    if not model.branches:
        raise InputError(
            f"hj.theory is for linear models, and {model.title} is not one. "
            "Take its moments from hj.simulate(model, end, paths=...)."
        )
    require_complete(model)
    model.check()
    model.verify()


def require_subcritical(model: Any) -> None:
    """Refuse a model whose clusters may go on for ever."""
    require_linear(model)
    if not is_traced(model) and not model.branching_ratio < 1:
        raise InputError(
            f"The branching ratio is {model.branching_ratio:.4g}, 1 or more, so the process has "
            "no stationary state. Only mean_intensity, mean_count and the distribution of finite "
            "cluster sizes are defined."
        )


def stationary_rates(model: Any) -> Array:
    """[M] mean rates of a model that must be stationary."""
    require_subcritical(model)
    return namespace(model).reshape(model.mean_rate, -1)


def mark_mean(model: Any) -> Array | float:
    """The mean factor by which marks scale the kernel."""
    return 1.0 if model.mark_effect is None else model.mark_effect.mean_amount


def mark_variance(model: Any) -> Array | float:
    """The variance of that factor, over the square of its mean."""
    marks = model.mark_effect
    if marks is None:
        return 0.0
    square = marks.complete_law.mean_exponential(2 * marks.alpha, marks.reference)
    if not is_traced(square) and not np.isfinite(square):
        raise InputError(
            "The number of an event's offspring has no finite variance, since large marks are too "
            "common. Give the distribution of the marks a maximum."
        )
    return square / marks.mean_amount**2 - 1


def as_points(value: Any, name: str, least: Any = -np.inf) -> Array:
    """Finite numbers of any shape, none below `least`."""
    array = as_floats(value, name)
    if not is_traced(array, least) and not (valid := np.isfinite(array) & (array >= least)).all():
        limit = f", {float(least):.10g} or more" if least > -np.inf else ""
        raise InputError(f"{name} must be finite{limit}, but holds {array[~valid][0]:.10g}.")
    return array


def shaped(values: Array, shape: tuple[int, ...]) -> Array:
    """From [Q, M] or [Q, M, M] to the argument's shape, with no axes for a single type."""
    return values.reshape(shape + (values.shape[1:] if values.shape[-1] > 1 else ()))[()]
