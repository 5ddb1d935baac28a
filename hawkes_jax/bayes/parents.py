"""Exact draws of every event's parent, for any kernel."""

import dataclasses
from types import EllipsisType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, PyTree, bucket, namespace, pad
from hawkes_jax.numerics.random import uniforms

# --------------------------------------------------------------------------------------------------
# Events indexed for the search for parents.


class Lineage(eqx.Module):
    """The events of all realisations end to end, padded to N. There are M types."""

    times: Array
    types: Array
    marks: Array | None
    start: Array  # [N] of each event's window
    end: Array
    before: Array  # [N] the first event that is not strictly earlier
    origin: Array  # [N] the first event of the same realisation
    order: Array  # [N] the events, sorted by type and then as they come
    ranks: Array  # [M, N + 1] where in `order` each type's events from a given one on begin
    children: Array  # [N] the scored events first
    n_children: Array
    n_events: Array
    windows: Array  # [2, R] starts and ends
    history: bool = eqx.field(static=True)

    @property
    def after(self) -> Array:
        """[N] the first event that is strictly later."""
        index = jnp.arange(len(self.times), dtype=np.int32)
        opens = jnp.where(self.before == index, index, len(index))
        return jnp.append(lax.cummin(opens, reverse=True)[1:], np.int32(len(index)))

    @property
    def scored(self) -> Array:
        """[N] which events lie inside their windows."""
        return (jnp.arange(len(self.times)) < self.n_events) & (self.times >= self.start)

    def amounts(self, model: Any, index: Array | EllipsisType = ...) -> Array:
        """By how much some events excite."""
        marks = None if self.marks is None else self.marks[index]
        return model.amounts(marks, self.times[index].shape)


def require_branching(model: Model, what: str, cure: str) -> None:
    """Refuse a model that has no branching representation."""
    if not model.branches:
        raise InputError(
            f"{what} needs a linear Hawkes model, and {model.title} has no branching structure. "
            + cure
        )


def lineage_of(model: Any, sample: Sample) -> Lineage:
    """Index the events on the host."""
    count, lengths = len(sample.times), np.diff(sample.offsets)
    size, marks = bucket(count, 64), None
    if model.mark_effect is not None:
        given: Any = sample.marks if count else np.zeros(0)
        marks = pad(given, size, model.mark_effect.reference)
    start, end = (pad(np.repeat(x, lengths), size) for x in (sample.starts, sample.ends))
    spare = np.arange(count, size)  # each slot of the padding is on its own
    origin = np.append(sample.origins, spare).astype(np.int32)
    times, types = pad(sample.times, size), pad(sample.types.astype(np.int32), size)
    runs = bucket(len(lengths))
    return Lineage(
        times,
        types,
        marks,
        start,
        end,
        _before(times, origin),
        origin,
        *_by_type(types, sample.n_types, count),
        pad(np.flatnonzero(sample.scored).astype(np.int32), size),
        np.array(sample.counts.sum()),
        np.array(count),
        np.stack([pad(x, runs, sample.starts[0]) for x in (sample.starts, sample.ends)]),
        history=not sample.scored.all(),
    )


def _before(times: Array, origin: Array) -> Array:
    xp, index = namespace(times), np.arange(len(times), dtype=np.int32)
    opens = xp.where((times > xp.roll(times, 1)) | (origin == index), index, 0)
    return np.maximum.accumulate(opens) if xp is np else lax.cummax(opens)


def _by_type(types: Array, n_types: int, count: Array | int) -> tuple[Array, Array]:
    """`Lineage.order` and `Lineage.ranks`."""
    xp = namespace(types)
    types = xp.where(np.arange(len(types)) < count, types, n_types)
    seen = xp.cumsum(xp.append(np.int32(-1), types) == np.arange(n_types)[:, None], 1, np.int32)
    ranks = seen + (xp.cumsum(seen[:, -1], dtype=np.int32) - seen[:, -1])[:, None]
    return xp.argsort(types, stable=True).astype(np.int32), ranks


def reindexed(lineage: Lineage, times: Array, types: Array, marks: Array | None) -> Lineage:
    """The same realisations with other events at their positions, in a trace."""
    changes: dict[str, Any] = {
        "times": times,
        "marks": marks,
        "before": _before(times, lineage.origin),
    }
    if len(lineage.ranks) > 1:
        order, ranks = _by_type(types, len(lineage.ranks), lineage.n_events)
        changes |= {"types": types, "order": order, "ranks": ranks}
    return dataclasses.replace(lineage, **changes)


