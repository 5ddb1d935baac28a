"""The spectrum of a model, and the periodogram of events."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.counts import Counts, as_counts
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import as_realisations
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, as_number, namespace
from hawkes_jax.numerics.quadrature import Panels, geometric_edges
from hawkes_jax.theory import bartlett
from hawkes_jax.theory.arguments import (
    as_points,
    mark_variance,
    require_linear,
    shaped,
    stationary_rates,
)
from hawkes_jax.theory.moments import solver

# --------------------------------------------------------------------------------------------------
# The kernel's Fourier transform, and the spectrum of the events or of their binned counts.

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


# --------------------------------------------------------------------------------------------------
# The periodogram of events, in the time of a few fast Fourier transforms.

_TERMS = 17  # of a Taylor series at π/2 at most, which leaves 6e-12
_MOST = 10**8  # values in the result


def periodogram(events: Any, *, highest: float | None = None) -> tuple[Array, Array]:
    """The frequencies 2πk / T for k from 1, and |Σ exp(−iωt)|² / 2πT there.

    Its mean is `spectrum` at those frequencies, with the same shapes. History is left out.

    Args:
        events: `Events` or `Counts`. The values of a list are put together, by frequency.
        highest: The last angular frequency. The default is 2π times the rate of the events, or
            π / width for counts, which is also their limit.

    Example:
        >>> events = hj.Events([0.5, 1.2, 1.3, 2.9, 4.0], end=5.0)
        >>> frequencies, values = hj.theory.periodogram(events, highest=4.0)
        >>> frequencies.round(3).tolist(), values.round(4).tolist()
        ([1.257, 2.513, 3.77], [0.044, 0.1673, 0.1089])
    """
    binned = as_counts(events)
    items: Any = binned or as_realisations(events)
    lengths = np.array([x.end - x.start for x in items], float)
    if not lengths.sum() > 0 or len({x.n_types for x in items}) > 1:
        raise InputError("A periodogram needs windows of some length, with the same types.")
    if binned:
        top = np.pi / binned[0].width
    else:
        top = 2 * np.pi * sum(np.count_nonzero(x.times >= x.start) for x in items) / lengths.sum()
    if highest is not None:
        if not 0 < as_number(highest, "highest") <= (top * (1 + 1e-9) if binned else np.inf):
            raise InputError("highest must be positive, and at most π / width for counts.")
        top = highest
    sizes = np.floor(top * lengths / (2 * np.pi) * (1 + 1e-12))
    if sizes.sum() * items[0].n_types ** 2 > _MOST:
        raise InputError(f"The periodogram would hold over {_MOST:,} values. Lower highest.")
    frequencies, values = [], []
    for item, length, size in zip(items, lengths, sizes.astype(int), strict=True):
        if length > 0:
            sums = _of_counts(item, size) if binned else _of_events(item, size)
            frequencies.append(2 * np.pi * np.arange(1, size + 1) / length)
            values.append(sums[:, :, None] * sums[:, None].conj() / (2 * np.pi * length))
    order = np.argsort(np.concatenate(frequencies), kind="stable")
    joined = np.concatenate(values)[order]
    joined = joined.real if joined.shape[-1] == 1 else joined
    return np.concatenate(frequencies)[order], shaped(joined, order.shape)


def _of_counts(counts: Counts, size: int) -> Array:
    return np.fft.rfft(counts.counts.reshape(len(counts), -1), axis=0)[1 : size + 1]


def _of_events(events: Events, size: int) -> Array:
    """[size, M] Σ exp(−iωt), from each event's nearest point of a grid and powers of its offset."""
    from scipy import fft

    cells, inside = fft.next_fast_len(2 * size + 2, real=True), events.times >= events.start
    places = (events.times[inside] - events.start) * (cells / (events.end - events.start))
    nearest = np.round(places)
    slots = events.types[inside].astype(np.int64) * cells + nearest.astype(np.int64) % cells
    offsets, turn = places - nearest, -2j * np.pi * np.arange(1, size + 1) / cells
    powers, factors = np.ones(len(offsets)), np.ones(size, complex)
    total = np.zeros((events.n_types, size), complex)
    for k in range(1, _TERMS + 1):
        grid = np.bincount(slots, powers, events.n_types * cells).reshape(-1, cells)
        total += factors * fft.rfft(grid)[:, 1 : size + 1]
        powers *= offsets
        factors *= turn / k
    return total.T
