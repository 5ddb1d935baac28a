"""From the arguments of `simulate` to a method and checked orders."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.events.events import Events, bare
from hawkes_jax.models.base import Model, require_model
from hawkes_jax.numerics.arrays import as_count, as_floats, is_traced, namespace
from hawkes_jax.numerics.random import as_key, seed_words
from hawkes_jax.simulation.cluster import CLUSTER
from hawkes_jax.simulation.order import FOREVER, Method, Order
from hawkes_jax.simulation.sequential import (
    DASSIOS_ZHAO,
    INVERSE,
    LEWIS_SHEDLER,
    OGATA,
    one_exponential,
)
from hawkes_jax.simulation.stationary import ANCESTORS, MOLLER_RASMUSSEN

# --------------------------------------------------------------------------------------------------
# The methods by name, and the choice among them.

METHODS: dict[str, Method] = {
    "dassios-zhao": DASSIOS_ZHAO,
    "ogata": OGATA,
    "lewis-shedler": LEWIS_SHEDLER,
    "inverse": INVERSE,
    "cluster": CLUSTER,
    "moller-rasmussen": MOLLER_RASMUSSEN,
    "ancestors": ANCESTORS,
}
STATIONARY = "moller-rasmussen", "ancestors"


def choose_method(model: Any, name: str | None, stationary: bool) -> str:
    """The method asked for, if it can simulate the model; by default, the fastest that can."""
    if stationary or name not in (None, "cluster"):
        model.require_state("A stationary start" if stationary else f"method={name!r}")
    usual = "ogata" if model.thins else "inverse"
    if model.sums_pairs:
        usual = "cluster"
    elif one_exponential(model):
        usual = "dassios-zhao"
    elif model.branches and not (model.finite_state and model.thins):
        usual = "cluster"
    if name is None:
        name = STATIONARY[usual != "dassios-zhao"] if stationary else usual
    require_choice("method", name, METHODS)
    if stationary and name not in STATIONARY:
        raise InputError(f"method={name!r} has no stationary start. Use one of {STATIONARY}.")
    if reason := METHODS[name].refusal(model):
        cure = f'Use method="{usual}".'
        if name in STATIONARY:
            cure = "Start earlier, and keep the early events as history."
            cure = cure if ANCESTORS.refusal(model) else 'Use method="ancestors".'
        what = "has no stationary start for" if name in STATIONARY else "cannot simulate"
        raise InputError(f'method="{name}" {what} {model.title}: {reason}. {cure}')
    return name


# --------------------------------------------------------------------------------------------------
# From the arguments of `simulate` to checked orders.


class Request(NamedTuple):
    """One window to simulate on, with the history as the user gave it."""

    order: Order
    history: Events
    method: str


def requests(
    model: Model | Sequence[Model],
    end: Any,
    count: int | None = None,
    start: Any = None,
    history: Any = None,
    seed: Any = 0,
    method: str | None = None,
    stationary: bool = False,
) -> list[Request]:
    """One request for each realisation."""
    models: list[Any] = list(model) if isinstance(model, list | tuple) and model else [model]
    distinct = {id(x): x for x in models}.values()  # a forecast's draws often repeat
    for each in distinct:
        require_model(each)
    first: Any = models[0]
    if end is None and count is None:
        raise InputError("Say where to stop: give end, a time, or count, a number of events.")
    windows = _windows(first, FOREVER if end is None else end, start, history)
    method, stacked = choose_method(first, method, stationary), first is not model
    values = _stacked(models) if stacked else first.rebuilt(labels=None)
    ratio = np.nan if is_traced(models) else np.max([x.branching_ratio for x in distinct])
    if method in STATIONARY:
        _require_stationary(method, ratio, count, history)
    words = jax.random.key_data(as_key(seed)) if is_traced(seed) else seed_words(seed)
    words = namespace(words).asarray(words[-2:], np.uint32)
    count = None if count is None else as_count(count, "count")
    shared = count, words, float(ratio), stacked
    return [
        Request(Order(values, bare(past), len(past), last, *shared), past, method)
        for past, last in windows
    ]


def _stacked(models: list[Any]) -> Model:
    forms: list[Any] = [jax.tree.structure(x) for x in models]
    leaves, checked = [jax.tree.leaves(x) for x in models], set()
    for number, (model, form, own) in enumerate(zip(models, forms, leaves, strict=True)):
        if form != forms[0] or list(map(np.shape, own)) != list(map(np.shape, leaves[0])):
            raise InputError(
                "A list of models must differ in their values alone, not in their classes, shapes "
                "or labels. Simulate each form on its own."
            )
        if id(model) not in checked:
            checked.add(id(model))
            model.check()
        if not model.can_start:
            raise InputError(
                f"Model {number} of the list has weights too large for its start-up rule: their "
                "sum must be below 1. Leave it out, or give every model initial=, the first ψ."
            )
    xp = namespace(leaves)
    columns = [xp.stack(column) for column in zip(*leaves, strict=True)]
    return jax.tree.unflatten(forms[0], columns).rebuilt(labels=None)


def _require_stationary(method: str, ratio: float, count: int | None, history: Any) -> None:
    if history is not None:
        raise InputError("A stationary start draws its own past. Give it no history.")
    if ratio >= 1:
        raise InputError(
            f"The branching ratio is {ratio:.4g}, so the model has no stationary state. "
            "Simulate it from an empty start."
        )
    if count is not None and method == "ancestors":
        raise InputError('method="ancestors" needs the whole window in advance. Give end alone.')


def _windows(model: Model, end: Any, start: Any, history: Any) -> list[tuple[Events, Any]]:
    """Each realisation's past and end."""
    if history is not None and start is not None:
        raise InputError(
            "A history is continued from its own end. Give start or history, but not both."
        )
    ends = as_floats(end, "end")
    if history is None:
        starts = as_floats(0.0 if start is None else start, "start").ravel()
        history = [Events([], start=x, end=x, n_types=model.n_types) for x in starts]
    pasts = model.realisations(history)
    size = ends.size if ends.ndim else len(pasts)
    if ends.ndim > 1 or not size or len(pasts) not in (1, size):
        raise InputError(f"end must be one number, or one for each realisation, not {end!r}.")
    ends = namespace(ends).broadcast_to(ends, (size,))
    windows = list(zip(pasts * (size // len(pasts)), ends, strict=True))
    for past, last in windows:
        if not is_traced(past.end, last) and not past.end <= last <= FOREVER:
            raise InputError(
                f"end must be finite and not before the start, {past.end}, but is {last}."
            )
    known = [x for x in windows if not is_traced(x) and x[1] < FOREVER]
    if known:
        model.check_events([past.replace(end=last) for past, last in known])
    return windows
