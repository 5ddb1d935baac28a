"""The cluster method: immigrants, their children, and theirs, until none is left.

Lay the expected number of immigrants on a line, and after it each event's expected number of
children inside the window. A unit-rate Poisson process on that growing line is the next event each
time, and the stretch that it falls in names its parent. So event n uses the n-th random numbers
alone, whatever the size of the buffers, and a kernel of infinite mass needs no care. A path that
stops at a count grows on one window after another, until they hold enough.

A trace keeps each path in a buffer of a fixed size, as here. The host lays the paths end to end
(`generations.py`), since their lengths may differ a thousandfold.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.numerics.arrays import Array, PyTree, bucket, pad
from hawkes_jax.numerics.random import uniforms
from hawkes_jax.numerics.xla import quick_jit, tiny_jit, unfused
from hawkes_jax.simulation import births
from hawkes_jax.simulation.generations import CELLS, Cohort, grown_paths, next_window
from hawkes_jax.simulation.order import (
    FOREVER,
    Buffers,
    Draws,
    Method,
    Order,
    batch_size_for,
    laid_out,
)


class Seeds(NamedTuple):
    """The first `count` entries are the events that a path starts with."""

    times: Array
    types: Array
    marks: Array | None
    count: PyTree
    leaders: Array | None = (
        None  # if there are no immigrants: the seed that stands for each one's family
    )


class Family(NamedTuple):
    """One path's events in order of birth. Slot 0 is the baseline, and the seeds follow it."""

    times: Array
    types: Array
    marks: Array
    parents: Array  # or leaders
    line: Array  # where each slot's stretch ends; infinite for empty slots
    count: PyTree  # slots in use
    level: Array  # the place of the last point on the line
    window: Array
    stage: Array  # how many windows there have been
    growing: Array


