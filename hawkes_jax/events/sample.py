"""Independent realisations, laid end to end on the host."""

import functools
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events, is_array_a_type, sorted_labels, taken
from hawkes_jax.events.incompleteness import Steps
from hawkes_jax.events.radial_rule import radial_rule
from hawkes_jax.limits import require_within
from hawkes_jax.numerics.arrays import Array, is_traced, just_after, namespace


def as_realisations(
    events: Any, n_types: int | None = None, labels: tuple[str, ...] | None = None
) -> list[Events]:
    """Return a list of realisations that number their types alike, and as a model does."""
    items = [events] if isinstance(events, Events) else events
    items = list(items) if isinstance(items, Iterable) and not hasattr(items, "shape") else []
    items = [Events(x) if is_array_a_type(x) else x for x in items]
    if is_array_a_type(items):
        raise InputError(
            "A list of arrays may be types or realisations. If each array is a type, give "
            "hj.Events(arrays). If each is a realisation, give [hj.Events(x) for x in arrays]."
        )
    if not items or not all(isinstance(item, Events) for item in items):
        raise InputError(
            f"Expected Events or a non-empty list of Events, not this {type(events).__name__}. "
            "Wrap times as hj.Events(times, end=...), or use hj.read_events."
        )
    units = {item.clock.unit for item in items} - {None}
    if len(units) > 1:
        raise InputError(
            f"The realisations are in different units, {units}. Read them with the same unit=."
        )
    named = [item.labels for item in items if item.labels]
    if labels is None and named:
        same = all(names == named[0] for names in named)
        labels = named[0] if same else sorted_labels(set().union(*named))
    n_types = n_types or (len(labels) if labels else max(item.n_types for item in items))
    return [_renumbered(item, n_types, labels) for item in items]


