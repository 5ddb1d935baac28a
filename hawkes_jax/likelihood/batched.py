"""The linear override for many short paths: one scan over the events, with the paths side by side.

It serves kernels that are exponentials, or sums of exponentials on a held grid of rates. Every
array in the scan has a last axis of B paths, so that each operation is a vector one.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.events.padded import Padded
from hawkes_jax.likelihood.linear import Probe, Tally, assemble, background_jets
from hawkes_jax.likelihood.moments import lagged, powers, stepped, with_inflows
from hawkes_jax.likelihood.piece import Batch
from hawkes_jax.numerics.arrays import Array, add_up
from hawkes_jax.numerics.jets import as_jets, partial_keys, partials
from hawkes_jax.numerics.loops import fold_rows
from hawkes_jax.numerics.modules import is_ours
from hawkes_jax.numerics.special import binary_parts, vector_exp
from hawkes_jax.parameters import entries, flatten, unflatten

_MOST_COLUMNS = 24  # the work for each event grows as their square


def width(receiver: Any, n_types: int) -> int:
    """How many paths a CPU takes side by side, so that the scan stays in cache; 1 if it cannot."""
    simple = all((x.relaxes or x.has_exponentials) and not x.has_arrays for x in receiver.parts)
    if not simple or receiver.exact or len(flatten(receiver)) > _MOST_COLUMNS:
        return 1
    if not all(part.relaxes for part in receiver.parts):
        return 8
    return 64 if n_types * len(receiver.parts) < 3 else 32


class _Rows(NamedTuple):
    """A row for each slot of a path. The slots from its length on are at the window's end."""

    times: Array
    types: Array | None  # None for one type
    amounts: list[Array] | None  # with marks: each event's amount, and its derivatives in alpha
    background: dict[tuple, Array] | None  # if it moves: the rate, and its derivatives


class _Bank(NamedTuple):
    """One part as R exponentials for each of M source types."""

    amplitudes: Array  # [M]
    rates: Array  # [M, R]
    coefficients: dict[tuple, Array] | None  # [M, R] partials in the shapes; None if R is 1


def _bank(part: Any, longest: Array, order: int) -> _Bank:
    if part.relaxes:
        return _Bank(part.amplitudes[:, 0], part.decay[:, None], None)
    rates, coefficients = part.exponentials(longest)
    origin = [jnp.zeros(())] * len(part.shapes)
    found = partials(lambda shifts: coefficients(part.shifted(shifts)), origin, order)
    return _Bank(part.amplitudes[:, 0], rates, found)


def _amounts(receiver: Any, path: Any, shift: Array | float) -> Array:
    marks = receiver.marks
    values = jnp.where(path.used, path.marks, marks.reference)
    return marks.rebuilt(alpha=marks.alpha + shift).amount(values)


def _background(form: Any, path: Padded, order: int) -> dict[tuple, Array]:
    """The rate at each slot with its gradient, and its Hessian unless it is linear."""

    def rates(vector: Array) -> Array:
        return unflatten(form, vector).rate(path.times, path.start)

    found, function = {}, rates
    for depth in range(1 + min(order, 1 if _is_linear(form) else 2)):
        found[(0,) * depth], function = function(flatten(form)), jax.jacfwd(function)
    return found


def _is_linear(form: Any) -> bool:
    signs = (entry.spec.domain == "nonnegative" for entry in entries(form).values())
    return is_ours(type(form)) and all(signs)


def _rows(receiver: Any, path: Padded, order: int) -> _Rows:
    amounts = background = None
    if receiver.marks is not None:
        found = partials(lambda x: _amounts(receiver, path, x[0]), [jnp.zeros(())], order)
        amounts = list(found.values())
    if not receiver.has_columns:
        background = _background(receiver.background, path, order)
    return _Rows(path.times, path.types if path.n_types > 1 else None, amounts, background)


def _sums(bank: _Bank, moments: list[list[Array]], key: tuple, n_shapes: int) -> Array:
    """[M, B] a partial of a part's summed basis. The variable after its shapes is alpha."""
    shapes = tuple(k for k in key if k < n_shapes)
    own, n = moments[len(key) - len(shapes)], len(shapes)
    if bank.coefficients is not None:
        return _inner(bank.coefficients[shapes], own[0])
    return (-1) ** n * math.factorial(n) * (bank.rates * own[n] - (own[n - 1] if n else 0))[:, 0]


def _inner(left: Array, right: Array) -> Array:
    """Σ left × right over the second axis, spelt out: one kernel cannot hold a reduction."""
    size = math.gcd(left.shape[1], 8)
    blocks = (slice(k, k + size) for k in range(0, left.shape[1], size))
    partial = add_up(left[:, k] * right[:, k] for k in blocks)
    return add_up(partial[:, k] for k in range(size))


