"""One receiving type's share of the log-likelihood, and its intensity at any times."""

import abc
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.padded import Padded
from hawkes_jax.events.sample import Sample
from hawkes_jax.numerics.arrays import Array, as_floats, is_traced
from hawkes_jax.numerics.xla import quick_jit
from hawkes_jax.parameters import Parametric

# --------------------------------------------------------------------------------------------------
# One receiving type's share of a model.


class Curvature(NamedTuple):
    """A log-likelihood with its derivatives in the flat parameter vector."""

    value: Array
    gradient: Array
    hessian: Array
    information: Array  # Σ ∇λ ∇λᵀ / λ²: never indefinite, so safe far from a maximum

    def packed(self) -> Array:
        """As one array, which is quicker to fetch from a device."""
        return jnp.concatenate([x.reshape(*self.value.shape, -1) for x in self], -1)

    @staticmethod
    def unpacked(packed: Array, count: int) -> "Curvature":
        """From that array, for `count` parameters. Any first axes are kept."""
        matrices = packed[..., count + 1 :].reshape(*packed.shape[:-1], 2, count, count)
        hessian, information = matrices[..., 0, :, :], matrices[..., 1, :, :]
        return Curvature(packed[..., 0][()], packed[..., 1 : count + 1], hessian, information)


class Batch(NamedTuple):
    """Paths to be scored side by side."""

    paths: Padded  # [B, C]
    longest: Array  # [B] the longest lag between two events of a path's data set
    history: bool  # whether any event comes before its window
    joined: bool = False  # whether the paths are the stretches of one record, in order


class Piece(Parametric):
    """The parameters of one receiving type. The log-likelihood is a sum over such pieces."""

    @abc.abstractmethod
    def log_likelihood(self, table: Any) -> Array:
        """Log-likelihood of one receiving type, on the model's `table`."""

    @abc.abstractmethod
    def curvature(self, table: Any) -> Curvature:
        """Log-likelihood of one receiving type, with its gradient and Hessian."""

    @abc.abstractmethod
    def intensity(self, table: Any) -> Array:
        """The intensity at each row of a table of queries."""

    @abc.abstractmethod
    def compensator(self, table: Any) -> Array:
        """Its integral from the window's start to each row."""


@quick_jit
def piece_value(piece: Piece, table: Any) -> Array:
    """`piece.log_likelihood`, compiled once for each shape."""
    return piece.log_likelihood(table)


@functools.partial(quick_jit, static_argnames="what")
def piece_rows(piece: Piece, table: Any, what: str) -> Array:
    """`piece.intensity` or `piece.compensator`, compiled once for each shape."""
    return getattr(piece, what)(table)


# --------------------------------------------------------------------------------------------------
# A model's intensity or compensator at any times, in any order and shape.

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
