"""Declustering: which event triggered which."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.bayes.pair_parents import NO_INTENSITY, pair_parents
from hawkes_jax.bayes.parents import (
    Lineage,
    backgrounds,
    choose,
    delay_densities,
    draw_parents,
    lineage_of,
    require_branching,
    strengths,
)
from hawkes_jax.bayes.result import Posterior
from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.result import Fit
from hawkes_jax.likelihood.piece import piece_rows
from hawkes_jax.models.base import Model, require_model
from hawkes_jax.numerics.arrays import Array, as_count, is_traced, pad
from hawkes_jax.numerics.genealogy import ancestry
from hawkes_jax.numerics.random import as_key, generator, seed_words
from hawkes_jax.numerics.xla import quick_jit
from hawkes_jax.plots.time_axis import TimeAxis
from hawkes_jax.plots.trees import plot_trees

_MOST_CELLS = 10**9


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Families:
    """The family trees of one realisation of N events, history included.

    A parent is given by its position among the events. −1 stands for none: an immigrant, or an
    event of the history, whose own parent is not sought.

    Attributes:
        times, types: [N] the events, after any rule for ties.
        immigrant: [N] the probability that an event has no parent; NaN if it is not scored.
        likely_parents, likely_probabilities: [N, likely] the likeliest first; −1 and 0 if an
            event has fewer candidates.
        parents: [trees, N] independent draws of the whole genealogy.
        components: [trees, N] through which basis function, counted over the kernel's parts.

    Example:
        >>> model = hj.Hawkes(baseline=0.7, kernel=hj.Exponential(weight=0.6, decay=1.5))
        >>> families = hj.decluster(model, hj.Events([0.5, 1.2, 1.3], end=5.0))
        >>> families.likely_parents[2].tolist(), families.likely_probabilities[2].round(3).tolist()
        ([1, 0, -1], [0.444, 0.155, 0.0])
    """

    times: Array
    types: Array
    immigrant: Array
    likely_parents: Array
    likely_probabilities: Array
    parents: Array
    components: Array
    time_axis: dict[str, Any] | None = None  # the fields of a `TimeAxis`; None in older files

    def _tree(self, tree: int) -> Array:
        if as_count(tree, "tree", 0) >= len(self.parents):
            raise InputError(
                f"There is no tree {tree}: only {len(self.parents)} were drawn, counted from 0. "
                "Raise trees= in decluster, or choose one of those."
            )
        return self.parents[tree]

    def roots(self, tree: int = 0) -> Array:
        """[N] each event's earliest ancestor in one tree, which names its cluster."""
        return ancestry(self._tree(tree))[0]

    def generations(self, tree: int = 0) -> Array:
        """[N] each event's number of ancestors in one tree."""
        return ancestry(self._tree(tree))[1]

    def table(self) -> Any:
        """A pandas frame with a row an event: its chance of no parent, and its likeliest one."""
        import pandas as pd

        columns = {"time": self.times, "type": self.types, "immigrant": self.immigrant}
        columns["parent"] = self.likely_parents[:, 0]
        columns["probability"] = self.likely_probabilities[:, 0]
        return pd.DataFrame(columns).rename_axis("event")

    def plot(self, tree: int = 0, *, ax: Any = None) -> Any:
        """Draw one tree, with time across and generations up, and return the axes.

        Above 150 events only the six largest families are coloured. Unless `ax` is given, each of
        them is also drawn close up, in a panel below.
        """
        return plot_trees(self.times, self._tree(tree), TimeAxis(**self.time_axis or {}), ax)

    def __repr__(self) -> str:
        return (
            f"Families({len(self.times)} events, {np.nansum(self.immigrant):.1f} immigrants "
            f"expected, {len(self.parents)} trees)"
        )


def decluster(
    model: Model | Fit | Posterior,
    events: Events | Sequence[Events],
    *,
    trees: int = 100,
    likely: int = 3,
    seed: Any = 0,
) -> Any:
    """Work out the events' `Families`. A list of realisations gives a list.

    Args:
        model: A linear model or a fit, whose values are taken as known; or a posterior, from
            which each tree takes its own draw, and over which the probabilities are averaged.
        trees: How many genealogies to draw.
        likely: How many parents to list for each event. Their probabilities are exact. The
            candidates are the events just before it, and its commonest parents in the trees; for
            `ETAS`, all earlier events.

    Notes:
        A distant parent of probability p is missed as a candidate with probability about (1 −
        p)^trees. An event of the history may be a parent, but has none of its own.

    Example:
        >>> model = hj.Hawkes(baseline=0.7, kernel=hj.Exponential(weight=0.6, decay=1.5))
        >>> hj.decluster(model, hj.Events([0.5, 1.2, 1.3], end=5.0)).immigrant.round(3).tolist()
        [1.0, 0.69, 0.401]
    """
    trees, likely, words = as_count(trees, "trees"), as_count(likely, "likely"), seed_words(seed)
    result = model if isinstance(model, Fit | Posterior) else None
    point: Any = model if result is None else result.model
    require_model(point)
    require_branching(point, "decluster", "Use hj.Hawkes.")
    if is_traced(point, events):
        raise InputError("decluster cannot run inside jit, grad or vmap. Call it outside them.")
    sample = Sample(point.realisations(events) if result is None else result.prepared(events))
    count = len(sample.times)
    if count * max(trees, 3 * likely) > _MOST_CELLS:
        raise InputError(
            f"The result would hold over {_MOST_CELLS:,} numbers. Pass a smaller trees= or likely=."
        )
    models = model.draw_models(trees, seed=seed) if isinstance(model, Posterior) else [point]
    models = [x.rebuilt(labels=None) for x in models]
    trace = _by_pairs if point.sums_pairs else _by_rejection
    drawn, immigrant, candidates, chances = trace(
        models, sample, trees, likely, generator(words, "families")
    )
    best = np.argsort(-chances, 1, kind="stable")[:, :likely]
    chances = np.take_along_axis(chances, best, 1)
    candidates = np.where(chances > 0, np.take_along_axis(candidates, best, 1), -1)
    found = []
    for (low, high), item in zip(sample.runs, sample.realisations, strict=True):
        own = slice(low, high)
        listed, parents = (np.maximum(x - low, -1) for x in (candidates[own], drawn[0, :, own]))
        columns = sample.times[own], sample.types[own], immigrant[own], listed, chances[own]
        found.append(Families(*columns, parents, drawn[1, :, own], TimeAxis.of(item)._asdict()))
    return found[0] if isinstance(events, Events) else found


