"""What `study` returns, and its measures of an estimator."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, options, require_choice
from hawkes_jax.fitting.estimates import Estimates
from hawkes_jax.fitting.free import entry_names, index_facts, printed_labels, usable_labels
from hawkes_jax.fitting.summary import Shown, Summary, number
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.studies import figures
from hawkes_jax.studies.factors import distinguishing, label_of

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

_MEASURES = figures.MEASURES
_COUNTS = "paths", "failed", "boundary", "no_interval", "wild"
_REFITS = "estimator", "model", "covariance", "observe"  # the factors that share their paths

COLUMNS = {
    *("truth", "end", "count", *_REFITS, "parameter", "entry", "against", "true", "mean", "median"),
    *(name + suffix for name in _MEASURES for suffix in ("", "_error")),
    *_COUNTS,
}
"""The names that the tables use, and that a user's factor therefore cannot have."""


@dataclasses.dataclass(frozen=True, eq=False)
class StudyCell:
    """One estimator on the paths of one point of the grid. `model` is the truth."""

    truth: str | int
    end: float | None
    estimator: str
    model: Model
    true: dict[str, Array]
    counts: Array
    found: Estimates
    factors: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def key(self) -> dict[str, Any]:
        """The value of every factor."""
        end = {} if self.end is None else {"end": self.end}
        return {"truth": self.truth, **end, **self.factors, "estimator": self.estimator}

    def true_entries(self, name: str) -> Array | None:
        """The true value of each entry of an estimate, if there are any that suit its shape."""
        try:
            return np.broadcast_to(self.true[name], self.found.values[name].shape[1:]).ravel()
        except (KeyError, ValueError):
            return None

    def entries(self, words: Callable = usable_labels) -> Iterator[tuple[str, float, Array, Array]]:
        """For each estimated number: its name, true value, estimates, and which intervals cover."""
        found, labels = self.found, words(self.model.labels)
        for name, values in found.values.items():
            shape, true = values.shape[1:], self.true_entries(name)
            true = np.full(values[0].size, np.nan) if true is None else true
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
                "and the errors of these. Trust the median, or constrain the fits with "
                "stationary= or fixed=."
            )
        return found


