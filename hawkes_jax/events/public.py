"""The names of this folder that the package exports."""

from hawkes_jax.limits import set_limits

__all__ = ["set_limits"]
