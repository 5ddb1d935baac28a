"""Hawkes processes in JAX. The names below are the whole public interface.

Importing this package turns on JAX's 64-bit mode, since 32 bits merge distinct time stamps.
"""

import jax

jax.config.update("jax_enable_x64", True)

from hawkes_jax.diagnostics.diagnose import Diagnosis, diagnose
from hawkes_jax.errors import HawkesWarning, InputError
from hawkes_jax.estimation.compare import compare
from hawkes_jax.estimation.fit import fit
from hawkes_jax.estimation.profile import profile
from hawkes_jax.estimation.result import Fit
from hawkes_jax.estimation.sparse import fit_sparse
from hawkes_jax.events.events import Events
from hawkes_jax.events.padded import Padded
from hawkes_jax.events.read import read_events, sample_events
from hawkes_jax.events.ties import resolve_ties
from hawkes_jax.kernels.exponential import Exponential
from hawkes_jax.kernels.gamma import Gamma
from hawkes_jax.kernels.kernel import Kernel
from hawkes_jax.kernels.piecewise_linear import PiecewiseLinear
from hawkes_jax.kernels.polynomial_exponential import PolynomialExponential
from hawkes_jax.kernels.power_law import PowerLaw
from hawkes_jax.kernels.weibull import Weibull
from hawkes_jax.models.baselines.known import KnownBaseline
from hawkes_jax.models.baselines.log_linear import LogLinear
from hawkes_jax.models.baselines.omori import Omori
from hawkes_jax.models.baselines.splines import PeriodicSpline, PiecewiseConstant
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.mark_laws import GutenbergRichter, Resampled
from hawkes_jax.models.marks import Marks
from hawkes_jax.models.nonlinear import NonlinearHawkes
from hawkes_jax.models.poisson import Poisson
from hawkes_jax.parameters import parameter
from hawkes_jax.simulation.paths import Paths
from hawkes_jax.simulation.simulate import simulate

# isort: off
from hawkes_jax.bayes import *  # noqa: F403
from hawkes_jax.diagnostics import *  # noqa: F403
from hawkes_jax.estimation.public import *  # noqa: F403
from hawkes_jax.events.public import *  # noqa: F403
from hawkes_jax.finance import *  # noqa: F403
from hawkes_jax.forecasting import *  # noqa: F403
from hawkes_jax.report import *  # noqa: F403
from hawkes_jax.studies.debias import Debiased, debias
from hawkes_jax.studies.observation import Observation
from hawkes_jax.studies.result import Study
from hawkes_jax.studies.study import study
from hawkes_jax import theory
from hawkes_jax.storage.files import load, save

__version__ = "0.1.0"

__all__ = [
    "Diagnosis",
    "Events",
    "Exponential",
    "Fit",
    "Gamma",
    "GutenbergRichter",
    "Hawkes",
    "HawkesWarning",
    "InputError",
    "Kernel",
    "KnownBaseline",
    "LogLinear",
    "Marks",
    "NonlinearHawkes",
    "Omori",
    "Padded",
    "Paths",
    "PeriodicSpline",
    "PiecewiseConstant",
    "PiecewiseLinear",
    "Poisson",
    "PolynomialExponential",
    "PowerLaw",
    "Resampled",
    "Weibull",
    "compare",
    "diagnose",
    "fit",
    "fit_sparse",
    "load",
    "parameter",
    "profile",
    "read_events",
    "resolve_ties",
    "sample_events",
    "save",
    "set_limits",
    "simulate",
    "study",
    "theory",
    "Study",
    "Observation",
    "Debiased",
    "debias",
]
