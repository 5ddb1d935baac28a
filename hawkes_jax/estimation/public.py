"""Public names of this folder."""

from hawkes_jax.events.counts import Counts

__all__ = ["Counts"]
