"""Omori's law: the aftershocks of one main shock."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from hawkes_jax.events.sample import Sample
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.numerics.arrays import Array, as_number
from hawkes_jax.numerics.special import power_integral
from hawkes_jax.parameters import parameter


class Omori(Baseline):
    """b(t) = level + k / (t − origin + c)^p after the main shock at `origin`, and level before.

    Each value is a number or [M], and is fitted if left out. `level` is per unit of time, and
    `c` and `origin` are in that unit. `origin` is not fitted.

    Example:
        >>> decay = hj.Poisson(hj.Omori(level=1.0, k=6.0, c=1.0, p=1.0))
        >>> round(float(decay.intensity(hj.Events([], end=5.0), at=2.0)), 9)
        3.0
    """

    level: Array = parameter("nonnegative", time=-1)
    k: Array = parameter("nonnegative")
    c: Array = parameter("positive", time=1)
    p: Array = parameter("positive", limits=(0.05, 20.0))
    origin: float = eqx.field(static=True, default=0.0)

    def __init__(
        self, level: Any = None, k: Any = None, c: Any = None, p: Any = None, *, origin: Any = 0.0
    ) -> None:
        self.level, self.k, self.c, self.p = level, k, c, p
        self.origin = as_number(origin, "origin")

    def _since(self, time: Array) -> Array:
        return jnp.maximum(time - self.origin, 0.0)

    def _excess(self, time: Array) -> Array:
        return self.k * jnp.exp(-self.p * jnp.log(self._since(time) + self.c))

    def rate(self, time: Array, start: Array) -> Array:
        return self.level + jnp.where(time > self.origin, self._excess(time), 0.0)

    def integral(self, time: Array, start: Array) -> Array:
        late, early = (power_integral(self._since(x), self.c, self.p) for x in (time, start))
        return self.level * (time - start) + self.k * (late - early)

    def ceiling(self, time: Array, wait: Array, start: Array) -> Array:
        return self.level + jnp.where(time + wait > self.origin, self._excess(time), 0.0)

    def elastic(self, field: str) -> bool:
        return field == "k"

    def starts(self, rate: Array, sample: Sample) -> dict[str, Array]:
        length = sample.duration / (sample.ends > sample.starts).sum()
        return {"level": rate / 2, "k": rate * length / 14, "c": length / 1000}
