"""The verb `fit_many`, and what it returns."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, require_choice, warn
from hawkes_jax.events.events import Events
from hawkes_jax.events.padded import Padded
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.events.ties import RULES, apply_rule
from hawkes_jax.fitting.estimates import Estimates, Job, joined
from hawkes_jax.fitting.estimators import as_estimator
from hawkes_jax.fitting.free import (
    Fixed,
    Tied,
    constrain,
    entry_names,
    form_of,
    index_facts,
    printed_labels,
    usable_labels,
)
from hawkes_jax.fitting.result import critical_value
from hawkes_jax.fitting.search import as_search
from hawkes_jax.fitting.summary import Shown, Summary, number
from hawkes_jax.models.base import Model, require_model
from hawkes_jax.numerics.arrays import Array, is_traced
from hawkes_jax.numerics.random import seed_words
from hawkes_jax.numerics.workers import across_devices, cores, progress_bar

MOST_ROWS = 40
"""In a summary."""

_EVENTS = 2**20  # in the data sets that one thread takes at a time


def estimate_columns(result: Any, tables: dict[str, dict]) -> dict[str, Array]:
    """A column for each entry of each estimate, in each of these tables by its suffix."""
    found = {}
    for name in sorted(result.estimates, key=lambda x: x != "branching_ratio"):
        for k, entry in enumerate(entries_of(result, name)):
            for suffix, table in tables.items():
                if name in table:
                    found[entry + suffix] = table[name].reshape(len(result.converged), -1)[:, k]
    return found


def entries_of(result: Any, name: str, words: Callable = usable_labels) -> list[str]:
    """The names of the entries of one of a result's `estimates`."""
    shape = result.estimates[name].shape[1:]
    return entry_names(name, shape, len(shape), words(result.labels))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fits(Shown):
    """A fit of each of S data sets. Every array has a first axis over them.

    Attributes:
        estimates, stderr, low, high: The values, their errors and the ends of their intervals, by
            dotted name, "branching_ratio" included. NaN where there is none.
        converged, boundary: Whether a data set has an estimate, and whether one of its values is
            on a boundary or not identified.
        names, counts: Each data set's name, or else its position, and its number of events.
        warnings: Every reason not to trust the result.
    """

    estimates: dict[str, Array]
    stderr: dict[str, Array]
    low: dict[str, Array]
    high: dict[str, Array]
    log_likelihood: Array
    converged: Array
    boundary: Array
    names: tuple[str, ...]
    counts: Array
    title: str
    labels: tuple[str, ...] | None
    unit: str | None
    level: float
    warnings: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.converged)

    def columns(self) -> dict[str, Array]:
        """The columns of `table`, as arrays."""
        found = {"name": np.array(self.names), "events": self.counts, "converged": self.converged}
        found |= {"boundary": self.boundary, "log_likelihood": self.log_likelihood}
        tables = {"": self.estimates, " stderr": self.stderr, " low": self.low, " high": self.high}
        return found | estimate_columns(self, tables)

    def table(self) -> Any:
        """A pandas frame with a row a data set, and four columns for each estimate.

        Example:
            >>> days = [hj.Events([1.0, 2.0], end=4.0), hj.Events([1.0], end=4.0)]
            >>> hj.fit_many(hj.Poisson(), days).table()["baseline"].round(6).tolist()
            [0.5, 0.25]
        """
        import pandas as pd

        return pd.DataFrame(self.columns())

    def summary(self) -> Summary:
        """The first few estimates of each data set as text, which a notebook shows as a table."""
        columns = {
            entry: values.reshape(len(self), -1)[:, k]
            for name, values in sorted(self.estimates.items(), key=lambda x: x[1].ndim > 1)
            for k, entry in enumerate(entries_of(self, name, printed_labels))
        }
        shown = list(columns)[:5]
        table = [["data set", "events", *shown, ""]]
        for k, name in enumerate(self.names[:MOST_ROWS]):
            remark = "boundary" * int(self.boundary[k]) if self.converged[k] else "no estimate"
            table.append(
                [name, f"{self.counts[k]:,}", *(number(columns[x][k], 4) for x in shown), remark]
            )
        unit = f"rates and decays are per {self.unit or 'unit of the times as given'}"
        facts = [
            ("Data sets", f"{len(self):,}, of which {self.converged.sum():,} converged; {unit}")
        ]
        facts += index_facts(2 if any("," in x for x in shown) else 1, shown)
        remarks = [f"Warning: {text}" for text in self.warnings]
        remarks.append(
            "All rows and estimates, with their standard errors, are in table(), --json and --out."
        )
        return Summary.of(f"{self.title}, fitted to each data set", facts, table, remarks)


