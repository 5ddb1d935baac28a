"""One decision from all the tests of a diagnosis, and what to try next."""

import math
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hawkes_jax.baselines.base import Baseline
from hawkes_jax.baselines.splines import PeriodicSpline, PiecewiseConstant
from hawkes_jax.models.additive import AdditiveModel
from hawkes_jax.models.base import Model
from hawkes_jax.models.durations import DurationModel
from hawkes_jax.models.hybrid import ACDHawkes

if TYPE_CHECKING:
    from hawkes_jax.diagnostics.result import Diagnosis

# --------------------------------------------------------------------------------------------------
# The decision, by Bonferroni's rule.

LEVEL = 0.05
_FEW = 30  # events, below which the tests have little power and limit laws are rough

# The tests that take part, and the fault that each finds. A small bootstrap uses the first few.
# `m1` and `band` repeat other tests, and `arcsine` has a p-value of 0 too often on a true model.
_FINDS = {
    "anderson_darling": "shape",
    "uniformity": "drift",
    "ljung_box": "correlation",
    "count": "count",
    "lewis": "shape",
    "ks": "shape",
    "lag_1": "correlation",
    "cells": "place",
    "distances": "distance",
}


class Outcome(NamedTuple):
    """One test of one type, or of all types pooled if `type` is None."""

    fault: str
    type: str | int | None
    p_value: float


class Decision(NamedTuple):
    """The tests that reject, those that might with better p-values, and how many took part."""

    failed: list[Outcome]
    unsettled: list[Outcome]
    n_used: int
    n_tests: int


def _is_simulated(result: "Diagnosis") -> bool:
    return result.bootstrap > 0 or result.kind == "bootstrap"


def _outcomes(result: "Diagnosis") -> list[Outcome]:
    """The tests whose p-values can be trusted far into the tail, with the pooled ones first."""
    groups: list[tuple] = [(None, result.tests, len(result.residuals))]
    if (size := len(result.unfinished)) > 1:
        counts = np.bincount(result.types, minlength=size)
        groups += [(*pair, n) for pair, n in zip(result.by_type.items(), counts, strict=True)]

    def least(name: str, kind: Any) -> int:
        # On 100 events Ljung–Box is below 0.001 three times too often, which many types add up.
        events = {"lag_1": _FEW, "ljung_box": result.lags * (10 if kind is None else 100)}
        return 0 if _is_simulated(result) else events.get(name, 0)

    return [
        Outcome(fault, kind, tests[name].p_value)
        for kind, tests, count in groups
        for name, fault in _FINDS.items()
        if name in tests and count >= least(name, kind) and not math.isnan(tests[name].p_value)
    ]


