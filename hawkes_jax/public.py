"""Where each public name is defined. The package loads this file when one is first used."""

from hawkes_jax.baselines.base import Baseline
from hawkes_jax.baselines.shapes import KnownBaseline, LogLinear, Omori
from hawkes_jax.baselines.smoothed import Smoothed
from hawkes_jax.baselines.splines import PeriodicSpline, PiecewiseConstant, TimeOfDay
from hawkes_jax.bayes.estimator import PosteriorEstimator
from hawkes_jax.bayes.families import Families, decluster
from hawkes_jax.bayes.infer import (
    as_distribution,
    branching_kernel,
    compare_posteriors,
    posterior,
)
from hawkes_jax.bayes.result import Posterior
from hawkes_jax.diagnostics.diagnose import diagnose
from hawkes_jax.diagnostics.held_out import hold_out
from hawkes_jax.diagnostics.magnitudes import Completeness, completeness
from hawkes_jax.diagnostics.nested import LikelihoodRatio, likelihood_ratio
from hawkes_jax.diagnostics.ranking import Ranking
from hawkes_jax.diagnostics.result import Diagnosis
from hawkes_jax.diagnostics.select import select
from hawkes_jax.errors import HawkesWarning, InputError
from hawkes_jax.events.counts import Counts
from hawkes_jax.events.events import Events
from hawkes_jax.events.incompleteness import Incompleteness
from hawkes_jax.events.padded import Padded, pad
from hawkes_jax.events.region import Region
from hawkes_jax.events.ties import resolve_ties
from hawkes_jax.finance.daily import time_of_day
from hawkes_jax.finance.jump_diffusion import Heston, JumpDiffusion, PricePaths
from hawkes_jax.finance.jump_fit import JumpDiffusionFit, fit_jump_diffusion
from hawkes_jax.finance.jumps import Contagion, contagion, detect_jumps
from hawkes_jax.finance.reflexivity import Rolling, rolling
from hawkes_jax.finance.trades import Trades
from hawkes_jax.fitting.binned.methods import GMM, Coarse, Whittle
from hawkes_jax.fitting.compare import compare
from hawkes_jax.fitting.fit import fit
from hawkes_jax.fitting.fit_many import Fits, fit_many
from hawkes_jax.fitting.profile import profile
from hawkes_jax.fitting.result import Fit
from hawkes_jax.fitting.sparse import fit_sparse
from hawkes_jax.fitting.traced import Estimate, estimate
from hawkes_jax.forecasting.forecast import Forecast, forecast
from hawkes_jax.forecasting.live import Live, live
from hawkes_jax.forecasting.next_event import Backtest, NextEvent, backtest, next_event
from hawkes_jax.kernels.base import Kernel
from hawkes_jax.kernels.exponential import Exponential
from hawkes_jax.kernels.gamma import Gamma
from hawkes_jax.kernels.piecewise_linear import PiecewiseLinear
from hawkes_jax.kernels.polynomial_exponential import PolynomialExponential
from hawkes_jax.kernels.power_law import PowerLaw
from hawkes_jax.kernels.spatial import SpatialGaussian, SpatialPowerLaw
from hawkes_jax.kernels.tapered_omori import TaperedOmori
from hawkes_jax.kernels.weibull import Weibull
from hawkes_jax.limits import set_limits
from hawkes_jax.models.acd import ACD, LogACD
from hawkes_jax.models.base import Model
from hawkes_jax.models.etas import ETAS
from hawkes_jax.models.hawkes import Hawkes, Poisson
from hawkes_jax.models.hybrid import ACDHawkes
from hawkes_jax.models.magnitudes import GutenbergRichter
from hawkes_jax.models.mark_laws import MarkLaw, Resampled
from hawkes_jax.models.marks import Marks
from hawkes_jax.models.next_wait import WaitModel
from hawkes_jax.models.nonlinear import NonlinearHawkes
from hawkes_jax.numerics.compile_cache import use_compile_cache
from hawkes_jax.parameters import constant, parameter
from hawkes_jax.reading.read import read_events, sample_events
from hawkes_jax.report import write_report
from hawkes_jax.simulation.expectation import Expectation, expectation
from hawkes_jax.simulation.paths import Paths
from hawkes_jax.simulation.simulate import simulate
from hawkes_jax.storage.files import load, save
from hawkes_jax.studies.debias import Debiased, debias
from hawkes_jax.studies.observation import Observation
from hawkes_jax.studies.result import Study
from hawkes_jax.studies.study import study
