"""From trades and quotes to the events that a model describes."""

import copy
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.events.events import Events, taken
from hawkes_jax.events.sample import as_realisations
from hawkes_jax.numerics.arrays import Array, as_floats, as_number
from hawkes_jax.reading.read import gives_list, read_events, read_with_columns

# --------------------------------------------------------------------------------------------------
# Which rows of one realisation's trades become events.

_ROUNDING = 1e-12  # decimal prices and volumes are not exact in floats


class Choice(NamedTuple):
    """K events, each standing for a group of the N rows."""

    stamps: Array  # [K] the row that gives it its time
    latest: Array  # [K] the row that gives it its prices
    groups: Array  # [N] each row's event; K for the rows after the last
    rises: Array | None = None  # [K] whether the price rose, if that is to be the type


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


def _ending_at(rows: list[int], length: int, rises: Array | None = None) -> Choice:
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


# --------------------------------------------------------------------------------------------------
# From trades and quotes to the events that a model describes.


class Step(NamedTuple):
    """What one step did."""

    rule: str
    before: int
    removed: int

    def __str__(self) -> str:
        return f"{self.rule} removed {self.removed:,} of {self.before:,} rows."


class Trades:
    """Trades or quotes, a row an event. Each step returns new `Trades`, with fewer rows.

    No step reaches from one realisation into the next. Each is recorded in `steps`, and in the
    notes of the events, which a fit's summary prints.

    Args:
        events: The rows' times and types: one realisation, or a list such as one a day.
        price, volume, bid, ask: [N] each, or a list of them for a list of events. A step says so
            if it needs one that is missing.

    Attributes:
        events: What is left, for any verb.
        steps: For each step so far, its `rule`, the rows `before` it, and how many it `removed`.

    Example:
        >>> rows = hj.Events([1.0, 1.001, 1.001, 2.0])
        >>> trades = hj.Trades(rows, price=[10, 10, 11, 11], volume=[5, 2, 1, 4]).merged()
        >>> trades.events.times.tolist(), trades.column("volume").tolist()
        ([1.0, 1.001, 2.0], [7.0, 1.0, 4.0])
    """

    def __init__(
        self,
        events: Events | Sequence[Events],
        *,
        price: Any = None,
        volume: Any = None,
        bid: Any = None,
        ask: Any = None,
    ) -> None:
        self._days, self._single = as_realisations(events), isinstance(events, Events)
        self._columns: list[dict[str, Array]] = [{} for _ in self._days]
        self.steps: tuple[Step, ...] = ()
        for name, given in {"price": price, "volume": volume, "bid": bid, "ask": ask}.items():
            if given is None:
                continue
            given = [given] if self._single else given
            if not isinstance(given, Sequence) or len(given) != len(self._days):
                raise InputError(f"{name} must be a list with an array for each realisation.")
            for day, columns, values in zip(self._days, self._columns, given, strict=True):
                columns[name] = _checked(name, values, day)

    @classmethod
    def read(
        cls,
        source: Any,
        *,
        price: Any = None,
        volume: Any = None,
        bid: Any = None,
        ask: Any = None,
        **options: Any,
    ) -> Self:
        """Read these columns of a file or a frame. The other arguments are those of `read_events`.

        Example:
            >>> import pandas as pd
            >>> frame = pd.DataFrame({"time": ["09:29:00", "09:31:00"], "last": [10.0, 10.5]})
            >>> hj.Trades.read(frame, price="last", hours="09:30-16:00").column("price").tolist()
            [10.5]
        """
        for name in options:
            require_choice("option", name, list(inspect.signature(read_events).parameters)[1:])
        named = {"price": price, "volume": volume, "bid": bid, "ask": ask}
        named = {role: name for role, name in named.items() if name is not None}
        days, tables = read_with_columns(source, list(named.values()), **options)
        trades = cls(days, **{role: [x[name] for x in tables] for role, name in named.items()})
        trades._single = not gives_list(days, options.get("by"), options.get("hours"))
        return trades

    @property
    def events(self) -> Any:
        return self._days[0] if self._single else list(self._days)

    @property
    def durations(self) -> Array:
        """The gaps between consecutive rows of each realisation, so none spans a night."""
        return np.concatenate([np.diff(day.times) for day in self._days])

    def column(self, name: str) -> Array:
        """[N] the "price", "volume", "bid", "ask" or "mid" of each row, over all realisations."""
        return np.concatenate(self._needed(name))

    def __len__(self) -> int:
        return sum(map(len, self._days))

    def __repr__(self) -> str:
        head = f"Trades({len(self):,} rows in {len(self._days):,} realisation(s))"
        return "\n  ".join([head, *map(str, self.steps)])

    def _needed(self, name: str) -> list[Array]:
        require_choice("name", name, ("price", "volume", "bid", "ask", "mid"))
        if name == "mid":
            return [(x + y) / 2 for x, y in zip(*map(self._needed, ("bid", "ask")), strict=True)]
        if name not in self._columns[0]:
            raise InputError(
                f"This needs the {name} of each row. Pass {name}= when you create the Trades."
            )
        return [columns[name] for columns in self._columns]

    def _after(self, rule: str, choose: Callable[[int], Choice]) -> Self:
        """Apply a choice of rows to each realisation."""
        choices, trades = [choose(k) for k in range(len(self._days))], copy.copy(self)
        step = Step(rule, len(self), len(self) - sum(len(x.stamps) for x in choices))
        trades._days, trades._columns, trades.steps = [], [], (*self.steps, step)
        for day, columns, choice in zip(self._days, self._columns, choices, strict=True):
            own: dict[str, Any] = {"notes": (*day.notes, str(step))}
            if choice.rises is not None:
                own |= {"types": choice.rises * 1, "labels": ("down", "up"), "n_types": None}
            trades._days.append(taken(day, choice.stamps, **own))
            kept = {name: x[choice.latest] for name, x in columns.items()}
            if "volume" in kept:
                size = len(choice.stamps)
                kept["volume"] = np.bincount(choice.groups, columns["volume"], size + 1)[:size]
            trades._columns.append(kept)
        return trades

    def merged(self, tolerance: Any = None, *, any_price: bool = False) -> Self:
        """Make one trade of a run at one price and of one type, such as the fills of one order.

        It has the run's first stamp and mark, its total volume, and its last price and quotes.

        Args:
            tolerance: The longest gap within a run, in the events' unit. The default is 2 ms.
            any_price: Merge whatever the prices. Then no two rows of a type share a stamp.
        """
        clock = self._days[0].clock
        gap = 0.002 * clock.day / 86400 if tolerance is None else as_number(tolerance, "tolerance")
        if gap < 0:
            raise InputError(f"tolerance must be a length of time, 0 or more, not {gap}.")
        prices = [np.zeros(len(x)) for x in self._days] if any_price else self._needed("price")
        rule = f"Merging trades at {'any' if any_price else 'one'} price within "
        return self._after(
            rule + clock.show_span(gap), lambda k: runs(self._days[k], prices[k], gap)
        )

    def mid_changes(self, *, signed: bool = False) -> Self:
        """Keep the rows at which the mid-price changes; with `signed`, as types "down" and "up".

        Example:
            >>> quotes = hj.Trades(hj.Events([1.0, 2.0, 3.0]), bid=[9, 9, 8], ask=[11, 11, 11])
            >>> quotes.mid_changes().events.times.tolist()
            [3.0]
        """
        mids = self._needed("mid")
        return self._after("Keeping mid-price changes", lambda k: moves(mids[k], 0, signed))

    def price_moves(self, threshold: Any, *, mid: bool = False, signed: bool = False) -> Self:
        """Keep a row once the price is `threshold` or more from that of the last row kept.

        The gaps are then price durations. Each realisation's first row is only the first
        reference. `mid` follows the mid-price, and `signed` gives the types "down" and "up".

        Example:
            >>> trades = hj.Trades(hj.Events([1.0, 2.0, 3.0, 4.0]), price=[10.0, 10.1, 10.2, 10.0])
            >>> trades.price_moves(0.2).events.times.tolist()
            [3.0, 4.0]
        """
        name, size = "mid" if mid else "price", _threshold(threshold)
        prices, rule = self._needed(name), f"Keeping {name} moves of {size:g}"
        return self._after(rule, lambda k: moves(prices[k], size, signed))

    def volume_steps(self, threshold: Any) -> Self:
        """Keep a row once `threshold` or more has traded since the last row kept.

        The gaps are then volume durations. No excess is carried over.

        Example:
            >>> trades = hj.Trades(hj.Events([1.0, 2.0, 3.0, 4.0]), volume=[60, 60, 90, 10])
            >>> trades.volume_steps(100).events.times.tolist()
            [2.0, 4.0]
        """
        volumes, size = self._needed("volume"), _threshold(threshold)
        rule = f"Keeping volume steps of {size:g}"
        return self._after(rule, lambda k: fills(volumes[k], size))


def _threshold(value: Any) -> float:
    if not (size := as_number(value, "threshold")) > 0:
        raise InputError(f"threshold must be positive, not {value!r}.")
    return size


def _checked(name: str, values: Any, day: Events) -> Array:
    column = as_floats(values, name)
    if column.shape != day.times.shape:
        raise InputError(f"{name} has shape {column.shape}, but there are {len(day)} events.")
    wrong = ~np.isfinite(column) | ((column < 0) & (name == "volume"))
    if wrong.any():
        when = day.clock.show(day.times[wrong][0])
        raise InputError(f"The {name} at {when} is {column[wrong][0]}. Correct or remove that row.")
    return column
