"""One receiving type's share of a model."""

import abc
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp

from hawkes_jax.events.padded import Padded
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.compiling import quick_jit
from hawkes_jax.parameters import Parametric


class Curvature(NamedTuple):
    """A log-likelihood with its derivatives in the flat parameter vector."""

    value: Array
    gradient: Array
    hessian: Array
    information: Array  # Σ ∇λ ∇λᵀ / λ²: never indefinite, so a safe Newton matrix far from a peak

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


class Piece(Parametric):
    """The parameters of one receiving type. The log-likelihood is a sum over such pieces."""

    @abc.abstractmethod
    def log_likelihood(self, table: Any) -> Array:
        """This type's term, on the model's `table`."""

    @abc.abstractmethod
    def curvature(self, table: Any) -> Curvature:
        """That term with its derivatives."""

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
