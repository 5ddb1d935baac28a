"""Which rows of one realisation's trades become events."""

from typing import NamedTuple

import numpy as np

from hawkes_jax.events.events import Events
from hawkes_jax.numerics.arrays import Array

_ROUNDING = 1e-12  # decimal prices and volumes are not exact in floats


class Choice(NamedTuple):
    """K events, each standing for a group of the N rows."""

    stamps: Array  # [K] the row that gives it its time
    latest: Array  # [K] the row that gives it its prices
    groups: Array  # [N] each row's event; K for the rows after the last
    rises: Array = None  # [K] whether the price rose, if that is to be the type


def runs(events: Events, prices: Array, tolerance: float) -> Choice:
    """Group the rows of one type and price in which no gap is over `tolerance`."""
    order = np.lexsort((prices, events.types))  # stable, so in order of time within a price
    times, first = events.times[order], np.ones(len(order), bool)
    slack = 2 * np.spacing(np.abs(times[1:])) * (tolerance > 0)
    first[1:] = np.diff(times) > tolerance + slack
    first[1:] |= (np.diff(prices[order]) != 0) | (np.diff(events.types[order]) != 0)
    by_time, groups = np.argsort(order[first]), np.empty(len(order), int)
    groups[order] = np.argsort(by_time)[np.cumsum(first) - 1]
    return Choice(order[first][by_time], order[np.roll(first, -1)][by_time], groups)


def _ending_at(rows: list[int], length: int, rises: Array = None) -> Choice:
    kept = np.array(rows, int)
    return Choice(kept, kept, kept.searchsorted(np.arange(length)), rises)


def moves(prices: Array, threshold: float, signed: bool) -> Choice:
    """The rows whose price differs from the last such row's, by `threshold` or more."""
    noise = _ROUNDING * np.abs(prices).max(initial=0.0)
    least, rows, reference = max(threshold - noise, noise), [], prices[:1].sum()
    for row, price in enumerate(prices.tolist()):
        if abs(price - reference) > least:
            rows.append(row)
            reference = price
    rises = np.diff(prices[rows], prepend=prices[:1].sum()) > 0
    return _ending_at(rows, len(prices), rises if signed else None)


def fills(volumes: Array, threshold: float) -> Choice:
    """The rows that bring the volume since the last such row to `threshold`."""
    rows, total = [], 0.0
    for row, volume in enumerate(volumes.tolist()):
        total += volume
        if total >= threshold * (1 - _ROUNDING):
            rows.append(row)
            total = 0.0
    return _ending_at(rows, len(volumes))
