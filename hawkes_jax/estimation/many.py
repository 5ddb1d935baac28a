"""Maximum likelihood on many data sets: side by side where the model allows, else one by one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.estimation.estimates import Estimates, Job, joined, one_by_one
from hawkes_jax.estimation.fit import fit
from hawkes_jax.estimation.free import FreeVector, constrain
from hawkes_jax.estimation.lanes.conclude import fit_lanes
from hawkes_jax.estimation.lanes.layout import MOST_CHANNELS
from hawkes_jax.estimation.lanes.records import records
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.models.base import require_model

_LONGEST = 2**15  # events in one realisation; past that, `fit` and its pilot search are as fast
_CELLS = 2**22  # slots of the data sets that are laid out at once


def fit_many(job: Job, paths: Sequence[Any]) -> Estimates:
    """Fit each item of `paths`, which is `Events` or a list of them, as `fit` would."""
    template = job.template
    require_model(template)
    template.check()

    def singly(index: Any) -> Estimates:
        own = [paths[k] for k in index]
        return one_by_one(lambda path: fit(template, path, **job.constraints), own, job.level)

    first = as_realisations(paths[0], template.n_types, template.labels)
    template.check_events(first)
    free, longest = _in_lanes(job, first[0]), _longest(paths)
    if free is None or longest >= _LONGEST:
        return singly(range(len(paths)))
    size, labels = free.model.n_types, free.model.labels
    step, parts, places = max(_CELLS // (max(longest, 512) * len(first)), 16), [], []
    for low in range(0, len(paths), step):
        own = paths if step >= len(paths) else paths[low : low + step]
        own = own if labels == getattr(paths[0], "labels", None) else list(own)
        data = records(own, lambda events: as_realisations(events, size, labels))
        (usable,) = np.nonzero((data.counts.sum(1) > 0) & (data.durations > 0))
        if len(usable):
            found = fit_lanes(job, free, data.take(usable))
            parts.append(found.taken(found.converged))
            places.append(low + usable[found.converged])
    rest = np.setdiff1d(np.arange(len(paths)), np.concatenate([np.zeros(0, int), *places]))
    found = joined([*parts, *([singly(rest)] if len(rest) else [])])
    return found.taken(np.argsort(np.concatenate([*places, rest])))


def _longest(paths: Any) -> int:
    if hasattr(paths, "counts"):
        return len(paths[0]) - paths.counts[0] + paths.counts.max()
    return max(len(x) for own in paths for x in ([own] if isinstance(own, Events) else own))


def _in_lanes(job: Job, like: Events) -> FreeVector | None:
    """The job's variables, if its model is a few exponentials and has anything to fit."""
    template = job.template
    if not template.branches or template.mark_effect is not None:
        return None
    edges = {"start": like.start, "end": like.start + 1}
    types = np.arange(like.n_types)
    one_each = like.replace(times=like.start + 0.5 + 0 * types, types=types, marks=None, **edges)
    free = constrain(template, template.completed(Sample([one_each])), job.fixed, job.tied)
    form = free.model.exponentials()
    few = form and max(len(form[1]), 1) * len(form[0]) <= MOST_CHANNELS
    return free if few and len(free.first) else None
