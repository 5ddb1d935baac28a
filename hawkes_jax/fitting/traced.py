"""The engine inside a trace: `estimate`, which passes through `jit`, `vmap` and `grad`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.padded import Padded, capacity_for, padded, stacked
from hawkes_jax.events.sample import as_realisations
from hawkes_jax.fitting.covariance import on_bounds, uncertainty
from hawkes_jax.fitting.data_sets import ManyDataSets
from hawkes_jax.fitting.fit import has_values
from hawkes_jax.fitting.free import Fixed, FreeVector, Tied, constrain, form_of, positions
from hawkes_jax.fitting.many import prepare
from hawkes_jax.fitting.maximise import Strategy, maximise
from hawkes_jax.fitting.objective import Problem, Setup
from hawkes_jax.fitting.search import as_search
from hawkes_jax.fitting.solution import Solution, by_data_set, gather, in_order, values_of
from hawkes_jax.fitting.terms import masked_inverse
from hawkes_jax.models.base import Model, require_model
from hawkes_jax.numerics.arrays import Array, is_traced
from hawkes_jax.numerics.batches import take
from hawkes_jax.numerics.xla import tuned_jit
from hawkes_jax.parameters import entries, flatten, unflatten


class Estimate(eqx.Module):
    """What `estimate` returns: a pytree of arrays.

    Attributes:
        model: The estimate, a complete model.
        params, stderr: By dotted name. An error is NaN where a value is fixed, on a boundary or
            not identified. Errors have no gradient: asking for one gives NaN.
        log_likelihood: Its value at the estimate.
        converged: Whether a maximum was reached. Nothing can warn inside a trace, so check it.
    """

    model: Model
    params: dict[str, Array]
    stderr: dict[str, Array]
    log_likelihood: Array
    converged: Array


def estimate(
    model: Model,
    events: Events | Sequence[Events] | Padded,
    *,
    fixed: Fixed = None,
    tied: Tied = None,
    search: bool | str = "auto",
) -> Estimate:
    """The maximum-likelihood estimate of `fit`, as a pure function of arrays.

    Its gradient in fixed values, event times and marks is that of the maximum itself, by the
    implicit function theorem. A value that is held or on a boundary is taken to stay there.

    Args:
        model: A template, as for `fit`.
        events: One data set: `Events`, a list of independent realisations, or a `Padded`. To fit
            each path of a `Padded` on its own, map over it with `jax.vmap`.
        fixed, tied, search: As for `fit`. Fixed values may be traced.

    Example:
        >>> import jax
        >>> batch = hj.pad(hj.simulate(hj.Poisson(baseline=2.0), end=100.0, paths=3))
        >>> found = jax.vmap(lambda path: hj.estimate(hj.Poisson(), path))(batch)
        >>> bool(abs(found.params["baseline"] - batch.counts / 100).max() < 1e-9)
        True
    """
    require_model(model)
    model.require_state("estimate", "Use hj.fit or hj.fit_many.")
    model.check()
    paths, labels = _as_buffers(model, events)
    form = constrain(model, form_of(model, paths.n_types).rebuilt(labels=labels), fixed, tied)
    if not len(form.first):
        raise InputError(
            "Every parameter is fixed, so there is nothing to estimate. Leave at least one out of "
            "fixed=."
        )
    settings = tuple(form.variable.tolist()), has_values(model), as_search(search, True) is True
    found = _estimate(model.rebuilt(labels=None), flatten(form.model), paths, *settings)
    params = {name: entry.value for name, entry in entries(found[0]).items()}
    return Estimate(found[0].rebuilt(labels=labels), params, *found[1:])


def _as_buffers(model: Model, events: Any) -> tuple[Padded, tuple[str, ...] | None]:
    """[R, C] realisations that suit the model, and the labels of their types."""
    if isinstance(events, Padded):
        if events.lengths.ndim > 1:
            raise InputError("estimate takes one data set. Map over the others with jax.vmap.")
        paths = events if events.lengths.ndim else take(events, None)
        model.check_events(as_realisations(take(paths, 0).with_padding(), model.n_types))
        if None not in (model.labels, paths.labels) and model.labels != paths.labels:
            raise InputError(
                f"The model's types are {model.labels}, but the Padded's are {paths.labels}. "
                "Give the events the model's labels= before hj.pad."
            )
        if model.n_types not in (None, paths.n_types):
            raise InputError(
                f"The model has {model.n_types} types, but the Padded has {paths.n_types}. "
                "Give the events n_types= or labels= before hj.pad."
            )
        plain = dataclasses.replace(paths, labels=None)
        return _with_a_spare_slot(plain), model.labels or paths.labels
    items = model.observed(as_realisations(events, model.n_types, model.labels))
    model.check_events(items)
    labels, longest = model.labels or items[0].labels, max(map(len, items))
    if not is_traced(items):
        return padded(items, capacity_for(longest)), labels
    return stacked(items), labels


def _with_a_spare_slot(paths: Padded) -> Padded:
    """The scans read the window's end from the slot after the last event."""

    def longer(column: Array, fill: Array | float) -> Array:
        return jnp.concatenate(
            [column, jnp.broadcast_to(fill, (len(column), 1)).astype(column.dtype)], 1
        )

    times = longer(jnp.where(paths.used, paths.times, paths.end[:, None]), paths.end[:, None])
    marks = None if paths.marks is None else longer(paths.marks, 0)
    return dataclasses.replace(paths, times=times, types=longer(paths.types, 0), marks=marks)