class _Event(NamedTuple):
    """What the scan shows of each row. Each array has a last axis of paths."""

    gap: Array
    arrivals: Array  # [M, B] the amounts that began to excite at the gap's start
    rate: Array  # 1 unless the row is one of the receiver's scored events
    inverse: Array  # of that rate; 0 unless it is scored
    background: dict[tuple, Array]
    sums: list[dict[tuple, Array]]  # for each part, the [M, B] partials of its summed basis


def _inherited(bank: _Bank, rows: _Rows, paths: Padded, count: int) -> list[Array]:
    """[M, 1, B] moments with which each stretch of a record begins, for one unmarked exponential.

    The recursion is linear, so what each stretch leaves at its end can be summed on its own.
    """
    kinds, rates = np.arange(paths.n_types, dtype=np.int32)[:, None], bank.rates[:, 0]

    def add(total: list[Array], row: _Rows) -> list[Array]:
        lag = (paths.end - row.times)[None]
        counted = (lag > 0) & (True if row.types is None else row.types[None] == kinds)
        term = jnp.where(counted, vector_exp(-rates * lag), 0.0)
        return [x + term * power for x, power in zip(total, powers(lag, count), strict=True)]

    left = fold_rows(add, [jnp.zeros_like(rates)] * count, rows, paths.lengths.max())
    spans, nothing = (paths.end - paths.start)[:, None], jnp.zeros((count, paths.n_types))
    ends = with_inflows(vector_exp(-rates.T * spans), spans, [x.T for x in left], nothing)
    return [lagged(x, nothing[0]).T[:, None] for x in ends]


def _scan(receivers: Any, batch: Batch, order: int, add: Callable, total: Any) -> tuple:
    """Fold `add(total, event)` over the rows.

    Returns the total, what each part's moments gained, and the amounts that arrived in all.
    """

    def prepared(receiver: Any, path: Padded, longest: Array) -> tuple:
        banks = [_bank(part, longest, order) for part in receiver.parts]
        level = flatten(receiver.background)[:1]
        return banks, _rows(receiver, path, order), level

    paths = batch.paths
    banks, rows, level = jax.vmap(prepared, out_axes=-1)(receivers, paths, batch.longest)
    size, width, marked = paths.n_types, len(paths.lengths), receivers.marks is not None
    channels, kinds = range(1 + order * marked), np.arange(size, dtype=np.int32)[:, None]

    def step(carry: tuple, row: _Rows) -> tuple:
        number, before, waiting, arrived, moments, total = carry
        gap, present = row.times - before, number < paths.lengths
        scored = present & (row.times >= paths.start)
        arrivals = [jnp.where(gap[None] > 0, x, 0.0) for x in waiting]  # ties wait for the clock
        new = present[None] * 1.0
        if row.types is not None:
            scored, new = scored & (row.types == receivers.index), new * (row.types[None] == kinds)
        added = [new] if row.amounts is None else [new * x[None] for x in row.amounts]
        waiting = [x - gone + more for x, gone, more in zip(waiting, arrivals, added, strict=True)]
        factors = [vector_exp(-bank.rates * gap[None, None]) for bank in banks]
        moments = [
            [stepped(own[k], factor, gap[None, None], arrivals[k][:, None]) for k in channels]
            for own, factor in zip(moments, factors, strict=True)
        ]
        sums = [
            {key: _sums(bank, own, key, n) for key in partial_keys(n + marked, order)}
            for bank, own, n in zip(banks, moments, n_shapes, strict=True)
        ]
        background = row.background or {(): level[0], (0,): jnp.ones((1, width))}
        excited = (
            _inner(bank.amplitudes[None], x[()][None])[0]
            for bank, x in zip(banks, sums, strict=True)
        )
        rate = jnp.where(scored, sum(excited, background[()]), 1.0)
        total = add(total, _Event(gap, arrivals[0], rate, scored / rate, background, sums))
        arrived = [x + more for x, more in zip(arrived, arrivals, strict=True)]
        return number + 1, row.times, waiting, arrived, moments, total

    n_shapes, nothing = [len(part.shapes) for part in receivers.parts], jnp.zeros((size, width))
    moments: list[list[list[Array]]] = [
        [[jnp.zeros_like(x.rates)] * (1 + (order - k) * (x.coefficients is None)) for k in channels]
        for x in banks
    ]
    if batch.joined:
        moments = [[_inherited(bank, rows, paths, 1 + order)] for bank in banks]
    first = jnp.zeros((), int), rows.times[0], *([[nothing] * len(channels)] * 2), moments, total
    *_, arrived, last, total = fold_rows(step, first, rows, paths.lengths.max() + 1)
    return total, jax.tree.map(jnp.subtract, last, moments), arrived