def fit_many(
    model: Model,
    data_sets: Sequence[Events | Sequence[Events]] | Padded,
    *,
    estimator: Any = "mle",
    fixed: Fixed = None,
    tied: Tied = None,
    ties: str = "keep",
    seed: Any = 0,
    stationary: bool = False,
    search: bool | str = "auto",
    level: float = 0.95,
    progress: bool = False,
) -> Fits:
    """Fit a template to each data set on its own, side by side. Each row is what `fit` would give.

    Args:
        data_sets: A list of any lengths, simulated `Paths`, or a `Padded`. An item that is itself a
            list holds the independent realisations of one data set.
        level: Of the intervals.
        estimator, fixed, tied, ties, seed, stationary, search, progress: As for `fit`.

    A data set that cannot be fitted gets NaN, and a warning says why.

    Example:
        >>> truth = hj.Hawkes(baseline=1.0, kernel=hj.Exponential(weight=0.5, decay=2.0))
        >>> fits = hj.fit_many(hj.Hawkes(), hj.simulate(truth, end=[100.0, 120.0, 90.0]))
        >>> fits.estimates["kernel.weight"].shape, bool(fits.converged.all())
        ((3,), True)
    """
    require_model(model)
    require_choice("ties", ties, RULES)
    critical_value(level)
    if is_traced(model, data_sets):
        raise InputError(
            "fit_many cannot run inside jit, grad or vmap. Use jax.vmap of hj.estimate."
        )
    if isinstance(data_sets, Events) or not hasattr(data_sets, "__len__") or not len(data_sets):
        raise InputError("fit_many takes a list of data sets, each Events or a list of Events.")
    given = [as_realisations(data_sets[k]) for k in range(len(data_sets))]
    every = iter(
        as_realisations([x for items in given for x in items], model.n_types, model.labels)
    )
    sets = [
        apply_rule([next(every) for _ in items], ties, seed_words(seed), None) for items in given
    ]
    first = sets[0][0]
    model.check()
    constrain(model, form_of(model, first.n_types).rebuilt(labels=first.labels), fixed, tied)
    job = Job(
        model, fixed, tied, bool(stationary), level, seed_words(seed), None, as_search(search, True)
    )
    found = estimates_in_threads(as_estimator(estimator), job, sets, progress)
    if not found.values:
        raise InputError(f"No data set could be fitted. {' '.join(found.reasons[:1])}")
    texts = _warnings(
        found, [x for items in sets for x in items], bool(model.parts) and ties != "merge"
    )
    warn(*texts)
    return Fits(
        *(found.values, found.stderr, found.low, found.high),
        *(found.log_likelihood, found.converged, found.boundary),
        names=tuple(items[0].name or str(k) for k, items in enumerate(sets)),
        counts=np.array([_scored(items) for items in sets]),
        title=model.title,
        labels=first.labels,
        unit=first.clock.unit,
        level=level,
        warnings=tuple(texts),
    )


def estimates_in_threads(estimator: Any, job: Job, sets: list, progress: bool) -> Estimates:
    """An estimator's rows for data sets on the host, with a share of them for each core."""
    typical = np.mean([len(x) if isinstance(x, Events) else sum(map(len, x)) for x in sets])
    most = max(int(_EVENTS // (typical + 1)), 64 if typical < 2**15 else 1)
    count = max(-(-len(sets) // most), min(cores(), len(sets) // 64))
    shares = [slice(x[0], x[-1] + 1) for x in np.array_split(np.arange(len(sets)), count)]

    def of_share(share: slice) -> Estimates:
        return estimator.estimate(job._replace(numbers=np.arange(len(sets))[share]), sets[share])

    parts = []
    with progress_bar(progress, "Fitting", "data sets", len(sets)) as bar:
        for part in across_devices(of_share, shares):
            parts.append(part)
            bar.update(len(part.converged))
    return joined(parts)


def _scored(items: list[Events]) -> int:
    if items[0].region is not None:
        return int(Sample(items).counts.sum())
    return sum(int((x.times >= x.start).sum()) for x in items)


def _warnings(found: Estimates, items: list[Events], ties_matter: bool) -> list[str]:
    total, ratio = len(found.converged), found.values.get("branching_ratio", np.zeros(1))
    cause = found.reasons[0] if found.reasons else "The fit did not converge."
    reasons = {
        f"have no estimate. {cause}": ~found.converged,
        "have a value on a boundary or not identified, and may lack an interval.": found.boundary,
        "have a branching ratio of 1 or more. A time-varying baseline can also cause this.": ratio
        >= 1,
    }
    texts = [f"{x.sum():,} of {total:,} data sets {text}" for text, x in reasons.items() if x.any()]
    repeats = sum(np.count_nonzero(np.diff(x.times) == 0) for x in items) if ties_matter else 0
    if repeats > 0.05 * sum(map(len, items)):
        texts.append(
            f"The clock is coarse: {repeats:,} events share a timestamp with an earlier event, so "
            'weights and decays are biased. Compare ties="keep", "merge" and "jitter" (--ties).'
        )
    return [*texts, *dict.fromkeys(text for x in items for text in x.warnings)]