def decide(result: "Diagnosis") -> Decision:
    """Which tests reject the model, so that together they reject a true one at most at `LEVEL`."""
    every = used = _outcomes(result)
    if _is_simulated(result) and len(every) > (most := (result.bootstrap + 1) // round(1 / LEVEL)):
        used = [x for x in every if x.type is None][:most]  # more could never reach their level
    strict = loose = LEVEL / max(len(used), 1) * (1 + 1e-9)
    if _is_simulated(result):
        loose = (1 + 1e-9) / (result.bootstrap + 1)
    elif result.kind == "held-out":
        # The estimate's error doubles a statistic's variance, if as many were fitted as tested.
        strict = math.erfc(-NormalDist().inv_cdf(loose / 2))
    failed = [x for x in used if x.p_value <= strict]
    return Decision(failed, [x for x in every if x.p_value <= loose], len(used), len(every))


# --------------------------------------------------------------------------------------------------
# The decision in words.

_WHERE = {
    "given": "",
    "in-sample": " on the events that it was fitted to",
    "held-out": " on held-out events",
    "bootstrap": " by the bootstrap",
}


def verdict(result: "Diagnosis") -> str:
    """Whether the model is rejected, what failed, and what to try next."""
    failed, unsettled, n_used, n_tests = decide(result)
    if not n_tests:
        return "There is no verdict, since there is nothing to test. Give a window with events."
    enough = f"bootstrap={(n := max(20 * n_tests, 200) - 1)} (--bootstrap {n})"
    if not n_used:
        return (
            f"There is no verdict, since {result.bootstrap} simulations cannot reject any model "
            f"at the 5% level. Use {enough}."
        )
    how = f"rejected{_WHERE[result.kind]} (at the 5% level, allowing for {n_used:,} test(s))"
    if failed:
        return f"The model is {how}: {_faults(result, failed)}. {_advice(result, failed)}"
    if unsettled:
        why = "held-out p-values are somewhat too small"
        if _is_simulated(result):
            why = f"{result.bootstrap:,} simulations are too few for all {n_tests:,} tests"
        return (
            f"The model is not {how}, but there are signs that {_faults(result, unsettled)}. "
            f"Since {why}, check this with {enough}."
        )
    if (count := len(result.residuals)) < _FEW:
        return (
            f"The model is not {how}, but with {count} event(s) the tests have little power. Test "
            "more events."
        )
    if result.kind == "in-sample":
        return (
            f"The model is not {how}, but this says little, since such tests seldom reject. Test "
            f"it with {enough} or held_out=0.2 (--held-out 0.2)."
        )
    if n_used < n_tests:
        return f"The model is not {how}. To use all {n_tests:,} tests, give {enough}."
    given = " This holds only if it was chosen without these events." * (result.kind == "given")
    return f"The model is not {how}.{given}"


def _faults(result: "Diagnosis", outcomes: list[Outcome]) -> str:
    found = []
    if zeros := np.count_nonzero(result.residuals == 0):
        found.append(f"{zeros:,} residual(s) are zero because of tied timestamps")
    for fault in dict.fromkeys(x.fault for x in outcomes):
        kinds = list(dict.fromkeys(x.type for x in outcomes if x.fault == fault))
        text = {
            "shape": "the waiting times have the wrong distribution",
            "correlation": "the waiting times are correlated",
            "drift": "the rate drifts from the model's",
            "count": "the number of events is not as predicted",
            "place": "events fall in other places than predicted",
            "distance": "offspring lie at other distances than predicted",
        }[fault]
        if fault == "count" and len(kinds[:1] if kinds[0] is None else kinds) == 1:
            process = result.rescaled(kinds[0])
            text = (
                f"{len(process.gaps):,} events occurred where {process.length:,.0f} were predicted"
            )
        if kinds[0] is not None:
            more = f" and {len(kinds) - 3} more" * (len(kinds) > 3)
            text += f" (type {', '.join(map(repr, kinds[:3]))}{more})"
        found.append(text)
    return ", and ".join(filter(None, (", ".join(found[:-1]), found[-1])))


def _advice(result: "Diagnosis", failed: list[Outcome]) -> str:
    if (result.residuals == 0).any():
        return 'Deal with the ties first: fit with ties="merge" or "jitter" (--ties merge).'
    model, faults = result.model, {x.fault for x in failed}
    if result.kind == "given" and "count" in faults:
        return "Check the unit of time, or fit the model to these events."
    if not isinstance(model, AdditiveModel | DurationModel | ACDHawkes):
        return "Try another model; hj.select (--model auto) compares the usual ones."
    cures = []
    if isinstance(model, DurationModel):
        cures += _for_durations(model, faults)
    elif waits := [x for x in failed if x.fault in ("shape", "correlation")]:
        process = result.rescaled(waits[0].type)
        moments = process.moments()
        cures.append(_for_waits(model, moments["variance"] < 0.8 * moments["mean"] ** 2))
    if faults & {"drift", "count"}:
        cures.append(_for_drift(model))
    if faults & {"place", "distance"}:
        cures.append(_for_space(model, faults))
    return f"Try {'; and '.join(cures)}."


def _for_space(model: Any, faults: set[str]) -> str:
    if "place" in faults and model.background is None:
        return "a smoothed background (--background smoothed)"
    if not hasattr(model.space, "q"):
        return "a spatial kernel with a heavy tail (--space power-law)"
    return "a smaller region, or a higher threshold (--region, --min-magnitude)"


def _for_durations(model: DurationModel, faults: set[str]) -> list[str]:
    found = []
    if "shape" in faults:
        laws = {"exponential": "weibull", "burr": "generalised-gamma"}
        found.append(
            f"another distribution of the errors (--errors {laws.get(model.errors.name, 'burr')})"
        )
    if "correlation" in faults:
        found.append(f"more lags (--acd-order {model.order[0] + 1} {model.order[1] + 1})")
    return found


def _for_waits(model: Model, too_regular: bool) -> str:
    hybrid = isinstance(model, ACDHawkes)
    if too_regular and model.branches and not hybrid:
        return "a model in which events may inhibit (--model exp --link softplus)"
    if not model.parts:
        return "a Hawkes model (--model exp), or let hj.select (--model auto) choose one"
    cure = f"a sum of {len(model.parts) + 1} kernels (--order {len(model.parts) + 1})"
    if all(part.relaxes for part in model.parts):
        cure += f" or a power law (--{'kernel' if hybrid else 'model'} power-law)"
    if model.sums_pairs and model.mark_effect is not None and not vars(model)["incompleteness"]:
        return f"{cure}, or allow for the events missed after large shocks (--incompleteness)"
    return cure if hybrid or model.sums_pairs else f"{cure}, or let hj.select (--model auto) choose"


def _for_drift(model: Any) -> str:
    if isinstance(model, DurationModel):
        if model.time_of_day is None:
            return "a daily pattern (--baseline time-of-day)"
        return "a finer daily pattern (more --knots), or a fit of each day (fit --each)"
    if isinstance(model.baseline, PiecewiseConstant | PeriodicSpline):
        return "a baseline with more intervals (--knots), or a fit of a shorter window"
    if isinstance(model.baseline, Baseline):
        return "a piecewise constant baseline (--baseline piecewise), or a fit of a shorter window"
    return "a baseline that varies (--baseline time-of-day or --baseline piecewise)"