# --------------------------------------------------------------------------------------------------
# Exact draws of every event's parent, for any kernel, in time N log N and memory N.
#
# Going back from a child, the earlier events of each type are cut into runs of 1, 1, 2, 4, ... A
# run is proposed by its amounts times the kernel's highest value on it, then an event in it by its
# amount, and that event is kept or refused by its true value. Each run is at most four times the
# one before, so under a falling kernel and equal amounts at least a quarter of the proposals are
# kept.

_BATCH = 512
_STEPS = np.array([0, 1, 2, 4, 8, 16, *32 * 4 ** np.arange(13), 2**31 - 1], np.int32)


class _Search(NamedTuple):
    waiting: jax.Array  # a stack of the children that have no parent yet
    count: PyTree
    rounds: Array
    parents: jax.Array
    components: jax.Array


def strengths(model: Any, lineage: Lineage, children: Array, sources: Array) -> Array:
    """[..., K] what sources add to children's intensities, through each component of the kernel."""
    children, sources = jnp.broadcast_arrays(children, sources)
    earlier = (sources >= lineage.origin[children]) & (sources < lineage.before[children])
    lags = jnp.where(earlier, lineage.times[children] - lineage.times[sources], 1.0)
    amounts = lineage.amounts(model, sources)
    values = _components(model, lineage.types[children], lineage.types[sources], "basis", lags)
    return jnp.where(earlier[..., None], values * amounts[..., None], 0.0)


def backgrounds(model: Any, lineage: Lineage, children: Array) -> Array:
    """The baseline at some events."""
    rates = model.of_backgrounds(lambda b: b.rate(lineage.times[children], lineage.start[children]))
    return jnp.take_along_axis(rates, lineage.types[children][None], 0)[0]


def pair_parts(model: Any, receivers: Array | int, sources: Array | int) -> list[Any]:
    """The kernel's parts, with the parameters of these pairs of types."""
    return [
        part.picked(lambda x: x[receivers, sources] if model.n_types > 1 else x[0, 0])
        for part in model.spread_parts
    ]


def _components(
    model: Any, receivers: Array | int, sources: Array | int, method: str, *lags: Array
) -> Array:
    parts = pair_parts(model, receivers, sources)
    return jnp.concatenate([x.amplitudes * getattr(x, method)(*lags) for x in parts], -1)


def delay_densities(model: Any, lineage: Lineage, parents: Array) -> Array:
    """[N, K] each component of the kernel, at the lag from these parents to their children."""
    lags = lineage.times - lineage.times[parents]
    pairs, safe = (lineage.types, lineage.types[parents]), jnp.where(lags > 0, lags, 1.0)
    return _components(model, *pairs, "basis", safe) * (lags > 0)[:, None]


def spent_inside(model: Any, lineage: Lineage, receiver: Array | int) -> Array:
    """[N, K] each event's expected children of one type in its window, for unit amplitudes."""
    parts = pair_parts(model, receiver, lineage.types)
    present = jnp.arange(len(lineage.times)) < lineage.n_events

    def until(edge: Array) -> Array:
        lags = edge - lineage.times
        spent = [x.basis_integral(jnp.where(lags > 0, lags, 1.0)) for x in parts]
        return jnp.where((present & (lags > 0))[:, None], jnp.concatenate(spent, -1), 0.0)

    inside = until(lineage.end) - (until(lineage.start) if lineage.history else 0.0)
    return inside * lineage.amounts(model)[:, None]


def choose(masses: Array, levels: Array) -> Array:
    """An index along the first axis, with a chance in proportion to its mass."""
    if len(masses) <= 64:  # XLA's cumulative sum is slower than this product
        totals = jnp.tensordot(np.tri(len(masses)), masses, 1)
    else:
        totals = jnp.cumsum(masses, 0)
    return (totals[:-1] < (1 - levels) * totals[-1]).sum(0, jnp.int32)


def _has_ceiling(model: Any) -> bool:
    try:
        jax.eval_shape(lambda x: _components(model, 0, 0, "basis_ceiling", x, x), np.ones(()))
    except (InputError, AttributeError):  # a user's kernel need not say where its peak is
        return False
    return True


