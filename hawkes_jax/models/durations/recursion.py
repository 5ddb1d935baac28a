"""The recursion of the expected duration ψ, and the recursions of its derivatives.

Its level y is ψ or log ψ, and y[i] = omega + Σ alpha[j] news[i − j] + Σ beta[j] y[i − j].
"""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.jets import jets
from hawkes_jax.numerics.recurrence import recur
from hawkes_jax.parameters import Parametric, flatten, parameter, unflatten


class Expansion(NamedTuple):
    """Levels with their derivatives in the K parameters."""

    level: Array  # [...]
    slopes: Array  # [..., K]
    bends: Array  # [..., P] one for each of `Recursion.pairs`


def _filtered(factors: list[Array], inflow: Array, first: Array) -> Array:
    """The rows `first`, followed by z[i] = inflow[i] + Σ factors[j] z[i − 1 − j]."""
    shape = (len(inflow),) + (1,) * (inflow.ndim - 1)
    factors = [jnp.broadcast_to(x, shape[0]).reshape(shape) for x in factors]
    if len(factors) == 1:
        return jnp.concatenate([first, recur(factors[0], inflow, first[0])])

    def step(earlier: list[Array], row: tuple) -> tuple[list[Array], Array]:
        new = sum((x * z for x, z in zip(row[0], earlier, strict=True)), row[1])
        return [new, *earlier[:-1]], new

    return jnp.concatenate([first, lax.scan(step, list(first[::-1]), (factors, inflow))[1]])


class Recursion(Parametric):
    """`form` is 0 for ψ itself, and 1 or 2 for the types of log-ACD."""

    omega: Array = parameter("real")
    alpha: Array = parameter("real")
    beta: Array = parameter("real")
    initial: Array = None  # ψ at the start, unless the parameters set it
    form: int = eqx.field(static=True, default=0)
    floor: bool = eqx.field(static=True, default=False)  # whether they set it without any news

    @property
    def order(self) -> tuple[int, int]:
        return np.size(self.alpha), np.size(self.beta)

    @property
    def lags(self) -> int:
        return max(self.order)

    @property
    def weights(self) -> list[tuple[Array, Array]]:
        """(alpha, beta) at each lag."""
        columns = (list(jnp.ravel(x)) for x in (self.alpha, self.beta))
        return list(itertools.zip_longest(*columns, fillvalue=0.0))

    def log_rate(self, level: Array) -> Array:
        """−log ψ"""
        return -level if self.form else -jnp.log(level)

    def rate(self, level: Array) -> Array:
        """1 / ψ"""
        return jnp.exp(-level) if self.form else 1 / level

    def news(self, duration: Array, level: Array) -> Array:
        """The duration, the logarithm of its error, or its error."""
        if self.form == 1:
            return jnp.log(duration) - level
        return duration * self.rate(level) if self.form else duration

    @property
    def room(self) -> Array:
        """What the start divides by, if the parameters set it. It must be positive."""
        return 1 - self.beta.sum() - (0.0 if self.form or self.floor else self.alpha.sum())

    @property
    def start(self) -> Array:
        """The level of a realisation's first rows."""
        if self.initial is not None:
            return jnp.log(self.initial) if self.form else jnp.asarray(self.initial)
        push = self.alpha.sum() if self.form == 2 and not self.floor else 0.0
        return (self.omega + push) / jnp.where(self.room > 0, self.room, jnp.nan)

    def following(self, durations: Array, levels: Array) -> Array:
        """The next level, from the latest rows, newest first."""
        rows = zip(self.weights, durations, levels, strict=True)
        return sum((a * self.news(x, y) + b * y for (a, b), x, y in rows), self.omega)

    def _back(self, column: Array, lag: int) -> Array:
        """For each row after the given ones, the entry `lag` + 1 rows earlier."""
        return column[self.lags - 1 - lag : len(column) - 1 - lag]

    def levels(self, durations: Array, first: Array) -> Array:
        """[W] the level in each row of a chunk, given those of its first `lags` rows."""
        if self.form == 2:

            def step(earlier: list[Array], latest: list[Array]) -> tuple[list[Array], Array]:
                new = self.following(latest, earlier)
                return [new, *earlier[:-1]], new

            columns = [self._back(durations, j) for j in range(self.lags)]
            return jnp.concatenate([first, lax.scan(step, list(first[::-1]), columns)[1]])
        news, weights = self.news(durations, 0.0), self.weights
        inflow = sum((a * self._back(news, j) for j, (a, _) in enumerate(weights)), self.omega)
        return _filtered([b - a if self.form else b for a, b in weights], inflow, first)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of parameters in which a second derivative need not be zero."""
        size = 1 + sum(self.order)
        least = (
            0 if self.initial is None or self.form == 2 else 1 if self.form else 1 + self.order[0]
        )
        return [(k, n) for n in range(min(least, size - 1), size) for k in range(n + 1)]

    def as_matrix(self, bends: Array) -> Array:
        """[..., K, K] from [..., P]."""
        where = np.full((1 + sum(self.order),) * 2, -1)
        for index, (k, n) in enumerate(self.pairs):
            where[k, n] = where[n, k] = index
        return jnp.where(
            np.broadcast_to(where >= 0, (*bends.shape[:-1], *where.shape)), bends[..., where], 0.0
        )

    def first_expansion(self) -> Expansion:
        """The expansion of a realisation's first `lags` rows."""
        point = flatten(self)
        level, slopes, matrix = jets(lambda x: unflatten(self, point + x).start, len(point), 2)
        terms = level, slopes, matrix[tuple(np.transpose(self.pairs))]
        return Expansion(*(jnp.broadcast_to(x, (self.lags, *x.shape)) for x in terms))

    def expansion(self, durations: Array, first: Expansion) -> Expansion:
        """`levels`, with derivatives. Each obeys a linear recursion with the same factors."""
        back, weights, (r, q) = self._back, self.weights, self.order
        level = self.levels(durations, first.level)
        news = self.news(durations, level)
        # How the news moves with its own level. In form 2 that slope has itself the slope `news`.
        echo = [-back(news, j) if self.form == 2 else -float(self.form) for j in range(self.lags)]
        factors = [b + a * echo[j] if self.form else b for j, (a, b) in enumerate(weights)]
        inflows = [back(news, j) for j in range(r)] + [back(level, j) for j in range(q)]
        slopes = _filtered(
            factors, jnp.stack([jnp.ones_like(inflows[0]), *inflows], 1), first.slopes
        )

        def moved(k: int, n: int) -> Array:
            """The derivative of inflow k in parameter n."""
            if k > r:
                return back(slopes[:, n], k - 1 - r)
            return echo[k - 1] * back(slopes[:, n], k - 1) if k and self.form else 0 * inflows[0]

        def bend(k: int, n: int) -> Array:
            lags = range(r if self.form == 2 else 0)
            own = (weights[j][0] * back(news * slopes[:, k] * slopes[:, n], j) for j in lags)
            return sum(own, moved(k, n) + moved(n, k))

        inflow = jnp.stack([bend(*pair) for pair in self.pairs], 1)
        return Expansion(level, slopes, _filtered(factors, inflow, first.bends))
