"""The cluster method on the host: a generation at a time, with the paths laid end to end.

NumPy keeps the lists of events, and only the formulas of `births.py` are compiled. They take tiles
of a fixed size, so no length of a path compiles anything new, and no path waits for a longer one.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.models.additive import has_own_baseline
from hawkes_jax.numerics.arrays import Array, bucket, namespace
from hawkes_jax.numerics.random import stream, uniforms
from hawkes_jax.numerics.workers import raise_if_stopped
from hawkes_jax.numerics.xla import computed_once, quick_jit
from hawkes_jax.simulation import births
from hawkes_jax.simulation.order import FOREVER, Order

CELLS = 2**21
"""The events that a batch of paths is expected to hold. It is split if it reaches twice that."""


class Cohort(NamedTuple):
    """Events of several paths: path after path, and each path's in order of birth."""

    rows: Array  # the path's place in the batch
    times: Array
    types: Array
    marks: Array | None
    parents: Array  # their slots, or those of their leaders; 0 is the baseline


def _joined(cohorts: list[Cohort]) -> Cohort:
    whole = jax.tree.map(lambda *columns: np.concatenate(columns), *cohorts)
    index = np.argsort(whole.rows, kind="stable")
    return jax.tree.map(lambda column: column[index], whole)


def _ranks(rows: Array, size: int) -> tuple[Array, Array]:
    """For sorted rows: each entry's place among those of its row, and how many each row has."""
    counts = np.bincount(rows, minlength=size)
    return np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows], counts


def next_window(
    order: Order, low: Any, high: Any, held: Any, recent: Any, brief: Any, first: Any
) -> tuple[Array, Array]:
    """For paths that stop at a count: the end of the window after (low, high], and if it is needed.

    Args:
        held, recent: The numbers of events so far, and in that last window.
        brief: The length of the `first` window.
    """
    xp, left = namespace(low, held), order.count - held
    span = (high - low) * xp.minimum(2, (left + 8) / xp.maximum(recent, 1))
    end = xp.minimum(order.end, high + xp.where(first, brief, span))
    return end, (left > 0) & (high < order.end)


# --------------------------------------------------------------------------------------------------
# The compiled formulas. Each takes one path's model and setting, and a few of its events.


class _Setting(NamedTuple):
    key: Array
    window: Array
    origin: Array
    stage: Array | int


def _levels(setting: _Setting, slots: Array) -> Array:
    columns = 4 * setting.stage + jnp.arange(1, 4)[:, None]
    return computed_once(uniforms(setting.key, slots[None], columns))


def _immigrants(model: Any, setting: _Setting, slots: Array) -> tuple:
    levels = _levels(setting, slots)
    found = births.immigrants(model, setting.window, setting.origin, levels[:2])
    return *found, model.draw_marks(levels[2])


def _children(model: Any, setting: _Setting, slots: Array, times: Array, types: Array) -> tuple:
    levels = _levels(setting, slots)
    found = births.children(model, setting.window, times, types, levels[:2])
    return *found, model.draw_marks(levels[2])


def _fertility(model: Any, setting: _Setting, *events: Any) -> Array:
    return births.fertility(model, setting.window, *events)


def _background(model: Any, setting: _Setting, like: Array) -> tuple:
    window, origin = setting.window, setting.origin
    found = (
        births.arrivals(model, window, origin).sum(),
        births.brief_span(model, window[0], origin),
    )
    return tuple(jnp.broadcast_to(x, like.shape) for x in found)


@functools.partial(quick_jit, static_argnames=("formula", "structure", "stacked"))
def _on_tile(
    formula: Callable,
    structure: Any,
    stacked: bool,
    leaves: list,
    setting: _Setting,
    columns: tuple,
) -> Any:
    axes = 0 if stacked else None, _Setting(0, 0, None, None), *(0 for _ in columns)  # type: ignore[arg-type]
    return jax.vmap(formula, axes)(jax.tree.unflatten(structure, leaves), setting, *columns)


# --------------------------------------------------------------------------------------------------
# A batch of paths.


