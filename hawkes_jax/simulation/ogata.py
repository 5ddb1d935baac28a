"""Ogata's thinning, for any model that can bound its intensity over a wait."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, bucket, pad
from hawkes_jax.simulation.paths import Draws, require_room

LANES = 256
"""The most paths that run side by side."""

_BLOCK = 256  # candidates that share one call to the random generator


class Walker(NamedTuple):
    """One path under way."""

    state: Any
    time: Array
    look: Array  # how far ahead the next bound must hold
    valid: Array  # whether every bound so far has held


def _step(model: Model, end: Array, walker: Walker, uniforms: Array) -> tuple[Walker, tuple]:
    """Try one candidate. Its type comes back as −1 if it is rejected."""
    state, time, look, valid = walker
    bound = model.ceiling(state, look).sum()
    proposed = -jnp.log1p(-uniforms[0]) / bound
    wait = jnp.where(time < end, jnp.fmin(proposed, look), 0.0)
    rates, level = jnp.cumsum(model.rate(state, wait)), uniforms[1] * bound
    inside = (time < end) & (time + wait <= end)
    accepted = inside & (proposed < look) & (level < rates[-1])
    kind = (level >= rates[:-1]).sum().astype(jnp.int32)
    valid &= (time >= end) | (jnp.isfinite(bound) & ~(inside & ~(rates[-1] <= bound * (1 + 1e-9))))
    quiet = model.elapse(state, wait)
    state = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), model.jump(quiet, kind), quiet)
    # About eight candidates ahead: a shorter look wastes steps, and a longer one loosens the bound.
    look = jnp.where(time < end, jnp.fmin(8 / bound, 4 * look), look)
    return Walker(state, time + wait, look, valid), (time + wait, jnp.where(accepted, kind, -1))


@functools.partial(jax.jit, static_argnames="blocks")
def advance(
    model: Model, end: Array, walkers: Walker, key: Array, paths: Array, first: Array, blocks: int
) -> tuple[Walker, tuple]:
    """Run some blocks of candidates on each path. Draws depend on (key, path, block) alone."""

    def one_path(walker: Walker, path: Array) -> tuple[Walker, tuple]:
        def draw(block: Array) -> Array:
            own = jax.random.fold_in(jax.random.fold_in(key, path), block)
            return jax.random.uniform(own, (_BLOCK, 2))

        uniforms = jax.vmap(draw)(first + jnp.arange(blocks)).reshape(-1, 2)
        return jax.lax.scan(functools.partial(_step, model, end), walker, uniforms)

    return jax.vmap(one_path)(walkers, paths)


@jax.jit
def _state(model: Model, history: Events) -> Any:
    return model.state(history)


def ogata(model: Model, history: Events, end: float, key: Array, paths: range, room: int) -> Draws:
    """Simulate up to `LANES` paths from the end of `history`, with at most `room` events in all."""
    lanes = 1 if len(paths) == 1 else bucket(len(paths), 16)
    start, blocks = float(history.end), max(16 // lanes, 1)
    bare = model.rebuilt(labels=None)  # labels would force a compilation each
    past = Events(history.times, history.codes, history.marks, history.start, start)
    first = Walker(_state(bare, past), np.array(start), np.array(end - start), np.array(True))
    walkers = jax.tree.map(lambda x: np.broadcast_to(x, (lanes, *np.shape(x))), first)
    walkers = walkers._replace(time=pad(walkers.time[: len(paths)], lanes, end))
    numbers, total = pad(np.array(paths), lanes), 0
    rounds: list[tuple] = []
    while True:
        done = blocks * len(rounds)
        walkers, candidates = advance(bare, end, walkers, key, numbers, done, blocks)
        times, types = map(np.asarray, candidates)
        kept, reached = types >= 0, float(np.min(np.asarray(walkers.time)))
        rounds.append((kept.sum(1), times[kept], types[kept]))
        total += len(rounds[-1][1])
        if not np.all(np.asarray(walkers.valid)):
            raise InputError(
                "The intensity passed its upper bound, or has none, so thinning would be wrong. "
                "Check the baseline's maximum."
            )
        if total > room:
            require_room(total, room, reached, float(model.branching_ratio))
        if reached >= end:
            return _by_path(rounds, len(paths))


def _by_path(rounds: list[tuple], n_paths: int) -> Draws:
    """Regroup events that came round after round."""
    counts = np.array([x[0] for x in rounds])
    totals = counts.sum(0)
    places = np.cumsum(counts, 0) - counts + (np.cumsum(totals) - totals)
    times, types = np.empty(totals.sum()), np.empty(totals.sum(), np.int32)
    for place, (count, own_times, own_types) in zip(places, rounds, strict=True):
        index = np.repeat(place - (np.cumsum(count) - count), count) + np.arange(len(own_times))
        times[index], types[index] = own_times, own_types
    return Draws(totals[:n_paths], times, types)
