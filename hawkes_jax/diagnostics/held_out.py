"""Splitting events in time, and telling whether a fit has seen some."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events, taken
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.fitting.record import Data, checksum
from hawkes_jax.numerics.arrays import Array, as_number, is_traced


def hold_out(events: Events | Sequence[Events], share: float = 0.2) -> tuple[Any, Any]:
    """Return (earlier, later): events to fit, and the last `share` of the time, to test on.

    The later part keeps the earlier events as its history. A list gives two lists: its windows
    are laid end to end, and the realisation in which the cut falls is split.

    Example:
        >>> early, late = hj.hold_out(hj.Events([1.0, 4.0, 9.0], end=10.0), 0.2)
        >>> len(early), float(early.end), len(late), float(late.start)
        (2, 8.0, 3, 8.0)
    """
    if is_traced(events):
        raise InputError("hold_out cannot run inside jit, grad or vmap. Split the events first.")
    items = as_realisations(events)
    if not 0 < as_number(share, "The share to hold out") < 1:
        raise InputError(
            f"The share to hold out must lie between 0 and 1, such as 0.2, not {share}."
        )
    ends = np.cumsum([item.end - item.start for item in items])
    if not ends[-1] > 0:
        raise InputError("The window has no length, so it cannot be split. Give start and end.")
    kept = (1 - share) * ends[-1]
    index = int(np.searchsorted(ends, kept * (1 - 1e-12)))
    item, left = items[index], ends[index] - kept
    if left <= 1e-12 * ends[-1] and index + 1 < len(items):
        return items[: index + 1], items[index + 1 :]
    cut = float(item.end - left)
    while cut in item.times[np.searchsorted(item.times, cut) :][:1]:  # it must not be scored twice
        cut = float(np.nextafter(cut, -np.inf))
    early, late = until(item, item.start, cut), item.replace(start=cut)
    if isinstance(events, Events):
        return early, late
    return [*items[:index], early], [late, *items[index + 1 :]]


def until(events: Events, start: Array | float, end: float) -> Events:
    """The events up to `end`, on another window."""
    return taken(events, events.times <= end, start=start, end=end)


def fitted_part(data: Data, items: list[Events]) -> list[Events] | None:
    """The events behind a result, if these realisations begin with them."""
    if len(items) < len(data.windows):
        return None
    found = [until(item, *window) for item, window in zip(items, data.windows, strict=False)]
    return found if checksum(Sample(found)) == data.checksum else None


def overlaps(data: Data, items: list[Events]) -> bool:
    """Whether some window scores events that a result was fitted to, as far as can be told."""

    def meet(item: Events, window: Any, shift: float = 0.0) -> bool:
        return bool(max(item.start, window[0] + shift) < min(item.end, window[1] + shift))

    if any(map(meet, items, data.windows)) and fitted_part(data, items):
        return True
    dated: list[Any] = [
        x for x in zip(data.windows, data.origins, data.names, strict=True) if x[1] is not None
    ]
    return any(
        name == item.name
        and meet(item, window, (origin - item.clock.origin) / 864e11 * item.clock.day)
        for item in items
        if item.clock.origin is not None
        for window, origin, name in dated
    )
