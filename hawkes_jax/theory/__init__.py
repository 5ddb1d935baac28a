"""What a linear model implies: its means, covariances, spectrum and clusters.

Exponential kernels have exact forms, which work under `jit`, `grad` and `vmap`. Any other kernel
is integrated numerically, to about six digits, with a warning where that fails. Its means work
under those transformations too.
"""

from hawkes_jax.theory.clusters import (
    cluster_size_mean,
    cluster_size_pmf,
    cluster_size_variance,
    generation_size,
)
from hawkes_jax.theory.moments import (
    clt_variance,
    count_autocovariance,
    count_variance,
    covariance_density,
    intensity_variance,
    mean_count,
    mean_intensity,
    mean_rate,
)
from hawkes_jax.theory.spectra import kernel_transform, periodogram, spectrum

__all__ = [
    "clt_variance",
    "cluster_size_mean",
    "cluster_size_pmf",
    "cluster_size_variance",
    "count_autocovariance",
    "count_variance",
    "covariance_density",
    "generation_size",
    "intensity_variance",
    "kernel_transform",
    "mean_count",
    "mean_intensity",
    "mean_rate",
    "periodogram",
    "spectrum",
]
