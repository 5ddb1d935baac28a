"""Whether a model describes some events."""

from hawkes_jax.diagnostics.diagnose import diagnose
from hawkes_jax.diagnostics.held_out import hold_out
from hawkes_jax.diagnostics.nested import LikelihoodRatio, likelihood_ratio
from hawkes_jax.diagnostics.result import Diagnosis

__all__ = ["Diagnosis", "LikelihoodRatio", "diagnose", "hold_out", "likelihood_ratio"]
