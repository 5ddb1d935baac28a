"""The parametric bootstrap's parts: data sets like the observed one, and fits like a given one."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events, taken
from hawkes_jax.fitting.estimates import Job
from hawkes_jax.fitting.free import flat_names, printed_labels
from hawkes_jax.fitting.result import Fit
from hawkes_jax.limits import require_within
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, as_count
from hawkes_jax.simulation.simulate import simulate

_EVENTS = 2_000_000  # in the data sets of one batch


def job_of(fit: Fit) -> Job:
    """The estimation that gave `fit`, with its constraints, to be repeated on other events."""
    fit.require_maximum("Refitting")
    names = flat_names(fit.model, printed_labels(fit.model.labels))
    members: dict[int, list[str]] = {}
    for name, variable in zip(names, fit.variable.tolist(), strict=True):
        members.setdefault(variable, []).append(name)
    fixed, tied = members.pop(-1, None), [x for x in members.values() if len(x) > 1]
    search = fit.settings.search or "exhaustive"
    return Job(fit.model, fixed, tied or None, fit.settings.stationary, search=search)


def as_refits(bootstrap: Any, least: int = 1) -> int:
    """The argument `bootstrap=`, checked."""
    count = as_count(bootstrap, "bootstrap", least)
    require_within("refits", count, f"The bootstrap has {count:,} refits", "Lower bootstrap.")
    return count


def batches(count: int, n_events: int) -> Iterator[tuple[int, int]]:
    """The number and size of each batch of data sets this large, such that one fits in memory."""
    size = int(np.clip(_EVENTS // max(n_events, 1), 1, 256))
    for number, first in enumerate(range(0, count, size)):
        yield number, min(size, count - first)


def replicas(
    model: Model, items: list[Events], count: int, key: Array, n_events: int
) -> Sequence[Any]:
    """`count` data sets from the model, with the windows and histories of these realisations.

    Each is `Events` if there is one realisation, and otherwise a list. Far more events than
    `n_events` in each are an error.
    """
    columns = []
    for number, item in enumerate(items):
        # An event at the very start, such as a main shock, opened the window and is kept.
        history = taken(item, item.times <= item.start, end=item.start)
        own, cap = jax.random.fold_in(key, number), count * (30 * n_events + 10_000)
        try:
            columns.append(
                simulate(model, item.end, history=history, seed=own, paths=count, max_events=cap)
            )
        except InputError as error:
            raise InputError(
                f"The bootstrap cannot simulate the model. {error} If it explodes, fit with "
                "stationary=True (--stationary)."
            ) from None
    return columns[0] if len(columns) == 1 else [list(row) for row in zip(*columns, strict=True)]