def _spent(receiver: Any, part: Any, path: Padded, edge: Array, order: int) -> list[Array]:
    """[M] jets of Σ amount × the part's integral from each event to `edge`, by source type."""
    lags, size = edge - path.times, len(part.shapes) + (receiver.marks is not None)
    counted = path.used & (lags > 0)
    members = counted[None] & (path.types[None] == np.arange(path.n_types)[:, None])

    def total(shifts: list) -> Array:
        own = part.shifted(shifts).picked(lambda x: x[0] if len(x) == 1 else x[path.types])
        terms = own.basis_integral(jnp.where(counted, lags, 1.0))[:, 0]
        terms *= 1.0 if receiver.marks is None else _amounts(receiver, path, shifts[-1])
        return jnp.where(members, terms[None], 0.0).sum(1)

    return as_jets(partials(total, [jnp.zeros(())] * size, order), size, order)


def _decayed(moments: list[list[Array]], arrived: list[Array], order: int) -> list[Array]:
    """`_spent` at the end, for an exponential: all that arrived, less what is left."""
    size, found = 1 + (len(arrived) > 1), {}
    for key in partial_keys(size, order):
        n, channel = key.count(0), key.count(1)
        left = (-1) ** n * math.factorial(n) * moments[channel][n][:, 0]
        found[key] = (0 if n else arrived[channel]) - left
    return as_jets(found, size, order)


def derivatives(receivers: Any, batch: Batch, order: int) -> tuple[Array, ...]:
    """For each of B paths, its receiver's log-likelihood and gradient; at order 2, `Curvature`."""
    paths = batch.paths
    width, marked = len(paths.lengths), receivers.marks is not None

    def columns(event: _Event) -> list[Array]:
        first = (x for own in event.sums for key, x in own.items() if len(key) < 2)
        return [x * event.inverse[None] for x in (event.background[0,], *first)]

    def add(total: tuple, event: _Event) -> tuple:
        (product, power), *sums = total
        product, more = binary_parts(product * event.rate)  # so one logarithm serves a whole path
        scaled = columns(event)
        slopes = [{key: x * event.inverse[None] for key, x in own.items()} for own in event.sums]
        second = event.background[0, 0] * event.inverse[None, None] if curved else None
        new = [
            (scaled[0], second),
            slopes,
            [scaled[i][:, None] * scaled[j][None] for i, j in pairs],
        ]
        return (product, power + more), *jax.tree.map(jnp.add, sums, new)

    size = paths.n_types
    counts = [len(part.shapes) + marked for part in receivers.parts]
    form = jax.tree.map(lambda x: x[0], receivers).background
    n_background, curved = len(flatten(form)), order == 2 and not _is_linear(form)
    sizes = [n_background] + [size] * sum(1 + n for n in counts)
    pairs = list(itertools.combinations_with_replacement(range(len(sizes) * (order - 1)), 2))
    empty = (
        (jnp.ones(width), jnp.zeros(width, int)),
        (
            jnp.zeros((n_background, width)),
            jnp.zeros((n_background, n_background, width)) if curved else None,
        ),
        [{key: jnp.zeros((size, width)) for key in partial_keys(n, order)} for n in counts],
        [jnp.zeros((sizes[i], sizes[j], width)) for i, j in pairs],
    )
    total, moments, arrived = _scan(receivers, batch, order, add, empty)

    def information(receiver: Any, outer: list[Array]) -> Array:
        """The products of the columns, in the order and the scale that a `Tally` has."""
        known = dict(zip(pairs, outer, strict=True))
        known |= {(j, i): x.T for (i, j), x in known.items() if i != j}
        matrix = jnp.block([[known[i, j] for j in range(len(sizes))] for i in range(len(sizes))])
        index, scale, first = [np.arange(n_background)], [jnp.ones(n_background)], n_background
        for part, n in zip(receiver.parts, counts, strict=True):
            places = first + np.arange((1 + n) * size).reshape(1 + n, size)
            index += [places[0], places[1:].T.ravel()]
            scale += [jnp.ones(size), jnp.repeat(part.amplitudes[:, 0], n)]
            first += places.size
        places, factors = np.concatenate(index), jnp.concatenate(scale)
        return matrix[places][:, places] * factors[:, None] * factors[None]

    def finish(receiver: Any, path: Padded, total: tuple, moments: list, arrived: list) -> tuple:
        (product, power), (pull, second), slopes, outer = total
        logs = jnp.where(pull[0] < jnp.inf, jnp.log(product) + power * np.log(2), -jnp.inf)
        window = background_jets(receiver, lambda b: b.integral(path.end, path.start), order)
        at_events = 0.0, pull[None, None], second[None, None] if curved else 0.0
        value = logs - window[0][0, 0]
        jets: list[list[Array]] = [list(map(jnp.subtract, at_events, window))]
        for part, own, last, n in zip(receiver.parts, slopes, moments, counts, strict=True):
            until = functools.partial(_spent, receiver, part, path, order=order)
            spent = _decayed(last, arrived, order) if part.relaxes else until(path.end)
            if batch.history:
                spent = jax.tree.map(jnp.subtract, spent, until(path.start))
            value -= part.amplitudes[:, 0] @ spent[0]
            gained = as_jets(own, n, order)
            jets.append([(x - y)[:, None] for x, y in zip(gained, spent, strict=True)])
        matrix = information(receiver, outer) if outer else None
        return assemble(receiver, Tally(value, jets, matrix))

    return jax.vmap(finish, (0, 0, -1, -1, -1))(receivers, paths, total, moments, arrived)


