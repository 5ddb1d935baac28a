"""Nights and other recurring breaks, which a model would mistake for quiet trading."""

import numpy as np

from hawkes_jax.events.clock import Clock
from hawkes_jax.events.sample import Sample

_NIGHT = 1 / 6  # of a day


def warn_of_breaks(sample: Sample) -> list[str]:
    """Return a warning that names the recurring long gaps inside the windows, if there are any.

    They are gaps of over 100 times the mean, most of nearly one length, with a cliff between the
    shortest of them and the rest. With dates, a single one counts if it takes in the small hours.
    """
    threshold = 100 * sample.duration / max(sample.counts.sum(), 1)
    (index,) = np.nonzero(sample.gaps > threshold / 3)
    index = index[np.isfinite(sample.gaps[index]) & sample.scored[index - 1]]
    index = index[np.argsort(-sample.gaps[index])]
    lengths = np.append(sample.gaps[index], threshold / 3)
    for count in np.flatnonzero(lengths[:-1] > 3 * lengths[1:])[::-1] + 1:
        found, typical = np.sort(index[:count]), np.median(lengths[:count])
        regular = count > 1 and np.mean(np.abs(lengths[:count] / typical - 1) < 0.2) >= 0.6
        nights = np.mean([_overnight(sample, k) for k in found]) > 0.6
        if regular or nights:
            kind = "nights" if nights else "recurring breaks, such as nights"
            share = lengths[:count].sum() / sample.duration
            named = "; ".join(_span(sample, k) for k in found[:3]) + ("; ..." if count > 3 else "")
            return [
                f"{count} long gap(s), {share:.0%} of the window, look like {kind}: {named}. "
                "The model takes them for quiet time, which inflates the branching ratio. Split "
                'the data into realisations, with by="day" or hours="09:30-16:00" '
                "(--by day, --hours)."
            ]
    return []


def _clock_of(sample: Sample, index: int) -> Clock:
    return sample.realisations[int(np.searchsorted(sample.offsets, index, "right")) - 1].clock


def _overnight(sample: Sample, index: int) -> bool:
    clock = _clock_of(sample, index)
    before, after = sample.times[index - 1 : index + 1] / clock.day - 2 / 24
    return clock.origin is not None and after - before > _NIGHT and np.floor(after) > before


def _span(sample: Sample, index: int) -> str:
    return " to ".join(map(_clock_of(sample, index).show, sample.times[index - 1 : index + 1]))
