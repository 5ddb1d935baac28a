"""One realisation of a point process, and the clock that its times are on."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError, options, warn
from hawkes_jax.events.region import Region, as_locations
from hawkes_jax.limits import require_within
from hawkes_jax.numerics.arrays import (
    Array,
    as_count,
    as_floats,
    is_traced,
    just_after,
    namespace,
    pad,
    require_x64,
)

# --------------------------------------------------------------------------------------------------
# What the numbers in `Events.times` mean: their unit, and the date at which they are zero.

NANOSECONDS = {"s": 10**9, "min": 60 * 10**9, "h": 3600 * 10**9, "d": 86400 * 10**9}
DAY = NANOSECONDS["d"]


@dataclass(frozen=True)
class Clock:
    """The unit of time and the origin, where they are known.

    Attributes:
        unit: "s", "min", "h" or "d"; None for plain numbers.
        origin: The midnight at which time is 0, in nanoseconds since 1970 on the file's own
            wall clock; None if the times came without dates.
    """

    unit: str | None = None
    origin: int | None = None

    @property
    def day(self) -> float:
        """The length of a day in this unit. Plain numbers are taken for seconds."""
        return DAY / NANOSECONDS[self.unit or "s"]

    def show(self, time: Array | float) -> str:
        """Write a time as a date if it came as one."""
        if self.origin is None:
            return f"{time:.10g}"
        nanoseconds = self.origin + round(float(time) * NANOSECONDS[self.unit or "s"])
        text = str(np.datetime64((nanoseconds + 500) // 1000, "us")).replace("T", " ")
        return text.rstrip("0").rstrip(".")

    def show_span(self, span: Array | float, digits: int = 4) -> str:
        """Write a length of time with its unit."""
        return f"{span:.{digits}g}" + (f" {self.unit}" if self.unit else "")


# --------------------------------------------------------------------------------------------------
# One realisation of a point process.

_ABOUT = "clock", "name", "notes", "warnings"


class Events(eqx.Module):
    """Event times, with their types, marks and locations, observed on the window [start, end].

    Events before `start` are history: they excite, but are not scored. Tied events do not
    excite one another. A list of `Events` is a set of independent realisations.

    Args:
        times: [N] or [N, 1], never decreasing, in any one unit. Rates and decays come out per
            that unit. A list of arrays has the times of each type, and `marks` and `locations`
            are then such lists too.
        types: [N] integers counted from 0, or labels, which are numbered in sorted order.
        marks: [N] numbers, such as magnitudes.
        start: Where scoring begins. The default is 0.
        end: Where observation stopped. The default is the last event.
        locations: [N, 2] (x, y); or (longitude, latitude) if the region is geographic.
        region: A `Region`. Events outside it excite, but are not scored.
        labels: The names of all the types, in order, including any with no events.
        n_types: The number of types, if the highest has no events.
        sort: Sort the events by time instead of refusing unsorted ones.
        clock, name, notes, warnings: The unit and origin, the realisation's name, what was done
            to the rows on the way, and the reasons to doubt that. `read_events` sets these.

    Inside a JAX transformation values cannot be checked, so bad times turn into NaN.

    Notes:
        `start` defaults to 0 with a warning if the first event is far from there, as with Unix
        seconds. Integer types that begin at 1 also get a warning, since type 0 is then empty. Short
        lists of one length could be rows instead of types, so they need `n_types`.

    Example:
        >>> events = hj.Events([0.5, 1.2, 2.9], types=["sell", "buy", "buy"], end=5)
        >>> len(events), events.labels, events.types.tolist()
        (3, ('buy', 'sell'), [1, 0, 0])
    """

    times: Array
    codes: Array | None  # None for one type, so that such events are all floats under `grad`
    marks: Array | None
    start: Array
    end: Array
    n_types: int = eqx.field(static=True)
    labels: tuple[str, ...] | None = eqx.field(static=True)
    clock: Clock = eqx.field(static=True)
    name: str | None = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)
    _reading: tuple | None = eqx.field(static=True, default=None)  # `read_events`'s arguments
    locations: Array | None = None
    region: Region | None = eqx.field(static=True, default=None)
    _incompleteness: Any = eqx.field(static=True, default=None)  # a model's, by `Model.observed`

    __getattribute__ = object.__getattribute__  # equinox's slowly makes each method a pytree

    def __init__(
        self,
        times: Any,
        types: Any = None,
        marks: Any = None,
        start: Any = None,
        end: Any = None,
        *,
        locations: Any = None,
        region: Region | None = None,
        labels: Sequence[str] | None = None,
        n_types: int | None = None,
        sort: bool = False,
        clock: Clock | None = None,
        name: str | None = None,
        notes: Sequence[str] = (),
        warnings: Sequence[str] = (),
    ) -> None:
        require_x64()
        if types is None and is_array_a_type(times, len(labels or ()) or n_types):
            n_types, sort = n_types or (None if labels else len(times)), True
            times, types, marks, locations = _merged(times, marks, locations)
        times = _flat(as_floats(times, "times"))
        if times.ndim != 1:
            raise InputError(
                f"times must be one-dimensional, not of shape {times.shape}. For several types, "
                "give types=, or a list with an array for each type together with n_types=. For "
                "independent realisations, use a list of Events."
            )
        codes, self.labels, self.n_types = _number_types(types, as_labels(labels), n_types)
        codes, marks = _flat(codes), None if marks is None else _flat(as_floats(marks, "marks"))
        for field, column in (("types", codes), ("marks", marks)):
            if column is not None and column.shape != times.shape:
                raise InputError(
                    f"{field} has shape {column.shape}, but times has {times.shape}. Give one "
                    "entry for each event."
                )
        locations = _checked_locations(locations, region, len(times))
        _require_finite(times, "times")
        _require_finite(marks, "marks")
        if sort:
            xp = jnp if is_traced(times) else np
            order = xp.argsort(times, stable=True)
            times, codes, marks, locations = (
                None if x is None else xp.asarray(x)[order] if xp is jnp else x[order]
                for x in (times, codes, marks, locations)
            )
        counted = None if self.labels or n_types else codes
        warn(*_late_start(times if start is None else None), *_no_first_type(counted))
        self.start = start = _window_edge(0.0 if start is None else start, "start")
        self.end = _window_edge((times[-1] if len(times) else start) if end is None else end, "end")
        self.times = _checked_times(times, self.start, self.end)
        self.codes, self.marks, self.locations, self.region = codes, marks, locations, region
        self.clock, self.name, self.notes = clock or Clock(), name, tuple(notes)
        self.warnings, self._reading, self._incompleteness = tuple(warnings), None, None

    @staticmethod
    def from_durations(durations: Any, *, history: int = 0) -> "Events":
        """Lay [N] waits end to end from time 0. The window ends with the last of them.

        Args:
            history: This many of the first durations are history: they inform the later ones,
                but are not scored. The event at 0, where the first begins, is then included.

        Example:
            >>> hj.Events.from_durations([0.5, 1.0, 0.25]).times.tolist()
            [0.5, 1.5, 1.75]
        """
        waits, history = as_floats(durations, "durations"), as_count(history, "history", 0)
        if is_traced(waits) or waits.ndim != 1:
            raise InputError("durations must be a list of numbers, outside jit.")
        _require_finite(waits, "durations")
        if (waits < 0).any():
            index = int(np.argmax(waits < 0))
            raise InputError(
                f"durations[{index}] is {waits[index]:g}. Durations must not be negative."
            )
        if not history:
            return Events(np.cumsum(waits))
        times = np.append(0.0, np.cumsum(waits))
        if history >= len(waits) or not waits[history] > 0:
            raise InputError(
                f"history={history} must be followed by a duration above zero. Change history."
            )
        return Events(times, start=just_after(times[history]))

    @property
    def types(self) -> Array:
        """[N] type numbers, counted from 0. `labels[k]` names type k."""
        return np.zeros(len(self), np.int32) if self.codes is None else self.codes

    def __len__(self) -> int:
        """The number of events, history included."""
        return self.times.shape[-1]

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.start) or not hasattr(self.times, "shape"):
            return super().__repr__()
        kinds = f", types {list(self.labels)}" if self.labels else f", {self.n_types} type(s)"
        window = f"{self.clock.show(float(self.start))} to {self.clock.show(float(self.end))}"
        return f"Events({len(self)} events{kinds}, window {window})"

    def replace(self, **changes: Any) -> "Events":
        """Return a checked copy with some of the constructor's arguments changed.

        Example:
            >>> later = hj.Events([0.5, 1.2, 2.9], end=5).replace(start=1.0)  # 0.5 is history
            >>> float(later.start), len(later)
            (1.0, 3)
        """
        names = "times", "marks", "locations", "region", "start", "end", "labels", "n_types"
        given: dict[str, Any] = {name: getattr(self, name) for name in (*names, *_ABOUT)}
        given["types"] = self.codes
        changed = Events(**(given | changes))
        changed.__dict__.update(_reading=self._reading, _incompleteness=self._incompleteness)
        return changed


def taken(events: Events, index: Any, **changes: Any) -> Events:
    """The events at a slice, a mask or some positions, with any other arguments changed."""
    columns = {"times": events.times, "types": events.codes, "marks": events.marks}
    columns["locations"] = events.locations
    own = {name: None if x is None else np.asarray(x)[index] for name, x in columns.items()}
    return events.replace(**(own | changes))


def bare(events: Events) -> Events:
    """The events without labels, names or notes, each of which would force a compilation."""
    columns = events.times, events.codes, events.marks
    return Events(*columns, events.start, events.end, n_types=events.n_types)


def resized(events: Events, size: int) -> Events:
    """The events cut to this number, or padded at their end, so that few shapes compile."""
    times, types, marks = (
        None if x is None else pad(x[:size], size, fill)
        for x, fill in ((events.times, events.end), (events.codes, 0), (events.marks, 0))
    )
    return events.replace(times=times, types=types, marks=marks, locations=None, region=None)


def as_read(events: Events, arguments: Mapping[str, Any]) -> Events:
    """A copy that remembers the reader's arguments, as values that can be hashed and saved."""

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return tuple(map(plain, value))
        return value if type(value) in (bool, int, float) else str(value)

    given = [(name, x) for name, x in arguments.items() if x is not None and x is not False]
    return annotated(events, _reading=tuple((name, plain(x)) for name, x in given))


