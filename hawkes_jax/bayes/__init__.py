"""Posteriors and family trees. numpyro is imported on first use."""

from hawkes_jax.bayes.distribution import as_distribution
from hawkes_jax.bayes.estimator import PosteriorEstimator
from hawkes_jax.bayes.families import Families, decluster
from hawkes_jax.bayes.infer import branching_kernel, compare_posteriors, posterior
from hawkes_jax.bayes.result import Posterior

__all__ = [
    "Families",
    "Posterior",
    "PosteriorEstimator",
    "as_distribution",
    "branching_kernel",
    "compare_posteriors",
    "decluster",
    "posterior",
]
