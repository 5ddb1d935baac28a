"""What every kernel offers its users."""

import abc
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.numerics.arrays import Array, as_floats, namespace
from hawkes_jax.parameters import Parametric, count_types, require_complete
from hawkes_jax.plots.curves import plot_curves

_TITLES = {
    "kernel": "added intensity",
    "density": "density of the delay",
    "integral": "children so far",
    "survivor": "children still to come",
    "hazard": "hazard",
}


class Excitation(Parametric):
    """A kernel φ(lag), or a sum of them.

    Lags broadcast against the parameters: for [M, M] values, pass `lags[:, None, None]`.
    """

    type_axes: ClassVar[int] = 2

    @property
    @abc.abstractmethod
    def parts(self) -> tuple[Any, ...]:
        """The summands, each a `Part`."""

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
        terms = (_weighted(part, getattr(part, method)(safe)) for part in self.parts)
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
        return sum(_weighted(part, part.basis_total) for part in self.parts)

    def density(self, lag: Any) -> Array:
        """The density of the delay from parent to child, per unit of time."""
        return self(lag) / self.total

    def cdf(self, lag: Any) -> Array:
        """The probability that the delay from parent to child is at most `lag`."""
        return self.integral(lag) / self.total

    def lags_to_plot(self, lags: Any) -> Array:
        """The caller's lags, or some that show every part."""
        require_complete(self)
        if lags is not None:
            return np.ravel(as_floats(lags, "lags"))
        lags = [part.plot_lags() for part in self.parts]
        low, high = min(x[0] for x in lags), max(x[-1] for x in lags)
        return lags[0] if len(lags) == 1 else np.geomspace(low, high, 400)

    def plot(self, what: str = "kernel", *, lags: Any = None, ax: Any = None) -> Any:
        """Draw the "kernel", "density", "integral", "survivor" or "hazard", and return the axes.

        There is one curve for each pair of types.

        Example:
            >>> hj.Gamma(weight=0.5, shape=2.0, scale=1.0).plot("hazard").get_ylabel()
            'hazard'
        """
        require_choice("what", what, _TITLES)
        lags, size = self.lags_to_plot(lags), count_types(self, None) or 1
        values = (self if what == "kernel" else getattr(self, what))(lags[:, None, None])
        curves = np.broadcast_to(values, (len(lags), size, size)).reshape(len(lags), -1)
        return plot_curves(lags, curves, range(size), ax, _TITLES[what])


def _weighted(part: Any, basis: Array) -> Array:
    """Σ amplitude × basis. An amplitude of zero counts for nothing, even on infinite mass."""
    xp = namespace(part, basis)
    unused = xp.isinf(basis) & (part.amplitudes == 0)
    return (part.amplitudes * xp.where(unused, 0.0, basis)).sum(-1)


class Sum(Excitation):
    """What `+` makes of kernels. Its parameters are named `0.weight`, `1.weight` and so on."""

    terms: tuple[Any, ...]

    def __check_init__(self) -> None:
        if not all(isinstance(term, Excitation) and term.parts[0] is term for term in self.terms):
            raise InputError("A sum holds single kernels. Build it with +.")

    @property
    def parts(self) -> tuple[Any, ...]:
        return self.terms

    def survivor(self, lag: Any) -> Array:
        return sum(term.survivor(lag) for term in self.terms)  # each keeps its far tail's digits

    def __getitem__(self, index: int) -> Any:
        return self.terms[index]