class _Batch:
    """The state of some growing paths. An event's *slot* is its place in its path, from 1."""

    def __init__(self, order: Order, paths: range, led: bool, likely: float) -> None:
        numbers, self.size = np.array(paths), len(paths)
        self.order, self.led, self.stage = order, led, 0
        self.keys = stream(np.asarray(order.words), numbers)
        self.windows = np.full((self.size, 2), float(order.history.end))
        self.counts = np.ones(self.size, int)  # slots in use, the baseline's included
        self.leaves, self.structure = jax.tree.flatten(order.for_paths(numbers).model)
        self.tile = 512 if self.size * (likely + len(order.history)) < 2**14 else 4096
        # A strip repeats its path's own work: a copy of its model, or a baseline's quadrature.
        values = sum(np.size(x) for x in self.leaves) // self.size if order.stacked else 1
        self.strip = min(
            bucket(values // 4, 128 if has_own_baseline(order.model) else 8), self.tile
        )

    def compute(self, formula: Callable, rows: Array, *columns: Array | None) -> Any:
        """A formula at some entries, whose rows are sorted. Those of a path are cut into strips."""
        ranks = _ranks(rows, self.size)[0]
        (firsts,), height = np.nonzero(ranks % self.strip == 0), self.tile // self.strip
        lengths = np.diff(firsts, append=len(rows))
        size = -(-len(firsts) // height) * height
        firsts, lengths = (np.pad(x, (0, size - len(x))) for x in (firsts, lengths))
        used = np.arange(self.strip)[None] < lengths[:, None]
        index, owners = firsts[:, None] + np.arange(self.strip)[None] * used, rows[firsts]
        leaves, stacked, found = self.leaves, self.order.stacked, []
        for first in range(0, size, height):
            own, entries = owners[first : first + height], index[first : first + height]
            setting = self.keys[own], self.windows[own], self.order.history.start, self.stage
            given = [x[own] for x in leaves] if stacked else leaves, _Setting(*setting)
            cut = tuple(None if x is None else x[entries] for x in columns)
            found.append(_on_tile(formula, self.structure, stacked, *given, cut))
        return jax.tree.map(lambda *tiles: np.concatenate(tiles)[used], *found)

    def background(self, rows: Array) -> tuple[Array, Array]:
        """The expected immigrants in the windows of these paths, and their brief spans."""
        return self.compute(_background, rows, rows)

    def points(self, rows: Array, levels: Array, lengths: Array) -> tuple[Array, Array]:
        """The rows and places of the Poisson points after `levels` and before `lengths`."""
        spans, errors = np.maximum(lengths - levels, 0).astype(float)[rows], 5
        while True:
            drawn = (spans + errors * np.sqrt(spans) + errors).astype(int)
            own, ends = rows.repeat(drawn), np.cumsum(drawn)
            slots = np.arange(len(own)) + (self.counts[rows] - ends + drawn).repeat(drawn)
            gaps = -np.log(uniforms(self.keys[own], slots, 4 * self.stage))
            # Long floats keep one path's rounding errors from those that follow it.
            sums = np.cumsum(np.append(0.0, gaps), dtype=np.longdouble)
            places = sums[1:] + (levels[rows] - sums[ends - drawn]).repeat(drawn)
            if not (born := places < lengths[own])[ends - 1].any():
                return own[born], places[born]
            errors *= 2

    def generations(self, rows: Array, parents: Cohort, fits: Callable) -> list[Cohort] | None:
        """All that is born in the windows of these paths. None if `fits` refuses their counts."""
        found, levels = [], np.zeros(self.size, np.longdouble)
        bases = np.zeros(self.size, np.longdouble)  # the stretch of the immigrants, at first
        bases[rows] = 0.0 if self.led else self.background(rows)[0]
        slots = 1 + _ranks(parents.rows, self.size)[0]
        while len(rows):
            raise_if_stopped()
            masses = np.zeros(len(parents.rows))
            if len(masses) and self.order.model.parts:
                masses = self.compute(_fertility, *parents[:4])
            edges = np.searchsorted(parents.rows, np.arange(self.size + 1))
            line = np.cumsum(np.append(0.0, masses), dtype=np.longdouble)
            lengths = bases + np.diff(line[edges])
            if not fits(self.counts + np.maximum(lengths - levels, 0).astype(float)):
                return None
            own, places = self.points(rows, levels, lengths)
            if not len(own):
                break
            (ranks, counts), child = _ranks(own, self.size), places >= bases[own]
            index = line.searchsorted((places + (line[edges[:-1]] - bases)[own])[child], "right")
            index = np.clip(index - 1, edges[own[child]], edges[own[child] + 1] - 1)
            heads = (parents.parents if self.led else slots)[index]
            slots = self.counts[own] + ranks
            parents = self._born(own, slots, child, parents.times[index], parents.types[index])
            parents.parents[child] = heads
            found.append(parents)
            (rows,) = np.nonzero(counts)
            levels[rows] = places[np.cumsum(counts)[rows] - 1] - lengths[rows]
            self.counts, bases = self.counts + counts, 0 * bases
        return found

    def _born(self, rows: Array, slots: Array, child: Array, *parents: Array) -> Cohort:
        """Immigrants; and where `child`, children of parents with these times and types."""
        times, types = np.empty(len(rows)), np.empty(len(rows), np.int32)
        marks = None if self.order.model.mark_effect is None else np.empty(len(rows))
        for formula, mask, older in (_immigrants, ~child, ()), (_children, child, parents):
            if mask.any():
                drawn = self.compute(formula, rows[mask], slots[mask], *older)
                for column, values in zip((times, types, marks), drawn, strict=True):
                    if column is not None:
                        column[mask] = values
        return Cohort(rows, times, types, marks, np.zeros(len(rows), int))


def grown_paths(
    order: Order,
    paths: range,
    seeds: Cohort | None,
    led: bool,
    likely: float,
    taken: int,
    room: int,
) -> list[list] | None:
    """Each path's times, types, marks and parents. None if they are too many for one batch.

    Args:
        seeds: The events that the paths start with; None for the history.
        likely: About how many events a path will have.
        taken, room: The events of earlier paths, and the most that all may have.
    """
    batch, past = _Batch(order, paths, led, likely), order.history
    first = _copies(order, len(paths)) if seeds is None else seeds
    batch.counts += np.bincount(first.rows, minlength=len(paths))

    def fits(counts: Array) -> bool:
        most = counts.max()
        order.require_room(taken + most - 6 * most**0.5 - len(past) - 1, room)
        return len(paths) == 1 or bool(counts.sum() <= 2 * CELLS)

    rows, parents, (low, high) = np.arange(len(paths)), first, batch.windows.T
    brief = None if order.count is None else batch.background(rows)[1]
    cohorts = [jax.tree.map(lambda x: x[:0], first) if seeds is None else seeds]
    while True:
        end: Any = np.full(len(paths), order.end)
        if order.count is not None:
            new = parents.times >= past.end
            if seeds is None:
                new = _ranks(parents.rows, len(paths))[0] >= len(past)
            new &= parents.times <= high[parents.rows]
            masks = new, new & (parents.times > low[parents.rows])
            held, recent = (np.bincount(parents.rows[x], minlength=len(paths)) for x in masks)
            end, needed = next_window(order, low, high, held, recent, brief, not batch.stage)
            if not needed[rows].all():
                rows, kept = rows[needed[rows]], needed[parents.rows]
                parents = jax.tree.map(lambda x, kept=kept: x[kept], parents)
            if not len(rows):
                break
        low[rows], high[rows] = -2 * FOREVER if led else high[rows], end[rows]
        batch.stage += 1
        with np.errstate(invalid="ignore"):  # an infinite expected count is refused by `fits`
            if (born := batch.generations(rows, parents, fits)) is None:
                return None
        cohorts += born
        if order.count is None:
            break
        parents = _joined([parents, *born])
    whole = _joined(cohorts)
    edges = np.searchsorted(whole.rows, np.arange(len(paths) + 1))
    own = (
        Cohort(*(None if x is None else x[edges[k] : edges[k + 1]] for x in whole))  # type: ignore[arg-type]
        for k in range(len(paths))
    )
    return [_in_order(order, *x, seeds is None, led) for x in zip(own, high, strict=True)]


def _copies(order: Order, size: int) -> Cohort:
    """The history, once for each path."""
    past, marks = order.history, None
    if order.model.mark_effect is not None:
        marks = np.tile(np.zeros(len(past)) if past.marks is None else past.marks, size)
    rows, types = np.arange(size).repeat(len(past)), np.asarray(past.types, np.int32)
    return Cohort(rows, np.tile(past.times, size), np.tile(types, size), marks, 0 * rows)


def _in_order(order: Order, events: Cohort, end: float, related: bool, led: bool) -> list[Any]:
    """One path's columns in order of time, with the positions of the parents if `related`."""
    (_, times, types, marks, parents), known = events, len(order.history)
    kept = (times >= order.history.end) & (times <= end)
    if led:  # a family is kept if its leader is its first event in the window
        inside, firsts = np.where(kept, times, np.inf), np.full(len(times) + 1, np.inf)
        np.minimum.at(firsts, parents, inside)
        kept &= firsts[parents] >= inside[parents - 1]
    (index,) = np.nonzero(kept)
    index = index[np.argsort(times[index], kind="stable")][: order.count]
    columns = times, types if order.history.n_types > 1 else None, marks
    found = [None if x is None else x[index] for x in columns]
    if not related:
        return [*found, None]
    places, own = np.arange(len(times)), parents[index] - 1
    places[index] = known + np.arange(len(index))
    own[own >= known] = places[own[own >= known] - known]  # the history keeps its places
    return [*found, own]
