"""What every kernel offers its users, and what a summand of one owes the models."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp

from hawkes_jax.errors import InputError
from hawkes_jax.events.blocks import Block, Pick
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.parameters import (
    Parametric,
    entries,
    map_entries,
    parameter,
    require_complete,
    specs,
)


class Excitation(Parametric):
    """A kernel φ(lag), or a sum of them.

    Lags broadcast against the parameters: for [M, M] values, pass `lags[:, None, None]`.
    """

    type_axes: ClassVar[int] = 2

    @property
    @abc.abstractmethod
    def parts(self) -> tuple["Part", ...]:
        """The summands."""

    def __add__(self, other: "Excitation") -> "Sum":
        if not isinstance(other, Excitation):
            return NotImplemented
        return Sum(self.parts + other.parts)

    def __radd__(self, other: Any) -> Self:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def _combine(self, method: str, lag: Any, otherwise: Any = 0.0) -> Array:
        require_complete(self)
        lag = jnp.asarray(lag, float)
        early = lag <= 0
        safe = jnp.where(early, 1.0, lag)
        terms = ((part.amplitudes * getattr(part, method)(safe)).sum(-1) for part in self.parts)
        return jnp.where(early, otherwise, sum(terms))

    def __call__(self, lag: Any) -> Array:
        """φ(lag), per unit of time; 0 unless the lag is positive.

        Example:
            >>> round(float(hj.Exponential(weight=0.6, decay=1.5)(1.0)), 6)
            0.200817
        """
        return self._combine("basis", lag)

    def integral(self, lag: Any) -> Array:
        """∫ φ from 0 to `lag`: the expected number of direct children by then.

        Example:
            >>> round(float(hj.Exponential(weight=0.6, decay=1.5).integral(1.0)), 6)
            0.466122
        """
        return self._combine("basis_integral", lag)

    def survivor(self, lag: Any) -> Array:
        """∫ φ from `lag` on: the direct children still to come. It starts at `total`, not 1.

        Example:
            >>> round(float(hj.Exponential(weight=0.6, decay=1.5).survivor(1.0)), 6)
            0.133878
        """
        return self._combine("basis_tail", lag, self.total)

    def hazard(self, lag: Any) -> Array:
        """φ(lag) / survivor(lag), per unit of time.

        Example:
            >>> round(float(hj.Exponential(weight=0.6, decay=1.5).hazard(1.0)), 6)
            1.5
        """
        return self(lag) / self.survivor(lag)

    @property
    def total(self) -> Array:
        """The expected number of direct children, over all parts; [i, j] is j's effect on i."""
        require_complete(self)
        return sum((part.amplitudes * part.basis_total).sum(-1) for part in self.parts)

    def density(self, lag: Any) -> Array:
        """The density of the delay from parent to child, per unit of time."""
        return self(lag) / self.total

    def cdf(self, lag: Any) -> Array:
        """The probability that the delay from parent to child is at most `lag`."""
        return self.integral(lag) / self.total


class Sum(Excitation):
    """What `+` makes of kernels. Its parameters are named `0.weight`, `1.weight` and so on."""

    terms: tuple["Part", ...]

    def __check_init__(self) -> None:
        if not all(isinstance(term, Part) for term in self.terms):
            raise InputError("A sum holds single kernels. Build it with +.")

    @property
    def parts(self) -> tuple["Part", ...]:
        return self.terms

    def __getitem__(self, index: int) -> "Part":
        return self.terms[index]


class Past(NamedTuple):
    """Events up to now: how long ago they happened, their types, and by how much they excite."""

    ages: Array
    types: Array
    amounts: Array


