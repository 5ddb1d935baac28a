"""The time change of many simulated data sets, each by its own model."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.diagnostics.residuals import gaps_of, rescale
from hawkes_jax.diagnostics.statistics import Rescaled
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, bucket
from hawkes_jax.parameters import entries, with_values
from hawkes_jax.simulation.paths import Paths


def rescale_many(
    model: Model, values: dict[str, Array], paths: Any, chosen: Array
) -> Iterator[list[Rescaled]]:
    """`rescale` for each chosen data set k, by `model` with row k of these parameters.

    Exponential models are vmapped. For any other the refit costs far more than this does.
    """
    if model.exponentials() is None or not isinstance(paths, Paths) or not len(chosen):
        for k in chosen.tolist():
            own = with_values(model, {name: x[k] for name, x in values.items()})
            yield rescale(own, Sample(as_realisations(paths[k])))
        return
    data, lanes = paths.padded(), np.resize(chosen, bucket(len(chosen)))
    times, start = np.c_[data.times, data.end][lanes], data.start[0]
    types = np.pad(data.types, ((0, 0), (0, 1)))[lanes]
    rows = {name: x[lanes] for name, x in values.items() if name in entries(model)}
    masses = np.asarray(_compensators(model.rebuilt(labels=None), rows, times, types, start))
    for lane, length in enumerate(data.lengths[chosen]):
        inside = np.flatnonzero(times[lane, :length] > start)
        own = (np.append(inside[types[lane, inside] == i], -1) for i in range(model.n_types))
        yield [gaps_of(times[lane, at], masses[lane, at, i]) for i, at in enumerate(own)]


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
