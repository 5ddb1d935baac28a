"""The cluster method: immigrants, their children, and theirs, until none is left.

Lay the expected number of immigrants on a line, and after it each event's expected number of
children inside the window. A unit-rate Poisson process on that growing line is the next event
each time, and the stretch that it falls in names its parent. So event n uses the n-th random
numbers alone, whatever the size of the buffers, and a kernel of infinite mass needs no care.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.numerics.arrays import Array, bucket, pad
from hawkes_jax.simulation.paths import Draws, bare, require_room

_CELLS = 2**22  # events in the buffers of all paths that run side by side


class Family(NamedTuple):
    """One path's events in order of birth. Slot 0 is the baseline, and the history follows it."""

    times: Array
    types: Array
    marks: Array
    parents: Array
    line: Array  # where each slot's stretch ends; infinite for empty slots
    count: Array  # slots in use
    level: Array  # the place of the last point on the line
    growing: Array


def _masses(
    model: Any, times: Array, types: Array, start: Array, end: Array
) -> tuple[Array, Array]:
    """[B, channels]: each (part, receiver, basis function)'s integral up to the window, and in it."""
    early, inside = [], []
    for part in model.spread_parts:
        own = part.picked(lambda values: values[:, types].swapaxes(0, 1))

        def until(edge: Array, own: Any = own) -> Array:
            lags = (edge - times)[:, None]
            return jnp.where(
                lags[..., None] > 0, own.basis_integral(jnp.where(lags > 0, lags, 1.0)), 0.0
            )

        before, after = lax.map(until, jnp.stack([start, end]))
        shape = own.amplitudes.shape
        early.append(
            jnp.broadcast_to(jnp.stack([before, after]), (2, *shape)).reshape(2, len(times), -1)
        )
        inside.append((own.amplitudes * jnp.maximum(after - before, 0.0)).reshape(len(times), -1))
    none = jnp.zeros((2, len(times), 0))
    return jnp.concatenate([none, *early], -1), jnp.hstack([none[0], *inside])


def _pick(masses: Array, levels: Array) -> Array:
    totals = jnp.cumsum(masses, -1)
    return (totals[..., :-1] <= levels[:, None] * totals[..., -1:]).sum(-1)


def _children(
    model: Any, times: Array, types: Array, start: Array, end: Array, uniforms: Array
) -> tuple:
    """The time and type of one child of each of these parents."""
    edges, masses = _masses(model, times, types, start, end)
    channel = _pick(masses, uniforms[0])
    low, high = jnp.take_along_axis(edges, channel[None, :, None], 2)[..., 0]
    lags, kinds, first = jnp.zeros(len(times)), types, 0
    for part in model.spread_parts:
        size = part.amplitudes.shape[-1]
        receiver, component = jnp.divmod(
            jnp.clip(channel - first, 0, model.n_types * size - 1), size
        )
        mine = (channel >= first) & (channel < first + model.n_types * size) & (times < end)
        own = part.picked(lambda values, receiver=receiver: values[receiver, types])
        delays = own.delay(
            component, jnp.where(mine, low + uniforms[1] * (high - low), 0.0), end - times
        )
        lags, kinds = jnp.where(mine, delays, lags), jnp.where(mine, receiver, kinds)
        first += model.n_types * size
    return jnp.maximum(times + lags, jnp.nextafter(times, end)), kinds


