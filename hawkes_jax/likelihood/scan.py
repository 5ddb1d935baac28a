"""The definition of the log-likelihood, the intensity and the compensator of any model.

One `lax.scan` carries the model's state through the events, with its methods `rate`, `mass`,
`elapse` and `jump`. Derivatives are autodiff. The other files in this folder override this for the
built-in models, for speed alone, and the tests hold them to it.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.events.events import Events
from hawkes_jax.events.padded import Padded
from hawkes_jax.likelihood.piece import Curvature, Piece
from hawkes_jax.numerics.arrays import Array, add_up
from hawkes_jax.numerics.jets import as_jets, partials
from hawkes_jax.numerics.loops import fold_rows
from hawkes_jax.numerics.modules import on_the_device
from hawkes_jax.numerics.quadrature import over_a_wait
from hawkes_jax.numerics.special import log_product
from hawkes_jax.parameters import flatten, map_entries, unflatten

MOST_STEPWISE = 8
"""The most parameters for `stepwise_curvature`, whose program grows as their square."""


class Row(NamedTuple):
    """A wait, and the event that ends it."""

    wait: Array
    type: Array  # −1 if no event does
    mark: Array | None
    inside: Array  # whether the wait lies in the window
    scored: Array  # whether the event does
    counts: Array  # [M] the scored events at this time. Tied events all count in their first row.


def step(model: Any, state: Any, wait: Array, type: Array, mark: Array | None) -> Any:
    """The state after a wait, and after the event that ends it unless its type is −1."""
    quiet = model.elapse(state, wait)
    jumped = model.jump(quiet, jnp.maximum(type, 0), mark)
    return jax.tree.map(lambda a, b: jnp.where(type >= 0, a, b), jumped, quiet)


def term(model: Any, state: Any, row: Row) -> Array:
    """A row's share of the log-likelihood, from the state before it."""
    rates = jnp.where(row.counts > 0, model.rate(state, row.wait), 1.0)
    total = add_up(jnp.unstack(row.counts * log_product([rates])))
    total -= jnp.where(row.inside, model.total_mass(state, row.wait), 0.0)
    if not model.scores_marks or row.mark is None:
        return total
    law = model.law_of_next_mark(model.elapse(state, row.wait), jnp.maximum(row.type, 0))
    mark = jnp.where(row.scored, row.mark, lax.stop_gradient(law).quantile(0.5))
    return total + jnp.where(row.scored, law.log_density(mark), 0.0)


def along(function: Callable, model: Any, state: Any, rows: Row) -> Any:
    """`function(model, state, row)` at each row."""

    def advance(state: Any, row: Row) -> tuple:
        return step(model, state, *row[:3]), function(model, state, row)

    return lax.scan(advance, state, rows)[1]


def log_likelihood(model: Any, path: Padded) -> Array:
    """Σ log λ(t) − ∫ λ over the window of one path, with the density of any marks it scores."""
    model, (rows, _) = on_the_device(model), rows_of(model, path, path.end[None])
    return along(term, model, first_state(model, path), rows).sum()


def intensity_and_compensator(model: Any, path: Padded, times: Array) -> tuple[Array, Array]:
    """[Q, M] λ at [Q] sorted times, and its integral from the window's start."""

    def both(model: Any, state: Any, row: Row) -> tuple[Array, Array]:
        return model.rate(state, row.wait), jnp.where(row.inside, model.mass(state, row.wait), 0.0)

    model, (rows, places) = on_the_device(model), rows_of(model, path, times)
    rates, masses = along(both, model, first_state(model, path, times[0]), rows)
    return rates[places], jnp.cumsum(masses, 0)[places]


@jax.jit
def flaws(model: Any, paths: Padded) -> Array:
    """By how many events a user's mass, and then its `elapse`, disagree with its rate."""

    def of_row(model: Any, state: Any, row: Row) -> Array:
        def rate(state: Any, wait: Array) -> Array:
            return model.rate(state, wait).sum()

        wait = jnp.where(row.wait > 0, row.wait, 1.0)
        mass, change = jax.jvp(lambda x: model.total_mass(state, x), (wait,), (wait,))
        if model.integrates_by_quadrature:
            off = mass - over_a_wait(lambda x: rate(state, x), wait, 2 * model.quadrature_nodes + 1)
        else:
            at_once = jnp.maximum(jnp.abs(model.total_mass(state, 1e-100 * wait)) - 0.01, 0.0)
            off = jnp.abs(change - wait * rate(state, wait)) + at_once
        moved = rate(model.elapse(state, wait / 2), wait / 2) - rate(state, wait)
        return jnp.where(row.inside & (row.wait > 0), jnp.abs(jnp.stack([off, moved * wait])), 0.0)

    def of_path(path: Padded) -> Array:
        return along(
            of_row, model, first_state(model, path), rows_of(model, path, path.end[None])[0]
        )

    return jax.vmap(of_path)(paths).sum((0, 1))