def _propose(
    model: Any, lineage: Lineage, by_type: tuple, children: Array, levels: Array
) -> tuple[Array, Array, Array]:
    """For each child a parent and a component, which are −1 for the baseline; and if it is kept."""
    times, summed = by_type
    steps = _STEPS[: np.searchsorted(_STEPS, len(times)) + 1]
    newest, oldest = (lineage.ranks[:, x[children]] for x in (lineage.before, lineage.origin))
    high, low = (jnp.maximum(newest - x[:, None, None], oldest) for x in (steps[:-1], steps[1:]))
    now, filled = lineage.times[children], high > low  # [runs, M, C]
    near, far = (
        jnp.where(filled, now - times.at[x].get(mode="clip"), 1.0) for x in (high - 1, low)
    )
    pairs = lineage.types[children][None], np.arange(model.n_types)[:, None]
    ceilings = jnp.moveaxis(_components(model, *pairs, "basis_ceiling", near, far), -1, 0)
    ceilings = jnp.where(filled, ceilings, 0.0)
    masses = ceilings * (high - low if summed is None else summed[high] - summed[low])
    masses = jnp.vstack([backgrounds(model, lineage, children), masses.reshape(-1, len(children))])
    cell, rows = choose(masses, levels[0]) - 1, np.arange(len(children))
    component, run, kind = jnp.unravel_index(jnp.maximum(cell, 0), ceilings.shape[:3])
    high, low = high[run, kind, rows], low[run, kind, rows]
    if summed is None:
        place = low + (levels[1] * (high - low)).astype(int)
    else:
        level = summed[low] + levels[1] * (summed[high] - summed[low])
        place = jnp.clip(jnp.searchsorted(summed, level, "right") - 1, low, high - 1)
    parent = lineage.order[place]
    bound = ceilings[component, run, kind, rows] * lineage.amounts(model, parent)
    kept = levels[2] * bound < strengths(model, lineage, children, parent)[rows, component]
    return jnp.where(cell < 0, -1, parent), jnp.where(cell < 0, -1, component), kept | (cell < 0)


def draw_parents(model: Any, lineage: Lineage, key: Array) -> tuple[Array, Array]:
    """[N] each event's parent and kernel component; −1 for immigrants, history and padding.

    The key has 64 bits.
    """
    lineage, size = jax.tree.map(jnp.asarray, lineage), len(lineage.times)
    none, batch = jnp.full(size, -1, jnp.int32), min(size, _BATCH)
    if not model.parts:
        return none, none
    summed = None
    if lineage.marks is not None:
        summed = jnp.append(0.0, jnp.cumsum(lineage.amounts(model, lineage.order)))
    by_type = lineage.times[lineage.order], summed

    def settled(search: _Search, children: Array, *found: Array) -> _Search:
        pairs = zip(search[3:], found, strict=True)
        columns = (x.at[children].set(new.astype(jnp.int32), mode="drop") for x, new in pairs)
        return _Search(search.waiting, search.count, search.rounds + 1, *columns)

    def with_top(search: _Search) -> tuple[_Search, Array, Array]:
        """Read a round ahead: to read and then write in one, XLA would copy the whole stack."""
        first = jnp.maximum(search.count - batch, 0)
        return search, first, lax.dynamic_slice_in_dim(search.waiting, first, batch)

    def by_rejection(state: tuple) -> tuple:
        search, first, children = state
        live = first + np.arange(batch) < search.count
        levels = uniforms(key, search.rounds, np.arange(3 * batch).reshape(3, batch))
        parents, components, kept = _propose(model, lineage, by_type, children, levels)
        search = settled(search, jnp.where(live & kept, children, size), parents, components)
        ranks = jnp.cumsum(live & ~kept)
        places = jnp.where(live & ~kept, first + ranks - 1, size)
        waiting = search.waiting.at[places].set(children, mode="drop")
        return with_top(search._replace(waiting=waiting, count=first + ranks[-1]))

    def by_summing(search: _Search) -> _Search:
        """One child against every event, for the few under a ceiling that is far too high."""
        child = search.waiting[search.count - 1]
        added = strengths(model, lineage, child, jnp.arange(size))
        masses = jnp.append(backgrounds(model, lineage, child[None]), added)
        cell = choose(masses, uniforms(key, search.rounds, 0)) - 1
        parent, component = jnp.divmod(cell, added.shape[1])
        search = settled(search, child, parent, jnp.where(cell < 0, -1, component))
        return search._replace(count=search.count - 1)

    search = _Search(lineage.children, lineage.n_children, jnp.zeros((), int), none, none)
    if _has_ceiling(model):
        most = 32 + 16 * lineage.n_children // batch
        search = lax.while_loop(
            lambda x: (x[0].count > 0) & (x[0].rounds < most), by_rejection, with_top(search)
        )[0]
    search = lax.while_loop(lambda x: x.count > 0, by_summing, search)
    return search.parents, search.components
