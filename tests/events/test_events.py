import numpy as np
import pytest

import hawkes_jax as hj
from hawkes_jax.events.breaks import event_warnings
from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import clock_resolution


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [1, np.nan]}, r"times\[1\] is NaN"),
        ({"times": [2, 1]}, "sort=True"),
        ({"times": [1, 4], "end": 3}, "after end"),
        ({"times": [], "start": 2, "end": 1}, "before start"),
        ({"times": [[1, 2]]}, "one-dimensional"),
        ({"times": ["a"]}, "real numbers"),
        ({"times": [1, 2], "types": [0]}, "one entry for each event"),
        ({"times": [1, 2], "marks": [0, np.inf]}, r"marks\[1\]"),
        ({"times": [1], "types": [-1]}, "counted from 0"),
        ({"times": [1, 2], "types": ["a", None]}, "missing"),
        ({"times": [1], "types": ["c"], "labels": ["a", "b"]}, "not among the labels"),
    ],
)
def test_bad_events_are_refused(arguments, message):
    with pytest.raises(hj.InputError, match=message):
        hj.Events(**arguments)


def test_sorting_keeps_rows_together():
    events = hj.Events([3, 1, 2], ["10", "9", "10"], [0.3, 0.1, 0.2], sort=True)
    assert (events.times.tolist(), events.marks.tolist()) == ([1, 2, 3], [0.1, 0.2, 0.3])
    assert (events.labels, events.types.tolist(), events.end) == (("9", "10"), [0, 1, 1], 3)


def test_merging_joins_equal_types_and_keeps_the_largest_mark():
    merged = hj.resolve_ties(hj.Events([1, 1, 1, 2], [0, 1, 0, 0], [3, 4, 5, 6]), "merge")
    rows = sorted(zip(merged.times, merged.types, merged.marks, strict=True))
    assert rows == [(1, 0, 5), (1, 1, 4), (2, 0, 6)]


def test_jitter_is_seeded_and_stays_within_a_tick():
    times = np.floor(hj.sample_events().times * 10) / 10
    events = hj.Events(times, marks=times)
    first, again, other = (hj.resolve_ties(events, "jitter", seed=seed) for seed in (1, 1, 2))
    shift = first.times - first.marks
    assert 0 <= shift.min() < 0.01 < 0.09 < shift.max() < 0.1
    assert np.array_equal(first.times, again.times)
    assert not np.array_equal(first.times, other.times)


@pytest.mark.parametrize("tick", [1.0, 0.25, 1e-3, None])
def test_the_resolution_of_the_clock(tick):
    times = 34200 + hj.sample_events().times
    times = times if tick is None else np.floor(times / tick) * tick
    assert clock_resolution(Sample([hj.Events(times)])) == tick


def test_nights_are_named_and_bursts_are_not():
    day = 20 * hj.sample_events().times
    (text,) = event_warnings(
        Sample([hj.Events(np.concatenate([day + 86400 * k for k in range(3)]))])
    )
    assert text.startswith("2 long gap(s)")
    assert f"{day[-1]:.10g} to" in text
    bursty = hj.simulate(hj.Hawkes(0.01, hj.Exponential(0.95, 50.0)), end=50_000.0)
    assert not event_warnings(Sample([bursty]))
