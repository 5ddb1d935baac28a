"""Nights, other recurring breaks and holes, which a model would mistake for quiet trading."""

import numpy as np

from hawkes_jax.events.events import Clock
from hawkes_jax.events.sample import Sample

_NIGHT = 1 / 6  # of a day
_LONG_WEEKEND = 6  # days; a longer gap is not a night
_HOLE, _MOST_HOLES, _LEAST_GAPS = 10, 3, 30  # a hole is this many times as long as any other gap


def event_warnings(sample: Sample) -> list[str]:
    """The reasons to doubt the events themselves: the reader's, and long gaps in the windows."""
    read = dict.fromkeys(text for events in sample.realisations for text in events.warnings)
    return [*read, *(_recurring(sample) or _holes(sample))]


def _holes(sample: Sample) -> list[str]:
    """A warning of a few gaps that dwarf all others, the wait for the first event among them."""
    if np.count_nonzero(sample.gaps) < _LEAST_GAPS:
        return []
    floor = min(4 / max(sample.counts.sum(), 1), 1 / 1000) * sample.duration  # far below a hole
    (index,) = np.nonzero(sample.gaps > floor)
    run = np.searchsorted(sample.offsets, index, "right") - 1
    lengths = np.minimum(sample.gaps[index], sample.times[index] - sample.starts[run])
    order = np.argpartition(-lengths, np.arange(min(len(index), _MOST_HOLES + 1)))
    order = order[: _MOST_HOLES + 1]
    longest = np.maximum(np.append(lengths[order], floor), floor)[: _MOST_HOLES + 1]
    (cliffs,) = np.nonzero(longest[:-1] > _HOLE * longest[1:])
    if not len(cliffs):
        return []
    spans = []
    for k in np.sort(order[: cliffs[-1] + 1]):
        clock, high = _clock_of(sample, index[k]), sample.times[index[k]]
        spans.append(f"{clock.show(high - lengths[k])} to {clock.show(high)}")
    return [
        f"The record has {len(spans)} hole(s) with no events, over {_HOLE} times as long as any "
        f"other gap: {'; '.join(spans)}. The model treats them as observed time in which nothing "
        "happened. If recording stopped, or a timestamp is wrong, split the data or set the "
        "window with by=, start= or end= (--by, --start, --end)."
    ]


def _recurring(sample: Sample) -> list[str]:
    """A warning that names the recurring long gaps inside the windows, if there are any.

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
        nights = np.mean([_overnight(sample, k) for k in found]) > 0.6 and _has_quiet_hour(sample)
        long = sample.clock.unit is not None and typical > _LONG_WEEKEND * sample.clock.day
        if (regular or nights) and not (long and count < 4):
            kind = "nights" if nights else "recurring breaks" + ", such as nights" * (not long)
            cure = 'by="day" or hours="09:30-16:00" (--by day, --hours)'
            share = lengths[:count].sum() / sample.duration
            named = "; ".join(_span(sample, k) for k in found[:3]) + ("; ..." if count > 3 else "")
            return [
                f"{count} long gap(s), {share:.0%} of the window, look like {kind}: {named}. The "
                "model treats them as observed time in which nothing happened, which inflates the "
                "branching ratio. Split the data into realisations, with "
                f"{'by= (--by)' if long else cure}."
            ]
    return []


def _clock_of(sample: Sample, index: int) -> Clock:
    return sample.realisations[int(np.searchsorted(sample.offsets, index, "right")) - 1].clock


def _overnight(sample: Sample, index: int) -> bool:
    clock = _clock_of(sample, index)
    before, after = sample.times[index - 1 : index + 1] / clock.day - 2 / 24
    length = after - before
    return clock.origin is not None and _NIGHT < length < _LONG_WEEKEND and after // 1 > before


def _has_quiet_hour(sample: Sample) -> bool:
    """Whether some hour of the day has next to no events, as it would if nights were breaks."""
    hours = (sample.times / sample.clock.day % 1 * 24).astype(int)
    return bool(np.bincount(hours, minlength=24).min() <= len(hours) / 24 / 20)


def _span(sample: Sample, index: int) -> str:
    return " to ".join(map(_clock_of(sample, index).show, sample.times[index - 1 : index + 1]))
