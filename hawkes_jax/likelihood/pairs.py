"""Sums over pairs of events, of a factor in time by a factor in space, with their derivatives.

A block of events lies side by side, and the earlier events pass it one at a time. So memory grows
with the events and not with the pairs, and the two factors are differentiated apart.
"""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.events.sample import Sample
from hawkes_jax.likelihood.distant import sampled_sources, tree_of
from hawkes_jax.likelihood.scan import with_scalars
from hawkes_jax.numerics import workers
from hawkes_jax.numerics.arrays import Array, add_up, bucket, pad
from hawkes_jax.numerics.jets import partial_keys, partials
from hawkes_jax.numerics.loops import fold_rows
from hawkes_jax.numerics.xla import quick_jit
from hawkes_jax.parameters import flatten

_FEW, _MOST = 2e7, 5e8  # pairs, from which a fit starts on a sample of them; and ends on one
_ROUGH, _FINE = 96, 288  # sources for each event, in those samples


class Sources(NamedTuple):
    """[N] events as causes, or one of them."""

    number: Array
    time: Array
    point: tuple[Array, ...]
    mark: Array
    weight: Array  # 0 for padding
    rise: Array  # of the threshold of the magnitudes, at that time


class Pairs(NamedTuple):
    """[blocks, B] target events, each excited by the sources from its `first` up to its `last`."""

    sources: Sources
    targets: Array
    first: Array
    last: Array
    sampled: tuple[Array, Array] | None  # [blocks, K, B] sources and weights that stand for those


