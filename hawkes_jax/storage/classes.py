"""The classes that a saved file may name.

Their names and those of their fields are the format. Renaming one needs a migration.
"""

from collections import ChainMap

from hawkes_jax.archive import STORED
from hawkes_jax.estimation.covariance import Spread
from hawkes_jax.estimation.record import Data, Selection, Settings
from hawkes_jax.estimation.result import Fit
from hawkes_jax.events.clock import Clock
from hawkes_jax.kernels.base import Sum
from hawkes_jax.kernels.exponential import Exponential
from hawkes_jax.kernels.gamma import Gamma
from hawkes_jax.kernels.piecewise_linear import PiecewiseLinear
from hawkes_jax.kernels.polynomial_exponential import PolynomialExponential
from hawkes_jax.kernels.power_law import PowerLaw, RawPowerLaw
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

_RESULTS = Fit, Data, Settings, Selection, Spread, Clock
_MODELS = Poisson, Hawkes, NonlinearHawkes, Marks, GutenbergRichter, Resampled
_KERNELS = (
    Sum,
    Exponential,
    PowerLaw,
    RawPowerLaw,
    Gamma,
    Weibull,
    PolynomialExponential,
    PiecewiseLinear,
)
_BASELINES = KnownBaseline, PiecewiseConstant, PeriodicSpline, LogLinear, Omori

_LISTED: dict[str, type] = {
    kind.__name__: kind for kind in (*_RESULTS, *_MODELS, *_KERNELS, *_BASELINES)
}

BUILT_IN = ChainMap[str, type](_LISTED, STORED)
