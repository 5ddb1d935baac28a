"""The recursion of the expected duration ψ, and the recursions of its derivatives.

Its level y is ψ or log ψ, and y[i] = omega + Σ alpha[j] news[i − j] + Σ beta[j] y[i − j].
"""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.numerics import workers
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.jets import jets
from hawkes_jax.numerics.recurrence import associative, lagged
from hawkes_jax.numerics.special import log_product
from hawkes_jax.parameters import Parametric, flatten, parameter, unflatten


class Expansion(NamedTuple):
    """Levels with their derivatives, as separate columns: XLA is slow on a short last axis."""

    level: Array
    slopes: list[Array]  # one for each of the K parameters
    bends: list[Array]  # one for each of `Recursion.pairs`


def _scanned(factors: list[Array], inflows: list[Array], firsts: list[Array]) -> list[Array]:
    moving = [x if jnp.ndim(x) else None for x in factors]

    def step(earlier: list, row: tuple) -> tuple[list, list[Array]]:
        own = [fixed if x is None else x for x, fixed in zip(row[0], factors, strict=True)]
        new = [
            sum((x * lag[k] for x, lag in zip(own, earlier, strict=True)), inflow)
            for k, inflow in enumerate(row[1])
        ]
        return [new, *earlier[:-1]], earlier[0]

    start = [[x[-1 - lag] for x in firsts] for lag in range(len(factors))]
    return lax.scan(step, start, (moving, inflows))[1]


def _filtered(factors: list[Array], inflows: list[Array], firsts: list[Array]) -> list[Array]:
    """For each column, its first rows and then z[i + 1] = inflow[i] + Σ factors[j] z[i − j].

    The last inflow leads past the end, and is unused: with one lag, nothing is then sliced.
    """

    def in_threes() -> list[Array]:  # more would be too large a step for XLA's tight loops
        groups = (slice(k, k + 3) for k in range(0, len(inflows), 3))
        return [z for x in groups for z in _scanned(factors, inflows[x], firsts[x])]

    def all_at_once() -> list[Array]:
        inflow = jnp.stack(inflows, 1)
        factor = jnp.broadcast_to(factors[0], inflow.T.shape).T
        first = jnp.concatenate(firsts)
        return list(lagged(associative(factor, inflow, first), first).T)

    if len(factors) == 1:
        return in_threes() if workers.on_cpu() else all_at_once()
    first = jnp.stack(firsts, 1)
    (rest,) = _scanned(factors, [jnp.stack(inflows, 1)], [first])
    return list(jnp.concatenate([first[:-1], rest]).T)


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
        alphas, betas = (list(jnp.ravel(x)) for x in (self.alpha, self.beta))
        return list(itertools.zip_longest(alphas, betas, fillvalue=0.0))

    def log_rate(self, level: Array) -> Array:
        """−log ψ"""
        return -level if self.form else -log_product([level])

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
        """For each row from the last given one on, the entry `lag` rows earlier."""
        return column[self.lags - 1 - lag : len(column) - lag]

    def levels(self, durations: Array, first: Array) -> Array:
        """[W] the level in each row of a chunk, given those of its first `lags` rows."""
        if self.form == 2:

            def step(earlier: list[Array], latest: list[Array]) -> tuple[list[Array], Array]:
                new = self.following(latest, earlier)
                return [new, *earlier[:-1]], earlier[0]

            columns = [self._back(durations, j) for j in range(self.lags)]
            return jnp.concatenate([first[:-1], lax.scan(step, list(first[::-1]), columns)[1]])
        news, weights = self.news(durations, 0.0), self.weights
        inflow = sum((a * self._back(news, j) for j, (a, _) in enumerate(weights)), self.omega)
        return _filtered([b - a if self.form else b for a, b in weights], [inflow], [first])[0]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of parameters in which a second derivative need not be zero."""
        size = 1 + sum(self.order)
        least = (
            0 if self.initial is None or self.form == 2 else 1 if self.form else 1 + self.order[0]
        )
        return [(k, n) for n in range(min(least, size - 1), size) for k in range(n + 1)]

    def as_matrix(self, bends: list[Array]) -> Array:
        """[..., K, K] from an entry for each pair."""
        known, axis = dict(zip(self.pairs, bends, strict=True)), range(1 + sum(self.order))
        rows = [[known.get((min(k, n), max(k, n)), 0 * bends[0]) for n in axis] for k in axis]
        return jnp.stack([jnp.stack(row, -1) for row in rows], -1)

    def first_expansion(self) -> Expansion:
        """The expansion of a realisation's first `lags` rows."""
        point = flatten(self)
        level, slopes, matrix = jets(lambda x: unflatten(self, point + x).start, len(point), 2)
        found = Expansion(level, list(slopes), [matrix[pair] for pair in self.pairs])
        return jax.tree.map(lambda x: jnp.full(self.lags, x), found)

    def expansion(self, durations: Array, first: Expansion) -> Expansion:
        """`levels`, with derivatives. Each obeys a linear recursion with the same factors."""
        back, weights, (r, q) = self._back, self.weights, self.order
        level = self.levels(durations, first.level)
        news = self.news(durations, level)
        # How the news moves with its own level. In form 2 that slope has itself the slope `news`.
        echo = [-back(news, j) if self.form == 2 else -float(self.form) for j in range(self.lags)]
        factors = [b + a * echo[j] if self.form else b for j, (a, b) in enumerate(weights)]
        inflows = [back(news, j) for j in range(r)] + [back(level, j) for j in range(q)]
        slopes = _filtered(factors, [jnp.ones_like(inflows[0]), *inflows], first.slopes)

        def moved(k: int, n: int) -> Array:
            """The derivative of inflow k in parameter n."""
            if k > r:
                return back(slopes[n], k - 1 - r)
            if k and self.form:
                return echo[k - 1] * back(slopes[n], k - 1)
            return jnp.zeros_like(inflows[0])

        def bend(k: int, n: int) -> Array:
            lags = range(r if self.form == 2 else 0)
            own = (weights[j][0] * back(news * slopes[k] * slopes[n], j) for j in lags)
            return sum(own, moved(k, n) + moved(n, k))

        bends = _filtered(factors, [bend(*pair) for pair in self.pairs], first.bends)
        return Expansion(level, slopes, bends)