class Part(Excitation):
    """One summand: K basis functions of the lag, each with an amplitude (K is usually 1).

    The intensity is linear in the amplitudes. The other parameters are *shapes*. Basis methods
    put K on a new last axis, and see positive lags only.
    """

    amplitude: ClassVar[str] = "weight"
    """The name of the field that holds the amplitudes."""

    @property
    def parts(self) -> tuple["Part", ...]:
        return (self,)

    @property
    def amplitudes(self) -> Array:
        """[..., K]"""
        values = getattr(self, self.amplitude)
        return values if self.own_shape(self.amplitude) else values[..., None]

    @property
    def shapes(self) -> list[str]:
        """The names of the parameters other than the amplitudes."""
        return [name for name, spec in specs(type(self)).items() if spec and name != self.amplitude]

    @property
    def scale_field(self) -> str | None:
        """The name of the shape that sets the time scale, if one does."""
        return next((x for x in self.shapes if entries(self)[x].spec.time), None)

    def amplitude_for(self, children: float, scale: float) -> Array:
        """Amplitudes that give about this many children, at this time scale."""
        return children / math.prod(self.own_shape(self.amplitude))

    def derived(self) -> dict[str, Array]:
        """Other common ways to state this kernel, by name."""
        return {}

    @abc.abstractmethod
    def basis(self, lag: Array) -> Array:
        """The basis functions."""

    @abc.abstractmethod
    def basis_integral(self, lag: Array) -> Array:
        """Their integrals from 0."""

    @property
    def basis_total(self) -> Array:
        """Their integrals over all lags."""
        return 1.0

    def basis_tail(self, lag: Array) -> Array:
        """Their integrals from `lag` on."""
        return self.basis_total - self.basis_integral(lag)

    # Sums over a table. Here the parameters are one receiver's row, of shape [M].

    def picked(self, pick: Pick) -> Self:
        """This kernel with the parameters of each source at hand."""
        return map_entries(lambda name, entry: pick(entry.value), self)

    def picked_integral(self, lag: Array, pick: Pick) -> Array:
        """`basis_integral`, in the form that a block asks for."""
        return self.picked(pick).basis_integral(lag[..., 0])

    @abc.abstractmethod
    def empty_carry(self, n_types: int, order: int = 0) -> Any:
        """The state between chunks before any event, for `expand` of this order."""

    @abc.abstractmethod
    def expand(self, block: Block, carry: Any, order: int) -> tuple[Any, Callable[[Self], Array]]:
        """The new carry, and the [C, M, K] sums of the basis over all earlier events.

        The sums come as a function of a kernel near this one, right to `order` in its shapes.
        So a recursion runs once, and autodiff need not go through its loop.
        """

    def sweep(self, block: Block, carry: Any) -> tuple[Any, Array]:
        """The new carry, and this kernel's own sums."""
        carry, sums_of = self.expand(block, carry, 0)
        return carry, sums_of(self)

    @abc.abstractmethod
    def sweep_mass(self, block: Block, carry: Any) -> tuple[Any, Array]:
        """The new carry, and the integral of those sums from each row's predecessor to it."""

    # The state of a running process. Here the parameters have shape [M, M].

    @abc.abstractmethod
    def recall(self, past: Past) -> Any:
        """The memory that this kernel keeps of `past`."""

    @abc.abstractmethod
    def excitation(self, memory: Any, wait: Array) -> Array:
        """[M] intensity that the remembered events cause after `wait`."""

    @abc.abstractmethod
    def pending(self, memory: Any, wait: Array) -> Array:
        """[M] integral of that intensity over the wait."""

    @abc.abstractmethod
    def ceiling(self, memory: Any, wait: Array) -> Array:
        """[M] upper bound on that intensity during the wait."""

    @abc.abstractmethod
    def age(self, memory: Any, wait: Array) -> Any:
        """The memory after `wait` with no event."""

    @abc.abstractmethod
    def remember(self, memory: Any, source: Array, amount: Array) -> Any:
        """The memory just after an event."""


class Kernel(Part):
    """A weight times a delay density."""

    weight: Array = parameter("real")

    @abc.abstractmethod
    def density(self, lag: Any) -> Array:
        """The density of the delay from parent to child, per unit of time."""

    @abc.abstractmethod
    def cdf(self, lag: Any) -> Array:
        """The probability that the delay is at most `lag`."""

    def basis(self, lag: Array) -> Array:
        return self.density(lag)[..., None]

    def basis_integral(self, lag: Array) -> Array:
        return self.cdf(lag)[..., None]
