"""The base of every kernel that is a weight times a delay density, users' own included."""

import abc
import inspect
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.kernels.buffered import Buffered
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.roots import invert
from hawkes_jax.parameters import parameter

_FORMULAS = "density", "cdf"
_SHORTCUTS = (
    *("basis", "basis_integral", "basis_tail", "basis_ceiling", "survivor", "quantile", "mode"),
    *("stages", "recall", "excitation", "pending", "ceiling", "age", "remember", "forgot", "reach"),
    *("exponentials", "derived", "doubts", "finite_state", "relaxes", "trusted", "truncated"),
)
"""The members that a kernel may replace by formulas that hold for its own density alone."""


class Kernel(Buffered):
    """φ(t) = weight × density(t). Subclass it to add a kernel, which then works in every verb.

    Declare each parameter with `hj.parameter`, and write `density` and `cdf` with `jax.numpy`,
    entry by entry, for positive lags. Two more members are optional: `quantile`, a faster
    sampler, and `mode`, without which thinning cannot simulate the kernel.

    Example:
        >>> import jax.numpy as jnp
        >>> class Rayleigh(hj.Kernel):
        ...     scale: float = hj.parameter("positive", time=1)
        ...     def density(self, lag):
        ...         return lag / self.scale**2 * jnp.exp(-0.5 * (lag / self.scale) ** 2)
        ...     def cdf(self, lag):
        ...         return -jnp.expm1(-0.5 * (lag / self.scale) ** 2)
        >>> round(float(Rayleigh(weight=0.5, scale=1.0).integral(1.0)), 4)
        0.1967
    """

    weight: Array = parameter("real")
    trusted: ClassVar[bool] = False
    """Whether tests hold the density to the c.d.f., so that the verbs need not."""

    truncated: ClassVar[bool] = True

    def __init_subclass__(cls, **options: Any) -> None:
        """A class that changes its parent's density or c.d.f. inherits none of its shortcuts."""
        super().__init_subclass__(**options)
        member = inspect.getattr_static
        for parent in cls.__mro__[1:]:
            concrete = issubclass(parent, Kernel) and not inspect.isabstract(parent)
            if concrete and any(member(cls, x) is not member(parent, x) for x in _FORMULAS):
                for name in _SHORTCUTS:
                    if member(cls, name) is member(parent, name):
                        setattr(cls, name, member(Kernel, name))

    @abc.abstractmethod
    def density(self, lag: Any) -> Array:
        """The density of the delay from parent to child, per unit of time, at positive lags."""

    @abc.abstractmethod
    def cdf(self, lag: Any) -> Array:
        """The probability that the delay is at most `lag`, which is positive."""

    def quantile(self, level: Any) -> Array:
        """The delay whose c.d.f. is `level`. Uniform levels give random delays.

        Example:
            >>> round(float(hj.Gamma(weight=0.5, shape=2.0, scale=1.0).quantile(0.5)), 4)
            1.6783
        """
        level = jnp.asarray(level) + jnp.zeros(jnp.shape(self.cdf(self.time_scale)))
        return invert(self.cdf, self.density, level, 1e30 * self.time_scale, self.time_scale)

    @property
    def mode(self) -> Array:
        """The lag up to which the density rises, and after which it falls."""
        raise InputError(
            f"Thinning needs a bound on {type(self).__name__}: give the class a property `mode`, "
            'the lag of its one peak. A linear model can use method="cluster" instead.'
        )

    def basis(self, lag: Array) -> Array:
        return self.density(lag)[..., None]

    def basis_integral(self, lag: Array) -> Array:
        return self.cdf(lag)[..., None]

    def basis_ceiling(self, low: Array, high: Array) -> Array:
        return self.basis(jnp.clip(self.mode, low, high))

    def delay(self, component: Array, mass: Array, longest: Array) -> Array:
        return self.quantile(mass)

    def verify(self) -> None:
        if self.trusted:
            return
        name = type(self).__name__
        shape = np.broadcast_shapes(*(np.shape(getattr(self, x)) for x in self.shapes))
        steps = np.geomspace(1.1e-3, 1e3, 25).reshape(-1, *(1,) * len(shape))
        lags = np.broadcast_to(steps * self.time_scale, (25, *shape))
        try:
            with jax.ensure_compile_time_eval():
                levels, slopes = map(np.asarray, jax.jvp(self.cdf, (lags,), (lags,)))
                values = np.asarray(jax.jvp(self.density, (lags,), (lags,))[0]) * lags
                whole = np.asarray(self.cdf(1e100 * lags[0]))
        except (TypeError, jax.errors.JAXTypeError) as error:
            raise InputError(
                f"{name}'s density and cdf must take arrays and be written with jax.numpy: "
                + str(error).splitlines()[0]
            ) from None
        if not np.allclose(slopes, values, 1e-5, 1e-9):
            raise InputError(
                f"{name}'s density is not the derivative of its cdf. Check the two formulas."
            )
        if (values < 0).any() or (levels < -1e-12).any() or (np.abs(whole - 1) > 1e-2).any():
            raise InputError(f"{name}'s cdf must rise from 0 to 1. Leave the weight out of it.")
