"""Loops over a batch of problems, which run alike on NumPy arrays and inside a JAX trace.

Every array has a first axis over the batch. On the host, the rows that are finished leave the
batch, and nothing is compiled. In a trace shapes cannot change, so those rows stay and are masked.
An algorithm that is written with these functions therefore serves `fit` and `jax.jit` alike.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.numerics.arrays import Array, is_traced, namespace
from hawkes_jax.numerics.workers import raise_if_stopped

Tree = TypeVar("Tree")


def take(tree: Tree, rows: Any) -> Tree:
    """Some rows of every array."""
    if type(rows) is np.ndarray and rows.dtype != bool:
        return jax.tree.map(lambda x: x.take(rows, 0), tree)  # twice as fast as indexing
    return jax.tree.map(lambda x: x[rows], tree)


def concatenate(trees: list[Tree]) -> Tree:
    """The rows of several batches, one after another."""
    xp = namespace(trees)
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *x: xp.concatenate(x), *trees)


def choose(mask: Array, new: Tree, old: Tree) -> Tree:
    """The rows of `new` where `mask` is set, and of `old` elsewhere."""
    if not is_traced(mask) and (count := np.count_nonzero(mask)) in (0, len(mask)):
        return new if count else old
    xp = namespace(mask, new, old)
    return jax.tree.map(
        lambda a, b: xp.where(mask.reshape(-1, *(1,) * (a.ndim - 1)), a, b), new, old
    )


def row_entries(array: Array, index: Array) -> Array:
    """array[k, index[k]] for each row k."""
    return array[np.arange(len(index)), index]


def add_into(values: Array, index: Array, size: int) -> Array:
    """Add up [B, n, ...] values into [B, size, ...] by `index`. An index of −1 goes nowhere."""
    index = np.where(index < 0, size, index)
    if is_traced(values):
        zeros = jnp.zeros((len(values), size + 1, *values.shape[2:]))
        return zeros.at[:, index].add(values)[:, :size]
    inner = int(np.prod(values.shape[2:], dtype=int))
    places = (np.arange(len(values))[:, None] * (size + 1) + index)[..., None] * inner
    total = np.bincount(
        (places + np.arange(inner)).ravel(), values.ravel(), len(values) * (size + 1) * inner
    )
    return total.reshape(len(values), size + 1, *values.shape[2:])[:, :size].astype(float)


def _without_weak_types(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), tree)


def until_done(step: Callable[[Any, Any], Any], state: Any, given: Any) -> Any:
    """Repeat `state = step(state, given)` for each row, until its `state.done` is set."""
    if is_traced(state.done):

        def masked(state: Any) -> Any:
            return choose(state.done, state, step(state, given))

        return lax.while_loop(lambda x: ~x.done.all(), masked, _without_weak_types(state))
    rows, finished = np.arange(len(state.done)), []
    while (count := np.count_nonzero(state.done)) < len(rows):
        raise_if_stopped()
        if count:
            finished.append(take((rows, state), np.flatnonzero(state.done)))
            rows, state, given = take((rows, state, given), np.flatnonzero(~state.done))
        state = step(state, given)
    if not finished:
        return state
    rows, state = concatenate([*finished, (rows, state)])
    return take(state, np.argsort(rows))


def on_rows(mask: Array, function: Callable[[Any, Any], Tree], state: Tree, given: Any) -> Tree:
    """`function(state, given)` in the rows where `mask` is set, and `state` in the others."""
    if is_traced(mask):
        state = _without_weak_types(state)
        return lax.cond(
            mask.any(), lambda: choose(mask, function(state, given), state), lambda: state
        )
    (rows,) = np.nonzero(mask)
    if len(rows) in (0, len(mask)):
        return function(state, given) if len(rows) else state

    def replaced(old: Array, new: Array) -> Array:
        result = np.array(old)
        result[rows] = new
        return result

    return jax.tree.map(replaced, state, function(*take((state, given), rows)))


def for_each(step: Callable[[Tree, Any], Tree], state: Tree, items: list) -> Tree:
    """Fold `step(state, item)` over a list. In a trace, the step is compiled only once."""
    if is_traced(state) and len(items) > 1:
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *items)
        return lax.scan(lambda x, item: (step(x, item), None), _without_weak_types(state), stacked)[
            0
        ]
    for item in items:
        state = step(state, item)
    return state


def in_tiles(function: Callable[[Any], Tree], rows: Any, costs: Array, width: int) -> Tree:
    """Apply a compiled function of `width` rows to any number of them.

    Rows of like cost share a tile. In a trace, a row of negative cost may be skipped.
    """
    count = len(costs)
    if not is_traced(rows, costs):
        order = np.argsort(costs, kind="stable")
        tiles = np.append(order, np.full(-count % width, order[-1])).reshape(-1, width)
        columns = take(rows, tiles)
        launched = [function(take(columns, k)) for k in range(len(tiles))]
        return take(concatenate(jax.tree.map(np.asarray, launched)), np.argsort(order))
    if count <= width:
        return function(rows)
    rows, costliest = jax.tree.map(jnp.asarray, rows), jnp.argsort(-costs)

    def step(number: Array, found: Tree) -> Tree:
        tile = lax.dynamic_slice_in_dim(costliest, number * width, width)
        return jax.tree.map(lambda x, new: x.at[tile].set(new), found, function(take(rows, tile)))

    shapes = jax.eval_shape(function, take(rows, slice(width)))
    blank = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(0, -(-jnp.sum(costs >= 0) // width), step, blank)


def diagonal(matrices: Array) -> Array:
    """[..., V] of [..., V, V]."""
    return matrices.diagonal(0, -2, -1)


def outer(vectors: Array) -> Array:
    """[..., V, V] products of each vector with itself."""
    return vectors[..., None] * vectors[..., None, :]


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return namespace(matrices, vectors).einsum("bvw,bw->bv", matrices, vectors)


def solve_definite(matrices: Array, vectors: Array) -> tuple[Array, Array]:
    """Solve [B, V, V] symmetric systems. Returns the solutions, and which are positive definite.

    LAPACK takes one matrix at a time. Many small ones are eliminated together, the batch last.
    """
    (count, size), xp = vectors.shape, namespace(matrices, vectors)
    if xp is np and (size > 24 or count <= size):
        from scipy.linalg.lapack import dposv

        found = [dposv(*pair) for pair in zip(matrices, vectors, strict=True)]
        return np.array([x[1] for x in found]), np.array([x[2] == 0 for x in found])
    if size > 24:
        root = jnp.linalg.cholesky(matrices)
        solved = jax.scipy.linalg.cho_solve((root, True), vectors[..., None])[..., 0]
        return solved, jnp.isfinite(solved).all(1)
    table = xp.concatenate([matrices.transpose(1, 2, 0), vectors.T[:, None]], 1)

    def eliminate(k: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, definite = state
        row = (table[k] / table[k, k][None])[None]
        cleared = table - table[:, k][:, None] * row
        own = (xp.arange(size) == k)[:, None, None]
        return xp.where(own, row, cleared), definite & (table[k, k] > 0)

    state = table, xp.ones(count, bool)
    if xp is jnp:
        state = lax.fori_loop(0, size, eliminate, state)
    else:
        state = np.ascontiguousarray(table), state[1]
        for k in range(size):
            state = eliminate(k, state)
    return state[0][:, -1].T, state[1]