def _history(model: Any, order: Order, key: Array, size: int) -> Seeds:
    past = order.history
    return Seeds(past.times, past.types, past.marks, order.known)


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
        end, wanted, origin = order.end, old.count < capacity, order.history.start
        if order.count is not None:
            inside, brief = _inside(order, old), births.brief_span(model, order.history.end, origin)
            (low, high), recent = old.window, (inside & (old.times > old.window[0])).sum()
            end, needed = next_window(order, low, high, inside.sum(), recent, brief, old.stage == 0)
            wanted &= needed
        window = jnp.stack([-2 * FOREVER if self.led else old.window[1], end])
        slots, own = jnp.arange(len(old.times)), births.fertility(model, window, *old[:3])
        line = jnp.cumsum(jnp.where((slots > 0) & (slots < old.count), own, 0.0))
        line += 0.0 if self.led else births.arrivals(model, window, origin).sum()
        return old._replace(
            line=jnp.where(wanted, jnp.where(slots < old.count, line, jnp.inf), old.line),
            level=0 * old.level,
            window=jnp.where(wanted, window, old.window),
            stage=old.stage + 1,
            growing=wanted,
        )

    def _step(self, order: Order, capacity: int, model: Any, key: Array, old: Family) -> Family:
        numbers, end = old.count + jnp.arange(_block(capacity)), old.window[1]
        levels = unfused(uniforms(key, numbers[None], 4 * old.stage + jnp.arange(4)[:, None]))
        points, length = old.level - jnp.cumsum(jnp.log(levels[0])), old.line[old.count - 1]
        born = (points < length) & old.growing
        parents = jnp.where(born, jnp.searchsorted(old.line, points, "right"), 0)
        times, kinds = jnp.full(len(born), end), 0 * parents
        if not self.led:
            shares = levels[1:3].at[1].multiply(born & (parents == 0))
            times, kinds = births.immigrants(model, old.window, order.history.start, shares)
        if model.parts:
            older = jnp.where(parents > 0, old.times[parents], end), old.types[parents]
            child = births.children(model, old.window, *older, levels[1:3])
            times, kinds = (
                jnp.where(parents > 0, child[0], times),
                jnp.where(parents > 0, child[1], kinds),
            )
        times, marks = jnp.where(born, times, end), model.draw_marks(levels[3])
        line = length + jnp.cumsum(births.fertility(model, old.window, times, kinds, marks))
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
        likely = float(self._likely_count(order, paths, room))
        width = int(np.clip(CELLS // (1 + len(order.history) + likely), 1, len(paths)))
        pending, found, total = [paths[k : k + width] for k in range(0, len(paths), width)], [], 0
        while pending:
            batch = pending.pop(0)
            seeds = None if self.seeds is _history else self._drawn(order, batch, likely, room)
            grown = grown_paths(order, batch, seeds, self.led, likely, total, room)
            if grown is None:  # the same draws again, in two smaller batches
                pending[:0] = batch[: len(batch) // 2], batch[len(batch) // 2 :]
                continue
            found += grown
            order.require_room(total := total + sum(len(x[0]) for x in grown), room)
        return laid_out(found)

    def _drawn(self, order: Order, paths: range, likely: float, room: int) -> Cohort:
        """The seeds of a stationary start, in buffers that are enlarged until they hold them."""
        size, rows = _capacity(likely if self.led else 0), np.arange(len(paths))
        numbers = pad(
            np.array(paths), min(batch_size_for(len(paths)), bucket(len(paths))), paths[0]
        )
        while True:
            seeds = jax.device_get(_seeds(self.seeds, order.for_paths(numbers), numbers, size))
            if seeds.count.max() < size:
                break
            order.require_room(size, room)
            size = _capacity(2 * size)
        used = np.nonzero(np.arange(size)[None] < seeds.count[rows, None])
        leaders = seeds.leaders[used] + 1 if self.led else 0 * used[0]
        return Cohort(used[0], seeds.times[used], seeds.types[used].astype(np.int32), None, leaders)

    def _likely_count(self, order: Order, paths: range, room: int) -> Array | float:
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
        (*columns, used), kept = _grow(self, order, paths, slots)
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
def _grow(growth: Growth, order: Order, paths: Array, capacity: int) -> tuple[tuple, Array]:
    """Grow each path until it is whole, or has `capacity` slots in use.

    Returns the times, types, marks and count, and which slots are in the path.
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
    columns = done.times, done.types if typed else None, done.marks if marked else None
    return (*columns, done.count), jax.vmap(kept)(done)


@functools.partial(quick_jit, static_argnames=("seeds", "size"))
def _seeds(seeds: Callable, order: Order, paths: Array, size: int) -> Seeds:
    return order.each(lambda model, key: seeds(model, order, key, size), paths)


def expected_immigrants(order: Order, paths: range) -> float:
    """The most that the model of any of these paths expects in the window."""
    if not order.stacked and (form := order.model.exponentials()) is not None:
        return form[0].sum() * (order.end - order.history.end)  # which compiles nothing
    numbers = pad(np.array(paths), bucket(len(paths)), paths[0])[: None if order.stacked else 1]
    bare = order.for_paths(numbers).resized(0).rebuilt(count=None)
    return np.asarray(_expected_immigrants(bare, numbers)).max()


@tiny_jit
def _expected_immigrants(order: Order, paths: Array) -> Array:
    window, origin = jnp.stack([order.history.end, order.end]), order.history.start
    return order.each(lambda model, _: births.arrivals(model, window, origin).sum(), paths)


def _capacity(count: Array | float) -> int:
    """Powers of four, so that few sizes compile, until memory matters more."""
    size = bucket(int(count), 1024)
    return 2 * size if size < 2**20 and size.bit_length() % 2 == 0 else size


def no_parents(model: Any) -> str | None:
    """Why a model has no family trees."""
    return None if model.branches else "it is not linear, so it has no branching structure"


CLUSTER = Growth(no_parents)
