"""The parents of events under a model that sums pairs, from the terms of those sums."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.likelihood.pairs import Sources, separations
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.workers import in_threads, raise_if_stopped
from hawkes_jax.numerics.xla import quick_jit

_CHILDREN = 32  # whose terms are held at once
NO_INTENSITY = (
    "The model gives some event no intensity, so that event can be neither a background event nor "
    "the offspring of another. Give the model a positive baseline, or include earlier events as "
    "history."
)


@quick_jit
def _terms(factors: tuple, sources: Sources, children: Array, earlier: Array | None) -> Array:
    """[B, K] what each of some earlier events adds at each child; by default, each of all."""
    target = jax.tree.map(lambda x: x[children][:, None], sources)
    source = jax.tree.map(lambda x: x[None] if earlier is None else x[earlier], sources)
    lags, squares = separations(target, source, target.time > source.time)
    in_time = factors[0].at(lags.ravel()).reshape(lags.shape)
    return (
        jnp.where(target.time > source.time, in_time * factors[1].at(squares, source), 0.0)
        * source.weight
    )


def pair_parents(
    models: list[Any], sample: Sample, levels: Array, likely: int
) -> tuple[Array, Array, Array, Array]:
    """[trees, N] drawn parents; [N] chances of none; and [N, likely] parents with their chances.

    Tree k takes model k, counted round, and its [N] uniform `levels`. In a catalogue whose distant
    pairs are sampled, a distant parent is drawn from that sample.
    """
    table, count = models[0].table(sample, 0), len(sample.times)
    factors = [model.piece(0).factors(table) for model in models]
    backgrounds = [model.untriggered(sample) for model in models]
    (scored,), width = np.nonzero(sample.scored), table.pairs.targets.shape[1]
    sampled = jax.tree.map(np.asarray, table.pairs.sampled)
    parents, immigrant = np.full(levels.shape, -1, np.int32), np.full(count, np.nan)
    listed, chances = np.full((count, likely), -1), np.zeros((count, likely))

    def of_children(first: int) -> None:
        raise_if_stopped()
        rows = np.minimum(first + np.arange(_CHILDREN), len(scored) - 1)
        children, earlier = scored[rows], None
        if sampled is None:
            events = np.tile(np.arange(children[-1] + 1), (len(rows), 1))
            low, high = sample.origins[children, None], sample.before[children, None]
            weights = 1.0 * (events >= low) * (events < high)
        else:
            events, weights = (x[rows // width, :, rows % width] for x in sampled)
            earlier = events
        shares, alone = np.zeros(events.shape), np.zeros(len(rows))
        for k, (factor, background) in enumerate(zip(factors, backgrounds, strict=True)):
            terms = np.asarray(_terms(factor, table.pairs.sources, children, earlier))
            terms = terms[:, : events.shape[1]] * (weights > 0)
            totals = np.cumsum(terms * weights, 1)
            if not ((rates := totals[:, -1] + background[children]) > 0).all():
                raise InputError(NO_INTENSITY)
            shares, alone = shares + terms / rates[:, None], alone + background[children] / rates
            for row, child in enumerate(children):
                own = np.s_[k :: len(models), child]
                place = totals[row].searchsorted(levels[own] * rates[row], "right")
                parents[own] = np.append(events[row], -1)[place]
        most = min(likely, events.shape[1])
        best = np.argpartition(-shares, most - 1, 1)[:, :most]
        immigrant[children] = alone / len(models)
        listed[children, :most] = np.take_along_axis(events, best, 1)
        chances[children, :most] = np.take_along_axis(shares, best, 1) / len(models)

    list(in_threads(of_children, range(0, len(scored), _CHILDREN)))
    return parents, immigrant, listed, chances
