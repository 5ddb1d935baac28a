"""From the flags to the model that they choose."""

import argparse
import functools
import shlex
from typing import Any

import numpy as np

from hawkes_jax.baselines.shapes import LogLinear, Omori
from hawkes_jax.baselines.splines import PeriodicSpline, TimeOfDay, daily_spline, even_steps
from hawkes_jax.cli import etas, flags
from hawkes_jax.cli.arguments import DAILY, add_model
from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import resolve_ties
from hawkes_jax.finance.daily import time_of_day
from hawkes_jax.kernels.exponential import Exponential
from hawkes_jax.kernels.gamma import Gamma
from hawkes_jax.kernels.piecewise_linear import PiecewiseLinear
from hawkes_jax.kernels.polynomial_exponential import PolynomialExponential
from hawkes_jax.kernels.power_law import PowerLaw
from hawkes_jax.kernels.tapered_omori import TaperedOmori
from hawkes_jax.kernels.weibull import Weibull
from hawkes_jax.models import acd_forms
from hawkes_jax.models.acd import ACD, LogACD
from hawkes_jax.models.acd_covariates import Covariates
from hawkes_jax.models.base import Model
from hawkes_jax.models.durations import DurationModel
from hawkes_jax.models.hawkes import Hawkes, Poisson
from hawkes_jax.models.hybrid import ACDHawkes
from hawkes_jax.models.marks import Marks
from hawkes_jax.models.nonlinear import NonlinearHawkes
from hawkes_jax.numerics.arrays import as_count
from hawkes_jax.parameters import entries
from hawkes_jax.reading.options import Options

# --------------------------------------------------------------------------------------------------
# The flags that choose a baseline.

_COVARIATE_FLAGS = "time_format", "zone", "repeated_hour"
_ONLY_FOR_BASELINES = {
    "knots": ("piecewise", *DAILY, "periodic"),
    "period": ("periodic",),
    "covariates": ("log-linear",),
    "origin": ("omori",),
}


def _baseline(options: argparse.Namespace, sample: Sample) -> Any:
    """The baseline that the flags describe; None for a constant one."""
    only_for = dict(_ONLY_FOR_BASELINES)
    if options.model in _FORMS:
        del only_for["covariates"]
    flags.refuse_unused(options, "baseline", only_for)
    kind = options.baseline
    first, last = sample.starts.min(), sample.ends.max()
    knots = None if options.knots is None else as_count(options.knots, "--knots", 2)
    if kind == "constant" or not last > first:
        return None
    if kind == "scaled-time-of-day":
        return daily_pattern(options, sample).baseline()
    if kind == "piecewise":
        return even_steps(sample, knots)
    if kind == "periodic":
        if options.period is None:
            raise InputError("--baseline periodic needs --period, in the unit of the results.")
        return PeriodicSpline(options.period, knots or 12)
    if kind == "time-of-day":
        return daily_spline(sample, knots)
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
    if options.covariates is None:
        raise InputError("--baseline log-linear needs --covariates FILE.")
    return LogLinear(*_covariate_table(options, sample))


def _covariate_table(options: argparse.Namespace, sample: Sample) -> tuple:
    from hawkes_jax.reading.covariates import read_covariates

    written = Options(**flags.given(options, *_COVARIATE_FLAGS))
    return read_covariates(options.covariates, sample, written)


# --------------------------------------------------------------------------------------------------
# The flags that choose an ACD model.

