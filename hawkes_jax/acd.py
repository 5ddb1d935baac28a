"""Further forms of the ACD model, covariates, and tests of a fitted one."""

from hawkes_jax.diagnostics.lagrange import lm_tests
from hawkes_jax.models.acd import Form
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

__all__ = [
    "AACD",
    "ABACD",
    "AMACD",
    "BACD",
    "BCACD",
    "EXACD",
    "LSNIACD",
    "SNIACD",
    "TACD",
    "TAMACD",
    "Covariates",
    "Form",
    "lm_tests",
]
