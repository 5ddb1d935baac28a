"""The parametric bootstrap's parts: data sets like the observed one, and fits like a given one."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from hawkes_jax.diagnostics.held_out import until
from hawkes_jax.errors import InputError
from hawkes_jax.estimation.estimates import Job
from hawkes_jax.estimation.names import entry_names
from hawkes_jax.estimation.result import Fit
from hawkes_jax.events.events import Events
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.parameters import entries
from hawkes_jax.simulation.simulate import simulate

_EVENTS = 2_000_000  # in the data sets of one batch


def job_of(fit: Any) -> Job:
    """The estimation that gave `fit`, with its constraints, to be repeated on other events."""
    if not isinstance(fit, Fit) or fit.selection is not None:
        raise InputError(
            "Only a result of hj.fit can be refitted. Split the events with hj.hold_out, estimate "
            "on the earlier part, and diagnose on the later."
        )
    names = [
        text
        for name, entry in entries(fit.model).items()
        for text in entry_names(name, np.shape(entry.value), 0, ())
    ]
    members: dict[int, list[str]] = {}
    for name, variable in zip(names, fit.variable.tolist(), strict=True):
        members.setdefault(variable, []).append(name)
    fixed, tied = members.pop(-1, None), [x for x in members.values() if len(x) > 1]
    return Job(fit.model, fixed, tied or None, fit.settings.stationary)


def batches(count: int, items: list[Events]) -> Iterator[tuple[int, int]]:
    """The number and size of each batch, such that one fits in memory."""
    size = int(np.clip(_EVENTS // max(sum(map(len, items)), 1), 1, 256))
    for number, first in enumerate(range(0, count, size)):
        yield number, min(size, count - first)


def replicas(model: Model, items: list[Events], count: int, key: Array) -> list[list[Events]]:
    """`count` data sets from the model, with the windows and histories of these realisations."""
    columns = []
    for number, item in enumerate(items):
        history, own = until(item, item.start, item.start), jax.random.fold_in(key, number)
        cap = count * (30 * sum(map(len, items)) + 10_000)
        try:
            columns.append(
                simulate(model, item.end, history=history, seed=own, paths=count, max_events=cap)
            )
        except InputError as error:
            raise InputError(
                f"The bootstrap cannot simulate the model. {error} If it explodes, fit with "
                "stationary=True (--stationary), or test on held-out events without a bootstrap."
            ) from None
    return [list(row) for row in zip(*columns, strict=True)]


def share_as_extreme(as_extreme: Array, usable: Array) -> Array:
    """The Monte Carlo p-value, from flags on a first axis. The observed data count as one."""
    return (1 + (as_extreme & usable).sum(0)) / (1 + usable.sum(0))


def doubts(failed: int, count: int) -> list[str]:
    """Why a bootstrap of `count` data sets may mislead."""
    found = []
    if failed > 0.05 * count:
        found.append(
            f"{failed:,} of the bootstrap's {count:,} refits failed and were left out, which may "
            "bias the p-values. Simplify the model."
        )
    if count - failed < 19:
        found.append(
            f"With {count - failed} simulated data sets no p-value can fall to 0.05. "
            "Use bootstrap=199 or more."
        )
    return found
