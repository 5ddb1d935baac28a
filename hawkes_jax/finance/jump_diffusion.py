"""Log prices that diffuse, and jump at the events of a Hawkes process."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax import theory
from hawkes_jax.errors import InputError
from hawkes_jax.limits import require_within
from hawkes_jax.models.base import Model, require_model
from hawkes_jax.numerics.arrays import Array, as_count, as_floats, as_number, is_traced, pad
from hawkes_jax.numerics.random import as_key
from hawkes_jax.parameters import require_complete
from hawkes_jax.simulation.simulate import simulate

# --------------------------------------------------------------------------------------------------
# Simulating a jump-diffusion. The jumps do not depend on the prices, so they are drawn first.

_CELLS = 2**21  # grid points of all the paths that run side by side


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PricePaths:
    """Simulated prices on a grid of S steps.

    All arrays but `times` have a first axis over the paths, if `paths` was given, and a last one
    over the assets, if there are several.

    Attributes:
        times: [S + 1]
        returns: [S] the change of the log price in each step.
        log_prices: [S + 1] from 0.
        jumps: [S] the number of jumps in each step.
        variances: [S] the variance per unit of time that each step used; None if it is constant.
    """

    times: Array
    returns: Array
    log_prices: Array
    jumps: Array
    variances: Array | None

    def __repr__(self) -> str:
        return f"PricePaths(simulated log prices of shape {self.log_prices.shape})"


def _heston(values: dict, step: Array, shocks: Array, key: Array, stationary: bool) -> Array:
    """[S, M] variances, given the prices' own shocks."""
    mean, reversion, noise, leverage = (
        values[name] for name in ("variance", "reversion", "noise", "leverage")
    )
    own, start = jax.random.split(key)
    shocks = leverage[None] * shocks
    shocks += jnp.sqrt(1 - leverage**2)[None] * jax.random.normal(own, shocks.shape)
    scale = noise**2 / (2 * reversion)

    def advance(variance: Array, shock: Array) -> tuple[Array, Array]:
        used = jnp.maximum(variance, 0.0)
        pulled = variance + reversion * (mean - used) * step
        return pulled + noise * jnp.sqrt(used * step) * shock, used

    first = scale * jax.random.gamma(start, mean / scale) if stationary else mean
    return jax.lax.scan(advance, first, shocks)[1]


@functools.partial(jax.jit, static_argnames="stationary")
def _returns(
    values: dict, step: Array, counts: Array, key: Array, numbers: Array, stationary: bool
) -> tuple[Array, Array | None]:
    def one(count: Array, number: Array) -> tuple[Array, Array | None]:
        first, second = jax.random.split(jax.random.fold_in(key, number))
        shocks, sizes = jax.random.normal(first, (2, *count.shape))
        shocks, variances = shocks @ values["root"], None
        if "volatility" in values:
            spread = values["volatility"][None] * jnp.sqrt(step)
        else:
            variances = _heston(values, step, shocks, second, stationary)
            spread = jnp.sqrt(variances * step)
        jumps = (
            count * values["jump_mean"][None] + jnp.sqrt(count) * values["jump_sd"][None] * sizes
        )
        return values["drift"][None] * step + spread * shocks + jumps, variances

    return jax.vmap(one)(counts.astype(float), numbers)