def probe(receivers: Any, batch: Batch, decays: Array) -> tuple[Probe, Array]:
    """The sums of the score test at [B, G] decays, and the [B, M, G] exposure of each trial.

    They only pick starts. With a single time scale, where those hardly matter, 32 bits will do.
    """
    paths, trials = batch.paths, decays.T
    size, count = paths.n_types, 1 + paths.n_types * len(receivers.parts)
    kind = jnp.float32 if count == 2 else jnp.float64
    unit = 1 / jnp.sqrt(trials[0] * trials[-1])  # of time, so that 32 bits have the range
    rates = (trials * unit[None]).astype(kind)[None]
    exponential = jnp.exp if count == 2 else vector_exp

    def add(total: tuple, event: _Event) -> tuple:
        sums, square, cross, present = total
        columns = [event.background[()][None], *(own[()] for own in event.sums)]
        columns = [x * event.inverse[None] for x in columns]
        pairs = itertools.product(columns, repeat=2)
        present = [x + a[:, None] * b[None] for x, (a, b) in zip(present, pairs, strict=True)]
        gap, inverse = (x.astype(kind) for x in (event.gap / unit, event.inverse / unit))
        sums = (sums + event.arrivals.astype(kind)[:, None]) * exponential(-rates * gap[None, None])
        scaled = inverse[None, None] * sums
        products = [column.astype(kind)[:, None, None] * scaled[None] for column in columns]
        cross = list(map(jnp.add, cross, products))
        return sums, square + scaled**2, cross, present

    sizes, zeros = [1] + [size] * len(receivers.parts), jnp.zeros((size, *trials.shape), kind)
    cross = [jnp.zeros((n, *zeros.shape), kind) for n in sizes]
    present = [jnp.zeros((n, k, len(unit))) for n in sizes for k in sizes]
    total, _, (arrived,) = _scan(receivers, batch, 0, add, (zeros, zeros, cross, present))
    left, square, cross, present = jax.tree.map(lambda x: x.astype(float), total)
    blocks = [present[k : k + len(sizes)] for k in range(0, len(present), len(sizes))]
    matrix = jnp.concatenate([jnp.concatenate(row, 1) for row in blocks])
    # λ is the columns times their amplitudes, so these products add up to Σ trial / λ.
    amplitudes = [1.0, *(part.amplitudes[..., 0].T[:, None, None] for part in receivers.parts)]
    score = sum((x * own).sum(0) for x, own in zip(amplitudes, cross, strict=True))
    found = score * rates, square * rates**2, jnp.concatenate(cross) * rates[None], matrix
    *sums, exposure = (jnp.moveaxis(x, -1, 0) for x in (*found, arrived[:, None] - left))
    if batch.history:
        exposure -= jax.vmap(_spent_before_start)(receivers, paths, decays)
    return Probe(*sums), exposure


def _spent_before_start(receiver: Any, path: Padded, decays: Array) -> Array:
    """[M, G] the part of each trial's mass that falls before the window."""
    amounts = path.used * (1.0 if receiver.marks is None else _amounts(receiver, path, 0.0))
    members = (path.types[None] == np.arange(path.n_types)[:, None]) * amounts[None]
    return members @ -jnp.expm1(-decays[None] * jnp.maximum(path.start - path.times, 0)[:, None])
