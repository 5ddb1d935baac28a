"""The locations of simulated events. Times and marks do not depend on them, so they come last."""

from typing import Any

import numpy as np

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.genealogy import ancestry


def immigrants(model: Any, count: int, random: np.random.Generator) -> Array:
    """[count, 2] locations from the background."""
    if model.background is None:
        return model.region.draw(count, random)
    return model.background.draw(model.region, count, random)


def children(
    model: Any, parents: Array, marks: Array | None, levels: Array, random: np.random.Generator
) -> Array:
    """[N, 2] a child of each of these locations, at these levels of the distance's distribution."""
    squares = model.space.size(model.marks, marks) * model.space.quantile(levels)
    return model.region.displaced(parents, squares, random)


def placed(
    model: Any, history: Array, parents: Array, marks: Array | None, random: np.random.Generator
) -> Array:
    """[N, 2] the locations of a history and of the events after it, generation by generation.

    Args:
        parents, marks: [N]; a parent of −1 is none.
    """
    found, depths = np.empty((len(parents), 2)), ancestry(parents)[1]
    found[: len(history)], depths[: len(history)] = history, -1
    found[depths == 0] = immigrants(model, int((depths == 0).sum()), random)
    order = np.argsort(depths, kind="stable")
    firsts = np.searchsorted(depths[order], range(1, depths.max(initial=0) + 1))
    for own in np.split(order, firsts)[1:]:
        older, levels = parents[own], random.random(len(own))
        found[own] = children(
            model, found[older], None if marks is None else marks[older], levels, random
        )
    return found
