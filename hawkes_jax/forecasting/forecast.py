"""The verb: simulate many futures from the end of some events."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from hawkes_jax.errors import InputError, warn
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.forecasting.arguments import model_of, prepared, unit_of, unlike
from hawkes_jax.forecasting.counts import Forecast
from hawkes_jax.forecasting.futures import STEPS, Ahead, futures
from hawkes_jax.forecasting.uncertainty import drawn
from hawkes_jax.limits import require_within
from hawkes_jax.models.base import Model
from hawkes_jax.models.mark_laws import MarkLaw
from hawkes_jax.numerics.arrays import Array, as_count, as_number, is_traced
from hawkes_jax.numerics.progress import progress_bar
from hawkes_jax.numerics.seeds import as_key, seed_words

_TOP = 1 - 2.0**-53  # the highest level that a law of marks is asked for


def forecast(
    model: Any,
    events: Events | Sequence[Events],
    horizon: float,
    *,
    paths: int = 2000,
    seed: Any = 0,
    marks: MarkLaw | None = None,
    max_events: int | None = None,
    progress: bool = False,
) -> Any:
    """The distribution of the number of events in the `horizon` after `events.end`.

    Args:
        model: A fit or a posterior, from which each path draws its own parameters; or a complete
            model, such as `fit.model`, whose values are taken as known.
        events: What has happened so far. A list gives a list of forecasts.
        horizon: A length of time, in the events' unit.
        paths: How many futures to simulate. A chance p has the error √(p (1 − p) / paths).
        seed: An integer or a JAX key.
        marks: For a model without marks, their law, such as `hj.GutenbergRichter()`. Values left
            out are estimated from the events.
        max_events: A path stops at this many, and the result warns that it ran away. By default
            only a model that may explode is stopped: at 10,000 events, plus 30 times the number
            expected without further triggering.
        progress: Show a bar on a terminal, once the work has taken a second.

    Example:
        >>> events = hj.sample_events()
        >>> result = hj.forecast(hj.fit(hj.Hawkes(), events), events, horizon=60.0, paths=200)
        >>> low, high = result.interval(0.9)
        >>> result.counts.shape, bool(low < result.mean < high)
        ((200,), True)
    """
    if is_traced(model, events, horizon, seed):
        raise InputError("forecast cannot run inside jit, grad or vmap. Use hj.next_event there.")
    source, items, model = model, prepared(model, events), model_of(model)
    horizon, paths, key = as_number(horizon, "horizon"), as_count(paths, "paths"), as_key(seed)
    if not all(item.end + horizon > item.end for item in items):
        raise InputError(f"horizon must be a positive length of time, not {horizon}.")
    cells = paths * STEPS * model.n_types * len(items)
    require_within(
        "simulated_events", cells, f"The result would hold {cells:,} counts", "Lower paths."
    )
    cap = None if max_events is None else as_count(max_events, "max_events")
    law, (drawing, *keys) = _law(model, marks, items), _keys(key, 1 + len(items))
    models, found = drawn(source, Sample(items), paths, drawing)
    found += [x for x in unlike(source, Sample(items)) if f"In the estimate: {x}" not in found]
    results = []
    with progress_bar(progress, "Forecasting", "paths", paths * len(items)) as bar:
        for item, own in zip(items, keys, strict=True):
            ahead = Ahead(model, item, horizon, cap)
            running, largest, complete = futures(ahead, models, paths, own, bar.update)
            if law is not None:
                largest = _largest_of(law, running[:, -1], own)
            top = law.quantile(_TOP) if law is not None else model.draw_marks(_TOP)
            tallies = running, largest, np.nan if top is None else float(top), complete
            names = model.title, item.labels, item.clock.unit or unit_of(source), item.clock.origin
            doubts = (*found, *_runaways(running, complete))
            results.append(
                Forecast(*tallies, float(item.end), horizon, *names, models is not None, doubts)
            )
    warn(*dict.fromkeys(text for result in results for text in result.warnings))
    return results[0] if isinstance(events, Events) else results


def _keys(key: Array, count: int) -> list[Array]:
    return [jax.random.fold_in(key, k) for k in range(count)]


def _law(model: Model, law: Any, items: list[Events]) -> MarkLaw | None:
    """The caller's law of the marks, completed from the events."""
    if law is None:
        return None
    if not isinstance(law, MarkLaw):
        raise InputError(
            f"marks must be hj.GutenbergRichter(...) or hj.Resampled(...), not {law!r}."
        )
    if model.mark_effect is not None:
        raise InputError("The model has its own law of marks. Leave out marks=.")
    if law.complete:
        return law
    sample = Sample(items)
    if sample.marks is None or not sample.counts.sum():
        raise InputError("The events have no marks to estimate the law from. Give its values.")
    return law.completed(sample.marks[sample.scored], sample.marks)


def _largest_of(law: MarkLaw, counts: Array, key: Array) -> Array:
    """The largest of so many independent marks."""
    uniforms = np.random.default_rng(seed_words(key)).random(counts.shape)
    levels = np.minimum(uniforms ** (1 / np.maximum(counts, 1)), _TOP)
    return np.where(counts > 0, np.asarray(law.quantile(levels)), -np.inf)


def _runaways(running: Array, complete: Array) -> list[str]:
    if complete.all():
        return []
    return [
        f"{np.sum(~complete):,} of {len(complete):,} paths ran away, and were stopped at "
        f"{running[~complete, -1].sum(1).max():,} events. The mean, and quantiles above "
        f"{complete.mean():.1%}, are only lower bounds. Raise max_events (--max-events), shorten "
        "the horizon, or fit with stationary=True."
    ]