def padded_size(count: int) -> int:
    """Few sizes compile, but a large catalogue wastes at most a quarter."""
    step = bucket(count, 256) // (1 if count <= 2048 else 8)
    return -(-max(count, 1) // step) * step


def sources_of(sample: Sample) -> Sources:
    """Events below the threshold of their time get no weight."""
    count = len(sample.times)
    marks = np.zeros(count) if sample.marks is None else sample.marks
    axes = 0 if sample.locations is None else 3 if sample.region.geographic else 2
    size, columns = (
        padded_size(count),
        (sample.times, [sample.points[:, k] for k in range(axes)], marks),
    )
    times, points, marks = jax.tree.map(lambda x: pad(x, size, x[0] if count else 0.0), columns)
    weights, rises = pad(1.0 * ~sample.hidden, size), pad(sample.rises, size)
    return Sources(np.arange(size), times, tuple(points), marks, weights, rises)


def count_pairs(sample: Sample, targets: Array) -> int:
    """How many pairs of events these targets are the later of."""
    return int((sample.before - sample.origins)[targets].sum())


def with_few_pairs(sample: Sample, exact: bool) -> Sample:
    """The same events, for tables that are rough and quick; or these, if theirs are quick too."""
    if sources_kept(sample, exact) or count_pairs(sample, np.flatnonzero(sample.scored)) < _FEW:
        return sample
    rough = sample.once("rough", lambda: copy.copy(sample))
    rough.rough = True
    return rough


def sources_kept(sample: Sample, exact: bool) -> int | None:
    """How many sources stand for all at each event; None to sum every pair."""
    if sample.rough:
        return _ROUGH
    return None if exact or count_pairs(sample, np.flatnonzero(sample.scored)) < _MOST else _FINE


def pairs_of(sample: Sample, targets: Array, kept: int | None = None) -> Pairs:
    """Every pair; or for each target, `kept` sources that stand for all."""
    size = padded_size(len(targets))
    width = size if not workers.on_cpu() else 64 if size <= 2048 else 256
    first, last = (
        pad(x[targets], size).reshape(-1, width) for x in (sample.origins, sample.before)
    )
    sources = sample.once("sources", lambda: sources_of(sample))
    pairs = Pairs(sources, pad(targets, size).reshape(-1, width), first, last, None)
    return pairs if kept is None else pairs._replace(sampled=_sampled(sample, pairs, kept))


def _sampled(sample: Sample, pairs: Pairs, kept: int) -> tuple[Array, Array]:
    count, (blocks, width) = len(sample.times), pairs.targets.shape
    points = np.zeros((count, 3)) if sample.locations is None else sample.points
    tree = sample.once("tree", lambda: tree_of(sample.times, points, pairs.sources.mark[:count]))
    events, weights = (np.zeros((blocks, kept, width), x) for x in (np.int32, np.float32))
    points, size = points - points.mean(0), pairs.targets.size
    step = min(2**18 // kept, size)

    def fill(first: int) -> None:
        workers.raise_if_stopped()
        block, column = np.divmod(np.arange(first, min(first + step, size)), width)
        targets, *ranges = (x[block, column] for x in (pairs.targets, pairs.first, pairs.last))
        found = sampled_sources(tree, sample.times[targets], points[targets], ranges, kept, first)
        events[block, :, column], weights[block, :, column] = found

    list(workers.in_threads(fill, range(0, size, step)))
    return events, weights


def separations(target: Sources, source: Sources, valid: Array) -> tuple[Array, Array]:
    """The lags, which are 1 where a pair is not valid; and the squared distances."""
    steps = [(x - y) ** 2 for x, y in zip(target.point, source.point, strict=True)]
    return jnp.where(valid, target.time - source.time, 1.0), add_up(steps)


def _sums(order: int, point: Array, in_time: Any, in_space: Any, pairs: Pairs) -> dict:
    split, values = len(flatten(in_time)), list(point)
    sources = jax.tree.map(jnp.asarray, pairs.sources)

    def add(total: dict, lag: Array, square: Array, source: Sources, weight: Array) -> dict:
        early = partials(lambda x: with_scalars(in_time, x).at(lag), values[:split], order)
        late = partials(
            lambda x: weight * with_scalars(in_space, x).at(square, source), values[split:], order
        )
        return {
            key: x
            + early[tuple(k for k in key if k < split)]
            * late[tuple(k - split for k in key if k >= split)]
            for key, x in total.items()
        }

    def of_block(block: tuple) -> dict:
        targets, first, last, sampled = block
        target = jax.tree.map(lambda x: x[targets], sources)
        zeros = dict.fromkeys(partial_keys(len(values), order), jnp.zeros(len(targets)))

        def add_source(total: dict, source: Sources) -> dict:
            valid = (source.number >= first) & (source.number < last)
            return add(total, *separations(target, source, valid), source, valid * source.weight)

        def add_sampled() -> dict:
            own = jax.tree.map(lambda x: x[sampled[0]], sources)
            apart = separations(jax.tree.map(lambda x: x[None], target), own, sampled[1] > 0)
            rows = jnp.broadcast_arrays(*apart), own, own.weight * sampled[1].astype(float)
            return fold_rows(lambda x, row: add(x, *row[0], *row[1:]), zeros, rows, len(own.time))

        if sampled is not None:
            return lax.cond((last > first).any(), add_sampled, lambda: zeros)
        earliest = jnp.min(first, where=last > first, initial=len(sources.time))
        return fold_rows(add_source, zeros, sources, last.max(), earliest)

    blocks = pairs.targets, pairs.first, pairs.last, pairs.sampled
    return {key: x.ravel() for key, x in lax.map(of_block, blocks).items()}


_with_a_rule = jax.custom_jvp(_sums, nondiff_argnums=(0,))


@_with_a_rule.defjvp
def _tangents(order: int, primals: tuple, tangents: tuple) -> tuple[dict, dict]:
    """The derivatives of the sums are further sums, so a gradient stores nothing for each pair."""
    found, steps = _with_a_rule(order + 1, *primals), list(enumerate(tangents[0]))
    keys = partial_keys(len(steps), order)
    slopes = {key: add_up(found[tuple(sorted((*key, k)))] * x for k, x in steps) for key in keys}
    return {key: found[key] for key in keys}, slopes


def pair_sums(in_time: Any, in_space: Any, pairs: Pairs, order: int = 0) -> dict[tuple, Array]:
    """Σ in_time.at(lag) × in_space.at(r², source) at each target, and its `partials` in the
    parameters of the two."""
    point = jnp.concatenate([flatten(in_time), flatten(in_space)])
    return _with_a_rule(order, point, *lax.stop_gradient((in_time, in_space)), pairs)


_compiled = quick_jit(pair_sums, static_argnums=3)


def pair_sums_in_threads(in_time: Any, in_space: Any, pairs: Pairs, order: int) -> dict:
    """The same outside a trace. Each core takes every n-th block, and finds the others empty."""
    count = workers.cores() if workers.on_cpu() and pairs.targets.size > 512 else 1
    turns, last = np.arange(len(pairs.last))[:, None] % count, np.asarray(pairs.last)

    def of_turn(turn: int) -> dict:
        own = pairs._replace(last=np.where(turns == turn, last, 0))
        return jax.tree.map(np.asarray, _compiled.at_any_size(in_time, in_space, own, order))

    return jax.tree.map(lambda *x: add_up(x), *workers.in_threads(of_turn, range(count)))