def reading_of(events: Events) -> dict[str, Any] | None:
    """The arguments with which the events were read; None if they were not read from a table."""
    return None if events._reading is None else dict(events._reading)


def annotated(events: Events, **changes: Any) -> Events:
    """A copy with another name, notes or warnings, which shares the arrays."""
    result = copy.copy(events)
    for name, value in changes.items():
        object.__setattr__(result, name, value)
    return result


def as_labels(labels: Sequence[Any] | None) -> tuple[str, ...] | None:
    """Return distinct names as a tuple of strings."""
    if labels is None:
        return None
    names = tuple(str(label) for label in labels)
    if isinstance(labels, str) or not names or len(set(names)) != len(names):
        raise InputError(f"labels must be a list of distinct names, not {labels!r}.")
    return names


def sorted_labels(labels: Any) -> tuple[str, ...]:
    """Sort names, by value if they are all numbers, so that "10" comes after "9"."""
    try:
        return tuple(sorted(map(str, labels), key=lambda label: (float(label), label)))
    except ValueError:
        return tuple(sorted(map(str, labels)))


def is_array_a_type(times: Any, n_types: int | None = None) -> bool:
    """Whether this is a list with the times of each type, and not with a row for each event."""
    if not isinstance(times, list | tuple) or not times:
        return False
    if not all(isinstance(x, list | tuple) or getattr(x, "ndim", 0) for x in times):
        return False
    sizes, arrays = set(map(len, times)), all(hasattr(x, "ndim") for x in times)
    return len(sizes) > 1 or len(times) == n_types or (arrays and min(sizes) >= len(times))


