"""The gradient and Hessian of one receiver's log-likelihood, in one pass over its table.

The summed basis of a source type depends on that type's own shapes alone. So shifting a shape
for all source types at once differentiates all their columns together, and forward-mode autodiff
needs one direction a *field*, however many types there are. The amplitudes enter linearly and
need none. Sums are linear in the events' amounts too, so derivatives in the marks' parameters
are the same sums taken with differentiated amounts, in further *channels*.
"""

from typing import Any

import jax
import jax.numpy as jnp

from hawkes_jax.events.blocks import Block, scan_chunks
from hawkes_jax.events.tables import Chunk, Table
from hawkes_jax.kernels.base import Part
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.jets import jets, taylor
from hawkes_jax.numerics.reductions import column_sums, gram, sum_log
from hawkes_jax.parameters import flatten, unflatten


def derivatives(receiver: Any, table: Table, order: int) -> tuple[Array, ...]:
    """Return (value, gradient), or with `order` 2 (value, gradient, Hessian, information)."""
    point = flatten(receiver)
    groups = _groups(receiver)
    n_marks = 0 if receiver.marks is None else flatten(receiver.marks).size
    n_channels = sum(n_marks**k for k in range(order + 1))

    def step(chunk: Chunk, carry: tuple) -> tuple:
        def in_channel(channel: Array, carry: tuple) -> tuple:
            block = Block(table, chunk, _channel(receiver.marks, channel, order), carry[0])
            pairs = zip(receiver.parts, carry[1], strict=True)
            results = [_part_jets(part, block, state, order) for part, state in pairs]
            return (block.waiting, [x[0] for x in results]), [x[1:] for x in results]

        if n_marks:
            carry, stacked = jax.vmap(in_channel)(jnp.arange(n_channels), carry)
            parts = [[_join_channels(x, n_marks) for x in pair] for pair in stacked]
        else:
            carry, parts = in_channel(0, carry)
        block = Block(table, chunk, None, jnp.zeros(()))
        background = _background_jets(receiver, lambda b: b.rate(block.times, chunk.start), order)
        rates = background[0][:, 0, 0] + receiver.weighted([sums[0] for sums, _ in parts])
        rates = jnp.where(block.scored, rates, 1.0)
        inverse = jnp.where(block.scored, 1.0 / rates, 0.0)
        slopes = [[column_sums(inverse, x) for x in background]]
        for sums, exposure in parts:
            slopes.append(
                [column_sums(inverse, x) - y for x, y in zip(sums, exposure, strict=True)]
            )
        spent = receiver.weighted([exposure[0] for _, exposure in parts])
        outer = None
        if order == 2:
            columns = [background[1][:, 0, 0]]
            for (sums, _), part in zip(parts, receiver.parts, strict=True):
                columns += [sums[0], (part.amplitudes[None, :, :, None] * sums[1]).sum(2)]
            outer = gram(columns, inverse)
        return carry, (sum_log(rates) - spent, slopes, outer), None

    empty = receiver.empty_carry(table, order)
    if n_marks:
        empty = jax.tree.map(lambda x: jnp.zeros((n_channels, *x.shape), x.dtype), empty)
    (value, slopes, outer), _ = scan_chunks(step, empty, table)

    def over_windows(background: Any) -> Array:
        return jax.vmap(background.integral)(table.ends, table.starts).sum()

    windows = _background_jets(receiver, over_windows, order)
    slopes[0] = [x - y for x, y in zip(slopes[0], windows, strict=True)]

    def linearised(vector: Array) -> Array:
        """Σ λ(vector) / λ(point) − Λ(vector), to second order about the point."""
        moved = _groups(unflatten(receiver, vector))
        return sum(
            (amplitudes * taylor(tuple(terms), shapes - centre)).sum()
            for (amplitudes, shapes), (_, centre), terms in zip(moved, groups, slopes, strict=True)
        )

    value, gradient = value - windows[0][0, 0], jax.grad(linearised)(point)
    if order == 1:
        return value, gradient

    def columns_of(vector: Array) -> Array:
        arrays = jax.tree.leaves(_groups(unflatten(receiver, vector)))[1:]
        return jnp.concatenate([x.ravel() for x in arrays])

    fold = jax.jacfwd(columns_of)(point)
    information = fold.T @ outer @ fold
    return value, gradient, jax.hessian(linearised)(point) - information, information


def _groups(receiver: Any) -> list[tuple[Array, Array]]:
    """[M, K] amplitudes and [M, D] shapes for the background (M = K = 1) and for each part."""
    groups = [(jnp.ones((1, 1)), flatten(receiver.background)[None])]
    marks = jnp.zeros(0) if receiver.marks is None else flatten(receiver.marks)
    for part in receiver.parts:
        shared = jnp.tile(marks[None], (len(part.amplitudes), 1))
        own = [getattr(part, name)[:, None] for name in part.shapes]
        groups.append((part.amplitudes, jnp.concatenate([*own, shared], axis=1)))
    return groups


def _background_jets(receiver: Any, function: Any, order: int) -> tuple:
    background = receiver.background
    point = flatten(background)
    return jets(
        lambda shift: function(unflatten(background, point + shift))[..., None, None],
        point.size,
        order,
    )


def _part_jets(part: Part, block: Block, carry: Any, order: int) -> tuple:
    """The part's new carry, with jets in its shapes of its sums and of its exposure."""
    carry, sums_of = part.expand(block, carry, order)

    def shifted(shift: Array) -> tuple:
        moved = part.rebuilt(**{x: getattr(part, x) + shift[k] for k, x in enumerate(part.shapes)})
        return sums_of(moved), block.exposure(moved.picked_integral)

    return carry, *zip(*jets(shifted, len(part.shapes), order), strict=True)


def _channel(marks: Any, channel: Array, order: int) -> Any:
    """The function from marks to amounts, or to one of their derivatives."""
    if marks is None:
        return None
    point = flatten(marks)

    def weigh(values: Array) -> Array:
        terms = jets(
            lambda shift: unflatten(marks, point + shift).amount(values), point.size, order
        )
        return jnp.concatenate([x.reshape(*values.shape, -1) for x in terms], -1)[..., channel]

    return weigh


def _join_channels(terms: tuple, n_marks: int) -> list[Array]:
    """Turn jets in the shapes, one for each channel, into jets in the shapes and marks."""
    by_mark = [jnp.moveaxis(x[1 : 1 + n_marks], 0, -1) for x in terms]
    joined = [terms[0][0], jnp.concatenate([terms[1][0], by_mark[0]], -1)]
    if len(terms) == 3:
        twice = jnp.moveaxis(terms[0][1 + n_marks :], 0, -1).reshape(*joined[0].shape, n_marks, -1)
        upper = jnp.concatenate([terms[2][0], by_mark[1]], -1)
        lower = jnp.concatenate([by_mark[1].swapaxes(-1, -2), twice], -1)
        joined.append(jnp.concatenate([upper, lower], -2))
    return joined