_FORMS: dict[str, Any] = {
    "acd": ACD,
    "log-acd": LogACD,
    "log-acd-2": functools.partial(LogACD, variant=2),
    "exacd": acd_forms.EXACD,
    "amacd": acd_forms.AMACD,
    "bcacd": acd_forms.BCACD,
    "bacd": acd_forms.BACD,
    "abacd": acd_forms.ABACD,
    "aacd": acd_forms.AACD,
    "tacd": acd_forms.TACD,
    "tamacd": acd_forms.TAMACD,
    "sniacd": acd_forms.SNIACD,
    "lsniacd": acd_forms.LSNIACD,
}
DURATION_MODELS = *_FORMS, "acd-hawkes"
_ONLY_FOR_ACD = {
    "errors": tuple(_FORMS),
    "breaks": ("tacd", "tamacd", "sniacd", "lsniacd"),
    **dict.fromkeys(("acd_order", "startup"), DURATION_MODELS),
}


def _acd_options(options: argparse.Namespace) -> dict[str, Any]:
    if options.mark is not None:
        raise InputError(f"--mark does not apply to --model {options.model}. Leave it out.")
    try:
        start: dict[str, Any] = {"initial": float(options.startup)}
    except (TypeError, ValueError):
        start = {"startup": options.startup}
    return start | {"order": options.acd_order}


def _acd_of_hybrid(options: argparse.Namespace) -> DurationModel:
    """The hybrid's ACD."""
    return ACD(**_acd_options(options))


def _duration_model(options: argparse.Namespace, sample: Sample) -> DurationModel:
    """The ACD model that the flags describe."""
    given: dict[str, Any] = {**_acd_options(options), "errors": options.errors or "exponential"}
    if options.order is not None:
        if options.acd_order is not None:
            raise InputError("--order P means --acd-order P P here. Give one of the two.")
        given["order"] = options.order, options.order
    if options.baseline in DAILY:
        given["time_of_day"] = daily_pattern(options, sample)
    elif options.baseline != "constant":
        raise InputError(f"--model {options.model} takes no --baseline but time-of-day.")
    if options.breaks is not None:
        given["breaks"] = options.breaks
    elif options.model in ("tacd", "tamacd"):
        raise InputError(f"--model {options.model} needs --breaks, the durations between regimes.")
    covariates = options.per_duration
    if options.covariates is not None:
        if covariates is not None:
            raise InputError("Give --covariates or --covariate-columns, and not both.")
        covariates = Covariates(*_covariate_table(options, sample))
    return _FORMS[options.model](covariates=covariates, **given)


# --------------------------------------------------------------------------------------------------
# The flags that choose a model.

_KERNELS: dict[str, Any] = {
    "exp": Exponential,
    "power-law": PowerLaw,
    "raw-power-law": PowerLaw.raw,
    "tapered-omori": TaperedOmori,
    "etas": PowerLaw.raw,
    "gamma": Gamma,
    "weibull": Weibull,
    "poly-exp": PolynomialExponential,
    "piecewise-linear": None,
}
_ONLY_FOR = {
    **dict.fromkeys(("link", "initial_intensity", "reference"), tuple(_KERNELS)),
    "order": (*_KERNELS, *DURATION_MODELS),
    "decays": tuple(name for name, kind in _KERNELS.items() if kind),
    **dict.fromkeys(etas.MAGNITUDE_FLAGS, ("etas",)),
    "kernel": ("acd-hawkes", "etas"),
    **_ONLY_FOR_ACD,
}
_ONLY_FOR_KERNELS = {"degree": ("poly-exp",), "kernel_knots": ("piecewise-linear",)}


def from_words(text: str, read_with: argparse.Namespace, sample: Sample) -> Model:
    """The template for a model's name and its flags, as in "exp --order 2".

    It takes any marks or covariates that were read, if it can use them.
    """
    parser = argparse.ArgumentParser(exit_on_error=False, allow_abbrev=False, add_help=False)
    add_model(parser)
    try:
        options, rest = parser.parse_known_args(["--model", *shlex.split(text)])
    except (argparse.ArgumentError, ValueError) as error:
        raise InputError(f"In the model {text!r}, {error}.") from None
    if rest:
        raise InputError(f"In {text!r}, {rest[0]} is not one of the flags that choose a model.")
    marked = options.model in _KERNELS and options.link is None
    vars(options).update(
        dict.fromkeys(_COVARIATE_FLAGS),
        ties="keep",
        mark=read_with.mark if marked else None,
        per_duration=read_with.per_duration if options.model in _FORMS else None,
    )
    return template(options, sample)


