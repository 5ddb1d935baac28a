"""The flags that choose a baseline."""

import argparse
from typing import Any

import numpy as np

from hawkes_jax.cli import flags
from hawkes_jax.errors import InputError
from hawkes_jax.events.reading.options import Options
from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import resolve_ties
from hawkes_jax.finance.daily import time_of_day
from hawkes_jax.models.baselines.log_linear import LogLinear
from hawkes_jax.models.baselines.omori import Omori
from hawkes_jax.models.baselines.splines import PeriodicSpline, PiecewiseConstant
from hawkes_jax.models.baselines.time_of_day import TimeOfDay
from hawkes_jax.numerics.arrays import as_count

DAILY = "time-of-day", "scaled-time-of-day"
_KINDS = "constant", "piecewise", *DAILY, "periodic", "log-linear", "omori"
_ONLY_FOR = {
    "knots": ("piecewise", *DAILY, "periodic"),
    "period": ("periodic",),
    "covariates": ("log-linear",),
    "origin": ("omori",),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the baseline").add_argument
    add("--baseline", choices=_KINDS, default="constant", help="(default: constant)")
    add("--knots", type=int, metavar="N", help="its number of intervals")
    add("--period", type=float, metavar="T", help="for periodic, in the unit of the results")
    add("--covariates", metavar="FILE", help="for log-linear: times, then a column a covariate")
    add(
        "--origin",
        type=float,
        metavar="T",
        help="for omori: the main shock (default: 0, or with dates the first event)",
    )


def template(options: argparse.Namespace, sample: Sample) -> Any:
    """The baseline that the flags describe; None for a constant one."""
    flags.refuse_unused(options, "baseline", _ONLY_FOR)
    kind, day = options.baseline, sample.clock.day
    first, last = sample.starts.min(), sample.ends.max()
    knots = None if options.knots is None else as_count(options.knots, "--knots", 2)
    if kind == "constant" or not last > first:
        return None
    if kind == "scaled-time-of-day":
        return daily_pattern(options, sample).baseline()
    if kind == "piecewise":
        return PiecewiseConstant(np.linspace(first, last, min(knots or 10, 1002) + 1)[1:-1])
    if kind == "periodic":
        if options.period is None:
            raise InputError("--baseline periodic needs --period, in the unit of the results.")
        return PeriodicSpline(options.period, knots or 12)
    if kind == "time-of-day" and last - first < day:  # a knot every half hour
        return PeriodicSpline(
            day, knots or max(round(48 * (last - first) / day), 1), hours=(first, last)
        )
    if kind == "time-of-day":
        return PeriodicSpline(day, knots or 24)
    if kind == "omori":
        usual = 0.0 if sample.clock.origin is None else min([first, *sample.times[:1]])
        return Omori(origin=usual if options.origin is None else options.origin)
    return _log_linear(options, sample)


def daily_pattern(options: argparse.Namespace, sample: Sample) -> TimeOfDay:
    """The pattern of the events' own counts, with --knots intervals or one each half hour."""
    days = resolve_ties(sample.realisations, "merge" if options.ties == "merge" else "keep")
    pattern = time_of_day(days)
    if options.knots is None:
        return pattern
    return time_of_day(days, spacing=np.ptp(pattern.knots) / options.knots)


def _log_linear(options: argparse.Namespace, sample: Sample) -> LogLinear:
    from hawkes_jax.events.reading.covariates import read_covariates

    if options.covariates is None:
        raise InputError("--baseline log-linear needs --covariates FILE.")
    written = Options(**flags.given(options, "time_format", "zone", "repeated_hour"))
    return LogLinear(*read_covariates(options.covariates, sample, written))
