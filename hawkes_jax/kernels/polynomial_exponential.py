"""A polynomial times an exponential: a mixture of Gamma densities that share one rate."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.kernels.base import UNDERFLOW, Part, Past
from hawkes_jax.numerics.arrays import Array, Parameter, as_count, as_floats
from hawkes_jax.numerics.special import erlang_cdfs, poisson_terms
from hawkes_jax.parameters import parameter, require_complete

_HIGHEST = 12


class PolynomialExponential(Part):
    """φ(t) = Σ_j weight[j] × decay^(j+1) t^j exp(−decay × t) / j!, for j from 0 to `degree`.

    Args:
        weight: The expected number of direct children through each power: [degree + 1], with
            any axes for the types in front.
        decay: Per unit of time, of shape (), (M, 1), (1, M) or (M, M).
        degree: Needed only if the weights are left to a fit. The default is 2.
        coefficients: Instead of `weight`: the a_j of Σ a_j t^j exp(−decay × t).

    Example:
        >>> kernel = hj.PolynomialExponential(coefficients=[0.2, 0.5, 0.3], decay=2.0)
        >>> kernel.weight.tolist()
        [0.1, 0.125, 0.075]
    """

    weight: Parameter = parameter("real")
    decay: Parameter = parameter("positive", time=-1)
    degree: int = eqx.field(static=True, default=2)

    def __init__(
        self,
        weight: Any = None,
        decay: Any = None,
        *,
        degree: int | None = None,
        coefficients: Any = None,
    ) -> None:
        if coefficients is not None:
            if weight is not None or decay is None:
                raise InputError("Give coefficients with decay, and without weight.")
            given = PolynomialExponential(coefficients, decay, degree=degree)
            weight = given.weight * given._masses
        weight = None if weight is None else as_floats(weight, "weight")
        if degree is None:
            degree = weight.shape[-1] - 1 if np.ndim(weight) else 2
        if as_count(degree, "degree", 0) > _HIGHEST:
            raise InputError(f"degree is {degree}, above the limit of {_HIGHEST}. Use hj.Gamma.")
        self.weight, self.decay, self.degree = weight, decay, int(degree)

    def own_shape(self, field: str) -> tuple[int, ...]:
        return (self.degree + 1,) if field == "weight" else ()

    @property
    def _masses(self) -> Array:
        powers = np.arange(self.degree + 1)
        return np.array([*map(math.factorial, powers)]) / self.decay[..., None] ** (powers + 1)

    @property
    def coefficients(self) -> Array:
        """The a_j of Σ a_j t^j exp(−decay × t)."""
        require_complete(self)
        return self.weight / self._masses

    def derived(self) -> dict[str, Array]:
        return {"total": self.total}

    def _stages(self, lag: Array) -> Array:
        return jnp.stack(poisson_terms(self.decay * lag, self.degree + 1), -1)

    def basis(self, lag: Array) -> Array:
        return self.decay[..., None] * self._stages(lag)

    def basis_integral(self, lag: Array) -> Array:
        return jnp.stack(erlang_cdfs(self.decay * lag, self.degree + 1), -1)

    def basis_tail(self, lag: Array) -> Array:
        return jnp.cumsum(self._stages(lag), -1)

    def basis_ceiling(self, low: Array | float, high: Array) -> Array:
        """The largest values of the basis between two lags."""
        peaks = (jnp.clip(k / self.decay, low, high) for k in range(self.degree + 1))
        return jnp.stack([self.basis(lag)[..., k] for k, lag in enumerate(peaks)], -1)

    @property
    def stages(self) -> int:  # type: ignore[override]
        return self.degree + 1

    # The memory is [M, M, K]: how much of the past events has passed through k stages.

    @property
    def reach(self) -> float:
        return UNDERFLOW / float(np.min(self.decay))

    def recall(self, past: Past, room: int) -> Array:
        stages = self.picked(lambda x: x[:, past.types])._stages(past.ages[None])
        terms = (stages * past.amounts[None, :, None]).swapaxes(0, 1)
        return jax.ops.segment_sum(terms, past.types, len(self.decay)).swapaxes(0, 1)

    def _advanced(self, memory: Array, term: Callable[[int], Array]) -> Array:
        stages = range(self.degree + 1)
        return jnp.stack(
            [sum(memory[..., j] * term(k - j) for j in stages[: k + 1]) for k in stages], -1
        )

    def excitation(self, memory: Array, wait: Array) -> Array:
        return (self.weight * self.decay[..., None] * self.age(memory, wait)).sum((1, 2))

    def pending(self, memory: Array, wait: Array) -> Array:
        passed = self.basis_integral(wait)
        return (self.weight * self._advanced(memory, lambda k: passed[..., k])).sum((1, 2))

    def ceiling(self, memory: Array, wait: Array) -> Array:
        peaks = self.basis_ceiling(0.0, wait)
        highest = self._advanced(memory, lambda k: peaks[..., k])
        return (jnp.maximum(self.weight, 0.0) * highest).sum((1, 2))

    def age(self, memory: Array, wait: Array) -> Array:
        stages = self._stages(wait)
        return self._advanced(memory, lambda k: stages[..., k])

    def remember(self, memory: jax.Array, source: Array | int, amount: Array) -> Array:
        return memory.at[:, source, 0].add(amount)
