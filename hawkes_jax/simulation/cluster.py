"""The cluster method: immigrants, their children, and theirs, until none is left."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.models.additive import has_own_baseline
from hawkes_jax.numerics.arrays import Array, PyTree, bucket, just_after, pad
from hawkes_jax.numerics.random import uniforms
from hawkes_jax.numerics.xla import unfused
from hawkes_jax.simulation.order import (
    FOREVER,
    Buffers,
    Draws,
    Method,
    Order,
    batch_size_for,
    laid_out,
)

# --------------------------------------------------------------------------------------------------
# The law of an event's children in a linear model.
#
# A *channel* is one (part, receiving type, basis function). Types and times are [B] arrays.


def pick(masses: Array, levels: Array) -> Array:
    """An index into the last axis, with chances in proportion to `masses`."""
    totals = jnp.cumsum(masses, -1)
    return (totals[..., :-1] <= levels[..., None] * totals[..., -1:]).sum(-1)


def masses(model: Any, types: Array, lags: Array) -> tuple[Array, Array]:
    """Each channel's integral up to [2, B] lags, and the [B, channels] children between them."""
    edges, inside = [jnp.zeros((2, len(types), 0))], [jnp.zeros((len(types), 0))]
    for part in model.spread_parts:
        own = part.picked(lambda values: values[:, types].swapaxes(0, 1))

        def until(lag: Array, own: Any = own) -> Array:
            found = own.basis_integral(jnp.where(lag > 0, lag, 1.0)[:, None])
            return jnp.broadcast_to(found, own.amplitudes.shape) * (lag > 0)[:, None, None]

        both = lax.map(until, lags)
        edges.append(both.reshape(2, len(types), -1))
        inside.append((own.amplitudes * jnp.maximum(both[1] - both[0], 0)).reshape(len(types), -1))
    return jnp.concatenate(edges, -1), jnp.hstack(inside)


def delays(model: Any, types: Array, channel: Array, mass: Array, longest: Array) -> tuple:
    """The lags at which these channels' integrals reach `mass`, and their receiving types."""
    lags, kinds, first = jnp.zeros(len(types)), types, 0
    for part in model.spread_parts:
        size = part.amplitudes.shape[-1]
        count = model.n_types * size
        receiver, component = jnp.divmod(jnp.clip(channel - first, 0, count - 1), size)
        mine = (channel >= first) & (channel < first + count) & (longest > 0)
        own = part.picked(lambda values, receiver=receiver: values[receiver, types])
        found = own.delay(component, jnp.where(mine, mass, 0.0), longest)
        lags, kinds = jnp.where(mine, found, lags), jnp.where(mine, receiver, kinds)
        first += count
    return lags, kinds


def children(model: Any, times: Array, types: Array, window: Array, uniforms: Array) -> tuple:
    """The time and type of one child of each of these parents, given that it is in the window."""
    edges, inside = masses(model, types, window[:, None] - times[None])
    channel = pick(inside, uniforms[0])
    low, high = jnp.take_along_axis(edges, channel[None, :, None], 2)[..., 0]
    lags, kinds = delays(model, types, channel, low + uniforms[1] * (high - low), window[1] - times)
    return jnp.maximum(times + lags, just_after(times)), kinds


# --------------------------------------------------------------------------------------------------
# The cluster method: immigrants, their children, and theirs, until none is left.
#
# Lay the expected number of immigrants on a line, and after it each event's expected number of
# children inside the window. A unit-rate Poisson process on that growing line is the next event
# each time, and the stretch that it falls in names its parent. So event n uses the n-th random
# numbers alone, whatever the size of the buffers, and a kernel of infinite mass needs no care. A
# path that stops at a count grows on one window after another, until they hold enough.

_CELLS = 2**20  # events in the buffers of all paths that run side by side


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
        levels = unfused(uniforms(key, numbers[None], 4 * old.stage + jnp.arange(4)[:, None]))
        points, length = old.level - jnp.cumsum(jnp.log(levels[0])), old.line[old.count - 1]
        born = (points < length) & old.growing
        parents = jnp.where(born, jnp.searchsorted(old.line, points, "right"), 0)
        arrivals = self._arrivals(model, order, old.window)

        def immigrant(kind: Array, level: Array) -> Array:
            mass, background = level * arrivals[kind], model.piece(kind).background
            return start + background.arrival(mass, start, end - start, order.history.start)

        kinds = pick(arrivals[None], levels[1])
        shares = jnp.where(born & (parents == 0), levels[2], 0.0)
        if has_own_baseline(model):  # type by type, so that all share one quadrature of the rate
            each = jnp.arange(model.n_types)
            times = jax.vmap(lambda k: immigrant(k, jnp.where(kinds == k, shares, 0.0)))(each)
            times = jnp.take_along_axis(times, kinds[None], 0)[0]
        else:
            times = jax.vmap(immigrant)(kinds, shares)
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
            width = min(batch_size_for(len(pending)), max(_CELLS // capacity, 1))
            batch, pending, needed = pending[:width], pending[width:], 0.0
            numbers = pad(np.array(batch), width, -1)
            grown = grow(self, padded.for_paths(numbers), numbers, capacity)
            (*columns, line, counts), kept = jax.tree.map(np.asarray, grown)
            for row, (path, count) in enumerate(zip(batch, counts, strict=False)):
                if count < capacity:
                    own = (None if x is None else x[row, :count] for x in (kept, *columns))
                    found[path] = _in_order(order, *own)
                    total += len(found[path][0])
                else:  # the same draws again, in a larger buffer
                    pending.append(path)
                    needed = np.max([needed, count, line[row, min(count, capacity) - 1]])
            del grown, columns, line, kept  # each is as long as the history
            order.require_room(total + (needed - 6 * needed**0.5 - known if needed else 0), room)
            if needed:
                capacity = _capacity(max(2 * capacity, known + 1.5 * needed))
        return laid_out([found[path] for path in paths])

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


def _capacity(count: Array | float) -> int:
    """Powers of four, so that few sizes compile, until memory matters more."""
    size = bucket(int(count), 1024)
    return 2 * size if size < 2**20 and size.bit_length() % 2 == 0 else size


def _in_order(order: Order, *columns: Any) -> list[Any]:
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
