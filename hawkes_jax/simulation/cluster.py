"""The cluster method: immigrants, their children, and theirs, until none is left.

Lay the expected number of immigrants on a line, and after it each event's expected number of
children inside the window. A unit-rate Poisson process on that growing line is the next event
each time, and the stretch that it falls in names its parent. So event n uses the n-th random
numbers alone, whatever the size of the buffers, and a kernel of infinite mass needs no care.
A path that stops at a count grows on one window after another, until they hold enough.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.numerics.arrays import Array, bucket, just_after, pad
from hawkes_jax.numerics.streams import uniforms
from hawkes_jax.simulation.offspring import children, masses, pick
from hawkes_jax.simulation.order import FOREVER, Buffers, Draws, Method, Order, laid_out, lanes_for

_CELLS = 2**20  # events in the buffers of all paths that run side by side


class Seeds(NamedTuple):
    """The first `count` entries are the events that a path starts with."""

    times: Array
    types: Array
    marks: Array
    count: Array
    leaders: Array = None  # if there are no immigrants: the seed that stands for each one's family


class Family(NamedTuple):
    """One path's events in order of birth. Slot 0 is the baseline, and the seeds follow it."""

    times: Array
    types: Array
    marks: Array
    parents: Array  # or leaders
    line: Array  # where each slot's stretch ends; infinite for empty slots
    count: Array  # slots in use
    level: Array  # the place of the last point on the line
    window: Array
    stage: Array  # how many windows there have been
    growing: Array


def _history(model: Any, order: Order, key: Array, size: int) -> Seeds:
    past = order.history
    return Seeds(past.times, past.types, past.marks, order.known)


def _immigrants(model: Any, order: Order, window: Array) -> Array:
    origin = order.history.start
    return model.of_backgrounds(
        lambda b: b.integral(window[1], origin) - b.integral(window[0], origin)
    )


def _brief(model: Any, order: Order) -> Array:
    """A first window that is too short for many events."""
    past = order.history
    gap = 1 / model.of_backgrounds(lambda b: b.rate(past.end, past.start)).sum()
    shortest = jnp.min(jnp.array([gap, *(jnp.min(part.time_scale) for part in model.parts)]))
    return jnp.where(shortest < FOREVER, shortest, 1.0)


def _fertility(model: Any, times: Array, types: Array, marks: Array, window: Array) -> Array:
    expected = masses(model, types, window[:, None] - times[None])[1].sum(1)
    return expected * model.amounts(marks, times.shape)


