"""The verb: from a complete model to one path or many."""

import itertools
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.events.events import Events
from hawkes_jax.models.base import Model, require_model
from hawkes_jax.numerics.arrays import as_count, as_floats, is_traced
from hawkes_jax.numerics.progress import progress_bar
from hawkes_jax.numerics.seeds import as_key
from hawkes_jax.simulation.cluster import cluster
from hawkes_jax.simulation.ogata import LANES, lewis_shedler, ogata
from hawkes_jax.simulation.paths import Paths, joined

METHODS: dict[str, Any] = {"ogata": ogata, "lewis-shedler": lewis_shedler, "cluster": cluster}
_CAP, _EXPLOSIVE_CAP = 10**8, 10**6


def simulate(
    model: Model,
    end: Any,
    *,
    start: Any = None,
    history: Any = None,
    seed: Any = 0,
    paths: int | None = None,
    method: str | None = None,
    max_events: int | None = None,
    progress: bool = False,
) -> Any:
    """Draw events on [start, end], exactly. Returns `Events`, or `Paths` if `paths` is given.

    Args:
        model: A model with all its values.
        end: In the model's unit of time. A list gives a list of independent realisations.
        start: Where the process starts, with no earlier event. The default is 0.
        history: Instead of `start`, events to continue from their `end`. They stay in the
            result as its history. A list gives a list.
        seed: An integer or a JAX key. Path i depends on the seed and on i alone.
        paths: How many independent paths to draw, side by side.
        method: "ogata" thins, and serves every model. "cluster" grows family trees, for linear
            models, and knows the parents. "lewis-shedler" thins a Poisson process. The default
            is "cluster" where a kernel has no finite state, and otherwise "ogata".
        max_events: More events than this, over all paths, are an error; no path is cut short.
            The default is 10⁸, or 10⁶ a path if the branching ratio is 1 or more.
        progress: Show a bar on a terminal, once the work has taken a second.

    Example:
        >>> truth = hj.Hawkes(baseline=1.0, kernel=hj.Exponential(weight=0.5, decay=2.0))
        >>> counts = hj.simulate(truth, end=50.0, seed=0, paths=200).counts
        >>> bool(abs(counts.mean() - 99) < 6)
        True
    """
    require_model(model)
    if is_traced(model, end, start, history, seed):
        raise InputError("simulate cannot run inside jit, grad or vmap. Use paths= for a batch.")
    key, windows = as_key(seed), _windows(model, end, start, history)
    if method is None:
        method = (
            "cluster"
            if model.branches and not all(x.finite_state for x in model.parts)
            else "ogata"
        )
    require_choice("method", method, METHODS)
    count = 1 if paths is None else as_count(paths, "paths")
    room = _CAP if max_events is None else as_count(max_events, "max_events")
    several = np.ndim(end) > 0 or not isinstance(history, Events | None)
    if several and paths is not None:
        raise InputError("Give paths=, or a list of ends or histories, but not both.")
    # An explosive model tries one path alone, so that it meets its cap quickly.
    wary = max_events is None and not model.branching_ratio < 1
    results = []
    with progress_bar(progress, "Simulating", "paths", count * len(windows)) as bar:
        for number, (past, last) in enumerate(windows):
            edges, batches = sorted({0, *range(int(wary), count, LANES), count}), []
            for low, high in itertools.pairwise(edges):
                allowed = min(room, _EXPLOSIVE_CAP * (high - low)) if wary else room
                own = range(number + low, number + high)
                batches.append(METHODS[method](model, past, last, key, own, allowed))
                room -= len(batches[-1].times)
                bar.update(high - low)
            results.append(Paths(joined(batches), past, last))
    if paths is not None:
        return results[0]
    return [result[0] for result in results] if several else results[0][0]


def _windows(model: Model, end: Any, start: Any, history: Any) -> list[tuple[Events, float]]:
    """Each realisation's past and end."""
    if history is not None and start is not None:
        raise InputError("A history is continued from its own end. Give start or history.")
    ends = as_floats(end, "end")
    if history is None:
        starts = np.ravel(as_floats(0.0 if start is None else start, "start"))
        history = [Events([], start=x, end=x) for x in starts]
    pasts = model.realisations(history)
    if (
        ends.ndim > 1
        or not ends.size
        or len(pasts) not in (1, ends.size if ends.ndim else len(pasts))
    ):
        raise InputError(f"end must be one number, or one for each realisation, not {end!r}.")
    size = max(len(pasts), ends.size)
    windows = list(
        zip(pasts * (size // len(pasts)), np.broadcast_to(ends, size).tolist(), strict=True)
    )
    for past, last in windows:
        if not past.end <= last < np.inf:
            raise InputError(
                f"end must be finite and not before the start, {past.end}, but is {last}."
            )
    model.check_events([past.replace(end=last) for past, last in windows])
    return windows