def _by_rejection(
    models: list[Any], sample: Sample, trees: int, likely: int, random: np.random.Generator
) -> tuple[Array, ...]:
    """[2, trees, N] parents and components, chances of no parent, and candidates with theirs."""
    index, count = lineage_of(models[0], sample), len(sample.times)
    lineage, drawn = jax.device_put(index), np.empty((2, trees, count), np.int32)
    for k, key in enumerate(random.integers(0, 2**32, (trees, 2), np.uint32)):
        drawn[:, k] = np.array(_draw(models[k % len(models)], lineage, as_key(key)))[:, :count]
    candidates = _candidates(drawn[0], index, sample, likely)
    immigrant, chances = _probabilities(models, sample, lineage, candidates)
    return drawn, immigrant, candidates, chances


def _by_pairs(
    models: list[Any], sample: Sample, trees: int, likely: int, random: np.random.Generator
) -> tuple[Array, ...]:
    """The same for a model that sums pairs."""
    count, lineage = len(sample.times), lineage_of(models[0], sample)
    parents, *found = pair_parents(models, sample, random.random((trees, count)), likely)
    components = np.where(parents < 0, -1, 0).astype(np.int32)
    for k in range(trees * (sum(np.size(x.amplitudes) for x in models[0].parts) > 1)):
        masses = delay_densities(
            models[k % len(models)], lineage, pad(parents[k], len(lineage.times))
        )
        components[k] += (parents[k] >= 0) * choose(masses[:count].T, random.random(count))
    return np.array([parents, components]), *found


@quick_jit
def _draw(model: Any, lineage: Lineage, key: Array) -> tuple[Array, Array]:
    return draw_parents(model, lineage, jax.random.bits(key, dtype=jnp.uint64))


def _candidates(parents: Array, lineage: Lineage, sample: Sample, likely: int) -> Array:
    """[N, ...] distinct events that may be each one's parent, with −1 for none."""
    ordered, rows = np.sort(parents, 0), np.arange(len(parents), dtype=np.int32)[:, None]
    last = np.diff(ordered, axis=0, append=-2) != 0
    first = np.maximum.accumulate(np.where(np.roll(last, 1, 0), rows, 0), 0)
    votes = np.where(last & (ordered >= 0), rows + 1 - first, 0)
    common = np.take_along_axis(ordered, np.argsort(-votes, 0)[: 2 * likely], 0)
    recent = lineage.before[: len(sample.times)] - np.arange(1, likely + 1)[:, None]
    found = np.sort(np.maximum(np.concatenate([common, recent]), -1), 0)
    return np.where((np.diff(found, axis=0, prepend=-1) != 0) & sample.scored, found, -1).T


@quick_jit
def _shares(model: Any, lineage: Lineage, candidates: Array) -> tuple[Array, Array]:
    children = jnp.arange(len(candidates))
    added = 0.0 * candidates
    if model.parts:
        added = strengths(model, lineage, children[:, None], candidates).sum(-1)
    return backgrounds(model, lineage, children), added


def _probabilities(
    models: list[Any], sample: Sample, lineage: Lineage, candidates: Array
) -> tuple[Array, Array]:
    """The shares of each event's intensity from the baseline and from each candidate."""
    count, padded = len(sample.times), jax.device_put(pad(candidates, len(lineage.times), -1))
    inverses = np.zeros((len(models), count))
    for receiver in range(sample.n_types):
        times, ends = sample.own_times_and_ends(receiver)
        table, take = models[0].queries(sample, times)
        rows = functools.partial(piece_rows, table=table, what="intensity")
        rates = np.array([np.delete(take(rows(x.piece(receiver))), ends) for x in models])
        if not (rates > 0).all():
            raise InputError(NO_INTENSITY)
        inverses[:, sample.own(receiver)] = 1 / (len(models) * rates)
    immigrant, chances = np.zeros(count), np.zeros(candidates.shape)
    for model, inverse in zip(models, inverses, strict=True):
        background, added = (np.asarray(x)[:count] for x in _shares(model, lineage, padded))
        immigrant += background * inverse
        chances += added * inverse[:, None]
    models[0].warn_if_inexact(sample)
    return np.where(sample.scored, np.minimum(immigrant, 1.0), np.nan), np.minimum(chances, 1.0)
