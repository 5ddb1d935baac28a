"""The exponential kernel, whose whole past fits in one number a pair of types."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.kernels.base import UNDERFLOW, Kernel, Past
from hawkes_jax.numerics.arrays import Array, Parameter, PyTree, as_floats
from hawkes_jax.parameters import parameter, require_complete


class Exponential(Kernel):
    """φ(t) = weight × decay × exp(−decay × t).

    Each value has shape (), (M, 1), (1, M) or (M, M), and [i, j] is the effect of type j on
    type i. A value left out is fitted, with one entry a pair.

    Args:
        weight: The expected number of direct children.
        decay: Per unit of time.
        jump: Instead of `weight`: the rise of the intensity at an event, weight × decay.

    Example:
        >>> float(hj.Exponential(weight=0.5, decay=2.0).jump)
        1.0
        >>> float(hj.Exponential(jump=1.0, decay=4.0).weight)
        0.25
    """

    decay: Parameter = parameter("positive", time=-1)
    finite_state: ClassVar[bool] = True
    stages: ClassVar[int] = 1
    relaxes: ClassVar[bool] = True
    trusted: ClassVar[bool] = True
    truncated: ClassVar[bool] = False

    def __init__(self, weight: Any = None, decay: Any = None, *, jump: Any = None) -> None:
        if jump is not None:
            if weight is not None or decay is None:
                raise InputError("jump is weight × decay: give it with decay, and without weight.")
            given = Exponential(as_floats(jump, "jump"), decay)
            weight = given.weight / given.decay
        self.weight, self.decay = weight, decay

    @property
    def jump(self) -> Array:
        """weight × decay, the α of most papers, per unit of time."""
        require_complete(self)
        return self.weight * self.decay

    @property
    def relaxation(self) -> Array:
        """The rate at which any excess intensity dies away, whatever caused it."""
        return self.decay

    @property
    def reach(self) -> float:
        return UNDERFLOW / float(np.min(self.decay))

    def derived(self) -> dict[str, Array]:
        return {"jump": self.jump}

    def density(self, lag: Any) -> Array:
        return self.decay * jnp.exp(-self.decay * lag)

    def cdf(self, lag: Any) -> Array:
        return -jnp.expm1(-self.decay * lag)

    def basis_tail(self, lag: Array) -> Array:
        return jnp.exp(-self.decay * lag)[..., None]

    def quantile(self, level: Any) -> Array:
        return -jnp.log1p(-jnp.asarray(level)) / self.decay

    @property
    def mode(self) -> Array:
        return 0 * self.decay

    def recall(self, past: Past, room: int) -> Any:
        terms = past.amounts * jnp.exp(-self.decay[:, past.types] * past.ages)
        return jax.ops.segment_sum(terms.T, past.types, len(self.decay)).T

    def excitation(self, memory: PyTree, wait: Array) -> Array:
        return (self.weight * self.density(wait) * memory).sum(1)

    def pending(self, memory: PyTree, wait: Array) -> Array:
        return (self.weight * self.cdf(wait) * memory).sum(1)

    def ceiling(self, memory: PyTree, wait: Array) -> Array:
        return (jnp.maximum(self.jump, 0.0) * memory).sum(1)

    def age(self, memory: PyTree, wait: Array) -> PyTree:
        return memory * jnp.exp(-self.decay * wait)

    def remember(self, memory: PyTree, source: Array | int, amount: Array) -> PyTree:
        return memory + amount * (jnp.arange(len(memory)) == source)

    def forgot(self, memory: PyTree) -> Array:
        return jnp.asarray(False)
