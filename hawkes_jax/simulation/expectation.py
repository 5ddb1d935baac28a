"""The mean of a statistic of simulated paths, with its gradient by the score function.

A count moves in jumps, so a path has no useful derivative. Its probability has one:
∇ E f = E[(f − c) ∇ℓ], where ℓ is the path's log-likelihood and c is any constant.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.padded import Padded, snug_capacity
from hawkes_jax.models.base import Model, require_model
from hawkes_jax.numerics.arrays import Array, PyTree, as_count, is_traced
from hawkes_jax.parameters import entries, with_values
from hawkes_jax.simulation.simulate import simulate, without_gradient

_SIDE_BY_SIDE = 256  # paths that are scored together


class Expectation(NamedTuple):
    """What `expectation(..., stderr=True)` returns.

    Attributes:
        value, stderr: The mean and its Monte Carlo error, in the form that the statistic has.
        gradient, gradient_stderr: By dotted name, the same for the derivative in each parameter.
            Each has the statistic's form, with the parameter's axes after its own. They take the
            statistic for fixed; `jax.grad` of `value` also follows any values that it closes over.
    """

    value: PyTree
    stderr: PyTree
    gradient: dict[str, PyTree]
    gradient_stderr: dict[str, PyTree]


def expectation(
    statistic: Callable[[Padded], PyTree],
    model: Model,
    end: Any = None,
    *,
    paths: int = 1024,
    capacity: int | None = None,
    seed: Any = 0,
    count: int | None = None,
    start: Any = None,
    history: Events | None = None,
    stderr: bool = False,
) -> Any:
    """The mean of `statistic` over simulated paths. Its `jax.grad` in the model is unbiased.

    Args:
        statistic: From one path, a `Padded`, to a number or any pytree of arrays, in `jax.numpy`.
            It need not be smooth.
        model: With all its values.
        end, count, start, history, seed: As for `simulate`, whose paths these are.
        paths: How many. Errors fall as the square root.
        capacity: Slots for each path, which `jit` and `vmap` need. There, a path that does not fit
            makes the result NaN.
        stderr: Return an `Expectation`, with the Monte Carlo errors of the mean and its gradient.

    Notes:
        The gradient treats the threshold and the maximum of `GutenbergRichter`, and the values of
        `Resampled`, as constants. Higher derivatives are unbiased too.

    Example:
        >>> import jax
        >>> def mean_count(rate):
        ...     return hj.expectation(lambda path: path.counts, hj.Poisson(rate), end=5.0)
        >>> bool(abs(jax.grad(mean_count)(2.0) - 5) < 1)
        True
    """
    require_model(model)
    model.require_state("expectation")
    if not callable(statistic):
        raise InputError(
            f"The statistic comes first, as a function of one path; not {statistic!r}."
        )
    if np.ndim(end) or np.ndim(start) or not isinstance(history, Events | None):
        raise InputError("expectation takes one window. Call it for each end or history.")
    end, start, history = without_gradient(
        (end, start, history),
        "expectation has a gradient in the model alone, not in end, start or history. Wrap those "
        "in jax.lax.stop_gradient.",
    )
    window = {"count": count, "start": start, "history": history, "seed": seed}
    held, paths = (
        lax.stop_gradient(model) if is_traced(model) else model,
        as_count(paths, "paths", 2),
    )
    if capacity is None:
        if is_traced(held, end, start, history, seed):
            raise InputError(
                "Inside jit or vmap, expectation needs capacity=, the largest number of events in "
                "a path."
            )
        whole = simulate(jax.tree.map(np.asarray, held), end, paths=paths, **window)
        drawn = whole.padded(snug_capacity(whole.counts.max() + len(history or ()) + 1))
    else:
        drawn = simulate(held, end, paths=paths, capacity=capacity, **window)
    if not is_traced(drawn) and not drawn.complete.all():
        raise InputError(
            f"{int(np.sum(~drawn.complete)):,} of {paths:,} paths had more events than their "
            "capacity, and leaving them out would bias the mean. Raise capacity, or leave it out."
        )
    values = jax.tree.map(lambda x: jnp.asarray(x, float), jax.vmap(statistic)(drawn))
    model = model.for_compiling()
    mean = _mean(model, drawn, values) if is_traced(model) else _plain_mean(drawn, values)
    if not stderr:
        return mean
    return Expectation(mean, *_errors(*lax.stop_gradient((model, drawn, values))))


def _log_probability(model: Model, path: Padded) -> Array:
    """The log-likelihood, with the density of the marks, which a built-in model leaves out."""
    total = model.log_likelihood(path)
    if model.mark_effect is None or path.marks is None:
        return total
    law, new = model.mark_effect.complete_law, path.used & (path.times >= path.start)
    marks = jnp.where(new, path.marks, lax.stop_gradient(law).quantile(0.5))
    return total + law.log_density(marks).sum(where=new)


def _each(function: Callable, model: Model, drawn: Padded) -> Any:
    """Side by side for a scan; a built-in likelihood is quicker one path at a time."""
    width = None if model.overrides_the_scan else _SIDE_BY_SIDE
    return lax.map(functools.partial(function, model), drawn, batch_size=width)


def _centred(values: Array) -> Array:
    """Less the control variate: the mean of the other paths, which keeps the gradient unbiased."""
    return (values - values.mean(0)) * (len(values) / (len(values) - 1))


@jax.jit
def _plain_mean(drawn: Padded, values: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.mean(0) * jnp.where(drawn.complete.all(), 1, jnp.nan), values)


@jax.jit
def _mean(model: Model, drawn: Padded, values: PyTree) -> PyTree:
    """Each path is weighted by its likelihood ratio, which is 1 but has the right derivatives."""
    logs = _each(jax.checkpoint(_log_probability), model, drawn)
    change = jnp.expm1(logs - lax.stop_gradient(logs))

    def weighted(own: Array) -> Array:
        control = lax.stop_gradient(own - _centred(own))
        return own + (own - control) * change.reshape(-1, *(1,) * (own.ndim - 1))

    return _plain_mean(drawn, jax.tree.map(weighted, values))


@jax.jit
def _errors(model: Model, drawn: Padded, values: PyTree) -> tuple[PyTree, dict, dict]:
    """The error of the mean; and the gradient with its error, from each path's own score."""
    count, own = len(drawn), {name: entry.value for name, entry in entries(model).items()}

    def score(model: Model, path: Padded) -> dict[str, Array]:
        return jax.grad(lambda x: _log_probability(with_values(model, x), path))(own)

    def mean_product(scores: Array, power: int) -> PyTree:
        return jax.tree.map(
            lambda x: jnp.tensordot(_centred(x) ** power, scores**power, (0, 0)) / count, values
        )

    def error(mean: Array, square: Array) -> Array:
        return jnp.sqrt(jnp.maximum(square - mean**2, 0.0) / (count - 1))

    scores = _each(score, model, drawn)
    scores = jax.tree.map(lambda x: x * jnp.where(drawn.complete.all(), 1, jnp.nan), scores)
    means, squares = ({name: mean_product(scores[name], k) for name in own} for k in (1, 2))
    spread = jax.tree.map(lambda x: x.std(0, ddof=1) / count**0.5, values)
    return spread, means, jax.tree.map(error, means, squares)
