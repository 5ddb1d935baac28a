"""The further forms of the ACD model in R's ACDm, under its names.

Each takes the arguments of `ACD`, and its own values by name. In the formulas x, ε and ψ on the
right are those of the duration before. With more lags, each adds a term with its own weights.
"""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.errors import InputError
from hawkes_jax.models.acd import Form
from hawkes_jax.numerics.arrays import Array, Parameter, add_up, as_floats, as_rising
from hawkes_jax.parameters import parameter, require_complete

_POWERS = 1e-3, 10.0  # the range in which a fit looks for a power
_ROUNDING = 0.02  # the width, in errors, over which a fit's derivatives round off a cusp


def _power(base: Array, exponent: Array) -> Array:
    """With derivatives of zero at a base of zero. A negative base gives NaN."""
    return jnp.where(base == 0, 0.0, jnp.exp(exponent * jnp.log(jnp.where(base == 0, 1.0, base))))


def _as_breaks(breaks: Any) -> tuple[float, ...]:
    if breaks is None:
        raise InputError("This form needs breaks=, the durations at which its regimes change.")
    found = as_rising(np.atleast_1d(as_floats(breaks, "breaks")).tolist(), "breaks")
    if not (0 < len(found) <= 16 and found[0] > 0):
        raise InputError(f"breaks must be from 1 to 16 positive numbers, not {breaks!r}.")
    return found


# --------------------------------------------------------------------------------------------------
# One more weight.


class EXACD(Form):
    """The exponential ACD: log ψ′ = omega + alpha ε + delta |ε − 1| + beta log ψ.

    Example:
        >>> model = hj.acd.EXACD(-0.05, 0.07, 0.98, delta=-0.03, initial=1.0)
        >>> model.expected_durations(hj.Events([2.0, 3.0])).round(4).tolist()
        [1.0, 1.0618]
    """

    delta: Parameter = parameter("real", start=0.0)
    logarithmic: ClassVar[bool] = True
    lagged: ClassVar[tuple[str, ...]] = "alpha", "delta"

    def term(self, duration: Array, error: Array, level: Array) -> Array:
        return self.alpha * error + self.delta * jnp.abs(error - 1) + self.beta * level


class AMACD(Form):
    """The additive and multiplicative ACD: ψ′ = omega + alpha x + nu ε + beta ψ.

    omega and nu are in units of time.

    Example:
        >>> model = hj.acd.AMACD(-0.03, 0.01, 0.97, nu=0.05, initial=1.0)
        >>> model.expected_durations(hj.Events([2.0, 3.0])).round(4).tolist()
        [1.0, 1.06]
    """

    omega: Parameter = parameter("real", time=1)
    nu: Parameter = parameter("real", time=1, start=0.0)
    lagged: ClassVar[tuple[str, ...]] = "alpha", "nu"

    def term(self, duration: Array, error: Array, level: Array) -> Array:
        return self.alpha * duration + self.nu * error + self.beta * level


# --------------------------------------------------------------------------------------------------
# Powers of the error, and of ψ.


class BCACD(Form):
    """The Box–Cox ACD in logarithms: log ψ′ = omega + alpha ε^delta + beta log ψ.

    Example:
        >>> model = hj.acd.BCACD(-0.1, 0.11, 0.98, delta=0.6, initial=1.0)
        >>> model.expected_durations(hj.Events([2.0, 3.0])).round(4).tolist()
        [1.0, 1.069]
    """

    delta: Parameter = parameter("positive", limits=_POWERS)
    logarithmic: ClassVar[bool] = True

    def term(self, duration: Array, error: Array, level: Array) -> Array:
        return self.alpha * _power(error, self.delta) + self.beta * level


class BACD(Form):
    """The Box–Cox ACD: ψ′^delta1 = omega + alpha ε^delta2 + beta ψ^delta1.

    omega and alpha are in units of time to the power delta1.

    Example:
        >>> model = hj.acd.BACD(-0.07, 0.1, 0.98, delta1=1.5, delta2=0.6, initial=1.0)
        >>> model.expected_durations(hj.Events([2.0, 3.0])).round(4).tolist()
        [1.0, 1.0406]
    """

    delta1: Parameter = parameter("positive", limits=_POWERS)
    delta2: Parameter = parameter("positive", limits=_POWERS)

    def to_level(self, psi: Array) -> Array:
        return _power(psi, self.delta1)

    def from_level(self, level: Array) -> Array:
        return _power(level, 1 / self.delta1)

    def term(self, duration: Array, error: Array, level: Array) -> Array:
        return self.alpha * _power(error, self.delta2) + self.beta * level


class ABACD(BACD):
    """The augmented Box–Cox ACD: ψ′^delta1 = omega + alpha N(ε) + beta ψ^delta1.

    N(ε) = (|ε − nu| + c (ε − nu))^delta2. A fit keeps c from −1 to 1, where N exists for every ε.

    Example:
        >>> own = {"delta1": 1.5, "delta2": 0.6, "c": 0.5, "nu": 0.1}
        >>> model = hj.acd.ABACD(-0.07, 0.1, 0.98, **own, initial=1.0)
        >>> model.expected_durations(hj.Events([2.0, 3.0])).round(4).tolist()
        [1.0, 1.064]
    """

    c: Parameter = parameter("real", start=0.0, limits=(-1.0, 1.0))
    nu: Parameter = parameter("real", start=0.0)
    nested: ClassVar[tuple[tuple[str, ...], ...]] = (("c", "nu"),)
    ripple: ClassVar[float] = 0.3
    rounded: bool = eqx.field(static=True, init=False, default=False)

    def _news(self, error: Array) -> Array:
        gap = error - self.nu
        exact = _power(jnp.abs(gap) + self.c * gap, self.delta2)
        if not self.rounded:
            return exact
        rounded = _power(jnp.sqrt(gap**2 + _ROUNDING**2) + self.c * gap, self.delta2)
        return rounded + lax.stop_gradient(exact - rounded)

    def for_newton(self) -> Self:
        """With delta2 below 1, the exact slope is infinite wherever nu meets one of the errors."""
        return self.rebuilt(rounded=True)

    def term(self, duration: Array, error: Array, level: Array) -> Array:
        return self.alpha * self._news(error) + self.beta * level


