"""The classes that a saved file may name, by their names in the file.

Those names never change, whatever a class comes to be called. The names of its fields are the
format too, and renaming one needs a migration.
"""

from hawkes_jax.baselines.shapes import KnownBaseline, LogLinear, Omori
from hawkes_jax.baselines.smoothed import Smoothed
from hawkes_jax.baselines.splines import (
    PeriodicSpline,
    PiecewiseConstant,
    ScaledTimeOfDay,
    TimeOfDay,
)
from hawkes_jax.bayes.families import Families
from hawkes_jax.bayes.result import Posterior
from hawkes_jax.diagnostics.magnitudes import Completeness
from hawkes_jax.diagnostics.nested import LikelihoodRatio
from hawkes_jax.diagnostics.ranking import Ranking
from hawkes_jax.diagnostics.result import Diagnosis, Test
from hawkes_jax.diagnostics.space import SpatialResiduals
from hawkes_jax.events.events import Clock
from hawkes_jax.events.incompleteness import Incompleteness
from hawkes_jax.events.region import Region
from hawkes_jax.finance.jump_diffusion import Heston, JumpDiffusion, PricePaths
from hawkes_jax.finance.jump_fit import JumpDiffusionFit
from hawkes_jax.finance.jumps import Contagion
from hawkes_jax.finance.reflexivity import Rolling
from hawkes_jax.fitting.covariance import Spread
from hawkes_jax.fitting.estimates import Estimates
from hawkes_jax.fitting.fit_many import Fits
from hawkes_jax.fitting.record import Data, Selection, Settings
from hawkes_jax.fitting.result import Fit
from hawkes_jax.forecasting.catalogues import Catalogues
from hawkes_jax.forecasting.forecast import Forecast
from hawkes_jax.forecasting.live import Live
from hawkes_jax.kernels.base import Sum
from hawkes_jax.kernels.exponential import Exponential
from hawkes_jax.kernels.gamma import Gamma
from hawkes_jax.kernels.piecewise_linear import PiecewiseLinear
from hawkes_jax.kernels.polynomial_exponential import PolynomialExponential
from hawkes_jax.kernels.power_law import PowerLaw, RawPowerLaw
from hawkes_jax.kernels.spatial import SpatialGaussian, SpatialPowerLaw
from hawkes_jax.kernels.tapered_omori import TaperedOmori
from hawkes_jax.kernels.weibull import Weibull
from hawkes_jax.likelihood.error_laws import (
    BurrErrors,
    ExponentialErrors,
    GeneralisedFErrors,
    GeneralisedGammaErrors,
    InverseGaussianMixtureErrors,
    QWeibullErrors,
    QWeibullExponentialErrors,
    QWeibullWeibullErrors,
    WeibullErrors,
)
from hawkes_jax.models.acd import ACD, LogACD
from hawkes_jax.models.acd_covariates import Covariates
from hawkes_jax.models.acd_forms import (
    AACD,
    ABACD,
    AMACD,
    BACD,
    BCACD,
    EXACD,
    LSNIACD,
    SNIACD,
    TACD,
    TAMACD,
)
from hawkes_jax.models.durations import FittedStart
from hawkes_jax.models.etas import ETAS
from hawkes_jax.models.hawkes import Hawkes, Poisson
from hawkes_jax.models.hybrid import ACDHawkes
from hawkes_jax.models.magnitudes import GutenbergRichter
from hawkes_jax.models.mark_laws import Resampled
from hawkes_jax.models.marks import Marks
from hawkes_jax.models.nonlinear import NonlinearHawkes
from hawkes_jax.studies.debias import Debiased
from hawkes_jax.studies.result import Study, StudyCell

_RESULTS = {
    "Fit": Fit,
    "Fits": Fits,
    "Families": Families,
    "Posterior": Posterior,
    "LikelihoodRatio": LikelihoodRatio,
    "Diagnosis": Diagnosis,
    "Ranking": Ranking,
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
    "Completeness": Completeness,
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
    "SpatialResiduals": SpatialResiduals,
    "Catalogues": Catalogues,
    "Poisson": Poisson,
    "Hawkes": Hawkes,
    "NonlinearHawkes": NonlinearHawkes,
    "ACD": ACD,
    "LogACD": LogACD,
    "EXACD": EXACD,
    "AMACD": AMACD,
    "BCACD": BCACD,
    "BACD": BACD,
    "ABACD": ABACD,
    "AACD": AACD,
    "TACD": TACD,
    "TAMACD": TAMACD,
    "SNIACD": SNIACD,
    "LSNIACD": LSNIACD,
    "Covariates": Covariates,
    "FittedStart": FittedStart,
    "ACDHawkes": ACDHawkes,
    "ETAS": ETAS,
    "Region": Region,
    "Smoothed": Smoothed,
    "Incompleteness": Incompleteness,
    "SpatialPowerLaw": SpatialPowerLaw,
    "SpatialGaussian": SpatialGaussian,
    "TaperedOmori": TaperedOmori,
    "Marks": Marks,
    "GutenbergRichter": GutenbergRichter,
    "Resampled": Resampled,
    "ExponentialErrors": ExponentialErrors,
    "WeibullErrors": WeibullErrors,
    "GeneralisedGammaErrors": GeneralisedGammaErrors,
    "BurrErrors": BurrErrors,
    "GeneralisedFErrors": GeneralisedFErrors,
    "QWeibullErrors": QWeibullErrors,
    "QWeibullExponentialErrors": QWeibullExponentialErrors,
    "QWeibullWeibullErrors": QWeibullWeibullErrors,
    "InverseGaussianMixtureErrors": InverseGaussianMixtureErrors,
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
