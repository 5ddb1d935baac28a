"""Hawkes processes in JAX. The names below are the whole public interface.

Importing this package turns on JAX's 64-bit mode, since 32 bits merge distinct time stamps.
"""

import importlib
from typing import TYPE_CHECKING, Any

import jax

jax.config.update("jax_enable_x64", True)

if TYPE_CHECKING:
    from hawkes_jax import acd, theory
    from hawkes_jax.public import *

__version__ = "0.1.0"

__all__ = [
    "ACD",
    "ETAS",
    "GMM",
    "ACDHawkes",
    "Backtest",
    "Baseline",
    "Coarse",
    "Completeness",
    "Contagion",
    "Counts",
    "Debiased",
    "Diagnosis",
    "Estimate",
    "Events",
    "Expectation",
    "Exponential",
    "Families",
    "Fit",
    "Fits",
    "Forecast",
    "Gamma",
    "GutenbergRichter",
    "Hawkes",
    "HawkesWarning",
    "Heston",
    "Incompleteness",
    "InputError",
    "JumpDiffusion",
    "JumpDiffusionFit",
    "Kernel",
    "KnownBaseline",
    "LikelihoodRatio",
    "Live",
    "LogACD",
    "LogLinear",
    "MarkLaw",
    "Marks",
    "Model",
    "NextEvent",
    "NonlinearHawkes",
    "Observation",
    "Omori",
    "Padded",
    "Paths",
    "PeriodicSpline",
    "PiecewiseConstant",
    "PiecewiseLinear",
    "Poisson",
    "PolynomialExponential",
    "Posterior",
    "PosteriorEstimator",
    "PowerLaw",
    "PricePaths",
    "Ranking",
    "Region",
    "Resampled",
    "Rolling",
    "Smoothed",
    "SpatialGaussian",
    "SpatialPowerLaw",
    "Study",
    "TaperedOmori",
    "TimeOfDay",
    "Trades",
    "WaitModel",
    "Weibull",
    "Whittle",
    "acd",
    "as_distribution",
    "backtest",
    "branching_kernel",
    "compare",
    "compare_posteriors",
    "completeness",
    "constant",
    "contagion",
    "debias",
    "decluster",
    "detect_jumps",
    "diagnose",
    "estimate",
    "expectation",
    "fit",
    "fit_jump_diffusion",
    "fit_many",
    "fit_sparse",
    "forecast",
    "hold_out",
    "likelihood_ratio",
    "live",
    "load",
    "next_event",
    "pad",
    "parameter",
    "posterior",
    "profile",
    "read_events",
    "resolve_ties",
    "rolling",
    "sample_events",
    "save",
    "select",
    "set_limits",
    "simulate",
    "study",
    "theory",
    "time_of_day",
    "use_compile_cache",
    "write_report",
]


def __getattr__(name: str) -> Any:
    """The library is loaded on first use, so that the command line can show its help without it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in ("acd", "theory"):
        return importlib.import_module(f"{__name__}.{name}")
    globals()[name] = value = getattr(importlib.import_module(f"{__name__}.public"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
