"""Posteriors and family trees. numpyro is imported on first use."""

from hawkes_jax.bayes.infer import branching_kernel, compare_posteriors, posterior
from hawkes_jax.bayes.result import Posterior

__all__ = ["Posterior", "branching_kernel", "compare_posteriors", "posterior"]
