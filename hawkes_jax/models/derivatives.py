"""The gradient and Hessian of a sum of terms in the linear predictor, one term a row.

The summed basis of a source type depends on that type's own shapes alone. So shifting a shape
for all source types at once differentiates all their columns together, and forward-mode autodiff
needs one direction a *field*, however many types there are. The amplitudes enter linearly and
need none. Sums are linear in the events' amounts too, so derivatives in the marks' parameters
are the same sums taken with differentiated amounts, in further *channels*.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hawkes_jax.events.blocks import Block
from hawkes_jax.kernels.sweeps.base import in_shapes
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.jets import jets, taylor
from hawkes_jax.numerics.reductions import column_sums, gram
from hawkes_jax.parameters import flatten, unflatten


class Tally(NamedTuple):
    """Sums over rows, which add from chunk to chunk."""

    value: Array
    slopes: list  # for the background and each part, jets of Σ slope × basis sums
    outer: Array  # Σ −bend × ∇x ∇xᵀ, where x is the predictor; None for a gradient alone


def tally(
    receiver: Any, times: Array, start: Array, sums: list, term: Callable, order: int
) -> Tally:
    """Add up rows, given each part's jets there.

    Args:
        term: From the predictor to the sum of the terms, their slopes, and √(−bend).
    """
    sums_at = [x[0] for x in sums]
    value, slope, root = term(receiver.background.rate(times, start) + receiver.weighted(sums_at))
    slopes = [background_jets(receiver, lambda b: slope @ b.rate(times, start), order)]
    slopes += [[column_sums(slope, x) for x in own] for own in sums]
    if order == 1:
        return Tally(value, slopes, None)
    background = receiver.background
    columns = [
        jax.jacfwd(lambda x: unflatten(background, x).rate(times, start))(flatten(background))
    ]
    for own, part in zip(sums, receiver.parts, strict=True):
        columns += [own[0], (part.amplitudes[None, :, :, None] * own[1]).sum(2)]
    return Tally(value, slopes, gram(columns, root))


def background_jets(receiver: Any, function: Callable, order: int) -> list[Array]:
    """Jets of one number in the background's parameters, shaped like a part's with M = K = 1."""
    background, derivatives = receiver.background, (lambda f: f, jax.grad, jax.hessian)

    def of_vector(vector: Array) -> Array:
        return function(unflatten(background, vector))

    return [x(of_vector)(flatten(background))[None, None] for x in derivatives[: order + 1]]


def assemble(receiver: Any, total: Tally) -> tuple[Array, ...]:
    """Return (value, gradient), with the Hessian and the information if `total` has them."""
    point, groups = flatten(receiver), _groups(receiver)

    def linearised(vector: Array) -> Array:
        """Σ slope × predictor(vector), to second order about the point."""
        moved = _groups(unflatten(receiver, vector))
        return sum(
            (amplitudes * taylor(tuple(terms), shapes - centre)).sum()
            for (amplitudes, shapes), (_, centre), terms in zip(
                moved, groups, total.slopes, strict=True
            )
        )

    gradient = jax.grad(linearised)(point)
    if total.outer is None:
        return total.value, gradient

    def columns_of(vector: Array) -> Array:
        arrays = jax.tree.leaves(_groups(unflatten(receiver, vector)))[1:]
        return jnp.concatenate([x.ravel() for x in arrays])

    fold = jax.jacfwd(columns_of)(point)
    information = fold.T @ total.outer @ fold
    return total.value, gradient, jax.hessian(linearised)(point) - information, information


def _groups(receiver: Any) -> list[tuple[Array, Array]]:
    """[M, K] amplitudes and [M, D] shapes for the background (M = K = 1) and for each part."""
    groups = [(jnp.ones((1, 1)), flatten(receiver.background)[None])]
    marks = jnp.zeros(0) if receiver.marks is None else flatten(receiver.marks)
    for part in receiver.parts:
        shared = jnp.tile(marks[None], (len(part.amplitudes), 1))
        own = [getattr(part, name)[:, None] for name in part.shapes]
        groups.append((part.amplitudes, jnp.concatenate([*own, shared], axis=1)))
    return groups


def in_channels(marks: Any, empty: Any, order: int) -> Any:
    """The empty carry that `part_jets` takes."""
    if marks is None:
        return empty
    count = sum(flatten(marks).size ** k for k in range(order + 1))
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), empty)


def part_jets(receiver: Any, sweeps: list, block: Block, carry: tuple, order: int) -> tuple:
    """The new carry; and jets of each part's sums and exposure, in its shapes and the marks."""

    def in_channel(channel: Array, carry: tuple) -> tuple:
        own = Block(block.table, block.chunk, _channel(receiver.marks, channel, order), carry[0])
        results = [sweep.at_rows(own, x, order) for sweep, x in zip(sweeps, carry[1], strict=True)]
        found = [
            (
                in_shapes(part, sums_of, order),
                in_shapes(part, lambda x: own.exposure(x.picked_integral), order),
            )
            for part, (_, sums_of) in zip(receiver.parts, results, strict=True)
        ]
        return (own.waiting, [new for new, _ in results]), found

    if receiver.marks is None:
        return in_channel(0, carry)
    carry, stacked = jax.vmap(in_channel)(jnp.arange(len(carry[0])), carry)
    n_marks = flatten(receiver.marks).size
    return carry, [[_join_channels(x, n_marks) for x in pair] for pair in stacked]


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
