"""Simulating a jump-diffusion. The jumps do not depend on the prices, so they are drawn first."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.limits import require_within
from hawkes_jax.numerics.arrays import Array, as_count, as_number, pad
from hawkes_jax.numerics.seeds import as_key
from hawkes_jax.simulation.simulate import simulate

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
    variances: Array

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
) -> tuple[Array, Array]:
    def one(count: Array, number: Array) -> tuple[Array, Array]:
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


def draw(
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
    lanes, batches = min(total, max(_CELLS // (steps * size), 1)), []
    for low in range(0, total, lanes):
        own, numbers = pad(counts[low : low + lanes], lanes), low + np.arange(lanes)
        batches.append(_returns(values, end / steps, own, second, numbers, stationary and heston))
    returns, variances = jax.tree.map(lambda *x: np.concatenate(x)[:total], *batches)
    prices = np.pad(np.cumsum(returns, 1), ((0, 0), (1, 0), (0, 0)))
    index = 0 if paths is None else slice(None), slice(None), 0 if size == 1 else slice(None)
    arrays = (None if x is None else x[index] for x in (returns, prices, counts, variances))
    return PricePaths(np.linspace(0, end, steps + 1), *arrays)
