"""The verb: from a model or a fit, and events, to tests whose p-values say what kind they are."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.diagnostics.bootstrap import (
    Procedure,
    bootstrapped,
    refit_warnings,
    refitter,
    require_repeatable,
)
from hawkes_jax.diagnostics.held_out import fitted_part, hold_out, overlaps
from hawkes_jax.diagnostics.residuals import arcsine_reach, groups, rescale, tested
from hawkes_jax.diagnostics.result import Diagnosis, Test, in_time_order
from hawkes_jax.diagnostics.space import spatial_residuals
from hawkes_jax.diagnostics.statistics import Rescaled, run_tests
from hawkes_jax.errors import InputError, collected_warnings, warn
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.fitting.fit import chosen_estimator, fit
from hawkes_jax.fitting.record import Data, checksum
from hawkes_jax.fitting.replicas import as_refits, job_of
from hawkes_jax.fitting.result import Fit
from hawkes_jax.forecasting.arguments import log_likelihoods, model_of, prepared, unlike
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, as_count, is_traced
from hawkes_jax.numerics.random import as_key, generator, seed_words

_MOST_LAGS = 1000


def diagnose(
    model: Any,
    events: Events | Sequence[Events],
    *,
    held_out: float | None = None,
    bootstrap: int | None = None,
    lags: int = 10,
    seed: Any = 0,
    progress: bool = False,
) -> Diagnosis:
    """Rescale time by the model's compensator, and test whether a Poisson process is left.

    On the events that a model was fitted to, textbook p-values are far too large. Give the fit
    itself, not `fit.model`, with `bootstrap=` or `held_out=`.

    Args:
        model: A complete model, a fit or a posterior. With `held_out`, a template will do.
        events: One realisation or a list, which is joined end to end in rescaled time. A fit's
            rule for ties is applied to them.
        held_out: A share of the time, such as 0.2. The model is fitted anew, under the same
            constraints, to the events before it, and tested on the rest with those as history.
        bootstrap: The number of data sets to simulate, and to refit if a fit was given. The
            p-values then allow for the fitting. None is below 1 / (bootstrap + 1).
        lags: The number of autocorrelations, for Ljung–Box.
        seed: An integer or a JAX key, for the bootstrap.
        progress: Show a bar on a terminal, once the work has taken a second.

    Notes:
        The verdict leaves out "m1" and "band", which repeat other tests, and "arcsine", which is
        too often 0 on a true model. Without a bootstrap it needs 30 events for "lag_1", and for
        "ljung_box" 10 for each lag, or 100 for one type among several. On held-out events it allows
        for the estimate's error as if as many events were fitted as tested, so add `bootstrap` if
        far fewer were.

        A p-value is NaN if there are too few events. Those of "count" and "m1" are also NaN when
        the fit forced the predicted count to equal the observed one. Except for Poisson models,
        "arcsine" leaves out the last 5% of rescaled time, because windows tend to end in a lull.
        The tests "cells" and "distances" use the χ² law even with a bootstrap. Of the laws of
        marks, only Gutenberg–Richter's is tested. A saved diagnosis has no events, and so lacks the
        plots that show them.

    Example:
        >>> events = hj.sample_events()
        >>> result = hj.diagnose(hj.fit(hj.Poisson(), events), events, held_out=0.2)
        >>> result.kind, result.tests["ks"].p_value < 1e-3
        ('held-out', True)
    """
    if is_traced(model, events):
        raise InputError("diagnose cannot run inside jit, grad or vmap. Use model.compensator.")
    count, key = 0 if bootstrap is None else as_refits(bootstrap), as_key(seed)
    if as_count(lags, "lags") > _MOST_LAGS:
        raise InputError(f"lags is {lags}, above the limit of {_MOST_LAGS}. Use fewer.")
    if held_out is None:
        source, early, items, found = model, None, prepared(model, events), []
    else:
        source, early, items = _fitted_early(model, events, held_out, progress)
        found = [f"In the fit to the earlier events: {text}" for text in source.warnings]
    model, sample, data = model_of(source), Sample(items), getattr(source, "data", None)
    same = data is not None and checksum(sample) == data.checksum
    seen = same or (data is not None and held_out is None and overlaps(data, items))
    kind = (
        "given" if data is None else "bootstrap" if count else "in-sample" if seen else "held-out"
    )
    by_type = rescale(model, sample)
    tables = [run_tests(process, lags, arcsine_reach(model)) for process in groups(by_type)]
    chances: Array = np.array([[x[1] for x in table.values()] for table in tables])
    if count:
        how = _procedure(source, items if same else early, items, seen, lags)
        chances, failed = bootstrapped(model, by_type, how, count, key, progress)
        found += refit_warnings(failed, count)
        count -= failed
    if same:
        chances[_pinned(by_type, sample.counts), :2] = np.nan
    outcomes = tuple(
        {name: Test(x[0], p, kind) for (name, x), p in zip(table.items(), row, strict=True)}
        for table, row in zip(tables, chances.tolist(), strict=True)
    )
    space = None
    if sample.region is not None:
        model = model.rebuilt(region=sample.region)
        random = generator(seed_words(key), "spatial residuals")
        space, in_space = spatial_residuals(model, sample, random)
        plain = "given" if data is None else "in-sample" if seen else "held-out"
        outcomes[0].update((name, Test(*x, plain)) for name, x in in_space.items())
    types = sample.types[tested(sample)]
    residuals, rests = in_time_order(by_type, types), np.array([x.rest for x in by_type])
    found += _warnings(source, residuals, kind, bootstrap is not None) + model.inexact(sample)
    found += unlike(source, sample)
    warn(*found)
    height = float(log_likelihoods([model], sample)[0])
    if height == -math.inf and data is not None and not seen and model.branches:
        lifted = model.with_least_baseline(0.5 / data.duration)
        height = float(log_likelihoods([lifted], sample)[0])
        found.append(
            "The fit gives some held-out event no intensity, since a baseline is 0. To keep this "
            "log-likelihood finite, that baseline was raised to give half an event in the fitted "
            "windows."
        )
        warn(found[-1])
    scores = int(sample.counts.sum()), height, _poisson(data, sample)
    tests = outcomes, kind, count, lags
    about = sample.labels, tuple(found), space
    result = Diagnosis(model, residuals, types, rests, *tests, *scores, *about)
    object.__setattr__(result, "realisations", items)
    return result


def _fitted_early(source: Any, events: Any, share: float, progress: bool) -> tuple[Fit, list, list]:
    options: dict[str, Any] = {}
    if isinstance(source, Model):
        items = source.observed(as_realisations(events, source.n_types, source.labels))
        template = source
    else:
        require_repeatable(source)
        job, items, settings = job_of(source), prepared(source, events), source.settings
        options = job.constraints
        template, options["estimator"] = (
            job.template,
            chosen_estimator(settings.estimator, settings.options),
        )
    early, late = hold_out(items, share)
    if not Sample(early).counts.sum():
        raise InputError("No event comes before the held-out part. Hold out a smaller share.")
    with collected_warnings():
        return fit(template, early, check=False, progress=progress, **options), early, late


def _procedure(source: Any, fitted: Any, items: list[Events], seen: bool, lags: int) -> Procedure:
    if isinstance(source, Model):
        return Procedure(None, [], items, lags)
    refit = refitter(source)
    if seen and fitted is None:
        raise InputError(
            "These events overlap those that were fitted, but are not the same. For a bootstrap, "
            "give exactly the fitted events, or only others."
        )
    return Procedure(refit, fitted or _fitted_windows(source.data, items), items, lags)


def _fitted_windows(data: Data, items: list[Events]) -> list[Events]:
    """The fitted events if they are the history of these, and otherwise stand-ins as large."""
    if found := fitted_part(data, items):
        return found
    if items[0].region is not None:
        raise InputError(
            "For a bootstrap in space, give the fitted events as the history of these."
        )
    size, marked = int(data.counts.sum()) // len(data.windows), items[0].marks is not None
    columns = np.zeros(size, int), np.zeros(size) if marked else None
    return [
        Events(np.full(size, end), *columns, start, end, n_types=len(data.counts))
        for start, end in data.windows
    ]


def _pinned(by_type: list[Rescaled], counts: Array) -> Array:
    """For each group, whether the fit forced its predicted count to equal the observed one."""
    pairs = np.array([[x.length for x in by_type], counts])
    predicted, observed = pairs if len(by_type) == 1 else np.c_[pairs.sum(1), pairs]
    return np.abs(predicted - observed) <= 0.01 * np.sqrt(observed)


def _poisson(data: Data | None, sample: Sample) -> float:
    from scipy.special import xlogy

    known: Any = sample if data is None else data
    if not known.duration > 0:
        return math.nan
    rates = known.counts / known.duration
    area = 1.0 if sample.region is None else sample.region.area
    return float(xlogy(sample.counts, rates / area).sum() - rates.sum() * sample.duration)


def _warnings(source: Any, residuals: Array, kind: str, simulated: bool) -> list[str]:
    found = []
    if kind == "in-sample":
        found.append(
            "The model was fitted to these events, so the p-values are too large: a small one "
            "counts against the model, but a large one says little. For a valid test, pass "
            "bootstrap=199 or held_out=0.2 (--bootstrap, --held-out)."
        )
    if isinstance(source, Fit) and not source.converged:
        found.append(
            "The fit did not converge, so a rejection may be due to the optimiser and not to the "
            "model."
        )
    if not len(residuals):
        found.append("There are no events inside the window, so only their count can be tested.")
    elif len(residuals) < 30 and not simulated:
        found.append(
            f"With {len(residuals)} event(s) the tests have little power, and their asymptotic "
            "p-values are only approximate. For exact p-values, pass bootstrap=999 (--bootstrap)."
        )
    if zeros := np.count_nonzero(residuals == 0):
        found.append(
            f"{zeros:,} residual(s) are zero because of tied timestamps, which counts against any "
            'model. Fit with ties="merge" or "jitter" (--ties).'
        )
    return found
