"""What draws of the parameters say about kernels, intensities and other events."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hawkes_jax.errors import InputError, warn
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.record import checksum
from hawkes_jax.fitting.result import critical_value
from hawkes_jax.numerics.arrays import Array, as_count, as_floats
from hawkes_jax.numerics.workers import in_threads
from hawkes_jax.parameters import flatten, unchecked, unflatten
from hawkes_jax.plots import plot_curves

_KERNEL_DRAWS = 1000


def in_chunks(function: Callable, values: Array, *others: Array | None, size: int = 512) -> Any:
    """Map over [..., D] draws and any [...] others, in one shape whatever their number."""
    shape, count = values.shape[:-1], values[..., 0].size
    columns = jax.tree.map(lambda x: x.reshape(count, *x.shape[len(shape) :]), (values, *others))

    def of_chunk(first: int) -> Any:
        rows = np.arange(first, first + size) % count
        return jax.tree.map(np.asarray, function(*jax.tree.map(lambda x: x[rows], columns)))

    found = [of_chunk(0), *in_threads(of_chunk, range(size, count, size))]  # one thread compiles
    return jax.tree.map(
        lambda *x: np.concatenate(x)[:count].reshape(*shape, *x[0].shape[1:]), *found
    )


def with_b_value(model: Any, b: Array | None) -> Any:
    """The model with one draw of its b-value, if it has any."""
    if b is None:
        return model
    law = unchecked(type(model.marks.law), **vars(model.marks.law) | {"b": b})
    return model.rebuilt(marks=model.marks.rebuilt(law=law))


def quantiles(draws: Array, level: float) -> tuple[Array, Array, Array]:
    """(low, median, high) over the first axis. They are draws, so infinite ones do no harm."""
    critical_value(level)
    shares = [(1 - level) / 2, 0.5, (1 + level) / 2]
    low, median, high = np.quantile(draws, shares, 0, method="inverted_cdf")
    return low, median, high


def spaced_models(post: Any, count: int) -> list[Any]:
    """Models at evenly spaced draws, or at all of them if they are fewer."""
    values = post.values.reshape(-1, post.values.shape[-1])
    chosen = np.linspace(0, len(values) - 1, min(as_count(count, "draws"), len(values)))
    return [post.free.moved(x).model for x in values[chosen.astype(int)]]


@jax.jit
def _kernels_at(model: Any, flats: Array, lag: Array) -> Array:
    zeros = np.zeros((model.n_types, model.n_types))
    return jax.vmap(lambda flat: unflatten(model, flat).kernel(lag) + zeros)(flats)


def kernel_band(post: Any, lags: Any, level: float) -> Array:
    """[3, Q, M, M] low, median and high."""
    lags, model = np.ravel(as_floats(lags, "lags")), post.model.rebuilt(labels=None)
    if not model.parts:
        raise InputError(f"A {model.title} model has no kernel. Use a Hawkes model.")
    if not lags.size or np.isnan(lags).any():
        raise InputError("lags must be one or more numbers, none of them NaN.")
    flats = np.array([flatten(x) for x in spaced_models(post, _KERNEL_DRAWS)])
    return np.stack([quantiles(np.asarray(_kernels_at(model, flats, x)), level) for x in lags], 1)


def plot_kernel(post: Any, lags: Any, level: float, ax: Any) -> Any:
    """The median and band for each pair of types."""
    lags = post.model.kernel.lags_to_plot(lags) if post.model.parts else [1.0]
    low, median, high = kernel_band(post, lags, level).reshape(3, len(lags), -1)
    labels = post.model.labels or range(post.model.n_types)
    return plot_curves(lags, median, labels, ax, unit=post.data.unit, band=(low, high), level=level)


def intensity_band(post: Any, events: Any, at: Any, level: float, draws: int) -> Any:
    """(low, median, high); a list of these for a list of events."""
    critical_value(level)
    items, single = post.prepared(events), isinstance(events, Events)
    rates = [x.intensity(items, [at] if single else at) for x in spaced_models(post, draws)]
    bands = [quantiles(np.array(own), level) for own in zip(*rates, strict=True)]
    return bands[0] if single else bands


def log_predictive(post: Any, events: Any, draws: int) -> tuple[float, float]:
    """The logarithm of the mean likelihood, and its Monte Carlo error."""
    post.require_known_times("The predictive density")
    items, found = post.prepared(events), []
    heights = np.array([x.log_likelihood(items) for x in spaced_models(post, draws)], float)
    if not np.isfinite(heights.max()):
        return float(heights.max()), np.nan
    weights = np.exp(heights - heights.max())
    if post.method != "prior" and checksum(Sample(items)) == post.data.checksum:
        found.append("The posterior was drawn from these events. Score held-out ones.")
    if (effective := weights.sum() ** 2 / (weights**2).sum()) < 10:
        found.append(
            f"The predictive density rests on {effective:.1f} effective draws, so it is probably "
            "too low. Raise draws, or score shorter stretches one at a time."
        )
    warn(*found)
    error = weights.std() / weights.mean() / len(weights) ** 0.5
    return float(heights.max() + np.log(weights.mean())), float(error)
