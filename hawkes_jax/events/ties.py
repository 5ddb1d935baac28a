"""Events that share a stamp, and the resolution of the clock that stamped them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.events.events import Events, taken
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.numerics.random import seed_words

RULES = ("keep", "merge", "jitter")


def resolve_ties(
    events: Events | Sequence[Events], ties: str, *, seed: Any = 0, resolution: float | None = None
) -> Any:
    """Return the events as `fit` sees them with `ties=`: one `Events`, or a list for a list.

    Args:
        ties: "keep" changes nothing. "merge" makes one event of those with the same stamp and
            the same type, with the largest of their marks. "jitter" takes each stamp for the
            floor of the true time, and adds a uniform fraction of the clock's resolution. An
            event stays on its side of the window's start, and the end moves out if it must.
        seed: For the jitter.
        resolution: The clock's tick, in the events' unit. The default is measured from the gaps.

    Example:
        >>> hj.resolve_ties(hj.Events([1.0, 1.0, 2.0]), "merge").times.tolist()
        [1.0, 2.0]
    """
    require_choice("ties", ties, RULES)
    if resolution is not None and not 0 < resolution < np.inf:
        raise InputError(f"resolution must be a positive length of time, not {resolution}.")
    items = apply_rule(as_realisations(events), ties, seed_words(seed), resolution)
    return items[0] if isinstance(events, Events) else items


def apply_rule(
    items: list[Events], ties: str, words: Sequence[int], resolution: float | None
) -> list[Events]:
    """`resolve_ties` on checked arguments."""
    if ties == "keep":
        return items
    if ties == "merge":
        return [_merged(item) for item in items]
    sample = Sample(items)
    tick = resolution or clock_resolution(sample) or sample.time_range[0]
    random = np.random.default_rng(list(words))
    return [_jittered(item, tick, random) for item in items]


def _merged(events: Events) -> Events:
    times, types = np.asarray(events.times), np.asarray(events.types)
    largest_first = () if events.marks is None else (-np.asarray(events.marks),)
    order = np.lexsort((*largest_first, types, times))
    first = np.ones(len(order), bool)
    first[1:] = (np.diff(times[order]) > 0) | (np.diff(types[order]) != 0)
    return taken(events, np.sort(order[first]))


def _jittered(events: Events, tick: float, random: np.random.Generator) -> Events:
    times = np.asarray(events.times)
    widths = np.where(times < events.start, np.minimum(tick, events.start - times), tick)
    moved = times + widths * random.random(len(times))
    order = np.argsort(moved, kind="stable")
    end = max([float(events.end), *(times + widths)[-1:]])
    return taken(events, order, times=moved[order], end=end)


def count_ties(sample: Sample) -> int:
    """How many events repeat the stamp of the one before."""
    return len(sample.gaps) - int(np.count_nonzero(sample.gaps))


def clock_resolution(sample: Sample) -> float | None:
    """The tick of the grid on which the stamps lie; None if they seem to lie on none.

    A finer last digit that is mostly zero does not count.
    """
    return sample.once("tick", lambda: _measured_tick(sample))


def _measured_tick(sample: Sample) -> float | None:
    gaps = sample.gaps[:: len(sample.gaps) // 50_000 + 1]
    noise = 4 * np.spacing(max(np.abs(sample.starts).max(), np.abs(sample.ends).max()))
    gaps = np.sort(gaps[(gaps > 100 * noise) & (gaps < np.inf)])

    def share_on_grid(tick: float, noise: float) -> float:
        # The tick's own rounding error grows with the multiple, so only short gaps can testify.
        ticks = gaps[: gaps.searchsorted(tick * (0.05 * tick / noise - 1))] / tick
        exact = np.abs(ticks - np.round(ticks)) <= (1 + ticks) * noise / tick
        return float(exact.mean()) if len(ticks) >= 8 else 0.0

    for divisor in range(1, 11) if len(gaps) else ():
        tick = gaps[0] / divisor
        if share_on_grid(tick, noise) == 1:
            coarser = 10
            while share_on_grid(coarser * tick, coarser * noise) > 0.5:
                coarser *= 10
            tick *= coarser // 10
            return float(f"{tick:.{int(np.clip(np.log10(gaps[0] / noise), 1, 12))}g}")
    return None