class AACD(ABACD):
    """The augmented ACD: ψ′^delta1 = omega + (alpha N(ε) + beta) ψ^delta1, with N as in `ABACD`.

    Example:
        >>> own = {"delta1": 0.4, "delta2": 0.5, "c": 0.7, "nu": -0.5}
        >>> model = hj.acd.AACD(0.02, 0.06, 0.88, **own, initial=1.0)
        >>> model.expected_durations(hj.Events([2.0, 3.0])).round(4).tolist()
        [1.0, 1.0603]
    """

    def term(self, duration: Array, error: Array, level: Array) -> Array:
        return (self.alpha * self._news(error) + self.beta) * level


# --------------------------------------------------------------------------------------------------
# Regimes.


class TACD(Form):
    """The threshold ACD: ψ′ = omega + alpha x + beta ψ, with values for each regime.

    The regime is the number of `breaks` strictly below the latest duration. `breaks` are K rising
    durations, and every value has a last axis of K + 1. The persistence is the last regime's,
    which decides whether ψ can grow without limit.

    Example:
        >>> model = hj.acd.TACD([0.0, 0.1], [0.2, 0.05], [0.9, 0.85], breaks=[1.0], initial=1.0)
        >>> model.expected_durations(hj.Events([2.0, 2.5, 3.0])).round(4).tolist()
        [1.0, 1.05, 1.045]
    """

    omega: Parameter = parameter("real", time=1)
    breaks: tuple[float, ...] = eqx.field(static=True, default=None, converter=_as_breaks)

    def term(self, duration: Array, error: Array, level: Array) -> Array:
        return self.alpha * duration + self.beta * level

    def shape_at_a_lag(self, field: str) -> tuple[int, ...]:
        return (len(self.breaks) + 1,)

    def in_regime(self, duration: Array) -> Self:
        def chosen(values: Array) -> Array:
            found = values[..., 0]
            for k, edge in enumerate(self.breaks, 1):
                found = jnp.where(duration > edge, values[..., k], found)
            return found

        return self.rebuilt(
            **{x: chosen(getattr(self, x)) for x in ("omega", "beta", *self.lagged)}
        )

    @property
    def _first_guess(self) -> float:
        return 2 * self.breaks[-1]

    @property
    def persistence(self) -> Array:
        require_complete(self)
        return abs(self.alpha[..., -1].sum() + self.beta[..., -1].sum())


class TAMACD(TACD):
    """`AMACD` with regimes as in `TACD`: ψ′ = omega + alpha x + nu ε + beta ψ.

    Example:
        >>> weights = [0.0, 0.1], [0.2, 0.05], [0.9, 0.85]
        >>> model = hj.acd.TAMACD(*weights, nu=[0.0, 0.02], breaks=[1.0], initial=1.0)
        >>> model.expected_durations(hj.Events([2.0, 3.0])).round(4).tolist()
        [1.0, 1.09]
    """

    nu: Parameter = parameter("real", time=1, start=0.0)
    lagged: ClassVar[tuple[str, ...]] = "alpha", "nu"

    def term(self, duration: Array, error: Array, level: Array) -> Array:
        return super().term(duration, error, level) + self.nu * error


# --------------------------------------------------------------------------------------------------
# A spline in the error.


class SNIACD(Form):
    """The spline news impact ACD: ψ′ = omega + alpha ε + Σ c_k max(ε − breaks_k, 0) + beta ψ.

    `breaks` are K rising errors, by default (0.5, 1.5), and `c` has a last axis of K: the changes
    of slope there. omega, alpha and c are in units of time.

    Example:
        >>> model = hj.acd.SNIACD(-0.06, 0.12, 0.98, c=[-0.06, -0.02], initial=1.0)
        >>> model.expected_durations(hj.Events([2.0, 3.0])).round(4).tolist()
        [1.0, 1.06]
    """

    c: Parameter = parameter("real", start=0.0)
    breaks: tuple[float, ...] = eqx.field(static=True, default=(0.5, 1.5), converter=_as_breaks)
    lagged: ClassVar[tuple[str, ...]] = "alpha", "c"

    def term(self, duration: Array, error: Array, level: Array) -> Array:
        hinges = (self.c[k] * jnp.maximum(error - x, 0.0) for k, x in enumerate(self.breaks))
        return self.alpha * error + add_up(hinges) + self.beta * level

    def shape_at_a_lag(self, field: str) -> tuple[int, ...]:
        return (len(self.breaks),) if field == "c" else ()


class LSNIACD(SNIACD):
    """`SNIACD` with log ψ in place of ψ on both sides.

    Example:
        >>> model = hj.acd.LSNIACD(-0.06, 0.12, 0.98, c=[-0.06, -0.02], initial=1.0)
        >>> model.expected_durations(hj.Events([2.0, 3.0])).round(4).tolist()
        [1.0, 1.0833]
    """

    logarithmic: ClassVar[bool] = True
