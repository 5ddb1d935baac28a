"""What `study` returns, and its measures of an estimator."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, options, require_choice
from hawkes_jax.fitting.estimates import Estimates
from hawkes_jax.fitting.free import entry_names, index_facts, printed_labels, usable_labels
from hawkes_jax.fitting.summary import Shown, Summary, number
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.plots import plot_estimates, plot_measure

# --------------------------------------------------------------------------------------------------
# How good some estimates of one number are, each measure with its Monte Carlo error.

_WILD = 10.0  # standard deviations, as the quartiles measure them


def mean_with_error(values: Array) -> tuple[float, float]:
    """NaN for what too few values cannot give."""
    count = len(values)
    error = np.std(values, ddof=1) / count**0.5 if count > 1 else np.nan
    return float(np.mean(values)) if count else np.nan, float(error)


def _median_with_error(values: Array) -> tuple[float, float]:
    """The error is read off the order statistics two binomial errors to either side."""
    if not len(values):
        return np.nan, np.nan
    reach = min(len(values) ** -0.5, 0.5)
    low, middle, high = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach])
    return float(middle), float(high - low) / 4 if len(values) > 3 else np.nan


def _root(square: float, error: float) -> tuple[float, float]:
    return square**0.5, error / (2 * square**0.5) if square else 0.0


def count_wild(values: Array) -> int:
    """How many values lie far from the rest, if these few make up most of the variance."""
    if len(values) < 10:
        return 0
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    squares = (values - middle) ** 2
    far = squares > (_WILD * (high - low) / 1.349) ** 2
    return int(far.sum()) if high > low and squares[far].sum() > squares[~far].sum() else 0


def covers(low: Array, high: Array, true: float) -> Array:
    """1 or 0 for each interval; NaN where there is none, or no true value."""
    return np.where(
        np.isnan(low) | np.isnan(high) | np.isnan(true), np.nan, (low <= true) & (true <= high)
    )


@np.errstate(invalid="ignore", over="ignore")
def judge(values: Array, covered: Array, true: float) -> dict[str, float]:
    """Every measure of one estimator."""
    (mean, mean_error), (median, median_error) = mean_with_error(values), _median_with_error(values)
    unbiased = len(values) / (len(values) - 1) if len(values) > 1 else np.nan
    known = 0 * true
    return {"mean": mean, "median": median} | _columns(
        mean_bias=(mean - true, mean_error + known),
        median_bias=(median - true, median_error + known),
        spread=_root(*mean_with_error((values - mean) ** 2 * unbiased)),
        rmse=_root(*mean_with_error((values - true) ** 2)),
        coverage=mean_with_error(covered[~np.isnan(covered)]),
    )


@np.errstate(invalid="ignore", over="ignore", divide="ignore")
def contrast(values: Array, covered: Array, true: float) -> dict[str, float]:
    """The first estimator's measures less the second's, from [2, paths] arrays on shared paths."""
    squares, gained = (values - true) ** 2, covered[0] - covered[1]
    roots = np.sqrt([mean_with_error(x)[0] for x in squares])
    slopes = squares / np.where(roots > 0, 2 * roots, 1.0)[:, None]
    return _columns(
        mean_bias=mean_with_error(values[0] - values[1]),
        rmse=(roots[0] - roots[1], mean_with_error(slopes[0] - slopes[1])[1]),
        coverage=mean_with_error(gained[~np.isnan(gained)]),
    )


def _columns(**measures: tuple[float, float]) -> dict[str, float]:
    return {
        name + suffix: x
        for name, pair in measures.items()
        for suffix, x in zip(("", "_error"), pair, strict=True)
    }


# --------------------------------------------------------------------------------------------------
# What `study` returns.

_MEASURES = {
    "mean_bias": "mean bias",
    "median_bias": "median bias",
    "spread": "spread",
    "rmse": "RMSE",
    "coverage": "coverage",
}


@dataclasses.dataclass(frozen=True, eq=False)
class StudyCell:
    """One estimator on the paths of one truth and horizon."""

    truth: str | int
    end: float
    estimator: str
    model: Model
    true: dict[str, Array]
    counts: Array
    found: Estimates

    @property
    def key(self) -> dict[str, Any]:
        return {"truth": self.truth, "end": self.end, "estimator": self.estimator}

    def entries(self, words: Callable = usable_labels) -> Iterator[tuple[str, float, Array, Array]]:
        """For each estimated number: its name, true value, estimates, and which intervals cover."""
        found, labels = self.found, words(self.model.labels)
        for name, values in found.values.items():
            shape, true = values.shape[1:], self.true.get(name, np.nan)
            try:
                true = np.broadcast_to(true, shape).ravel()
            except ValueError:
                true = np.full(values[0].size, np.nan)
            tables = values, *(x.get(name, np.nan * values) for x in (found.low, found.high))
            columns = (x.reshape(len(values), -1).T for x in tables)
            axes = 0 if self.model.n_types == 1 else 2 if name.startswith("kernel.") else 1
            names = entry_names(name, shape, axes, labels)
            for text, wanted, own, low, high in zip(names, true, *columns, strict=True):
                yield text, float(wanted), own, covers(low, high, wanted)

    @functools.cached_property
    def printed(self) -> dict[str, str]:
        """Each entry's name as it is printed, with labels that look like numbers in quotes."""
        pairs = zip(self.entries(), self.entries(printed_labels), strict=True)
        return {plain[0]: quoted[0] for plain, quoted in pairs}

    @functools.cached_property
    def rows(self) -> list[dict[str, Any]]:
        used, rows = self.found.converged, []
        quoted = list(self.printed) != list(self.printed.values())
        for name, true, values, covered in self.entries():
            counts = {
                "paths": len(used),
                "failed": int((~used).sum()),
                "boundary": int((self.found.boundary & used).sum()),
                "no_interval": int(np.isnan(covered[used]).sum()),
                "wild": count_wild(values[used]),
            }
            judged = judge(values[used], covered[used], true)
            rows.append(self.key | {"parameter": name, "true": true} | judged | counts)
            rows[-1] |= {"entry": self.printed[name]} if quoted else {}
        return rows

    def warnings(self) -> list[str]:
        used, found = self.found.converged, []
        if not used.all():
            found.append(
                f"{(~used).sum():,} of {len(used):,} fits failed. The measures leave them out, "
                f"which may bias them. {' '.join(self.found.reasons[:1])}".strip()
            )
        if edge := (self.found.boundary & used).sum():
            found.append(
                f"{edge:,} of {len(used):,} fits have a parameter on a boundary or not identified. "
                "They count in bias and spread, and in coverage only where they have an interval."
            )
        wild = [f"{self.printed[x['parameter']]} ({x['wild']:,})" for x in self.rows if x["wild"]]
        if wild:
            found.append(
                f"A few wild fits dominate the mean, spread and RMSE of {', '.join(wild[:6])}, "
                "and the errors of these. Trust the median, or constrain the fits "
                "(stationary=, fixed=)."
            )
        return found


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study(Shown):
    """Estimates on simulated paths, and how good they are.

    With several truths, horizons or estimators, `select` one before asking for its arrays.

    Attributes:
        estimates: By dotted name, "branching_ratio" included: [path, ...]. NaN where a fit failed.
        converged: [path] whether there is an estimate.
        boundary: [path] whether a parameter is on a boundary or not identified.
        counts: [path] the number of simulated events.
        warnings: Every reason not to trust the measures.
        level: Of the intervals.
        seed: As the 32-bit words of its key.

    Example:
        >>> run = hj.study(hj.Hawkes(1.0, hj.Exponential(0.5, 2.0)), end=50.0, paths=256)
        >>> run.estimates["kernel.weight"].shape, bool(run.converged.all())
        ((256,), True)
    """

    cells: tuple[StudyCell, ...]
    level: float
    seed: tuple[int, ...]

    @property
    def _only(self) -> StudyCell:
        if len(self.cells) > 1:
            raise InputError(
                f"This study has {len(self.cells)} cells. Pick one, as in "
                f"select({', '.join(f'{k}={self.cells[0].key[k]!r}' for k in self._varying)})."
            )
        return self.cells[0]

    @property
    def _varying(self) -> list[str]:
        return [name for name in self.cells[0].key if len({x.key[name] for x in self.cells}) > 1]

    @property
    def estimates(self) -> dict[str, Array]:
        return self._only.found.values

    @property
    def converged(self) -> Array:
        return self._only.found.converged

    @property
    def boundary(self) -> Array:
        return self._only.found.boundary

    @property
    def counts(self) -> Array:
        return self._only.counts

    def _label(self, key: dict[str, Any], without: str = "") -> str:
        names = [name for name in self._varying if name != without]
        return ", ".join(f"{name} {key[name]}".removeprefix("estimator ") for name in names)

    @property
    def warnings(self) -> tuple[str, ...]:
        labels = (f"{self._label(x.key)}: " * (len(self.cells) > 1) for x in self.cells)
        return tuple(
            y + text for x, y in zip(self.cells, labels, strict=True) for text in x.warnings()
        )

    def select(self, *, truth: Any = None, end: Any = None, estimator: Any = None) -> "Study":
        """The part of the study with this truth (its position or key), end, or estimator's name."""
        cells = self.cells
        for name, wanted in (("truth", truth), ("end", end), ("estimator", estimator)):
            known = dict.fromkeys(x.key[name] for x in cells)
            if wanted is not None and wanted not in known:
                raise InputError(f"The study has no {name} {wanted!r}. {options(wanted, known)}")
            cells = tuple(x for x in cells if wanted in (None, x.key[name]))
        return dataclasses.replace(self, cells=cells)

    def intervals(self, name: str) -> tuple[Array, Array]:
        """The low and high ends on each path, shaped like `estimates[name]`; NaN where none."""
        found = self._only.found
        require_choice("name", name, found.values)
        missing = np.nan * found.values[name]
        return found.low.get(name, missing), found.high.get(name, missing)

    @property
    def rows(self) -> list[dict[str, Any]]:
        return [row for cell in self.cells for row in cell.rows]

    def table(self) -> Any:
        """A tidy pandas frame, with a row for each truth, end, estimator and parameter.

        Each of `mean_bias`, `median_bias`, `spread`, `rmse` and `coverage` has its Monte Carlo
        error beside it. They are taken over the fits that converged, and `failed`, `boundary`,
        `no_interval` and `wild` count the awkward ones.
        """
        import pandas as pd

        return pd.DataFrame(self.rows)

    def paired(self, against: str | None = None) -> Any:
        """A frame of each estimator's mean bias, RMSE and coverage, less those of `against`.

        The default is the first estimator. Both are judged on the `paths` where both converged,
        so the errors are those of paired differences.
        """
        import pandas as pd

        against, rows = against or self.cells[0].estimator, []
        for base in self.select(estimator=against).cells:
            theirs = {name: rest for name, _, *rest in base.entries()}
            for cell in self.select(truth=base.truth, end=base.end).cells:
                both = cell.found.converged & base.found.converged
                for name, true, *ours in cell.entries() if cell is not base else ():
                    if name in theirs:
                        values, covered = np.stack([ours, theirs[name]], 1)[..., both]
                        about = {"against": against, "parameter": name, "paths": int(both.sum())}
                        rows.append(cell.key | about | contrast(values, covered, true))
        if not rows:
            raise InputError("There is nothing to pair. Give study a list of estimators.")
        return pd.DataFrame(rows)

    def _entry(self, name: str) -> str:
        """The name in the table's column `parameter`, from that or from the printed one."""
        known = {y: x for cell in self.cells for x, text in cell.printed.items() for y in (x, text)}
        require_choice("name", name, known)
        return known[name]

    def plot(
        self, name: str = "branching_ratio", measure: str = "mean_bias", *, ax: Any = None
    ) -> Any:
        """Draw a measure of `table` against the horizon, two errors to either side."""
        entry = self._entry(name)
        require_choice("measure", measure, _MEASURES)
        series: dict[str, list] = {}
        for row in (x for x in self.rows if x["parameter"] == entry):
            point = row["end"], row[measure], row[f"{measure}_error"]
            series.setdefault(self._label(row, "end"), []).append(point)
        ideal = self.level if measure == "coverage" else 0.0
        return plot_measure(series, ideal, f"{_MEASURES[measure]} of {name}", ax)

    def plot_estimates(self, name: str = "branching_ratio", *, ax: Any = None) -> Any:
        """Draw a histogram of each cell's estimates, with the failed and boundary fits counted."""
        entry = self._entry(name)
        samples = [
            (self._label(cell.key), true, values, cell.found.converged, cell.found.boundary)
            for cell in self.cells
            for text, true, values, _ in cell.entries()
            if text == entry
        ]
        return plot_estimates(samples, name, ax)

    def summary(self) -> Summary:
        """The measures with their Monte Carlo errors, as text that a notebook shows as a table."""
        table = [["parameter", "true", *_MEASURES.values(), ""]]
        for row in self.rows:
            pairs = ((row[name], row[f"{name}_error"]) for name in _MEASURES)
            cells = [number(x, 4) + f" ± {error:.2g}" * (error > 0) for x, error in pairs]
            table.append(
                [row.get("entry", row["parameter"]), number(row["true"]), *cells, self._label(row)]
            )
        first, names = self.cells[0], dict.fromkeys(x.estimator for x in self.cells)
        ends = ", ".join(f"{end:g}" for end in dict.fromkeys(x.end for x in self.cells))
        facts = [
            ("Truth", ", ".join(dict.fromkeys(x.model.title for x in self.cells))),
            ("Paths", f"{len(first.counts):,} simulated, ending at {ends}"),
            ("Estimator", f"{', '.join(names)}, with {100 * self.level:g}% intervals"),
            *index_facts(max(x.model.n_types for x in self.cells), (row[0] for row in table)),
        ]
        remarks = [f"Warning: {text}" for text in self.warnings]
        return Summary.of("Estimates on simulated paths", facts, table, remarks)