def draw_prices(
    model: Any, end: Any, steps: int, paths: int | None, seed: Any, stationary: bool
) -> PricePaths:
    """`JumpDiffusion.simulate`"""
    end, steps, size = as_number(end, "end"), as_count(steps, "steps"), model.size
    total = 1 if paths is None else as_count(paths, "paths")
    if not end > 0:
        raise InputError(f"end must be a positive length of time, not {end:g}.")
    cells = total * steps * size
    require_within(
        "simulated_events", cells, f"The grid has {cells:,} returns", "Lower steps or paths."
    )
    values = {name: getattr(model, name) for name in ("drift", "jump_mean", "jump_sd")}
    heston = dataclasses.is_dataclass(model.volatility)
    values |= vars(model.volatility) if heston else {"volatility": model.volatility}
    if heston and np.max(values["reversion"]) * end / steps > 1:
        least = int(np.ceil(np.max(values["reversion"]) * end))
        raise InputError(
            f"An Euler step would overshoot the variance's mean. Give steps >= {least}."
        )
    values = {name: x * np.ones(size) for name, x in values.items()}
    sizes, directions = np.linalg.eigh(model.correlation)
    values["root"] = directions * np.sqrt(sizes.clip(0)) @ directions.T
    first, second = jax.random.split(as_key(seed))
    events = simulate(model.jumps, end, paths=total, seed=first, stationary_start=stationary)
    counts = np.zeros((total, steps, size), np.int32)
    for path in range(total):
        times, types, *_ = events.new_columns(path)
        cell = np.minimum((times * (steps / end)).astype(int), steps - 1)
        np.add.at(counts[path], (cell, 0 if types is None else types), 1)
    width, batches = min(total, max(_CELLS // (steps * size), 1)), []
    for low in range(0, total, width):
        own, numbers = pad(counts[low : low + width], width), low + np.arange(width)
        batches.append(_returns(values, end / steps, own, second, numbers, stationary and heston))
    returns, variances = jax.tree.map(lambda *x: np.concatenate(x)[:total], *batches)
    prices = np.pad(np.cumsum(returns, 1), ((0, 0), (1, 0), (0, 0)))
    index = 0 if paths is None else slice(None), slice(None), 0 if size == 1 else slice(None)
    arrays: Iterable[Any] = (
        None if x is None else x[index] for x in (returns, prices, counts, variances)
    )
    return PricePaths(np.linspace(0, end, steps + 1), *arrays)


# --------------------------------------------------------------------------------------------------
# Log prices that diffuse, and jump at the events of a Hawkes process.

_RANGES = {
    "finite": lambda x: np.isfinite(x),
    "0 or more": lambda x: np.isfinite(x) & (x >= 0),
    "positive": lambda x: np.isfinite(x) & (x > 0),
    "between -1 and 1": lambda x: np.abs(x) <= 1,
}


def _settle(holder: Any, ranges: dict[str, str]) -> None:
    """Turn some fields of a frozen dataclass into checked arrays."""
    for name, wording in ranges.items():
        values = as_floats(getattr(holder, name), name)
        if is_traced(values) or values.ndim > 1 or not _RANGES[wording](values).all():
            raise InputError(f"{name} must be {wording}: one number, or one for each asset.")
        object.__setattr__(holder, name, values)


@dataclasses.dataclass(frozen=True, eq=False)
class Heston:
    """A variance that follows dV = reversion × (variance − V) dt + noise × √V dW.

    Each value is a number, or [M] for M assets. The variances' own noises are independent.

    Args:
        variance: The long-run mean of V, per unit of time. Paths start there.
        reversion: Per unit of time.
        noise: The volatility of the variance.
        leverage: The correlation of W with the asset's own Brownian motion.

    Example:
        >>> model = hj.JumpDiffusion(hj.Poisson(0.0), volatility=hj.Heston(0.04, 2.0, 0.3))
        >>> float(model.moments(2.0).variance)
        0.08
    """

    variance: Any
    reversion: Any
    noise: Any
    leverage: Any = 0.0

    def __post_init__(self) -> None:
        positive = dict.fromkeys(("variance", "reversion", "noise"), "positive")
        _settle(self, positive | {"leverage": "between -1 and 1"})


class ReturnMoments(NamedTuple):
    """Of stationary log returns. For M assets they are [M], [M, M] and [M, M]."""

    mean: Array
    variance: Array
    autocovariance: Array  # [i, j] pairs asset i's later return with asset j's earlier one


@dataclasses.dataclass(frozen=True, eq=False)
class JumpDiffusion:
    """dX_i = drift_i dt + volatility_i dW_i + Z_i dN_i for the log price of each asset i.

    The drift is that of the log price itself: nothing is taken off for the variance or the jumps.
    Each value is a number, or [M] for M assets.

    Args:
        jumps: N, a complete model with one type for each asset, such as `hj.Hawkes`.
        drift: Per unit of time.
        volatility: Per root of the unit of time, or a `Heston` variance.
        jump_mean, jump_sd: Of the independent normal jump sizes Z.
        correlation: Of the Brownian motions: one number for all pairs, or [M, M].

    Example:
        >>> jumps = hj.Hawkes(0.7, hj.Exponential(weight=0.6, decay=1.5))
        >>> sizes = {"jump_mean": -0.1, "jump_sd": 0.15}
        >>> model = hj.JumpDiffusion(jumps, drift=0.05, volatility=0.2, **sizes)
        >>> [round(float(x), 6) for x in model.moments(2.0, gap=1.0)]
        [-0.25, 0.270495, 0.020519]
    """

    jumps: Model
    _: dataclasses.KW_ONLY
    drift: Any = 0.0
    volatility: Any
    jump_mean: Any = 0.0
    jump_sd: Any = 0.0
    correlation: Any = 0.0

    def __post_init__(self) -> None:
        require_model(self.jumps)
        require_complete(self.jumps)
        ranges, size = {"drift": "finite", "jump_mean": "finite", "jump_sd": "0 or more"}, self.size
        heston = isinstance(self.volatility, Heston)
        ranges |= {} if heston else {"volatility": "0 or more"}
        _settle(self, ranges)
        given = {name: getattr(self, name) for name in ranges}
        for name, values in (given | (vars(self.volatility) if heston else {})).items():
            if values.shape not in ((), (size,)):
                raise InputError(f"{name} has {values.size} values, but jumps has {size} type(s).")
        matrix = as_floats(self.correlation, "correlation")
        if not matrix.ndim:
            matrix = np.where(np.eye(size) > 0, 1.0, matrix)
        if not (
            matrix.shape == (size, size)
            and np.allclose(matrix, matrix.T)
            and np.allclose(np.diag(matrix), 1)
            and np.isfinite(matrix).all()
            and np.linalg.eigvalsh(matrix).min() > -1e-10
        ):
            raise InputError(
                f"correlation must be a number, or a symmetric {size} × {size} matrix with ones "
                "on its diagonal, and must have no negative eigenvalue."
            )
        object.__setattr__(self, "correlation", matrix)

    @property
    def size(self) -> int:
        """The number of assets."""
        return self.jumps.n_types

    def _diffusion(self) -> Array:
        """[M, M] covariance of the continuous parts, per unit of time."""
        own, ones = self.volatility, np.ones(self.size)
        if not isinstance(own, Heston):
            return self.correlation * np.outer(own * ones, own * ones)
        from scipy.special import poch

        scale = own.noise**2 / (2 * own.reversion)  # of V's stationary Gamma law
        roots = np.sqrt(scale) * poch(own.variance / scale, 0.5) * ones
        linked = np.outer(own.leverage * ones, own.leverage * ones) * self.correlation != 0
        across = np.where(linked, np.nan, self.correlation * np.outer(roots, roots))
        return np.where(np.eye(self.size) > 0, own.variance * ones, across)

    def moments(self, window: Any, gap: Any = 0.0) -> ReturnMoments:
        """The mean and variance of a return over `window`, and its covariance with a later one.

        `gap` is the time between the two. The covariance of two correlated Heston assets that both
        have leverage has no closed form, and is NaN.
        """
        window, gap, square = as_number(window, "window"), as_number(gap, "gap"), (self.size,) * 2
        rates, means = np.ravel(theory.mean_rate(self.jumps)), self.jump_mean * np.ones(self.size)
        within = np.reshape(theory.count_variance(self.jumps, window), square)
        across = np.reshape(theory.count_autocovariance(self.jumps, window, gap), square)
        steady = self._diffusion() + np.diag(rates * self.jump_sd**2)
        pairs = np.outer(means, means)
        found = (
            (self.drift + rates * means) * window,
            steady * window + pairs * within,
            pairs * across,
        )
        return ReturnMoments(*(x if self.size > 1 else x.ravel()[0] for x in found))

    def simulate(
        self,
        end: Any,
        *,
        steps: int,
        paths: int | None = None,
        seed: Any = 0,
        stationary_start: bool = False,
    ) -> PricePaths:
        """Draw log prices from 0, on an even grid over [0, end]. The paths run side by side.

        The jumps are exact, and so is a constant volatility. A Heston variance takes Euler steps,
        in which it counts as zero while it is negative.

        Args:
            steps: The number of intervals in the grid.
            paths: How many paths; the arrays then have a first axis over them.
            seed: An integer or a JAX key. Path i depends on the seed and on i alone.
            stationary_start: Start the jumps and the variance in their stationary states.

        Example:
            >>> model = hj.JumpDiffusion(hj.Poisson(2.0), volatility=0.2, jump_sd=0.1)
            >>> model.simulate(1.0, steps=250, paths=3).log_prices.shape
            (3, 251)
        """
        return draw_prices(self, end, steps, paths, seed, bool(stationary_start))