def last_state(model: Any, events: Events, count: Array | int) -> Any:
    """The state at the window's end, after the first `count` events."""
    model, times = on_the_device(model), jnp.append(events.times, events.end)
    origin = jnp.minimum(times[0], events.start)
    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), model.empty_state(origin))
    if not len(events):
        return model.elapse(state, events.end - origin)
    types = jnp.where(jnp.arange(len(times)) < count, jnp.append(events.types, 0), -1)
    marks = None if events.marks is None else jnp.append(events.marks, 0.0)
    rows = Row(
        jnp.diff(times, prepend=origin),
        types,
        marks,
        types < 0,
        types >= 0,
        jnp.zeros((len(times), model.n_types)),
    )
    return lax.scan(lambda state, row: (step(model, state, *row[:3]), None), state, rows)[0]


def first_state(model: Any, path: Padded, earliest: Array | float = np.inf) -> Any:
    """The state before the first event, with room for them all."""
    origin = jnp.minimum(jnp.minimum(path.times[0], path.start), earliest)
    state = model.state(path.before_any_event(origin), len(path.times))
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)


def rows_of(model: Any, path: Padded, times: Array) -> tuple[Row, Array]:
    """A row for each slot, for the window's start and for these sorted times; and where those are.

    An added row comes before the events at its own time, which therefore do not excite it.
    """
    early = jnp.searchsorted(times, path.start)
    added = jnp.insert(times, early, path.start)
    places = jnp.searchsorted(jnp.asarray(path.times), added) + jnp.arange(len(added))
    size = len(path.times) + len(added)
    is_slot = jnp.ones(size, bool).at[places].set(False)
    slots = jnp.maximum(jnp.cumsum(is_slot) - 1, 0)
    stamps = jnp.asarray(path.times)[slots].at[places].set(added)
    types = jnp.where(is_slot & (slots < path.lengths), jnp.asarray(path.types)[slots], -1)
    waits = jnp.diff(stamps, prepend=stamps[0])
    inside = stamps >= path.start if model.scores_the_start else stamps > path.start
    scored = (types[:, None] == jnp.arange(path.n_types)[None]) & inside[:, None]
    leaders = lax.cummax(jnp.where(waits > 0, jnp.arange(size), 0))
    counts = jnp.zeros(scored.shape).at[leaders].add(scored * 1.0)
    marks = None if path.marks is None else jnp.asarray(path.marks)[slots]
    numbers = jnp.arange(len(times))
    rows = Row(waits, types, marks, stamps > path.start, scored.any(1), counts)
    return rows, places[numbers + (numbers >= early)]


def stepwise_curvature(
    holders: Any,
    given: Any,
    rows: Any,
    count: Array,
    begin: Callable,
    advance: Callable,
    end: Callable | None = None,
) -> Curvature:
    """Sum the terms of a recursion with their derivatives, for B stacked `holders` of parameters.

    It differentiates the step and not the loop. The state's partial derivatives are carried as
    separate [B] arrays, which is several times as fast as the Hessian of a scan.

    Args:
        given, rows: For each holder, any constants, and [B, N] rows of which `count` matter.
        begin, advance, end: For one holder: (holder, given) to (state, term); (holder, given,
            state, row) to (state, term); and (holder, given, state) to a last term.
    """
    point = list(jax.vmap(flatten)(holders).T)

    def differentiated(function: Callable, state: Any, *row: Any) -> tuple:
        def of_one(holder: Any, given: Any, point: list, floats: Any, whole: Any, *row: Any) -> Any:
            def moved(values: list, floats: Any = None) -> tuple:
                known = () if whole is None else (eqx.combine(floats, whole[0]), *row)
                state, term = function(with_scalars(holder, values), given, *known)
                return eqx.partition(state, eqx.is_inexact_array), term

            def inexact(*arguments: Any) -> tuple:
                (floats, _), term = moved(*arguments)
                return floats, term

            found = partials(inexact, point, 2, floats)
            whole_numbers = moved(point, floats and floats[()])[0][1]
            return *({k: x[n] for k, x in found.items()} for n in (0, 1)), (whole_numbers,)

        floats, term, whole = jax.vmap(of_one)(holders, given, point, *state, *row)
        keys = [key for key in term if len(key) == 2]
        return (floats, whole), (term, {key: term[key[:1]] * term[key[1:]] for key in keys})

    def add(carry: tuple, row: Any) -> tuple:
        state, more = differentiated(advance, carry[0], row)
        return state, jax.tree.map(jnp.add, carry[1], more)

    columns = jax.tree.map(lambda x: x.swapaxes(0, 1), rows)
    state, total = fold_rows(add, differentiated(begin, (None, None)), columns, count)
    if end is not None:
        last = differentiated(lambda *arguments: ((), end(*arguments)), state)[1]
        total = jax.tree.map(jnp.add, total, last)
    information = as_jets(total[0] | total[1], len(point))[2]
    value, gradient, hessian = as_jets(total[0], len(point))
    return Curvature(value, gradient, hessian, information)


