"""Holding out stretches from all through the events, so that any baseline can be tested on them."""

from collections.abc import Sequence

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.models.base import Model
from hawkes_jax.models.hawkes import Hawkes, Poisson
from hawkes_jax.models.nonlinear import NonlinearHawkes
from hawkes_jax.numerics.arrays import Array

_FOLDS, _STRETCHES = 5, 60
_EVERY_FOLD = 10_000  # events, up to which each fifth is held out in turn
_FEWEST, _FEW = 20, 200  # events


class Folds:
    """The events in stretches of equal numbers. One in each run of five is held out at a time.

    Every stretch keeps all the events before it as its history.
    """

    def __init__(self, sample: Sample, seed: Sequence[int]) -> None:
        (scored,) = np.nonzero(sample.scored)
        if len(scored) < _FEWEST:
            raise InputError(
                f"{len(scored)} events are too few to hold some out. Use hj.fit and hj.compare."
            )
        runs = min(len(scored) // _FEWEST, _STRETCHES // _FOLDS)
        random = np.random.default_rng(list(seed))
        self.fold = np.concatenate([random.permutation(_FOLDS) for _ in range(runs)])
        firsts = scored[np.arange(1, len(self.fold)) * len(scored) // len(self.fold)]
        self.edges = np.hstack([0, sample.before[firsts], len(sample.times)])
        self.sample, self.count = sample, _FOLDS if len(scored) <= _EVERY_FOLD else 1
        sizes = np.diff(scored.searchsorted(self.edges))
        self.n_scored = int(sizes[self.fold < self.count].sum())
        self.warnings = [f"With {len(scored)} events, the ranking is largely chance."] * (
            len(scored) < _FEW
        )

    def _ranges(self, chosen: Array) -> Array:
        """[K, 2] entries, with neighbouring stretches joined."""
        return self.edges[np.flatnonzero(np.diff(chosen, prepend=False, append=False))].reshape(
            -1, 2
        )

    def pairs(self, template: Model) -> list[tuple[Sample, Sample]]:
        """For each fold, the events to fit and those to score."""
        # A history may be thinned where one event can stand for several of its type.
        thin = template.mark_effect is None and isinstance(
            template, Hawkes | NonlinearHawkes | Poisson
        )
        thin &= len(self.sample.times) > _EVERY_FOLD

        return self.sample.once(("folds", thin), lambda: self._pairs(thin))

    def _pairs(self, thin: bool) -> list[tuple[Sample, Sample]]:
        """All have tables of one shape, so that each candidate compiles once."""
        pairs = [
            [self.sample.stretches(self._ranges(x), thin) for x in (self.fold != k, self.fold == k)]
            for k in range(self.count)
        ]
        training, test = max(pairs, key=lambda pair: sum(len(x.times) for x in pair))
        largest = Sample(training.realisations + test.realisations)
        return [(x.shaped_like(largest), y.shaped_like(largest)) for x, y in pairs]
