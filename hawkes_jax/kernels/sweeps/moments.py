"""The exact recursion, for bases of the form decay^(k+1) lag^k exp(−decay × lag) / k!."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from hawkes_jax.events.blocks import Block
from hawkes_jax.kernels.sweeps.base import Near, Sweep
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.moments import at_other_rate
from hawkes_jax.numerics.recurrence import lagged
from hawkes_jax.numerics.special import erlang_cdfs


class MomentSweep(Sweep):
    """Sums of the first `count` such functions, for a part with a `decay`."""

    def __init__(self, part: Any, count: int) -> None:
        self.part, self.count, self.rates = part, count, part.decay[:, None]

    def empty(self, order: int) -> Array:
        return jnp.zeros((self.count + order, len(self.rates), 1))

    def _near(self, moments: list[Array], order: int) -> Near:
        def sums_of(other: Any) -> Array:
            decay = other.decay[None, :, None]
            change = decay - self.rates[None]
            terms = [
                decay ** (k + 1) * at_other_rate(moments, change, k, order)
                for k in range(self.count)
            ]
            return jnp.concatenate(terms, -1)

        return sums_of

    def at_rows(self, block: Block, carry: Array, order: int) -> tuple[Array, Near]:
        moments = block.moments(self.rates, carry)
        return jnp.stack([x[-1] for x in moments]), self._near(moments, order)

    def in_gaps(self, block: Block, carry: Array, order: int) -> Callable:
        moments = block.moments_in_gaps(self.rates, carry)
        return lambda rows, waits, depth: self._near(
            moments(rows, waits, self.count + depth), depth
        )

    def mass(self, block: Block, carry: Array) -> tuple[Array, Array]:
        if self.count == 1:
            return block.decayed_mass(self.rates, carry)
        # Mass passes through k + 1 exponential stages, and moment l counts what has passed l.
        moments, rates = block.moments(self.rates, carry), self.rates[None]
        waiting = [rates**k * lagged(x, carry[k]) for k, x in enumerate(moments)]
        passed = erlang_cdfs(rates * block.gaps[:, None, None], self.count)
        old = [sum(waiting[j] * passed[k - j] for j in range(k + 1)) for k in range(self.count)]
        new = block.inflow(self.part.picked_integral)
        return jnp.stack([x[-1] for x in moments]), jnp.concatenate(old, -1) + new
