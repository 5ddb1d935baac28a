"""A density as a sum of exponentials, whose rates are held while its shapes vary."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from hawkes_jax.events.blocks import Block
from hawkes_jax.kernels.sweeps.base import Near, Sweep, in_shapes, polynomial
from hawkes_jax.numerics.arrays import Array


class MixtureSweep(Sweep):
    """basis(lag) ≈ the real part of Σ coefficient × exp(−rate × lag).

    Args:
        rates: Banks of rates, [M, R] each; a bank may be complex.
        coefficients: From a part to its coefficients, shaped like `rates`.
    """

    def __init__(self, part: Any, rates: list[Array], coefficients: Callable[[Any], list]) -> None:
        self.part, self.rates, self.coefficients = part, rates, coefficients
        self._jets: dict[int, tuple] = {}

    def empty(self, order: int) -> list[Array]:
        for depth in {0, order}:  # once for the whole table, outside the loop over its chunks
            self._jets[depth] = in_shapes(self.part, self.coefficients, depth)
        return [jnp.zeros((1, *x.shape), x.dtype) for x in self.rates]

    def terms(self, decayed: list[Array], order: int) -> tuple:
        """The jets of the sums, from each bank's [rows, M, R] decayed sums."""
        jets, total = self._jets[order], 0.0
        for bank, sums in enumerate(decayed):
            columns = jnp.concatenate([x[bank].reshape(*sums.shape[1:], -1) for x in jets], -1)
            total += _contract(sums.real, columns.real)
            if jnp.iscomplexobj(sums):
                total -= _contract(sums.imag, columns.imag)
        return unpacked(jnp.asarray(total)[:, :, None], len(self.part.shapes), order)

    def decayed(self, block: Block, carry: list) -> tuple[list, list[Array]]:
        """The new carry, and each bank's decayed sums."""
        sums = [block.moments(*pair)[0] for pair in zip(self.rates, carry, strict=True)]
        return [x[-1:] for x in sums], sums

    def at_rows(self, block: Block, carry: list, order: int) -> tuple[list, Near]:
        carry, sums = self.decayed(block, carry)
        return carry, polynomial(self.part, self.terms(sums, order))

    def terms_in_gaps(self, block: Block, carry: list) -> Callable[[Array, Array, int], tuple]:
        """`in_gaps`, as jets."""
        banks = [block.moments_in_gaps(*pair) for pair in zip(self.rates, carry, strict=True)]
        return lambda rows, waits, depth: self.terms([x(rows, waits, 1)[0] for x in banks], depth)

    def in_gaps(self, block: Block, carry: list, order: int) -> Callable:
        terms = self.terms_in_gaps(block, carry)
        return lambda *where: polynomial(self.part, terms(*where))

    def mass(self, block: Block, carry: list) -> tuple[list, Array]:
        results = [block.decayed_mass(*pair) for pair in zip(self.rates, carry, strict=True)]
        masses = [lost / rates[None] for (_, lost), rates in zip(results, self.rates, strict=True)]
        return [new for new, _ in results], self.terms(masses, 0)[0]


def _contract(sums: Array, columns: Array) -> Array:
    if len(columns) == 1:
        return (sums[:, 0] @ columns[0])[:, None]
    return jnp.einsum("cmr,mrj->cmj", sums, columns)


def unpacked(packed: Array, size: int, order: int) -> tuple:
    """Split a last axis of 1 + size + size² entries into a value and its derivatives."""
    edges = [sum(size**j for j in range(k)) for k in range(order + 2)]
    lead = packed.shape[:-1]
    return tuple(
        packed[..., edges[k] : edges[k + 1]].reshape(lead + (size,) * k) for k in range(order + 1)
    )
