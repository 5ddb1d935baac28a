"""The time change: from events to each type's gaps in its own compensator."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.diagnostics.statistics import Rescaled, end_to_end
from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.likelihood.piece import piece_rows
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, bucket
from hawkes_jax.parameters import entries, with_values
from hawkes_jax.simulation.paths import Paths

# --------------------------------------------------------------------------------------------------
# The time change: from events to each type's gaps in its own compensator.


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


# --------------------------------------------------------------------------------------------------
# The time change of many simulated data sets, each by its own model.


def rescale_many(
    model: Model, values: dict[str, Array], paths: Any, chosen: Array
) -> Iterator[list[Rescaled]]:
    """`rescale` for each chosen data set k, by `model` with row k of these parameters.

    Exponential models are vmapped. For any other the refit costs far more than this does.
    """
    if model.exponentials() is None or not isinstance(paths, Paths) or not len(chosen):
        for k in chosen.tolist():
            own = with_values(model, {name: x[k] for name, x in values.items()})
            yield rescale(own, Sample(own.observed(as_realisations(paths[k]))))
        return
    data, batch = paths.padded(), np.resize(chosen, bucket(len(chosen)))
    times, start = np.c_[data.times, data.end][batch], data.start[0]
    types = np.pad(data.types, ((0, 0), (0, 1)))[batch]
    rows = {name: x[batch] for name, x in values.items() if name in entries(model)}
    masses = np.asarray(_compensators(model.rebuilt(labels=None), rows, times, types, start))
    for row, length in enumerate(data.lengths[chosen]):
        inside = np.flatnonzero(times[row, :length] > start)
        own = (np.append(inside[types[row, inside] == i], -1) for i in range(model.n_types))
        yield [gaps_of(times[row, at], masses[row, at, i]) for i, at in enumerate(own)]


@jax.jit
def _compensators(model: Model, rows: dict, times: Array, types: Array, start: Array) -> Array:
    """[B, C, M] from `start` to each of [B, C] events, for a model that no clock affects."""

    def of_path(values: dict, times: Array, types: Array) -> Array:
        own = with_values(model, values)

        def step(carry: tuple, event: tuple) -> tuple:
            (state, before, total), (time, kind) = carry, event
            early = jnp.clip(start, before, time) - before
            total += own.mass(state, time - before) - own.mass(state, early)
            return (own.jump(own.elapse(state, time - before), kind), time, total), total

        first = own.state(Events([]), 1), jnp.minimum(times[0], start), jnp.zeros(own.n_types)
        return lax.scan(step, first, (times, types))[1]

    return jax.vmap(of_path)(rows, times, types)
