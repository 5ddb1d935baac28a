"""A small stand-in for a long record, on which the search runs first."""

import numpy as np

from hawkes_jax.events.sample import Sample
from hawkes_jax.numerics.arrays import Array

_STRETCHES = 12
_RANKS = np.unique(np.round(1.03 ** np.arange(800)).astype(np.int64)) - 1


def pilot_sample(sample: Sample, share: float) -> Sample:
    """Evenly spread stretches with about `share` of the events, each with its whole history.

    The history is thinned more the older it is, and a kept event stands for those around it, so
    that slow kernels still see the right amount of past.
    """
    total, stretches, amounts = len(sample.times), [], []
    by_type = (
        [np.flatnonzero(sample.types == k) for k in range(sample.n_types)]
        if sample.n_types > 1
        else []
    )
    length = int(share * total / _STRETCHES)
    for first in np.linspace(0, total - length, _STRETCHES).astype(int).tolist():
        runs = np.searchsorted(sample.offsets, [first, first + length - 1], "right") - 1
        for run in range(runs[0], runs[1] + 1):
            events, (low, high) = sample.realisations[run], sample.offsets[run : run + 2]
            start, end = sample.starts[run], sample.ends[run]
            if first > low:
                start = max(start, sample.times[first])
            if first + length < high:
                end = sample.times[first + length]
            if end <= start:
                continue
            times = sample.times[low:high]
            begin, stop = low + times.searchsorted(start), low + times.searchsorted(end, "right")
            pasts = [_thinned(x[x.searchsorted(low) : x.searchsorted(begin)]) for x in by_type]
            pasts = pasts or [_thinned(range(low, begin))]
            index = np.concatenate([*(kept for kept, _ in pasts), np.arange(begin, stop)])
            weights = np.concatenate([*(counts for _, counts in pasts), np.ones(stop - begin)])
            order = np.argsort(index, kind="stable")
            index = index[order]
            marks = None if sample.marks is None else sample.marks[index]
            columns = {"times": sample.times[index], "types": sample.types[index], "marks": marks}
            stretches.append(events.replace(**columns, start=start, end=end))
            amounts.append(weights[order])
    return Sample(stretches, np.concatenate(amounts)) if stretches else sample


def _thinned(index: Array) -> tuple[Array, Array]:
    """Keep the middle one of ever longer runs, going back, with the length of its run."""
    edges = np.append(_RANKS[len(index) > _RANKS], len(index))
    ranks = len(index) - 1 - (edges[:-1] + edges[1:] - 1) // 2
    return index.start + ranks if isinstance(index, range) else index[ranks], np.diff(edges)
