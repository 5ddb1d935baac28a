"""A model's intensity or compensator at any times, in any order and shape."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.models.piece import piece_rows
from hawkes_jax.numerics.arrays import Array, as_floats, is_traced

_LOWEST = 64  # events at which a kernel's truncated sums are held to the exact ones


def evaluate(model: Any, what: str, events: Any, at: Any) -> Any:
    """The "intensity" or "compensator" of one realisation, or a list for a list."""
    items = model.realisations(events)
    if isinstance(events, Events):
        return _of_one(model, what, items[0], at)
    if not isinstance(at, list | tuple) or len(at) != len(items):
        raise InputError(f"With {len(items)} realisations, at must be a list of as many arrays.")
    return [_of_one(model, what, *pair) for pair in zip(items, at, strict=True)]


def _of_one(model: Any, what: str, events: Events, at: Any) -> Array:
    at = as_floats(at, "at")
    shape = at.shape + ((model.n_types,) if model.n_types > 1 else ())
    if not is_traced(at):
        if not np.isfinite(at).all():
            raise InputError("at holds NaN or an infinite time. Give finite times.")
        if what == "compensator" and not is_traced(events) and (at < events.start).any():
            raise InputError(
                f"at holds {at.min()}, but the compensator begins at the window's start, "
                f"{events.start}. Move the start back, or leave that time out."
            )
    if at.size == 0:
        return np.zeros(shape)
    if is_traced(model, events, at):
        order: Array = jnp.argsort(at.ravel())
        times = jnp.ravel(at)[order]
        values = model.traced_along(what, events, times)
        if what == "compensator":
            values = jnp.where(times[:, None] < events.start, jnp.nan, values)
        return jnp.zeros_like(values).at[order].set(values).reshape(shape)
    sample, order = Sample([events]), np.argsort(at.ravel(), kind="stable")
    table, take = model.queries(sample, [at.ravel()[order]])
    values = np.empty((at.size, model.n_types))
    for i in range(model.n_types):
        values[order, i] = take(piece_rows(model.piece(i), table, what))
    model.warn_if_inexact(sample)
    return values.reshape(shape)[()]


def truncation_error(model: Any, sample: Sample, receiver: int) -> float:
    """Σ |log λ − log of the exact λ| over the events of one type where λ is lowest."""

    def intensities(model: Any, index: Array) -> Array:
        own = np.split(sample.times[index], np.searchsorted(index, sample.offsets[1:-1]))
        table, take = model.queries(sample, own)
        return np.maximum(take(piece_rows(model.piece(receiver), table, "intensity")), 1e-300)

    index = np.flatnonzero(sample.scored & (sample.types == receiver))
    if not len(index):
        return 0.0
    quick = intensities(model, index)
    lowest = np.sort(np.argsort(quick)[:_LOWEST])
    exact = intensities(model.rebuilt(exact=True), index[lowest])
    return float(np.abs(np.log(quick[lowest] / exact)).sum())