def _flat(values: Any) -> Any:
    """A column vector as a vector."""
    return values[:, 0] if values is not None and values.shape[1:] == (1,) else values


def _merged(times: Any, marks: Any, locations: Any) -> tuple[Any, ...]:
    """The times, types, marks and locations of arrays that hold one type each, end to end."""
    sizes = list(map(len, times))

    def joined(arrays: Any, name: str, shape: tuple[int, ...]) -> Any:
        if arrays is None:
            return None
        parts = [as_floats(x, name) for x in arrays]
        if [x.size for x in parts] != [size * int(np.prod(shape)) for size in sizes]:
            raise InputError(
                f"{name} must have an array for each type, with {sizes[:9]} entries. Give "
                "several realisations as a list of Events."
            )
        return namespace(*parts).concatenate([x.reshape(-1, *shape) for x in parts])

    types = np.repeat(np.arange(len(sizes)), sizes)
    others = joined(marks, "marks", ()), joined(locations, "locations", (2,))
    return joined(times, "times", ()), types, *others


def _late_start(times: Array | None) -> list[str]:
    """A warning if the default window would be nearly all before the first event."""
    if times is None or is_traced(times) or len(times) < 2:
        return []
    first, last = float(times[0]), float(times[-1])
    if not (first > 3e8 and first > last - first) and not (len(times) > 9 and first > 0.9 * last):
        return []
    return [
        f"The window starts at 0, but the first event is at {first:.10g}, and a model would treat "
        "all the time before it as observed and empty. Say when observation began, as in "
        f"start={first!r}."
    ]


