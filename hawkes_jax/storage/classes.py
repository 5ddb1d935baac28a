"""The classes that a saved file may name, by their names in the file.

Those names never change, whatever a class comes to be called. The names of its fields are the
format too, and renaming one needs a migration.
"""

from hawkes_jax.bayes.families import Families
from hawkes_jax.bayes.result import Posterior
from hawkes_jax.diagnostics.nested import LikelihoodRatio
from hawkes_jax.diagnostics.result import Diagnosis, Test
from hawkes_jax.estimation.covariance import Spread
from hawkes_jax.estimation.estimates import Estimates
from hawkes_jax.estimation.fits import Fits
from hawkes_jax.estimation.record import Data, Selection, Settings
from hawkes_jax.estimation.result import Fit
from hawkes_jax.events.clock import Clock
from hawkes_jax.finance.jump_diffusion import Heston, JumpDiffusion
from hawkes_jax.finance.jump_fit import JumpDiffusionFit
from hawkes_jax.finance.price_paths import PricePaths
from hawkes_jax.finance.rolling_result import Rolling
from hawkes_jax.finance.spillover import Contagion
from hawkes_jax.forecasting.counts import Forecast
from hawkes_jax.forecasting.live import Live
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
from hawkes_jax.models.baselines.time_of_day import ScaledTimeOfDay, TimeOfDay
from hawkes_jax.models.durations.acd import ACD, LogACD
from hawkes_jax.models.durations.hybrid import ACDHawkes
from hawkes_jax.models.durations.laws import (
    BurrErrors,
    ExponentialErrors,
    GeneralisedGammaErrors,
    WeibullErrors,
)
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.mark_laws import GutenbergRichter, Resampled
from hawkes_jax.models.marks import Marks
from hawkes_jax.models.nonlinear import NonlinearHawkes
from hawkes_jax.models.poisson import Poisson
from hawkes_jax.studies.debias import Debiased
from hawkes_jax.studies.result import Study, StudyCell

_RESULTS = {
    "Fit": Fit,
    "Fits": Fits,
    "Families": Families,
    "Posterior": Posterior,
    "LikelihoodRatio": LikelihoodRatio,
    "Diagnosis": Diagnosis,
    "Heston": Heston,
    "JumpDiffusion": JumpDiffusion,
    "JumpDiffusionFit": JumpDiffusionFit,
    "PricePaths": PricePaths,
    "Rolling": Rolling,
    "Contagion": Contagion,
    "Forecast": Forecast,
    "Live": Live,
    "TimeOfDay": TimeOfDay,
    "Debiased": Debiased,
    "Study": Study,
}
_PARTS = {
    "Data": Data,
    "Settings": Settings,
    "Selection": Selection,
    "Spread": Spread,
    "Clock": Clock,
    "StudyCell": StudyCell,
    "Estimates": Estimates,
    "Test": Test,
    "Poisson": Poisson,
    "Hawkes": Hawkes,
    "NonlinearHawkes": NonlinearHawkes,
    "ACD": ACD,
    "LogACD": LogACD,
    "ACDHawkes": ACDHawkes,
    "Marks": Marks,
    "GutenbergRichter": GutenbergRichter,
    "Resampled": Resampled,
    "ExponentialErrors": ExponentialErrors,
    "WeibullErrors": WeibullErrors,
    "GeneralisedGammaErrors": GeneralisedGammaErrors,
    "BurrErrors": BurrErrors,
    "Sum": Sum,
    "Exponential": Exponential,
    "PowerLaw": PowerLaw,
    "RawPowerLaw": RawPowerLaw,
    "Gamma": Gamma,
    "Weibull": Weibull,
    "PolynomialExponential": PolynomialExponential,
    "PiecewiseLinear": PiecewiseLinear,
    "KnownBaseline": KnownBaseline,
    "PiecewiseConstant": PiecewiseConstant,
    "PeriodicSpline": PeriodicSpline,
    "LogLinear": LogLinear,
    "Omori": Omori,
    "ScaledTimeOfDay": ScaledTimeOfDay,
}

RESULTS = tuple(_RESULTS.values())
"""What can be saved on its own, besides a model."""

BUILT_IN: dict[str, type] = {**_RESULTS, **_PARTS}