@functools.partial(jax.jit, static_argnames="capacity")
def grow(
    model: Any, history: Events, end: Array, key: Array, paths: Array, capacity: int
) -> Family:
    """Grow each path until it dies out, or has `capacity` slots in use."""
    start, origin, block = history.end, history.start, min(max(capacity // 32, 32), 4096)
    arrivals = model.of_backgrounds(lambda b: b.integral(end, origin) - b.integral(start, origin))

    def fertility(times: Array, types: Array, marks: Array) -> Array:
        return _masses(model, times, types, start, end)[1].sum(1) * model.amounts(
            marks, times.shape
        )

    def immigrant(kind: Array, level: Array) -> Array:
        return start + model.piece(kind).background.arrival(
            level * arrivals[kind], start, end - start, origin
        )

    def step(family: Family, path: Array) -> Family:
        numbers = family.count - 1 - len(history) + jnp.arange(block)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, path), numbers)
        uniforms = jax.vmap(lambda own: jax.random.uniform(own, (4,)))(keys).T
        points, length = (
            family.level - jnp.cumsum(jnp.log1p(-uniforms[0])),
            family.line[family.count - 1],
        )
        born = (points < length) & family.growing
        parents = jnp.where(born, jnp.searchsorted(family.line, points, "right"), 0)
        kinds = _pick(arrivals[None], uniforms[1])
        times = jax.vmap(immigrant)(kinds, jnp.where(born & (parents == 0), uniforms[2], 0.0))
        if model.parts:
            older = jnp.where(parents > 0, family.times[parents], end), family.types[parents]
            child = _children(model, *older, start, end, uniforms[1:3])
            times, kinds = (
                jnp.where(parents > 0, child[0], times),
                jnp.where(parents > 0, child[1], kinds),
            )
        times = jnp.where(born, jnp.clip(times, jnp.nextafter(start, end), end), end)
        marks = model.draw_marks(uniforms[3])
        line = jnp.where(born, length + jnp.cumsum(fertility(times, kinds, marks)), jnp.inf)
        new = times, kinds, times if marks is None else marks, parents, line
        put = lambda old, x: lax.dynamic_update_slice(old, x.astype(old.dtype), (family.count,))  # noqa: E731
        count, level = family.count + born.sum(), jnp.max(points, where=born, initial=family.level)
        return Family(*map(put, family[:5], new), count, level, born.any() & (count < capacity))

    def slots(column: Array, fill: float = 0) -> Array:
        return pad(
            jnp.concatenate([jnp.zeros(1, column.dtype), column]), capacity + 2 * block, fill
        )

    times, types = jnp.asarray(history.times), jnp.asarray(history.types)
    own = fertility(times, types, history.marks) if len(history) else times
    line = arrivals.sum() + slots(jnp.cumsum(own), jnp.inf)
    first = Family(
        slots(times), slots(types), slots(times), slots(types), line, 1 + len(history), 0.0, True
    )
    families = jax.vmap(lambda path: jax.tree.map(jnp.asarray, first._replace(growing=path >= 0)))(
        paths
    )
    return lax.while_loop(lambda x: x.growing.any(), lambda x: jax.vmap(step)(x, paths), families)


def cluster(model: Any, history: Events, end: float, key: Array, paths: range, room: int) -> Draws:
    """Simulate some paths from the end of `history`, with at most `room` events in all."""
    if not model.branches:
        raise InputError(
            f'method="cluster" needs a linear model, and in {model.title} no event has one parent. '
            'Use method="ogata".'
        )
    model, past, known = model.rebuilt(labels=None), bare(history), 1 + len(history)
    marked, found = model.draw_marks(0.0) is not None, {}
    pending, capacity = list(paths), _capacity(known + _likely_count(model, past, end, room))
    while pending:
        lanes = 1 if len(paths) == 1 else min(bucket(len(paths), 16), max(_CELLS // capacity, 1))
        batch, pending, needed = pending[:lanes], pending[lanes:], 0.0
        family = jax.tree.map(
            np.asarray, grow(model, past, end, key, pad(np.array(batch), lanes, -1), capacity)
        )
        for lane, path in enumerate(batch):
            if (count := family.count[lane]) < capacity:
                found[path] = _sorted(*(x[lane, known:count] for x in family[:4]), len(history))
                room -= count - known
            else:  # the same draws again, in a larger buffer
                pending.append(path)
                needed = np.max([needed, count, family.line[lane, count - 1]])
        if room < 0 or needed:
            require_room(
                needed - 6 * needed**0.5 - known if needed else 0,
                room,
                end,
                float(model.branching_ratio),
            )
            capacity = _capacity(max(2 * capacity, known + 1.5 * needed))
    times, types, marks, parents = map(
        np.concatenate, zip(*(found[path] for path in paths), strict=True)
    )
    return Draws(
        np.array([len(found[path][0]) for path in paths]),
        times,
        types,
        marks if marked else None,
        parents,
    )


def _capacity(count: float) -> int:
    """Powers of four, so that few sizes compile, until memory matters more."""
    size = bucket(int(count), 1024)
    return 2 * size if size < 2**20 and size.bit_length() % 2 == 0 else size


@jax.jit
def _immigrants(model: Any, history: Events, end: Array) -> Array:
    return model.of_backgrounds(
        lambda b: b.integral(end, history.start) - b.integral(history.end, history.start)
    ).sum()


def _likely_count(model: Any, history: Events, end: float, room: int) -> float:
    immigrants, ratio = float(_immigrants(model, history, end)), float(model.branching_ratio)
    require_room(immigrants - 6 * immigrants**0.5, room, end, ratio)
    spare = 1 - ratio if ratio < 0.9 else 0.1
    return min(immigrants / spare + 5 * (immigrants / spare**3) ** 0.5, room)


def _sorted(times: Array, types: Array, marks: Array, slots: Array, n_history: int) -> tuple:
    order = np.argsort(times, kind="stable")
    places = np.arange(-1, n_history + len(times))
    places[1 + n_history + order] = n_history + np.arange(len(times))
    return times[order], types[order], marks[order], places[slots[order]]