def solve_in_trace(
    models: Model,
    setup: Setup,
    paths: Padded,
    variable: tuple[int, ...],
    given: bool,
    selective: bool,
    history: bool,
) -> list[Solution]:
    """The engine on stacked models and [S, R, C] paths, none of whose values can be seen."""
    free = FreeVector(take(models, 0), np.array(variable))
    problem = Problem(free, ManyDataSets(models, paths, history), setup, selective=selective)
    return in_order(maximise(problem, Strategy(given=given)))


@functools.cache
def _maximum(variable: tuple[int, ...], given: bool, selective: bool) -> Any:
    """The search for a batch. Under `vmap`, the mapped axis joins that batch."""

    @jax.custom_batching.custom_vmap
    def of_batch(models: Model, setup: Setup, paths: Padded) -> tuple:
        solutions = solve_in_trace(models, setup, paths, variable, given, selective, True)
        size = max(variable) + 1
        inverse = jnp.zeros((len(paths), size, size))
        for solution in solutions:
            objective, optimum = solution[:2]
            moving = ~(on_bounds(objective, optimum) | solution.held)
            own = masked_inverse(-optimum.curvature.hessian, moving, 0.0)
            places = objective.variables
            own = own.reshape(len(paths), *places.shape, places.shape[1])
            inverse = inverse.at[:, places[:, :, None], places[:, None]].set(own)
        return (
            values_of(solutions),
            by_data_set(solutions, [x.optimum.value for x in solutions]).sum(1),
            inverse,
            gather(solutions, [uncertainty(x).stderr for x in solutions]),
            by_data_set(solutions, [x.optimum.converged for x in solutions]).all(1),
        )

    @of_batch.def_vmap
    def joined(size: int, mapped: list, *arguments: Any) -> tuple:
        def flat(is_mapped: bool, x: Array) -> Array:
            x = x if is_mapped else jnp.broadcast_to(x, (size, *x.shape))
            return x.reshape(size * x.shape[1], *x.shape[2:])

        found = of_batch(*jax.tree.map(flat, tuple(mapped), arguments))
        return tuple(x.reshape(size, -1, *x.shape[1:]) for x in found), (True,) * len(found)

    return of_batch


@functools.partial(tuned_jit, static_argnames=("variable", "given", "selective"))
def _estimate(
    template: Model,
    constants: Array,
    paths: Padded,
    variable: tuple[int, ...],
    given: bool,
    selective: bool,
) -> tuple:
    """The fields of an `Estimate`, but for `params`."""
    models, setup = prepare(template, variable, constants, take(paths, None))
    held = lax.stop_gradient((models, setup, take(paths, None)))
    values, height, inverse, errors, converged = take(
        _maximum(variable, given, selective)(*held), 0
    )
    model, index = take(models, 0), np.array(variable)
    usable = paths.complete.all() & (setup.counts.sum() > 0) & jnp.isfinite(height)
    values, height = _implicit((model, paths), values, height, inverse, variable=variable)
    values, height = (jnp.where(usable, x, jnp.nan) for x in (values, height))
    errors = _without_gradient(jnp.where(usable & (index >= 0), errors[index], jnp.nan), values)
    stderr = {name: errors[at] for name, at in positions(model).items()}
    return _with_values(model, index, values), stderr, height, converged & usable


def _with_values(model: Model, variable: Array, values: Array) -> Model:
    return unflatten(model, jnp.where(variable < 0, flatten(model), values[variable]))


@eqx.filter_custom_jvp
def _implicit(
    inputs: tuple[Model, Padded], values: Array, height: Array, inverse: Array, *, variable: tuple
) -> tuple[Array, Array]:
    """The maximum and its log-likelihood, as functions of the fixed values and the events."""
    return values, height


@_implicit.def_jvp
def _implicit_tangent(primals: tuple, tangents: tuple, *, variable: tuple) -> tuple:
    """The score is zero at the maximum, so the values move by `inverse` times its change."""
    found = _implicit(*primals, variable=variable)
    inverse = _without_gradient(primals[3], found[0])

    def value_and_score(inputs: tuple[Model, Padded]) -> tuple[Array, Array]:
        def value(values: Array, end: Array) -> Array:
            paths = dataclasses.replace(inputs[1], end=end)
            return _with_values(inputs[0], np.array(variable), values).log_likelihood(paths).sum()

        # With `end` among its arguments, the gradient is plain autodiff, which nests in any order.
        height, (score, _) = jax.value_and_grad(value, (0, 1))(found[0], inputs[1].end)
        return height, score

    change, score = eqx.filter_jvp(value_and_score, primals[:1], tangents[:1])[1]
    if score is None:  # nothing that the log-likelihood depends on has moved
        return found, jax.tree.map(jnp.zeros_like, found)
    return found, (inverse @ score, change)


@jax.custom_jvp
def _without_gradient(value: Array, cause: Array) -> Array:
    """`value`, which depends on `cause` in a way that is not known. Its gradient is NaN, not 0."""
    return value


_without_gradient.defjvp(
    lambda primals, tangents: (primals[0], jnp.nan * tangents[1].sum() * jnp.ones_like(primals[0]))
)