def template(options: argparse.Namespace, sample: Sample) -> Model:
    """The model that the flags describe, with its values left to the fit."""
    flags.refuse_unused(options, "model", _ONLY_FOR)
    in_pairs, model = etas.is_wanted(options, sample), _of_times(options, sample)
    return etas.template(options, sample, model) if in_pairs else model


def _of_times(options: argparse.Namespace, sample: Sample) -> Model:
    if options.per_duration is not None and options.model not in _FORMS:
        raise InputError(
            f"--covariate-columns does not apply to --model {options.model}. Leave it out."
        )
    hybrid = options.model == "acd-hawkes"
    flags.refuse_unused(options, "kernel" if options.kernel else "model", _ONLY_FOR_KERNELS)
    baseline = _baseline(options, sample)
    if options.model in DURATION_MODELS and not hybrid:
        return _duration_model(options, sample)
    if options.model == "poisson":
        return Poisson(baseline)
    size, rate = sample.n_types, max(sample.counts.sum(), 1) / (sample.duration or 1.0)
    kernel, marks = _kernel(options, sample, rate), _marks(options)
    if hybrid:
        return ACDHawkes(_acd_of_hybrid(options), kernel, baseline=baseline)
    if options.link is not None:
        if options.initial_intensity:
            raise InputError("A model with a --link has no --initial-intensity. Give a history.")
        return NonlinearHawkes(baseline, kernel, options.link, marks=marks)
    initial = np.full(size if size > 1 else (), rate / size) if options.initial_intensity else None
    return Hawkes(baseline, kernel, marks=marks, initial_intensity=initial)


def _kernel(options: argparse.Namespace, sample: Sample, rate: float) -> Any:
    order = 1 if options.order is None else as_count(options.order, "--order")
    name = options.kernel or ("exp" if options.model == "acd-hawkes" else options.model)
    kind, size = _KERNELS[name], sample.n_types
    if order > (most := 16 if kind else 4):
        raise InputError(f"--order is {order}, and the limit for {name} is {most}.")
    if kind is None:
        return PiecewiseLinear(_knots(options.kernel_knots, order, sample, rate))
    shapes = {"receiver": (size, 1), "source": (1, size), "shared": ()}
    shape, parts = shapes.get(options.decays) if size > 1 else None, []
    for k in range(order):
        part = kind() if options.degree is None else kind(degree=options.degree)
        specs = {name: entries(part)[name].spec for name in part.shapes if shape is not None}
        starts = {name: x.start * (10**k / rate) ** x.time for name, x in specs.items()}
        parts.append(part.rebuilt(**{name: np.full(shape or (), x) for name, x in starts.items()}))
    return sum(parts)


def _knots(lags: list[float] | None, order: int, sample: Sample, rate: float) -> Any:
    """Each order halves every interval of the one before, and so contains it."""
    if lags is None:
        gaps = sample.gaps[(sample.gaps > 0) & np.isfinite(sample.gaps)]
        longest = 30 / rate
        shortest = min(np.quantile(gaps, 0.05) if len(gaps) else longest, longest / 100)
        lags = [0.0, *np.geomspace(shortest, longest, 9)]
    steps = np.linspace(0, len(lags) - 1, 2 ** (order - 1) * (len(lags) - 1) + 1)
    return np.interp(steps, range(len(lags)), lags)


def _marks(options: argparse.Namespace) -> Any:
    if options.mark is None and (options.model == "etas" or options.reference is not None):
        raise InputError("This model needs marks. Name their column, as in --mark magnitude.")
    law = etas.law(options) if options.model == "etas" else None
    return None if options.mark is None else Marks(law=law, reference=options.reference)