def _no_first_type(codes: Array | None) -> list[str]:
    if codes is None or is_traced(codes) or not len(codes) or codes.min() != 1:
        return []
    return [
        "Types are counted from 0, and type 0 has no events. If yours count from 1, subtract 1, "
        "or give them as labels with types.astype(str). If type 0 is real, give n_types=."
    ]


def _number_types(
    types: Any, labels: tuple[str, ...] | None, n_types: int | None
) -> tuple[Array | None, tuple[str, ...] | None, int]:
    if n_types is not None:
        n_types = as_count(n_types, "n_types")
    codes: Array | None = None
    used = 1
    if types is not None and not isinstance(types, list) and is_traced(types):
        codes = jnp.asarray(types, jnp.int32)
    elif types is not None:
        raw = np.asarray(types)
        if raw.dtype.kind in "OUS" and raw.size:
            raw, labels = _number_labels(raw, labels)
        whole = raw.dtype.kind in "iu"
        values: Array = raw if whole else as_floats(raw, "types")
        wrong = ~((values >= 0) & (values < 2**31) & (whole or values == np.floor(values)))
        if wrong.any():
            raise InputError(
                f"types holds {values[wrong][0]:g}. Use whole numbers counted from 0, "
                "or strings for labels."
            )
        codes = values.astype(np.int32)
        used = int(codes.max(initial=0)) + 1
    if labels and n_types not in (None, len(labels)):
        raise InputError(f"n_types is {n_types}, but there are {len(labels)} labels. Drop n_types.")
    n_types = len(labels) if labels else n_types or used
    cure = "Are the types identifiers? Number them from 0, or give them as labels."
    require_within("types", n_types, f"The events have {n_types:,} types", cure)
    if used > n_types:
        raise InputError(
            f"types holds {used - 1}, but there are {n_types} types, counted from 0. "
            "Raise n_types or add labels."
        )
    return codes, labels, n_types


def _number_labels(
    raw: np.ndarray, labels: tuple[str, ...] | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    if raw.dtype.kind == "O":
        for index, label in enumerate(raw.flat):
            if not isinstance(label, str) and str(label) in ("None", "nan", "<NA>"):
                raise InputError(f"types[{index}] is missing. Give it a label, or drop the event.")
    found, inverse = np.unique(raw.astype(str), return_inverse=True)
    labels = labels or sorted_labels(found)
    number = {label: index for index, label in enumerate(labels)}
    for label in found.tolist():
        if label not in number:
            raise InputError(f"Type {label!r} is not among the labels. {options(label, labels)}")
    return np.array([number[label] for label in found])[inverse], labels


def _require_finite(values: Array | None, name: str) -> None:
    if values is not None and not is_traced(values) and not np.isfinite(values).all():
        index = int(np.argmin(np.isfinite(values)))
        shown = "NaN" if np.isnan(values[index]) else values[index]
        raise InputError(f"{name}[{index}] is {shown}. Remove that event, or give a finite value.")


def _checked_locations(locations: Any, region: Any, count: int) -> Array | None:
    if not isinstance(region, Region | None):
        raise InputError(f"region must be hj.Region(corners), not this {type(region).__name__}.")
    if locations is None and region is not None and count:
        raise InputError("A region needs the events' locations. Give locations=, or no region.")
    if locations is None and region is None:
        return None
    found = as_locations([] if locations is None else locations, bool(region and region.geographic))
    if len(found) != count:
        raise InputError(
            f"There are {len(found)} locations for {count} times. Give one for each event."
        )
    return found


def _window_edge(value: Any, name: str) -> Array:
    edge = as_floats(value, name)
    if edge.ndim or not (is_traced(edge) or np.isfinite(edge)):
        raise InputError(f"{name} must be one finite number, not {value!r}.")
    return edge


def _checked_times(times: Array, start: Array, end: Array) -> Array:
    if not is_traced(times) and (falls := times[1:] < times[:-1]).any():
        k = int(np.argmax(falls))
        raise InputError(
            f"times is not sorted: times[{k + 1}] = {times[k + 1]} comes after {times[k]}. "
            "Pass sort=True to sort the events."
        )
    if is_traced(times, start, end):
        valid = jnp.all(times[1:] >= times[:-1]) & jnp.all(times[-1:] <= end) & (start <= end)
        return jnp.where(valid, times, jnp.nan)
    if len(times) and times[-1] > end:
        raise InputError(
            f"{int((times > end).sum())} event(s) come after end = {end}, the last at "
            f"{times[-1]}. Raise end, or remove them."
        )
    if end < start:
        raise InputError(f"end = {end} is before start = {start}. Give a window with start <= end.")
    return times
