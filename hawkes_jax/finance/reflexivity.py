"""A model fitted in rolling windows: how the branching ratio moves through time."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, require_choice, warn
from hawkes_jax.estimation.estimates import Job
from hawkes_jax.estimation.estimators import Likelihood
from hawkes_jax.estimation.fit import samples_for
from hawkes_jax.estimation.fits import estimates_in_threads
from hawkes_jax.estimation.free import Fixed, Tied, constrain
from hawkes_jax.estimation.record import Settings, describe
from hawkes_jax.estimation.result import critical_value
from hawkes_jax.events.breaks import doubts_of_events
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import RULES
from hawkes_jax.finance.rolling_result import Rolling
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, as_number
from hawkes_jax.numerics.seeds import seed_words
from hawkes_jax.parameters import unchecked

_MOST_WINDOWS = 1_000_000
_FEW = 200  # events; below this the branching ratio is biased down by several hundredths


def rolling(
    model: Model,
    events: Events | Sequence[Events],
    *,
    window: Any,
    step: Any = None,
    level: float = 0.95,
    fixed: Fixed = None,
    tied: Tied = None,
    ties: str = "keep",
    seed: Any = 0,
    stationary: bool = False,
    progress: bool = False,
) -> Rolling:
    """Fit a template in each of many windows, as one batch. Its branching ratio is the reflexivity.

    Each window is fitted alone, with no history, and none spans two realisations.

    Args:
        window: The length of each, in the events' unit.
        step: From one window's start to the next. The default is `window`, so that none overlap.
        level: Of the intervals.
        fixed, tied, ties, seed, stationary, progress: As for `fit`.

    Example:
        >>> found = hj.rolling(hj.Hawkes(), hj.sample_events(), window=500.0, step=250.0)
        >>> found.starts.tolist(), bool((found.low["branching_ratio"] < 0.5).all())
        ([0.0, 250.0, 500.0], True)
    """
    require_choice("ties", ties, RULES)
    critical_value(level)
    window = as_number(window, "window")
    step = window if step is None else as_number(step, "step")
    if not (window > 0 and step > 0):
        raise InputError(f"window and step must be positive, not {window:g} and {step:g}.")
    given, sample = samples_for(model, events, Settings(ties, seed_words(seed), "hessian", False))
    constrain(model, model.completed(sample), fixed, tied)  # refuses bad names once, not in silence
    owners, starts, parts = _windows(sample, window, step)
    counts, job = np.array([len(x) for x in parts]), Job(model, fixed, tied, stationary, level)
    if not counts.any():
        raise InputError("No window holds an event. Give a longer window, or a shorter step.")
    found = estimates_in_threads(Likelihood("mle"), job, parts, progress)
    data = describe(given, sample)
    kept = "low", "high", "log_likelihood", "converged", "boundary"
    result = Rolling(
        estimates=found.values,
        **{name: getattr(found, name) for name in kept},
        starts=starts,
        ends=starts + window,
        realisations=owners,
        counts=counts,
        title=model.title,
        labels=sample.labels,
        level=level,
        ties=ties,
        data=data,
        warnings=(),
    )
    doubts = [*_doubts(result, bool(model.parts)), *doubts_of_events(given)]
    warn(*doubts)
    return dataclasses.replace(result, warnings=tuple(doubts))


def _windows(sample: Sample, window: float, step: float) -> tuple[Array, Array, list[Events]]:
    """Each window's realisation, its start, and its events, which share the sample's memory."""
    lengths = sample.ends - sample.starts
    sizes = np.maximum(np.floor((lengths - window) / step + 1e-9) + 1, 0)
    if not sizes.any():
        raise InputError(
            f"window is {window:g}, but the longest realisation lasts {lengths.max():g}. "
            "Give a shorter window, in the events' unit."
        )
    if sizes.sum() > _MOST_WINDOWS:
        raise InputError(f"There would be over {_MOST_WINDOWS:,} windows. Give a longer step.")
    starts, parts = [], []
    for events, size in zip(sample.realisations, sizes, strict=True):
        starts.append(events.start + step * np.arange(size))
        ends = starts[-1] + window
        # An event on the edge between two windows belongs to the later one.
        lows, highs = events.times.searchsorted([starts[-1], ends])
        highs[ends >= events.end] = len(events)
        ends = np.where(ends >= events.end, events.end, ends)
        columns = {name: getattr(events, name) for name in ("times", "codes", "marks")}
        for low, high, start, end in zip(lows, highs, starts[-1], ends, strict=True):
            own = {name: x if x is None else x[low:high] for name, x in columns.items()}
            parts.append(unchecked(Events, **events.__dict__ | own | {"start": start, "end": end}))
    return np.repeat(np.arange(len(sizes)), sizes.astype(int)), np.concatenate(starts), parts


def _doubts(result: Rolling, excites: bool) -> list[str]:
    data, total = result.data, len(result.starts)
    ratio = result.estimates.get("branching_ratio", np.zeros(total))
    reasons = {
        "have no estimate: they are empty, or their fit did not converge. Lengthen the window.": (
            ~result.converged
        ),
        "have a value on a boundary or not identified, and may lack an interval.": result.boundary,
        f"hold under {_FEW} events, which biases the branching ratio down. Lengthen the window.": (
            result.converged & (result.counts < _FEW) & excites
        ),
        "have a branching ratio of 1 or more. A moving baseline has this effect too.": ratio >= 1,
    }
    found = [f"{x.sum():,} of {total:,} windows {text}" for text, x in reasons.items() if x.any()]
    if excites and result.ties != "merge" and data.n_ties > 0.05 * data.counts.sum():
        found.append(
            f"The clock is coarse: {data.n_ties:,} events repeat a stamp. Keeping them lowers the "
            'branching ratio, and jitter can raise it. Compare ties="keep", "merge" and "jitter".'
        )
    return found