@dataclasses.dataclass(frozen=True)
class Growth(Method):
    """Family trees, grown from some seeds."""

    seeds: Callable = _history
    """(model, order, key, size) to at most `size` seeds, drawn from negative columns."""

    led: bool = False
    """Whether seeds have leaders. A family is then kept if its leader is first in the window."""

    steps: Callable = lambda order: 0.0
    """From an order to `start_steps`."""

    def start_steps(self, order: Order) -> float:
        return self.steps(order)

    def _arrivals(self, model: Any, order: Order, window: Array) -> Array:
        return jnp.zeros(model.n_types) if self.led else _immigrants(model, order, window)

    def _first(self, order: Order, size: int, model: Any, key: Array, path: Array) -> Family:
        times, types, marks, count, leaders = self.seeds(model, order, key, size - 1)
        marks, leaders = (0 * types if x is None else x for x in (marks, leaders))
        columns = times, types, 1.0 * marks, leaders + 1
        kinds: tuple = float, jnp.int32, float, jnp.int32
        slots = [
            pad(jnp.append(0, x).astype(kind), size) for x, kind in zip(columns, kinds, strict=True)
        ]
        count, window = jnp.where(path < 0, size, count + 1), jnp.full(2, order.history.end)
        return Family(*slots, slots[0], count, jnp.zeros(()), window, jnp.zeros((), int), path < 0)  # type: ignore[call-arg]

    def _opened(self, order: Order, capacity: int, model: Any, key: Array, old: Family) -> Family:
        """The family with a line for its next window, if it needs one."""
        start, end, wanted = old.window[1], order.end, old.count < capacity
        if order.count is not None:
            left = order.count - _inside(order, old).sum()
            born = (_inside(order, old) & (old.times > old.window[0])).sum()
            span = (start - old.window[0]) * jnp.minimum(2, (left + 8) / jnp.maximum(born, 1))
            end = jnp.minimum(end, start + jnp.where(old.stage > 0, span, _brief(model, order)))
            wanted &= (left > 0) & (start < order.end)
        window = jnp.stack([-2 * FOREVER if self.led else start, end])
        slots = jnp.arange(len(old.times))
        own = jnp.where((slots > 0) & (slots < old.count), _fertility(model, *old[:3], window), 0.0)
        line = self._arrivals(model, order, window).sum() + jnp.cumsum(own)
        return old._replace(
            line=jnp.where(wanted, jnp.where(slots < old.count, line, jnp.inf), old.line),
            level=0 * old.level,
            window=jnp.where(wanted, window, old.window),
            stage=old.stage + 1,
            growing=wanted,
        )

    def _step(self, order: Order, capacity: int, model: Any, key: Array, old: Family) -> Family:
        numbers, (start, end) = old.count + jnp.arange(_block(capacity)), old.window
        levels = uniforms(key, numbers[None], 4 * old.stage + jnp.arange(4)[:, None])
        points, length = old.level - jnp.cumsum(jnp.log(levels[0])), old.line[old.count - 1]
        born = (points < length) & old.growing
        parents = jnp.where(born, jnp.searchsorted(old.line, points, "right"), 0)
        arrivals = self._arrivals(model, order, old.window)

        def immigrant(kind: Array, level: Array) -> Array:
            mass, background = level * arrivals[kind], model.piece(kind).background
            return start + background.arrival(mass, start, end - start, order.history.start)

        kinds = pick(arrivals[None], levels[1])
        times = jax.vmap(immigrant)(kinds, jnp.where(born & (parents == 0), levels[2], 0.0))
        if model.parts:
            older = jnp.where(parents > 0, old.times[parents], end), old.types[parents]
            child = children(model, *older, old.window, levels[1:3])
            times, kinds = (
                jnp.where(parents > 0, child[0], times),
                jnp.where(parents > 0, child[1], kinds),
            )
        times = jnp.where(born, jnp.clip(times, just_after(start), end), end)
        marks = model.draw_marks(levels[3])
        line = length + jnp.cumsum(_fertility(model, times, kinds, marks, old.window))
        new = (
            *(times, kinds, times if marks is None else marks),
            old.parents[parents] if self.led else parents,
            jnp.where(born, line, jnp.inf),
        )
        columns = (
            lax.dynamic_update_slice(x, y.astype(x.dtype), (old.count,))
            for x, y in zip(old, new, strict=False)
        )
        count, level = old.count + born.sum(), jnp.max(points, where=born, initial=old.level)
        return Family(  # type: ignore[call-arg]
            *columns, count, level, old.window, old.stage, born.any() & (count < capacity)
        )

    def on_host(self, order: Order, paths: range, room: int) -> Draws:
        known, found, pending, total = 1 + len(order.history), {}, list(paths), 0
        capacity = _capacity(known + 1 + self._likely_count(order, paths, room))
        resized = functools.lru_cache(1)(order.resized)
        while pending:
            padded = resized(capacity - 1 if known > 1 else 0)
            lanes = min(lanes_for(len(pending)), max(_CELLS // capacity, 1))
            batch, pending, needed = pending[:lanes], pending[lanes:], 0.0
            numbers = pad(np.array(batch), lanes, -1)
            grown = grow(self, padded.for_paths(numbers), numbers, capacity)
            (*columns, line, counts), kept = jax.tree.map(np.asarray, grown)
            for lane, (path, count) in enumerate(zip(batch, counts, strict=False)):
                if count < capacity:
                    own = (None if x is None else x[lane, :count] for x in (kept, *columns))
                    found[path] = _in_order(order, *own)
                    total += len(found[path][0])
                else:  # the same draws again, in a larger buffer
                    pending.append(path)
                    needed = np.max([needed, count, line[lane, min(count, capacity) - 1]])
            del grown, columns, line, kept  # each is as long as the history
            order.require_room(total + (needed - 6 * needed**0.5 - known if needed else 0), room)
            if needed:
                capacity = _capacity(max(2 * capacity, known + 1.5 * needed))
        return laid_out([found[path] for path in paths])

    def _likely_count(self, order: Order, paths: range, room: int) -> float:
        most = room if order.count is None else 1.5 * order.count
        if order.end == FOREVER:
            return most
        immigrants = expected_immigrants(order, paths)
        if order.count is None:
            order.require_room(immigrants - 6 * immigrants**0.5, room)
        spare = 1 - order.ratio if order.ratio < 0.9 else 0.1
        spread = 5 * (immigrants / spare**3) ** 0.5
        return min(immigrants / spare ** (3 if self.led else 1) + spread, most)

    def in_trace(self, order: Order, paths: Array, capacity: int) -> Buffers:
        spare = 16 if self.led else 1 if order.count is None else 2
        slots = spare * capacity + len(order.history) + 2
        (*columns, _, _, used), kept = grow(self, order, paths, slots)
        first = jnp.argsort(jnp.where(kept, columns[0], jnp.inf), axis=1)[:, :capacity]
        counts = kept.sum(1) if order.count is None else jnp.minimum(kept.sum(1), order.count)
        columns = jax.tree.map(lambda x: jnp.take_along_axis(x, first, 1), columns)
        return Buffers(
            jnp.minimum(counts, capacity), columns, (used < slots) & (counts <= capacity)
        )


def _block(capacity: int) -> int:
    return min(max(capacity // 32, 32), 4096)


def _inside(order: Order, family: Family) -> Array:
    slots, times = jnp.arange(len(family.times)), family.times
    used = (slots > order.known) & (slots < family.count)
    return used & (times >= order.history.end) & (times <= family.window[1])


@functools.partial(jax.jit, static_argnames=("growth", "capacity"))
def grow(growth: Growth, order: Order, paths: Array, capacity: int) -> tuple[tuple, Array]:
    """Grow each path until it is whole, or has `capacity` slots in use.

    Returns the times, types, marks, parents, line and count, and which slots are in the path.
    """

    def each(method: Callable, families: Any, size: int = capacity) -> Any:
        return order.each(functools.partial(method, order, size), paths, families)

    def grown(families: Family) -> Family:
        return lax.while_loop(lambda x: x.growing.any(), lambda x: each(growth._step, x), families)

    def kept(family: Family) -> Array:
        inside = _inside(order, family)
        if not growth.led:
            return inside
        times, leaders = jnp.where(inside, family.times, jnp.inf), family.parents
        return inside & (jax.ops.segment_min(times, leaders, len(times)) >= times)[leaders]

    def again(carry: tuple) -> tuple:
        families = each(growth._opened, carry[0])
        return grown(families), families.growing.any() & (order.count is not None)

    first = each(growth._first, paths, capacity + 2 * _block(capacity))
    done = lax.while_loop(lambda x: x[1], again, (first, True))[0]
    typed, marked = order.history.n_types > 1, order.model.mark_effect is not None
    wanted = True, typed, marked, growth.seeds is _history, True, True
    return tuple(x if y else None for x, y in zip(done, wanted, strict=False)), jax.vmap(kept)(done)


def expected_immigrants(order: Order, paths: range) -> float:
    """The most that the model of any of these paths expects in the window."""
    if not order.stacked and (form := order.model.exponentials()) is not None:
        return form[0].sum() * (order.end - order.history.end)  # which compiles nothing
    numbers = pad(np.array(paths), bucket(len(paths)), paths[0])[: None if order.stacked else 1]
    return np.max(_expected_immigrants(order.for_paths(numbers).resized(0), numbers))


@jax.jit
def _expected_immigrants(order: Order, paths: Array) -> Array:
    window = jnp.stack([order.history.end, order.end])
    return order.each(lambda model, _: _immigrants(model, order, window).sum(), paths)


def _capacity(count: float) -> int:
    """Powers of four, so that few sizes compile, until memory matters more."""
    size = bucket(int(count), 1024)
    return 2 * size if size < 2**20 and size.bit_length() % 2 == 0 else size


def _in_order(order: Order, *columns: Array) -> list[Array]:
    kept, times, types, marks, parents = columns
    (slots,), known = np.nonzero(kept), len(order.history)
    slots = slots[np.argsort(times[slots], kind="stable")][: order.count]
    found = [None if x is None else x[slots] for x in (times, types, marks)]
    if parents is None:
        return [*found, None]
    places, own = np.arange(known, len(times)), parents[slots].astype(int) - 1
    places[slots - 1 - known] = known + np.arange(len(slots))
    own[own >= known] = places[own[own >= known] - known]  # the history keeps its places
    return [*found, own]


def no_parents(model: Any) -> str | None:
    """Why a model has no family trees."""
    return None if model.branches else "it is not linear, so no event has one parent"


CLUSTER = Growth(no_parents)