def with_scalars(holder: Any, values: list) -> Any:
    """`unflatten` from separate numbers, so that a derivative in one touches no other."""
    left = iter(values)

    def take(name: str, entry: Any) -> Array:
        own = [next(left) for _ in range(np.size(entry.value))]
        return (
            jnp.array(own, float).reshape(np.shape(entry.value)) if np.ndim(entry.value) else own[0]
        )

    return map_entries(take, holder)


class ScanPiece(Piece):
    """One receiving type of a model that has no override. Its table is a `Padded` of [R] paths.

    One scan serves all types, so the first holds the whole log-likelihood and the others none.
    """

    model: Any
    index: Array

    parts: ClassVar[tuple] = ()
    marks: ClassVar[Any] = None

    def _own(self, values: Array) -> Array:
        """This type's entry, on the last axis."""
        columns = jnp.unstack(values, axis=-1)
        return add_up(jnp.where(self.index == k, x, 0.0) for k, x in enumerate(columns))

    def log_likelihood(self, table: Padded) -> Array:
        each = jax.vmap(log_likelihood, (None, 0))
        return self._if_first(lambda: each(self.model, table).sum(), jnp.zeros(()))

    def _if_first(self, function: Callable, otherwise: Any) -> Any:
        if self.model.n_types == 1:
            return function()
        return lax.cond(self.index == 0, function, lambda: otherwise)

    def curvature(self, table: Padded) -> Curvature:
        def summed() -> Curvature:
            pieces = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(table), *jnp.shape(x))), self)
            return jax.tree.map(lambda x: x.sum(0), pieces.batch_curvature(table))

        size = len(flatten(self))
        return self._if_first(summed, Curvature(*(jnp.zeros((size,) * k) for k in (0, 1, 2, 2))))

    def batch_curvature(self, paths: Padded) -> Curvature:
        """`curvature` for stacked pieces, with a path each."""
        rows = jax.vmap(lambda path: rows_of(self.model, path, path.end[None])[0])(paths)

        def begin(piece: ScanPiece, path: Padded) -> tuple:
            return first_state(piece.model, path), jnp.zeros(())

        def advance(piece: ScanPiece, _: Any, state: Any, row: Row) -> tuple:
            own = jnp.where(piece.index == 0, term(piece.model, state, row), 0.0)
            return step(piece.model, state, *row[:3]), own

        def through_the_scan(piece: ScanPiece, path: Padded, rows: Row) -> Curvature:
            def each_term(vector: Array) -> Array:
                own = unflatten(piece, vector)
                return lax.scan(lambda *x: advance(own, path, *x), begin(own, path)[0], rows)[1]

            point = flatten(piece)
            scores, hessian = (
                jax.jacfwd(each_term)(point),
                jax.hessian(lambda x: each_term(x).sum()),
            )
            return Curvature(
                each_term(point).sum(), scores.sum(0), hessian(point), scores.T @ scores
            )

        if not 0 < jax.vmap(flatten)(self).shape[1] <= MOST_STEPWISE:
            return jax.vmap(through_the_scan)(self, paths, rows)
        return stepwise_curvature(self, paths, rows, paths.lengths.max() + 2, begin, advance)

    def _along(self, table: tuple[Padded, Array]) -> tuple[Array, Array]:
        return jax.vmap(intensity_and_compensator, (None, 0, 0))(self.model, *table)

    def intensity(self, table: tuple[Padded, Array]) -> Array:
        return self._own(self._along(table)[0])

    def compensator(self, table: tuple[Padded, Array]) -> Array:
        return self._own(self._along(table)[1])
