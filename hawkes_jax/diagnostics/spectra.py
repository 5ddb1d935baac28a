"""The periodogram of some types together, and their spectrum, averaged in logarithmic bins."""

import numpy as np

from hawkes_jax import theory
from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array

_ORDINATES, _BINS, _NODES = 2**18, 40, 8


def binned_spectra(
    model: Model, items: list[Events], types: list[int]
) -> tuple[Array, Array, Array, Array | None]:
    """Each bin's frequency, mean periodogram, size, and mean spectrum (None if there is none)."""
    merged = [
        Events(x.times[(x.times >= x.start) & np.isin(x.types, types)], start=x.start, end=x.end)
        for x in items
    ]
    duration = sum(float(x.end - x.start) for x in items)
    count = min(20 * sum(map(len, merged)) + 2 * len(items), max(_ORDINATES, 2 * len(items)))
    frequencies, values = theory.periodogram(merged, highest=2 * np.pi * count / duration)
    cuts = np.geomspace(frequencies[0], frequencies[-1], _BINS + 1)[:-1]
    firsts = np.unique(np.searchsorted(frequencies, cuts))
    sizes = np.diff(firsts, append=len(frequencies))
    inside = firsts[:, None] + (sizes[:, None] * (np.arange(_NODES) + 0.5) / _NODES).astype(int)
    try:
        spectra = theory.spectrum(model, frequencies[inside])
    except InputError:  # not linear, or not stationary
        predicted = None
    else:
        pairs = np.reshape(spectra, (*inside.shape, model.n_types, model.n_types)).real
        predicted = pairs[:, :, types][:, :, :, types].sum((2, 3)).mean(1)
    return frequencies[inside].mean(1), np.add.reduceat(values, firsts) / sizes, sizes, predicted
