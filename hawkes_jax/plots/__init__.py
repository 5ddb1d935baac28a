"""Figures that know no model: arrays in, axes out. matplotlib is imported on first use."""

from hawkes_jax.plots.axes import axes_or_new, legend
from hawkes_jax.plots.kernels import plot_curves, plot_matrix

__all__ = ["axes_or_new", "legend", "plot_curves", "plot_matrix"]
