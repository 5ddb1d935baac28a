"""Public names of this folder."""

from hawkes_jax.estimation.binned.methods import GMM, Coarse, Whittle
from hawkes_jax.events.counts import Counts

__all__ = ["GMM", "Coarse", "Counts", "Whittle"]