def _contrasts(cell: StudyCell, base: StudyCell, against: str) -> Iterable[dict[str, Any]]:
    """A row for each name that means the same in both cells."""
    theirs: dict[str, Any] = {name: rest for name, *rest in base.entries()}
    both = cell.found.converged & base.found.converged
    for name, true, *ours in cell.entries():
        if name in theirs and np.array_equal(true, theirs[name][0], equal_nan=True):
            values, covered = np.stack([np.array(ours), theirs[name][1:]], 1)[..., both]
            about = {"against": against, "parameter": name, "paths": int(both.sum())}
            yield cell.key | about | contrast(values, covered, true)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study(Shown):
    """Estimates on simulated paths, and how good they are.

    It has a cell for each combination of its factors. With several, `select` one before asking for
    its arrays.

    Attributes:
        estimates: By dotted name, "branching_ratio" included: [path, ...]. NaN where a fit failed.
        converged: [path] whether there is an estimate.
        boundary: [path] whether a parameter is on a boundary or not identified.
        counts: [path] the number of simulated events.
        factors: The values of each factor, by its name in the table.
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
            first = {name: self.cells[0].key[name] for name in self._varying}
            words = ", ".join(f"{name}={x!r}" for name, x in first.items())
            raise InputError(
                f"This study has {len(self.cells)} cells. Pick one, as in "
                f"select({words if all(map(str.isidentifier, first)) else f'**{first}'})."
            )
        return self.cells[0]

    @property
    def factors(self) -> dict[str, list[Any]]:
        keys = [cell.key for cell in self.cells]
        return {name: list(dict.fromkeys(key[name] for key in keys)) for name in keys[0]}

    @functools.cached_property
    def _varying(self) -> list[str]:
        return distinguishing([cell.key for cell in self.cells])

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

    def _label(self, key: dict[str, Any]) -> str:
        return label_of(key, self._varying)

    @property
    def warnings(self) -> tuple[str, ...]:
        labels = (f"{self._label(x.key)}: " * (len(self.cells) > 1) for x in self.cells)
        return tuple(
            y + text for x, y in zip(self.cells, labels, strict=True) for text in x.warnings()
        )

    def select(self, **factors: Any) -> "Study":
        """The part of the study in which each of these factors has this value, or one of a list.

        A truth is given by its position or key. Pass a dotted name as `**{"kernel.weight": 0.5}`.

        Example:
            >>> run = hj.study(hj.Poisson(2.0), end=[10.0, 20.0], paths=256)
            >>> run.select(end=20.0).factors
            {'truth': [0], 'end': [20.0], 'estimator': ['mle']}
        """
        part = self
        for name, given in ((k, x) for k, x in factors.items() if x is not None):
            require_choice("factor", name, self.factors)
            known, listed = part.factors[name], given if isinstance(given, list) else [given]
            for wanted in (x for x in listed or [given] if x not in known):
                raise InputError(f"The study has no {name} {wanted!r}. {options(wanted, known)}")
            part = dataclasses.replace(
                self, cells=tuple(x for x in part.cells if x.key[name] in listed)
            )
        return part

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
        """A tidy pandas frame, with a column for each factor and a row for each cell and parameter.

        Each of `mean_bias`, `median_bias`, `spread`, `rmse` and `coverage` has its Monte Carlo
        error beside it. They are taken over the fits that converged, and `failed`, `boundary`,
        `no_interval` and `wild` count the awkward ones.
        """
        import pandas as pd

        return pd.DataFrame(self.rows)

    def paired(self, against: str | None = None) -> Any:
        """A frame of each cell's mean bias, RMSE and coverage, less those of `against`.

        `against` names an estimator, a model, a form of the covariance or an observation. The
        default is the first of whichever of these there are several of, in that order. Each cell is
        set against the one that differs from it in that alone. Both are judged on the `paths` where
        both converged, so the errors are those of paired differences.
        """
        import pandas as pd

        several = {name: x for name in _REFITS if len(x := self.factors.get(name, [])) > 1}
        if not several:
            raise InputError("There is nothing to pair. Give study a list of estimators or models.")
        factor_of = {value: name for name in reversed(several) for value in several[name]}
        against = against or next(iter(several.values()))[0]
        rows: list[dict[str, Any]] = []
        require_choice("against", against, factor_of)
        factor = factor_of[against]
        others = {*distinguishing([x.key for x in self.cells], [factor]), *several} - {factor}
        for base in (x for x in self.cells if x.key[factor] == against):
            for cell in (x for x in self.cells if x.key[factor] != against):
                differing = {name for name in others if cell.key[name] != base.key[name]}
                formless = "its own" in (x.key.get("covariance") for x in (cell, base))
                if not differing - (
                    {"covariance"} if formless and factor == "estimator" else set()
                ):
                    rows += _contrasts(cell, base, against)
        return pd.DataFrame(rows)

    def _entry(self, name: str) -> str:
        """The name in the table's column `parameter`, from that or from the printed one."""
        known = {y: x for cell in self.cells for x, text in cell.printed.items() for y in (x, text)}
        require_choice("name", name, known)
        return known[name]

    def _drawn(self, names: Any) -> dict[str, list[figures.Drawn]]:
        """For each name, the cells that estimate it. An array's name stands for its entries."""
        every = dict.fromkeys(name for cell in self.cells for name in cell.printed)
        found: dict[str, list[figures.Drawn]] = {}
        for name in names if isinstance(names, list | tuple) and names else [names]:
            inner = [x for x in every if x.startswith(f"{name}[")]
            found |= {entry: [] for entry in inner or [self._entry(name)]}
        for cell in self.cells:
            for row, (name, _, values, _) in zip(cell.rows, cell.entries(), strict=True):
                if name in found:
                    flags = cell.found.converged, cell.found.boundary
                    found[name].append(figures.Drawn(cell.key, row, values, *flags))
        return found

    def plot(
        self,
        name: str | Sequence[str] = "branching_ratio",
        measure: str | Sequence[str] = "bias",
        *,
        x: str | None = None,
        panels: str | Sequence[str] = (),
        ax: Any = None,
    ) -> Any:
        """Draw a measure against a factor. Returns the axes; for several panels, an array of them.

        The remaining factors become series, which stand side by side at each value of `x`.

        Args:
            name: A parameter, or a list with a panel for each. A matrix has one for each entry.
            measure: One or a list of "bias", "estimate", "mean_bias", "median_bias", "spread",
                "rmse" and "coverage". "bias" is that of the mean, and "estimate" is the mean
                with its standard deviation and the true value. Where a few wild fits dominate a
                parameter's mean, these two show the median instead, and the figure says so. All
                other bars are two Monte Carlo errors to either side.
            x: Any factor. The default is the end or the count if it varies, or else the first
                factor that does.
            panels: One factor or a list, with a panel for each value.
            ax: The matplotlib axes to draw in, one for each panel.

        Example:
            >>> run = hj.study(hj.Poisson(2.0), end=[10.0, 20.0], paths=256)
            >>> run.plot("baseline", ["bias", "coverage"], x="end").shape
            (1, 2)
        """
        return figures.plot_measures(self._drawn(name), measure, self.level, x, panels, ax)

    def plot_estimates(
        self,
        name: str | Sequence[str] = "branching_ratio",
        *,
        x: str | None = None,
        panels: str | Sequence[str] = (),
        ax: Any = None,
    ) -> Any:
        """Draw the distribution of the estimates, and the truth. The arguments are as for `plot`.

        One cell gives a histogram. Several give boxes side by side, with whiskers at 5% and 95%.

        Example:
            >>> run = hj.study(hj.Poisson(2.0), end=[10.0, 20.0], paths=256)
            >>> run.plot_estimates("baseline").get_ylabel()
            'estimate of baseline'
        """
        return figures.plot_distributions(self._drawn(name), x, panels, ax)

    def summary(self) -> Summary:
        """The measures with their Monte Carlo errors, as text that a notebook shows as a table."""
        table = [["parameter", "true", *_MEASURES.values(), ""]]
        for row in self.rows:
            pairs = ((row[name], row[f"{name}_error"]) for name in _MEASURES)
            cells = [number(x, 4) + f" ± {error:.2g}" * (error > 0) for x, error in pairs]
            table.append(
                [row.get("entry", row["parameter"]), number(row["true"]), *cells, self._label(row)]
            )
        first, factors = self.cells[0], self.factors
        names = factors["estimator"]
        stops = [
            ", ".join(f"{x:{form}}" for x in factors[name]) + unit
            for name, form, unit in (("end", "g", ""), ("count", "d", " events"))
            if name in factors
        ]
        facts = [
            ("Truth", ", ".join(dict.fromkeys(x.model.title for x in self.cells))),
            ("Paths", f"{len(first.counts):,} simulated, ending at {' or at '.join(stops)}"),
            *((k.title(), ", ".join(factors[k])) for k in ("model", "covariance") if k in factors),
            ("Estimator", f"{', '.join(names)}, with {100 * self.level:g}% intervals"),
            *index_facts(max(x.model.n_types for x in self.cells), (row[0] for row in table)),
        ]
        remarks = [f"Warning: {text}" for text in self.warnings]
        return Summary.of("Estimates on simulated paths", facts, table, remarks)
