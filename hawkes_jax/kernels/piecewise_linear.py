"""Straight lines between knots: the nonparametric kernel."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.kernels.base import Buffered
from hawkes_jax.numerics.arrays import Array, Parameter, as_floats, as_rising, is_traced
from hawkes_jax.parameters import parameter


class PiecewiseLinear(Buffered):
    """φ passes through the points (knots, heights), and is 0 beyond the last knot.

    The log-likelihood is concave in the heights, so their fit assumes no shape and has one peak.

    Args:
        knots: [K] rising lags, from 0. They are not fitted.
        heights: [K] per unit of time, with any axes for the types in front. Left out, they are
            fitted.
        weight: If given, the heights are rescaled to this expected number of direct children.

    Example:
        >>> kernel = hj.PiecewiseLinear([0, 1, 3], heights=[2, 1, 0], weight=0.5)
        >>> kernel.heights.tolist(), float(kernel(2.0))
        ([0.4, 0.2, 0.0], 0.1)
    """

    knots: tuple[float, ...] = eqx.field(static=True)
    heights: Parameter = parameter("real", time=-1)
    amplitude: ClassVar[str] = "heights"

    def __init__(self, knots: Any, heights: Any = None, *, weight: Any = None) -> None:
        self.knots = as_rising(knots, "knots")
        if len(self.knots) < 2 or self.knots[0] != 0:
            raise InputError(f"knots must be two or more lags that begin with 0, not {knots!r}.")
        if weight is not None:
            given = PiecewiseLinear(knots, np.ones(len(self.knots)) if heights is None else heights)
            if not is_traced(given) and not np.all(given.total > 0):
                raise InputError("heights must enclose a positive area to be rescaled to a weight.")
            heights = given.heights * (as_floats(weight, "weight") / given.total)[..., None]
        self.heights = heights

    def own_shape(self, field: str) -> tuple[int, ...]:
        return (len(self.knots),)

    @property
    def weight(self) -> Array:
        """The area: the expected number of direct children."""
        return self.total

    @property
    def time_scale(self) -> Array | float:
        return self.knots[-1] / 2

    @property
    def support(self) -> float:
        return self.knots[-1]

    @property
    def corners(self) -> tuple[float, ...]:
        return self.knots

    def amplitude_for(self, children: float, scale: float) -> Array | float:
        return children / self.knots[-1]

    def derived(self) -> dict[str, Array]:
        return {"weight": self.total}

    def plot_lags(self) -> Array:
        steps = np.linspace(0, len(self.knots) - 1, 16 * len(self.knots) - 15)[1:]
        return np.interp(steps, range(len(self.knots)), self.knots)

    @property
    def _widths(self) -> Array:
        """[2, K] of each hat, to the left and right of its knot."""
        widths = np.diff(self.knots)
        return np.array([[0.0, *widths], [*widths, 0.0]])

    @property
    def _divisors(self) -> Array:
        """The same, but infinite for the halves that the outer hats lack."""
        return np.where(self._widths > 0, self._widths, np.inf)

    def _hats(self, lags: Array) -> Array:
        offsets, (left, right) = lags - np.array(self.knots), self._divisors
        hats = jnp.maximum(1 - jnp.maximum(-offsets / left, offsets / right), 0.0)
        return jnp.where(lags <= self.knots[-1], hats, 0.0)

    def basis(self, lag: Array) -> Array:
        return self._hats(jnp.asarray(lag)[..., None])

    def basis_ceiling(self, low: Array, high: Array) -> Array:
        return self._hats(jnp.clip(np.array(self.knots), low[..., None], high[..., None]))

    def basis_integral(self, lag: Array) -> Array:
        offsets, (left, right) = jnp.asarray(lag)[..., None] - np.array(self.knots), self._widths
        risen, fallen = jnp.clip(offsets + left, 0, left), jnp.clip(offsets, 0, right)
        left, right = self._divisors
        return risen**2 / (2 * left) + fallen * (1 - fallen / (2 * right))

    @property
    def basis_total(self) -> Array:
        return self._widths.sum(0) / 2

    def basis_tail(self, lag: Array) -> Array:
        beyond = jnp.asarray(lag)[..., None] >= self.knots[-1]
        return jnp.where(beyond, 0.0, super().basis_tail(lag))
