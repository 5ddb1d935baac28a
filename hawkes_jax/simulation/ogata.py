"""Thinning, for any model that can bound its intensity over a wait.

Ogata's form bounds it a few candidates ahead. Lewis and Shedler's bounds it over all the time left.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, bucket, pad
from hawkes_jax.simulation.paths import Draws, bare, require_room

LANES = 256
"""The most paths that run side by side."""

_BLOCK = 256  # candidates that share one call to the random generator


class Walker(NamedTuple):
    """One path under way."""

    state: Any
    time: Array
    look: Array  # how far ahead the next bound must hold
    valid: Array  # whether every bound so far has held


def _step(model: Model, end: Array, ahead: Array, walker: Walker, uniforms: Array) -> tuple:
    """Try one candidate. Its type comes back as −1 if it is rejected."""
    state, time, look, valid = walker
    bound = model.ceiling(state, look).sum()
    proposed = -jnp.log1p(-uniforms[0]) / bound
    wait = jnp.where(time < end, jnp.fmin(proposed, look), 0.0)
    rates, level = jnp.cumsum(model.rate(state, wait)), uniforms[1] * bound
    inside = (time < end) & (time + wait <= end)
    accepted = inside & (proposed < look) & (level < rates[-1])
    kind, mark = (level >= rates[:-1]).sum().astype(jnp.int32), model.draw_marks(uniforms[-1])
    valid &= (time >= end) | ((bound < 1e300) & ~(inside & ~(rates[-1] <= bound * (1 + 1e-9))))
    quiet = model.elapse(state, wait)
    state = jax.tree.map(
        lambda a, b: jnp.where(accepted, a, b), model.jump(quiet, kind, mark), quiet
    )
    # A child that rounding put at its parent's time would not be excited by it.
    time = jnp.where(accepted & (time + wait == time), jnp.nextafter(time, end), time + wait)
    look = jnp.fmin(ahead / bound, jnp.abs(end - time) * (1 + 1e-9))
    return Walker(state, time, look, valid), (time, jnp.where(accepted, kind, -1), mark)


@functools.partial(jax.jit, static_argnames="blocks")
def advance(
    model: Model,
    end: Array,
    ahead: Array,
    walkers: Walker,
    key: Array,
    paths: Array,
    first: Array,
    blocks: int,
) -> tuple:
    """Run some blocks of candidates on each path. Draws depend on (key, path, block) alone."""
    count = 2 if model.draw_marks(0.0) is None else 3

    def one_path(walker: Walker, path: Array) -> tuple:
        def draw(block: Array) -> Array:
            own = jax.random.fold_in(jax.random.fold_in(key, path), block)
            return jax.random.uniform(own, (_BLOCK, count))

        uniforms = jax.vmap(draw)(first + jnp.arange(blocks)).reshape(-1, count)
        walker, tried = jax.lax.scan(functools.partial(_step, model, end, ahead), walker, uniforms)
        return walker, tried, model.forgot(walker.state)

    return jax.vmap(one_path)(walkers, paths)


@functools.partial(jax.jit, static_argnames="room")
def _state(model: Model, history: Events, room: int) -> Any:
    return model.state(history, room)


def ogata(
    model: Model,
    history: Events,
    end: float,
    key: Array,
    paths: range,
    room: int,
    ahead: float = 8.0,
) -> Draws:
    """Simulate up to `LANES` paths from the end of `history`, with at most `room` events in all.

    Args:
        ahead: For about how many candidates a bound must hold. Fewer would waste steps, and more
            would loosen the bound.
    """
    memory = 64
    while (draws := _walk(model, history, end, key, paths, room, ahead, memory)) is None:
        memory *= 4
    return draws


def lewis_shedler(
    model: Model, history: Events, end: float, key: Array, paths: range, room: int
) -> Draws:
    """The same for a Poisson process, with candidates at the highest rate of the time left."""
    if model.parts:
        raise InputError(
            f'method="lewis-shedler" is for Poisson models, and {model.title} has no bound that '
            'holds in advance. Use method="ogata".'
        )
    return ogata(model, history, end, key, paths, room, np.inf)


def _walk(
    model: Model,
    history: Events,
    end: float,
    key: Array,
    paths: range,
    room: int,
    ahead: float,
    memory: int,
) -> Draws | None:
    """None if a state needed room for more than `memory` events."""
    lanes = 1 if len(paths) == 1 else bucket(len(paths), 16)
    start, blocks, model = float(history.end), max(16 // lanes, 1), model.rebuilt(labels=None)
    first = Walker(_state(model, bare(history), memory), *map(np.array, (start, end - start, True)))
    walkers = jax.tree.map(lambda x: np.broadcast_to(x, (lanes, *np.shape(x))), first)
    walkers = walkers._replace(time=pad(walkers.time[: len(paths)], lanes, end))
    numbers, total = pad(np.array(paths), lanes), 0
    rounds: list[Draws] = []
    while True:
        done = blocks * len(rounds)
        walkers, tried, forgot = advance(model, end, ahead, walkers, key, numbers, done, blocks)
        if np.any(np.asarray(forgot)):
            return None
        kept, reached = np.asarray(tried[1]) >= 0, float(np.min(np.asarray(walkers.time)))
        rounds.append(
            Draws(kept.sum(1), *jax.tree.map(lambda x, kept=kept: np.asarray(x)[kept], tried))
        )
        total += len(rounds[-1].times)
        if not np.all(np.asarray(walkers.valid)):
            raise InputError(
                "The intensity overflowed or passed its upper bound, so thinning would be wrong. "
                "Check a baseline's maximum and a kernel's mode, or whether the model explodes."
            )
        if total > room:
            require_room(total, room, reached, float(model.branching_ratio))
        if reached >= end:
            return _by_path(rounds, len(paths))


def _by_path(rounds: list[Draws], n_paths: int) -> Draws:
    """Regroup events that came round after round."""
    counts = np.array([x.counts for x in rounds])
    totals = counts.sum(0)
    places = np.cumsum(counts, 0) - counts + (np.cumsum(totals) - totals)
    columns = jax.tree.map(lambda x: np.empty(totals.sum(), x.dtype), rounds[0][1:])
    for place, (count, *own) in zip(places, rounds, strict=True):
        index = np.repeat(place - (np.cumsum(count) - count), count) + np.arange(count.sum())
        for column, values in zip(jax.tree.leaves(columns), jax.tree.leaves(own), strict=True):
            column[index] = values
    return Draws(totals[:n_paths], *columns)
