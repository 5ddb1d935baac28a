"""What really followed the start of a forecast, where --end cut it from the file."""

import argparse
import os
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.cli import source
from hawkes_jax.errors import InputError, collected_warnings
from hawkes_jax.events.events import Events, reading_of
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.events.ties import resolve_ties
from hawkes_jax.forecasting.extrapolation import until_close
from hawkes_jax.forecasting.forecast import Forecast
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.reading.read import read_events


class Observed(NamedTuple):
    """How much of the horizon the file covers; and if all, the [M] counts of the model's types."""

    covered: float
    counts: Array | None = None
    n_others: int = 0  # events of types that the model does not have


def _uncut(options: argparse.Namespace, past: Events) -> Events | None:
    """The realisation that `past` begins, as it is read with no end."""
    given, files = reading_of(past) or {}, source.files(options)
    if given.pop("end", None) is None:
        return None
    if isinstance(files, list) and not all(os.path.isfile(os.path.expanduser(x)) for x in files):
        return None
    if not (given.get("skip_bad") or "min_magnitude" in given):  # a bad mark spoils no count
        given |= {"mark": None, "log_mark": False}
    try:
        with collected_warnings():
            items = as_realisations(read_events(files, **given))
    except InputError:
        return None
    return next((x for x in items if (x.name, x.clock) == (past.name, past.clock)), None)


def observe(
    options: argparse.Namespace, past: Events, result: Forecast, ties: str
) -> Observed | None:
    """The file's events over the horizon. None if it has none after `past`."""
    whole, start = _uncut(options, past), float(past.end)
    if whole is None or not (whole.times > start).any():
        return None
    end, last = start + result.horizon, float(whole.times[-1])
    # With --hours a window runs to the close, even in a file that stops long before.
    silent = end - last > np.diff(whole.times).max(initial=0.0)
    covered = (last if silent else float(whole.end)) - start
    if hours := (reading_of(past) or {}).get("hours"):
        covered = min(covered, until_close(hours, start, past.clock))
    rounding = 4 * np.spacing(max(abs(start), abs(end)))
    if covered + rounding < result.horizon:
        return Observed(covered)
    whole = resolve_ties(whole, "merge") if ties == "merge" else whole
    inside = (whole.times > start) & (whole.times <= end + rounding) & Sample([whole]).inside
    counts = every = np.bincount(whole.types[inside], minlength=whole.n_types)
    if whole.labels:
        by_label = dict(zip(whole.labels, every, strict=True))
        counts = np.array([by_label.get(x, 0) for x in result.labels or past.labels or ()])
    if len(counts) != result.running.shape[-1]:
        return None
    return Observed(result.horizon, counts, int(every.sum() - counts.sum()))


def compared(observed: Observed | None, result: Forecast, level: float) -> dict[str, Any] | None:
    """The observed counts, each with its place in the forecast."""
    if observed is None or observed.counts is None:
        return None

    def placed(kind: int | None, count: Any, paths: Array) -> dict[str, Any]:
        low, high = result.interval(level, type=kind)
        shares = {"share_below": np.mean(paths < count), "share_above": np.mean(paths > count)}
        return {"count": int(count), "inside": bool(low <= count <= high)} | shares

    counts, columns = observed.counts, result.counts_by_type.T
    names = result.labels or [str(k) for k in range(len(columns))]
    return placed(None, counts.sum(), result.counts) | {
        "by_type": {name: placed(k, counts[k], columns[k]) for k, name in enumerate(names)},
        "n_of_other_types": observed.n_others,
    }


def described(observed: Observed | None, result: Forecast, level: float, past: Events) -> list[str]:
    """The same as lines of text."""
    if observed is None:
        return []
    if (found := compared(observed, result, level)) is None:
        return [
            f"The file's later rows cover only {past.clock.show_span(observed.covered, 7)} of the "
            "horizon, so no observed count is given."
        ]

    def line(name: str, x: dict[str, Any]) -> str:
        return (
            f"{name}: {x['count']:,} event(s), {'inside' if x['inside'] else 'outside'} the "
            f"{100 * level:g}% interval; {x['share_below']:.1%} of the paths have fewer, and "
            f"{x['share_above']:.1%} more"
        )

    lines = [line("Observed", found)]
    if len(found["by_type"]) > 1:
        lines += [line(f"  {name}", x) for name, x in found["by_type"].items()]
    if observed.n_others:
        lines.append(f"  {observed.n_others:,} more event(s) are of types that the model lacks.")
    return lines
