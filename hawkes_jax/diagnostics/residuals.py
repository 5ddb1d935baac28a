"""The time change: from events to each type's gaps in its own compensator."""

import dataclasses

import numpy as np

from hawkes_jax.diagnostics.statistics import Rescaled, end_to_end
from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.models.base import Model
from hawkes_jax.models.piece import piece_rows
from hawkes_jax.numerics.arrays import Array


def tested(sample: Sample) -> Array:
    """Which entries have a residual. One at the very start opened the window, and had no wait."""
    found = sample.scored.copy()
    for (low, high), start in zip(sample.runs, sample.starts, strict=True):
        found[low : low + np.searchsorted(sample.times[low:high], start, "right")] = False
    return found


def rescale(model: Model, sample: Sample) -> list[Rescaled]:
    """Each type's process in rescaled time, with the realisations joined end to end."""
    found, chosen = [], tested(sample)
    for receiver in range(model.n_types):
        own = np.flatnonzero(chosen & (sample.types == receiver))
        runs = np.split(sample.times[own], np.searchsorted(own, sample.offsets[1:-1]))
        times = [np.append(x, end) for x, end in zip(runs, sample.ends, strict=True)]
        table, take = model.queries(sample, times)
        masses = take(piece_rows(model.piece(receiver), table, "compensator"))
        if not np.isfinite(masses).all():
            raise InputError(
                "The model's compensator is not finite on these events. Check its values, and "
                "that the times and marks are on the scale that it was made for."
            )
        pieces = np.split(masses, np.cumsum([len(x) for x in times])[:-1])
        found.append(end_to_end([*map(gaps_of, times, pieces)]))
    return found


def gaps_of(times: Array, masses: Array) -> Rescaled:
    """From the compensator at one type's times and then at the window's end.

    Ties get exact zeros, and other gaps none, whatever the rounding in the running sum.
    """
    gaps = np.diff(masses, prepend=0.0)
    np.maximum(gaps, np.spacing(masses[-1]) if masses[-1] > 0 else 0.0, out=gaps)
    gaps[1:][times[1:] == times[:-1]] = 0.0
    return Rescaled(gaps[:-1], float(gaps[-1]))


def arcsine_reach(model: Model) -> float:
    """The share of rescaled time in which the arcsine test looks for the peak.

    If the intensity depends on the events, a window tends to end in a lull, where no peak is.
    Looking right up to the end would lower the test's size from 5% to about 3.7%.
    """
    return 1.0 if model.branches and not model.parts else 0.95


def groups(by_type: list[Rescaled]) -> list[Rescaled]:
    """What is tested: all types end to end, and then each if there are several."""
    copies = [dataclasses.replace(x) for x in by_type]  # so that their sorted gaps are not kept
    return copies if len(copies) == 1 else [end_to_end(copies), *copies]
