"""The running state of a kernel with no finite one: the recent events themselves."""

import abc
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp

from hawkes_jax.kernels.part import Part, Past
from hawkes_jax.numerics.arrays import Array, bucket, pad

_SPENT = 1e-12  # an event may be overwritten once less than this share of its mass is left


class Ring(NamedTuple):
    """Events in a buffer of fixed size, in which each new one overwrites the oldest."""

    past: Past
    count: Array
    forgot: Array  # whether an event was overwritten too soon


class Buffered(Part):
    """A part that sums over the events it remembers."""

    finite_state: ClassVar[bool] = False

    @abc.abstractmethod
    def basis_ceiling(self, low: Array, high: Array) -> Array:
        """The largest values of the basis between two lags."""

    def _of(self, types: Array) -> Self:
        return self.picked(lambda values: values[:, types])

    def _total(self, memory: Ring, own: Self, basis: Array) -> Array:
        amounts = memory.past.amounts[None, :, None]
        return jnp.where(amounts > 0, own.amplitudes * basis * amounts, 0.0).sum((1, 2))

    @staticmethod
    def _lags(memory: Ring, wait: Array) -> Array:
        return jnp.maximum(memory.past.ages + wait, 1e-290)[None]

    def recall(self, past: Past, room: int) -> Ring:
        size, places = bucket(len(past.ages) + room), jnp.arange(len(past.ages))
        count = jnp.max(places + 1, where=past.amounts != 0, initial=0)
        return Ring(Past(*(pad(x, size) for x in past)), count, jnp.asarray(False))

    def excitation(self, memory: Ring, wait: Array) -> Array:
        own = self._of(memory.past.types)
        return self._total(memory, own, own.basis(self._lags(memory, wait)))

    def pending(self, memory: Ring, wait: Array) -> Array:
        own = self._of(memory.past.types)
        late, early = (own.basis_integral(self._lags(memory, x)) for x in (wait, 0.0))
        return self._total(memory, own, late - early)

    def ceiling(self, memory: Ring, wait: Array) -> Array:
        own = self._of(memory.past.types)
        highest = own.basis_ceiling(self._lags(memory, 0.0), self._lags(memory, wait))
        return self._total(memory, own, highest * (own.amplitudes > 0))

    def age(self, memory: Ring, wait: Array) -> Ring:
        return memory._replace(past=memory.past._replace(ages=memory.past.ages + wait))

    def remember(self, memory: Ring, source: Array, amount: Array) -> Ring:
        past, slot = memory.past, memory.count % len(memory.past.ages)
        left = self._of(past.types[slot]).basis_tail(jnp.maximum(past.ages[slot], 1e-290))
        forgot = memory.forgot | ((past.amounts[slot] > 0) & (left > _SPENT).any())
        columns = (x.at[slot].set(new) for x, new in zip(past, (0.0, source, amount), strict=True))
        return Ring(Past(*columns), memory.count + 1, forgot)

    def forgot(self, memory: Ring) -> Array:
        return memory.forgot
