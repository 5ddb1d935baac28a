"""True times that are known only to lie inside their ticks, given every event's parent.

A time then enters the density of its own delay, those of its children's delays, and the part of
its kernel that falls inside the window. Even and odd generations move in turn.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.bayes.parents import (
    Lineage,
    backgrounds,
    delay_densities,
    draw_parents,
    pair_parts,
    reindexed,
    spent_inside,
)
from hawkes_jax.events.sample import Sample
from hawkes_jax.numerics.arrays import Array, pad
from hawkes_jax.numerics.random import Address


class Ticks(eqx.Module):
    """[N] the tick at each position. Events change places inside a tick, but never leave it."""

    low: Array
    high: Array
    first: Array  # the first position that shares it


def ticks_of(stamps: Sample, tick: float, size: int) -> Ticks:
    """A stamp is the floor of its time, and the history stays before the window."""
    starts, count = stamps.starts.repeat(np.diff(stamps.offsets)), len(stamps.times)
    high = np.minimum(stamps.times + tick, np.where(stamps.scored, np.inf, starts))
    first = np.append(stamps.before, np.arange(count, size)).astype(np.int32)
    return Ticks(pad(stamps.times, size), pad(high, size), first)


def _is_odd(parents: Array) -> Array:
    """[N] whether an event has an odd number of ancestors. Each step doubles the way gone up."""

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        above, odd = state
        return jnp.where(above < 0, -1, above[above]), odd ^ ((above >= 0) & odd[above])

    return lax.while_loop(lambda x: (x[0] >= 0).any(), step, (parents, parents >= 0))[1]


def redraw_times(model: Any, lineage: Lineage, ticks: Ticks, random: Address) -> Lineage:
    """Draw the parents, move each time once, and put the events in order again."""
    parents, components = draw_parents(model, lineage, random.subkey())
    size, child, odd = len(parents), parents >= 0, _is_odd(parents)
    index, above = np.arange(size), jnp.where(child, parents, size)
    shortest = jnp.min(jnp.array([np.inf, *(jnp.min(x.time_scale) for x in model.parts)]))

    def log_densities(times: Array) -> Array:
        """[N] the terms that each time enters."""
        moved = dataclasses.replace(lineage, times=times)
        total = jnp.where(lineage.scored & ~child, jnp.log(backgrounds(model, moved, index)), 0.0)
        if not model.parts:
            return total
        delays = delay_densities(model, moved, parents)[index, components]
        delays = jnp.where(child, jnp.log(delays), 0.0)

        def add(receiver: Array, total: Array) -> Array:
            parts = pair_parts(model, receiver, lineage.types)
            own = jnp.concatenate([x.amplitudes for x in parts], -1)
            return total - (own * spent_inside(model, moved, receiver)).sum(1)

        total = lax.fori_loop(0, model.n_types, add, total + delays)
        return total.at[above].add(delays, mode="drop")

    def step(parity: Array, times: Array) -> Array:
        levels = random.plus(1 + parity).uniforms(3, size)
        low = jnp.where(child, jnp.maximum(ticks.low, times[parents]), ticks.low)
        room = jnp.asarray(ticks.high).at[above].min(times, mode="drop") - low
        # A step wraps round, and is of any size from the room down to the kernel's time scale.
        stride = jnp.minimum(4 * shortest / room, 1.0) ** levels[0]
        new = low + room * (((times - low) / room + stride * (levels[1] - 0.5)) % 1.0)
        moves = (odd == parity) & (new >= low) & (new < low + room)
        new = jnp.where(moves, new, times)
        odds = jnp.subtract(*jax.vmap(log_densities)(jnp.stack([new, times])))
        return jnp.where(moves & (jnp.log(levels[2]) < odds), new, times)

    times = lax.fori_loop(0, 2, step, lineage.times)
    columns = [jnp.asarray(x) for x in (ticks.first, times, index.astype(np.int32))]
    _, times, order = lax.sort(columns, num_keys=2)
    marks = None if lineage.marks is None else lineage.marks[order]
    return reindexed(lineage, times, lineage.types[order], marks)