def require_few_pairs(realisations: Sequence[Events]) -> None:
    """Refuse an exact sum over more pairs of events than the limit."""
    pairs = sum(len(events) * (len(events) - 1) // 2 for events in realisations)
    cause = f"An exact sum would take {pairs:,} pairs of events"
    require_within("pairs", pairs, cause, "Leave out exact=True (--exact), or use fewer events.")


def _renumbered(events: Events, n_types: int, labels: tuple[str, ...] | None) -> Events:
    if events.labels and labels and events.labels != labels:
        unknown = sorted(set(events.labels) - set(labels))
        if unknown:
            raise InputError(
                f"The events have types {unknown}, which the model's {list(labels)} lack. "
                "Filter them out, or fit a model that has them."
            )
        places = np.array([labels.index(label) for label in events.labels])
        types = namespace(events.codes).asarray(places)[events.types]
        return events.replace(types=types, labels=labels, n_types=None)
    found = len(labels) if labels else events.n_types
    untyped = events.codes is None and len(events) > 0 and n_types > 1
    if untyped or max(found, events.n_types) > n_types or (labels and found != n_types):
        found = max(found, events.n_types)
        raise InputError(
            f"The model has {n_types} type(s), but the events have {1 if untyped else found}. "
            "Give the events their types=, or give the model n_types= or values of that size."
        )
    if (events.n_types, events.labels) == (n_types, labels) or is_traced(events):
        return events
    return events.replace(labels=labels, n_types=n_types)


class Sample:
    """The events of several realisations as flat host arrays, for building index tables.

    Realisation r holds entries offsets[r]:offsets[r + 1]. `amounts` lets one entry stand for
    several events, as in a thinned history.
    """

    _whole: "Sample | None" = None
    rough = False
    """Whether a sum over its pairs of events may be far from exact, as in a fit's first steps."""

    def __init__(self, realisations: Sequence[Events], amounts: Array | None = None) -> None:
        def joined(columns: list[Array]) -> Array:
            return np.asarray(columns[0]) if len(columns) == 1 else np.concatenate(columns)

        self.realisations = list(realisations)
        self.n_types, self.labels = realisations[0].n_types, realisations[0].labels
        self.clock = realisations[0].clock
        self.times = joined([events.times for events in realisations])
        self.types = joined([events.types for events in realisations])
        marked = [events.marks for events in realisations if events.marks is not None]
        self.marks = joined(marked) if marked and sum(map(len, marked)) == len(self.times) else None
        self.amounts = amounts
        self.offsets = np.cumsum([0, *map(len, realisations)])
        self.starts = np.array([float(events.start) for events in realisations])
        self.ends = np.array([float(events.end) for events in realisations])
        self.duration = float((self.ends - self.starts).sum())
        self.scored = np.ones(len(self.times), bool)
        for (low, high), start in zip(self.runs, self.starts, strict=True):
            self.scored[low : low + np.searchsorted(self.times[low:high], start)] = False
        located = [events.locations for events in realisations if events.locations is not None]
        self.locations: Any = joined(located) if len(located) == len(realisations) else None
        self.region: Any = realisations[0].region
        if self.region is not None or realisations[0]._incompleteness is not None:
            self.scored &= self.inside & ~self.hidden
        self.counts = (
            np.array([np.count_nonzero(self.scored)])
            if self.n_types == 1
            else np.bincount(self.types[self.scored], minlength=self.n_types)
        )
        self.cache: dict[Any, Any] = {}

    def once(self, key: Any, function: Callable[[], Any]) -> Any:
        """A result that all receiving types share, though each may have a thread of its own."""
        if key not in self.cache:
            with self.cache.setdefault(("lock", key), threading.Lock()):
                if key not in self.cache:
                    self.cache[key] = function()
        return self.cache[key]

    def _of_each(self, function: Callable[[Any], Array]) -> Array:
        return np.concatenate([function(events) for events in self.realisations])

    @functools.cached_property
    def inside(self) -> Array:
        """[N] which events lie in the region."""
        return self._of_each(
            lambda x: np.ones(len(x), bool) if x.region is None else x.region.holds(x.locations)
        )

    @functools.cached_property
    def steps(self) -> list[Steps]:
        """For each realisation, how the threshold of the magnitudes rises after large shocks."""
        rule, none = self.realisations[0]._incompleteness, Steps(np.zeros(0), np.zeros(0))
        return [none if rule is None else rule.steps(x) for x in self.realisations]

    @functools.cached_property
    def rises(self) -> Array:
        """[N] that rise at each event."""
        pairs = zip(self.steps, self.realisations, strict=True)
        return np.concatenate([steps.at(events.times) for steps, events in pairs])

    @functools.cached_property
    def hidden(self) -> Array:
        """[N] which events lie below the threshold of their time."""
        rule = self.realisations[0]._incompleteness
        return np.zeros(len(self.times), bool) if rule is None else self._of_each(rule.hides)

    @functools.cached_property
    def points(self) -> Array:
        """[N, 3] `Region.points`."""
        return self.region.points(self.locations)

    @property
    def radial_rule(self) -> tuple[Array, Array]:
        """The radii and weights that integrate a kernel about each event over the region."""
        return self.once("radial rule", lambda: radial_rule(self.region, self.locations))

    @functools.cached_property
    def origins(self) -> Array:
        """[N] for each entry, the first of its realisation."""
        return self.offsets[:-1].repeat(np.diff(self.offsets))

    @property
    def whole(self) -> "Sample":
        """The sample whose size sets the shapes of this one's tables."""
        return self._whole or self

    def opening(self, count: int) -> "Sample":
        """The first `count` scored events, in tables of the same shapes, so nothing compiles."""
        last = np.flatnonzero(self.scored)[count - 1]
        run = int(np.searchsorted(self.offsets, last, "right")) - 1
        kept = slice(last + 1 - self.offsets[run])
        cut = taken(self.realisations[run], kept, end=self.times[last])
        amounts = None if self.amounts is None else self.amounts[: last + 1]
        return Sample([*self.realisations[:run], cut], amounts).shaped_like(self.whole)

    def shaped_like(self, larger: "Sample") -> "Sample":
        """This sample, whose tables will now have the shapes of another's."""
        self._whole = larger
        return self

    def pilot(self, share: float) -> "Sample":
        """A small stand-in for a long record, on which a search can run first."""
        return self.once(("pilot", share), lambda: _pilot(self, share))

    def stretches(self, ranges: Array, thin: bool) -> "Sample":
        """A window for each of [K, 2] ranges of entries, with all earlier events as its history."""
        return _stretches(self, ranges, thin)

    @property
    def runs(self) -> list[tuple[int, int]]:
        """Each realisation's range of entries."""
        return list(zip(self.offsets[:-1].tolist(), self.offsets[1:].tolist(), strict=True))

    @functools.cached_property
    def gaps(self) -> Array:
        """[N] time since the entry before; `inf` for the first of a realisation."""
        gaps = np.empty(len(self.times))
        np.subtract(self.times[1:], self.times[:-1], out=gaps[1:])
        gaps[self.offsets[self.offsets < len(gaps)]] = np.inf
        return gaps

    @functools.cached_property
    def time_range(self) -> tuple[float, float]:
        """The shortest positive gap and the longest realisation: the scales the data can show."""
        longest = max(
            end - min([start, *self.times[low:high][:1]])
            for (low, high), start, end in zip(self.runs, self.starts, self.ends, strict=True)
        )
        shortest = self.gaps.min(initial=longest)
        if not shortest > 0:
            shortest = np.min(self.gaps, where=self.gaps > 0, initial=longest)
        return float(shortest), float(longest)

    @functools.cached_property
    def before(self) -> Array:
        """[N] for each entry, the first that shares its stamp."""
        return np.maximum.accumulate(np.where(self.gaps > 0, np.arange(len(self.times)), 0))

    def own(self, receiver: int) -> Array:
        """The entries of one type that are scored."""
        return np.flatnonzero(self.scored & (self.types == receiver))

    def own_times_and_ends(self, receiver: int) -> tuple[list[Array], Array]:
        """For each realisation, those times and then its end; and where the ends lie if joined."""
        own = self.own(receiver)
        runs = np.split(self.times[own], np.searchsorted(own, self.offsets[1:-1]))
        times: list[Array] = [np.append(x, end) for x, end in zip(runs, self.ends, strict=True)]
        return times, np.cumsum([len(x) for x in times]) - 1


_STRETCHES = 12
_RANKS = np.unique(np.round(1.03 ** np.arange(800)).astype(np.int64)) - 1


def _pilot(sample: Sample, share: float) -> Sample:
    """Evenly spread stretches with about `share` of the events."""
    length = int(share * len(sample.times) / _STRETCHES)
    firsts = np.linspace(0, len(sample.times) - length, _STRETCHES).astype(int)
    return _stretches(sample, np.stack([firsts, firsts + length], 1), True)


def _stretches(sample: Sample, ranges: Array, thin: bool) -> Sample:
    """A window is cut between two events, so that neighbouring ranges share none.

    With `thin`, the history is thinned more the older it is, and a kept event stands for those
    around it, so that slow kernels still see the right amount of past.
    """
    stretches, amounts, times = [], [], sample.times
    several = thin and sample.n_types > 1
    by_type = [np.flatnonzero(sample.types == k) for k in range(sample.n_types * several)]
    for first, last in ranges.tolist():
        runs = np.searchsorted(sample.offsets, [first, last - 1], "right") - 1
        for run in range(runs[0], runs[1] + 1):
            events, (low, high) = sample.realisations[run], sample.offsets[run : run + 2]
            start, end = sample.starts[run], sample.ends[run]
            if first > low:
                start = max(start, just_after(times[first - 1]))
            if last < high:
                end = just_after(times[last - 1]) if times[last] > times[last - 1] else times[last]
            if end <= start:
                continue
            own = times[low:high]
            begin, stop = low + own.searchsorted(start), low + own.searchsorted(end, "right")
            pasts = [_thinned(x[x.searchsorted(low) : x.searchsorted(begin)]) for x in by_type]
            pasts = pasts or [_thinned(range(low, begin))] * thin
            begin = begin if thin else low
            index = np.concatenate([*(kept for kept, _ in pasts), np.arange(begin, stop)])
            weights = np.concatenate([*(counts for _, counts in pasts), np.ones(stop - begin)])
            order = np.argsort(index, kind="stable")
            index = index[order]
            marks = None if sample.marks is None else sample.marks[index]
            columns = {"times": times[index], "types": sample.types[index], "marks": marks}
            stretches.append(events.replace(**columns, start=start, end=end))
            amounts.append(
                weights[order] * (1 if sample.amounts is None else sample.amounts[index])
            )
    return Sample(stretches, np.concatenate(amounts) if thin else None) if stretches else sample


def _thinned(index: Array | range) -> tuple[Array, Array]:
    """Keep the middle one of ever longer runs, going back, with the length of its run."""
    edges = np.append(_RANKS[len(index) > _RANKS], len(index))
    ranks = len(index) - 1 - (edges[:-1] + edges[1:] - 1) // 2
    return index.start + ranks if isinstance(index, range) else index[ranks], np.diff(edges)
