"""Figures that know no model: arrays in, axes out. matplotlib is imported on first use."""

from hawkes_jax.plots.axes import axes_or_new, legend, literal_legend, log_axis, with_unit
from hawkes_jax.plots.kernels import plot_curves, plot_matrix
from hawkes_jax.plots.studies import plot_estimates, plot_measure

__all__ = [
    "axes_or_new",
    "legend",
    "literal_legend",
    "log_axis",
    "plot_curves",
    "plot_estimates",
    "plot_matrix",
    "plot_measure",
    "with_unit",
]
