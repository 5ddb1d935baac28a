"""The kernel's Fourier transform, and the spectrum of the events or of their binned counts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, as_number, namespace
from hawkes_jax.numerics.panels import Panels, geometric_edges
from hawkes_jax.theory import bartlett
from hawkes_jax.theory.arguments import (
    as_points,
    mark_variance,
    require_linear,
    shaped,
    stationary_rates,
)
from hawkes_jax.theory.solvers import solver

_ALIASES = 24  # summed one by one on each side; an integral stands for the rest


def kernel_transform(model: Model, frequency: Any) -> Array:
    """Φ(ω) = ∫ exp(−iωt) φ(t) dt, with the shapes of `spectrum`. Φ(0) is the branching matrix.

    Example:
        >>> complex(hj.theory.kernel_transform(hj.Hawkes(1.0, hj.Exponential(0.5, 2.0)), 2.0))
        (0.25-0.25j)
    """
    require_linear(model)
    frequency = as_points(frequency, "frequency")
    return shaped(solver(model).transform(frequency.ravel()), frequency.shape)


def spectrum(model: Model, frequency: Any, *, width: float | None = None) -> Array:
    """The Bartlett spectrum, two-sided. It tends to the mean rate / 2π at high frequencies.

    Args:
        frequency: Angular, in radians per unit of time, of any shape. The result has that shape.
            For several types it is complex, with two more axes of M.
        width: Give instead the aliased spectrum of counts in bins this wide, on the same scale.

    Example:
        >>> round(float(hj.theory.spectrum(hj.Hawkes(0.7, hj.Exponential(0.6, 1.5)), 1.0)), 4)
        0.6656
    """
    rates, frequency = stationary_rates(model), as_points(frequency, "frequency")
    source, variance = solver(model), mark_variance(model)

    def excess(at: Array) -> Array:
        return bartlett.excess(source.transform(at), rates, variance)

    if width is not None and as_number(width, "width") <= 0:
        raise InputError(f"width must be a positive length of time, not {width!r}.")
    flat = frequency.ravel()
    pairs = excess(flat) if width is None else _aliased(excess, flat, width, len(rates))
    values = (pairs + bartlett.poisson(rates)) / (2 * np.pi)
    return shaped(values.real if len(rates) == 1 else values, frequency.shape)


def _aliased(excess: Callable, frequencies: Array, width: float, n_types: int) -> Array:
    """Σ excess(ω) sinc²(ω width / 2) over the frequencies that the bins cannot tell apart."""
    xp, rest = namespace(frequencies), Panels.between(geometric_edges(4.0**-12, 0.99, 4.0))
    near = np.arange(1.0, _ALIASES + 2)
    shares = np.ones(len(near))
    shares[-2:] = 23 / 24, 1 / 24  # Euler and Maclaurin's correction to the integral
    cycles = frequencies * width / (2 * np.pi)
    cycles, step, sums = (cycles - xp.round(cycles))[:, None], 2**13 // n_types**2 + 1, []
    for own in (cycles[k : k + step] for k in range(0, len(cycles) or 1, step)):
        points, weights = [own], [xp.sinc(own) ** 2]
        for side in (-1, 1):
            edge, height = own + side * (_ALIASES + 0.5), (xp.sin(np.pi * own) / np.pi) ** 2
            points += [own + side * near, edge / rest.nodes.ravel()]
            weights += [
                height * shares / points[-2] ** 2,
                height * rest.weights.ravel() / abs(edge),
            ]
        at, weight = xp.hstack(points), xp.hstack(weights)
        values = excess(2 * np.pi * at.ravel() / width).reshape(*at.shape, n_types, n_types)
        sums.append((weight[..., None, None] * values).sum(1))
    return namespace(sums).concatenate(sums)
