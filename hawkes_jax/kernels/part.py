"""What one summand of a kernel owes the models."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.kernels.base import Excitation
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.roots import invert
from hawkes_jax.parameters import entries, map_entries, specs

UNDERFLOW = 1000.0
"""From here on, exp(−x) times a low power of x is exactly zero in 64-bit floats."""

Pick = Callable[[Array], Array]
"""Lines up a [M, ...] array of per-type values with the sources at hand."""


class Past(NamedTuple):
    """Events up to now: how long ago they happened, their types, and by how much they excite.

    Padding comes last, and has an amount of zero.
    """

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

    finite_state: ClassVar[bool] = True
    """Whether a few numbers hold its whole past, so that its sums are exact in linear time."""

    stages: ClassVar[int] = 0
    """K, if its basis is decay^(k+1) lag^k exp(−decay × lag) / k! for k below K."""

    relaxes: ClassVar[bool] = False
    """Whether it is `weight` times an exponential density, whose rate is `relaxation`."""

    truncated: ClassVar[bool] = False
    """Whether its sums have a small absolute error, which matters at a very low intensity."""

    width: ClassVar[dict[str, float]] = {}
    """If it can narrow to a spike: the powers of the shapes whose product is its width."""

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

    @property
    def time_scale(self) -> Array:
        """A typical delay."""
        if self.scale_field is None:
            return np.ones(())
        entry = entries(self)[self.scale_field]
        return (entry.value / entry.spec.start) ** (1 / entry.spec.time)

    @property
    def support(self) -> float:
        """The lag beyond which it is zero."""
        return math.inf

    @property
    def corners(self) -> tuple[float, ...]:
        """The lags at which it is known not to be smooth."""
        return ()

    def verify(self) -> None:
        """Refuse formulas that contradict one another."""
        kind = type(self)
        if (kind.density, kind.cdf) != (Excitation.density, Excitation.cdf):
            raise InputError(
                f"{kind.__name__} has its own density or cdf, which its base class would not use. "
                "Subclass hj.Kernel instead."
            )

    def doubts(self, longest: float) -> list[str]:
        """Why its sums may be inexact on lags up to `longest`."""
        return []

    def plot_lags(self) -> Array:
        """Lags that show its shape: evenly spaced, unless its delays span many decades."""
        lags = np.geomspace(1e-4 * np.min(self.time_scale), 1e4 * np.max(self.time_scale), 400)
        spent = np.asarray(self.basis_integral(lags[:, None, None])).sum(-1).reshape(400, -1)
        levels = [np.argmax(spent >= x * spent[-1], 0) for x in (0.01, 0.5, 0.995)]
        low, middle, high = lags[[levels[0].min(), levels[1].min(), levels[2].max()]]
        return np.geomspace(low, high, 300) if high > 20 * middle else np.linspace(0, high, 301)[1:]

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

    def delay(self, component: Array, mass: Array, longest: Array) -> Array:
        """[B] lags, up to `longest`, at which a basis function's integral reaches `mass`."""

        def own(values: Array) -> Array:
            return jnp.take_along_axis(values, component[:, None], 1)[:, 0]

        integral, slope = (lambda t: own(self.basis_integral(t))), (lambda t: own(self.basis(t)))
        return invert(integral, slope, mass, longest, self.time_scale)

    # Sums over a table. Here the parameters are one receiver's row, of shape [M].

    def picked(self, pick: Pick) -> Self:
        """This kernel with the parameters of each source at hand."""
        return map_entries(lambda name, entry: pick(entry.value), self)

    def picked_integral(self, lag: Array, pick: Pick) -> Array:
        """`basis_integral`, in the form that a block asks for."""
        return self.picked(pick).basis_integral(lag[..., 0])

    @property
    def has_exponentials(self) -> bool:
        """Whether it gives `exponentials`."""
        return type(self).exponentials is not Part.exponentials

    def exponentials(self, longest: Array) -> tuple[Array, Callable[[Any], Array]] | None:
        """The basis as Σ coefficient × exp(−rate × lag) up to lag `longest`, if it has that form.

        Returns [M, R] rates, which have no gradient, and a function from a part to its [M, R]
        coefficients at these rates.
        """
        return None

    # The state of a running process. Here the parameters have shape [M, M].

    @property
    def reach(self) -> float:
        """The age beyond which an event adds exactly nothing to the memory."""
        return math.inf

    @abc.abstractmethod
    def recall(self, past: Past, room: int) -> Any:
        """The memory of `past`. Without a finite state, it has room for this many more events."""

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

    def forgot(self, memory: Any) -> Array:
        """Whether the memory ran out of room."""
        return jnp.asarray(False)
