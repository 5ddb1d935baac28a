"""Simulated futures, reduced to what a forecast keeps of them a batch at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.forecasting.catalogues import Catalogues, joined
from hawkes_jax.forecasting.states import ask, last_state
from hawkes_jax.limits import require_within
from hawkes_jax.models.base import Model
from hawkes_jax.models.etas import ETAS
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.random import fold_in
from hawkes_jax.numerics.xla import tiny_jit
from hawkes_jax.simulation.simulate import simulate

STEPS = 32


class Ahead(NamedTuple):
    """What is to be forecast. `cap` is the caller's limit on the events of one path."""

    model: Model
    past: Events
    horizon: float
    cap: int | None


def futures(
    ahead: Ahead, models: list[Model] | None, paths: int, key: Array, tick: Callable
) -> tuple[Array, Array | None, Array, Catalogues | None]:
    """[paths, steps, M] running counts, [paths, M] largest marks, which paths are whole, and with
    locations the events themselves."""
    model, past, horizon, _ = ahead
    end, size = float(past.end) + horizon, model.n_types
    direct = _untriggered(model, past, end)
    cause = f"Even without further triggering, the paths would hold {direct * paths:,.0f} events"
    require_within("simulated_events", direct * paths, cause, "Lower horizon or paths.")
    past, kept, total = model.with_the_missed(past) if isinstance(model, ETAS) else past, {}, 0
    cap = ahead.cap or int(10_000 + 30 * direct)
    running, complete = np.zeros((paths, STEPS, size), np.int32), np.ones(paths, bool)
    largest = np.full((paths, size), -np.inf) if model.has_marks else None
    # Stopping at a count is slow for some methods, so it is kept for the models that need it.
    stacked = jax.tree.map(lambda *x: np.array(x), *(models or [model])).rebuilt(labels=None)
    risky = np.asarray(_may_explode(stacked, horizon)) | (ahead.cap is not None)
    batch = int(np.clip(2**25 // cap, 1, 2048))
    for capped in (False, True):
        chosen = np.flatnonzero(np.broadcast_to(risky, paths) == capped)
        for first in range(0, len(chosen), batch):
            own, seed = chosen[first : first + batch], fold_in(key, 2 * first + capped)
            which: Any = model if models is None else [models[k] for k in own]
            given = {"history": past, "paths": len(own), "seed": seed}
            found, complete[own] = _simulated(which, end, given, cap, capped)
            for k, path in enumerate(own):
                times, types, marks, *_ = found.new_columns(k)
                if past.region is not None:
                    times, marks, _ = kept[path] = _inside(found, k, past)
                    total += len(times)
                    require_within(
                        "simulated_events",
                        total,
                        f"The paths hold over {total:,} events",
                        "Lower horizon or paths.",
                    )
                types = np.zeros(len(times), int) if types is None else types
                steps = np.minimum(((times - past.end) / horizon * STEPS).astype(int), STEPS - 1)
                cells = np.bincount(steps * size + types, minlength=STEPS * size)
                running[path] = cells.reshape(STEPS, size).cumsum(0)
                if largest is not None:
                    np.maximum.at(largest[path], types, marks)
            tick(len(own))
    if past.region is None:
        return running, largest, complete, None
    return running, largest, complete, joined(past.region, [kept[path] for path in range(paths)])


def _untriggered(model: Model, past: Events, end: float) -> float:
    """The integral of the intensity up to `end`, if no further event came."""
    if model.sums_pairs:
        return np.diff(model.compensator(past.replace(end=end), [past.end, end]), axis=0).sum()
    bare, waits = model.rebuilt(labels=None), np.array([end - float(past.end)])
    return np.asarray(ask(_mass, bare, last_state(bare, past), waits))[0]


def _mass(model: Model, state: Any, wait: Array) -> Array:
    return model.total_mass(state, wait)


def _inside(found: Any, index: int, past: Any) -> tuple[Array, Array | None, Array]:
    """The times, marks and locations of one path's new events in the region."""
    times, _, marks, _ = found.new_columns(index)
    every = None if marks is None else np.append([] if past.marks is None else past.marks, marks)
    places = past.region.unwrapped(found.locations(index, every)[len(past) :])
    inside = past.region.holds(places)
    return times[inside], None if marks is None else marks[inside], places[inside]


@tiny_jit
def _may_explode(stacked: Model, horizon: float) -> Array:
    def ratio(model: Any) -> Array:
        return model.branching_ratio_within(horizon) if model.branches else model.branching_ratio

    return ~(jax.vmap(ratio)(stacked) < 1)


def _simulated(
    model: Any, end: float, given: dict, cap: int, capped: bool
) -> tuple[Any, Array | bool]:
    """The paths, and which reached the end."""
    if not capped:
        try:
            return simulate(model, end, max_events=cap * max(given["paths"], 32), **given), True
        except InputError:  # too many events after all; any other cause is raised again below
            pass
    found = simulate(model, end, count=cap, **given)
    return found, found.counts < cap
