"""What every way of summing a kernel over a table offers the models."""

import abc
from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp

from hawkes_jax.events.blocks import Block
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.jets import jets, taylor

Near: TypeAlias = Callable[[Any], Array]
"""From a part near the sweep's own to its [rows, M, K] basis sums, right to some order."""


class Sweep(abc.ABC):
    """The sums of one part's basis over one table, chunk by chunk.

    It is made inside a trace, from a part whose parameters are one receiver's row, of shape [M].
    Sums come as a function of a nearby part, right to `order` in its shapes. So a recursion runs
    once, and autodiff need not go through its loop.
    """

    @abc.abstractmethod
    def empty(self, order: int) -> Any:
        """The carry between chunks, before any event."""

    @abc.abstractmethod
    def at_rows(self, block: Block, carry: Any, order: int) -> tuple[Any, Near]:
        """The new carry, and the sums at each row."""

    @abc.abstractmethod
    def in_gaps(self, block: Block, carry: Any, order: int) -> Callable[[Array, Array, int], Near]:
        """For a gapless table: from ([B] rows, [B, Q] waits since the rows before, an order up to
        `order`) to the B × Q sums there."""

    @abc.abstractmethod
    def mass(self, block: Block, carry: Any) -> tuple[Any, Array]:
        """The new carry, and the integral of the sums from each row's predecessor to it."""


def in_shapes(part: Any, function: Callable[[Any], Any], order: int) -> tuple:
    """The jets of `function(part)` in the part's shapes, each shifted for all sources at once."""

    def shifted(shift: Array) -> Any:
        moved = {name: getattr(part, name) + shift[k] for k, name in enumerate(part.shapes)}
        return function(part.rebuilt(**moved))

    return jets(shifted, len(part.shapes), order)


def polynomial(part: Any, terms: tuple) -> Near:
    """The sums of a nearby part, from [rows, M, K] jets in the shapes."""

    def sums_of(other: Any) -> Array:
        if not part.shapes or len(terms) == 1:
            return terms[0]
        shifts = [getattr(other, name) - getattr(part, name) for name in part.shapes]
        return taylor(terms, jnp.stack(shifts, -1)[None])

    return sums_of
