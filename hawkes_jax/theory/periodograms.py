"""The periodogram of events, in the time of a few fast Fourier transforms."""

from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.counts import Counts, as_counts
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import as_realisations
from hawkes_jax.numerics.arrays import Array, as_number
from hawkes_jax.theory.arguments import shaped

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
