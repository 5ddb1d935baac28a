"""What an estimator owes a study: many data sets in, one row of estimates each out."""

import abc
import dataclasses
import traceback
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.errors import InputError, collected_warnings
from hawkes_jax.fitting.covariance import REGULAR
from hawkes_jax.fitting.free import Fixed, Tied
from hawkes_jax.fitting.result import Fit, critical_value
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.workers import raise_if_stopped
from hawkes_jax.parameters import entries, with_values

HEADLINES = "branching_ratio", "persistence"
"""The derived quantities that are estimated beside the parameters."""

B_VALUE = "marks.law.b"
"""The name of the b-value, which is estimated apart from the likelihood."""


class Job(NamedTuple):
    """What is to be estimated. `numbers` and `seed` give a random estimator one key a path."""

    template: Model
    fixed: Fixed = None
    tied: Tied = None
    stationary: bool = False
    level: float = 0.95
    seed: tuple[int, ...] = (0, 0)
    numbers: Array | None = None
    search: bool | str = True  # or "exhaustive"

    @property
    def constraints(self) -> dict[str, Any]:
        """As arguments of `fit`."""
        names = "fixed", "tied", "stationary", "search"
        return {name: getattr(self, name) for name in names}


@dataclasses.dataclass(frozen=True, eq=False)
class Estimates:
    """One estimator's results. Every array has a first axis over the data sets.

    Attributes:
        values: By dotted name, "branching_ratio" included. NaN where there is no estimate.
        low, high: The ends of the intervals, for the names that have them; NaN where none.
        log_likelihood: NaN for an estimator that has none.
        converged: Whether there is an estimate that the estimator stands by.
        boundary: Whether some parameter is on a boundary or not identified.
        reasons: Some of the messages with which data sets were refused.
        stderr: Like `low`, from the estimators that have errors. A study does not keep them.
    """

    values: dict[str, Array]
    low: dict[str, Array]
    high: dict[str, Array]
    log_likelihood: Array
    converged: Array
    boundary: Array
    reasons: tuple[str, ...] = ()
    stderr: dict[str, Array] = dataclasses.field(default_factory=dict)

    def model(self, index: int, like: Model) -> Model:
        """One data set's estimate, in a complete model of the same form."""
        return with_values(like, {name: x[index] for name, x in self.values.items()})

    def taken(self, index: Array) -> "Estimates":
        """The rows of some data sets."""
        values, low, high, stderr = (
            {name: x[index] for name, x in table.items()}
            for table in (self.values, self.low, self.high, self.stderr)
        )
        flags = self.log_likelihood[index], self.converged[index], self.boundary[index]
        return Estimates(values, low, high, *flags, self.reasons, stderr)


def joined(parts: Sequence[Estimates]) -> Estimates:
    """Lay results end to end. A name that some lack is NaN there."""

    def table(field: str) -> dict[str, Array]:
        shapes = {name: x.shape[1:] for part in parts for name, x in getattr(part, field).items()}
        return {
            name: np.concatenate(
                [
                    getattr(part, field).get(name, np.full((len(part.converged), *shape), np.nan))
                    for part in parts
                ]
            )
            for name, shape in shapes.items()
        }

    flat = "log_likelihood", "converged", "boundary"
    height, converged, edge = (np.concatenate([getattr(x, name) for x in parts]) for name in flat)
    reasons = tuple(dict.fromkeys(text for part in parts for text in part.reasons))[:3]
    values, low, high, stderr = map(table, ("values", "low", "high", "stderr"))
    return Estimates(values, low, high, height, converged, edge, reasons, stderr)


def with_rows(found: Estimates, places: Array, new: Estimates) -> Estimates:
    """`found`, with the rows at these places replaced."""
    rows = np.arange(len(found.converged))
    rows[places] = len(rows) + np.arange(len(places))
    return joined([found, new]).taken(rows)


class Estimator(abc.ABC):
    """An estimator that takes a whole batch. It must pickle, to reach other processes."""

    name: str

    @abc.abstractmethod
    def estimate(self, job: Job, paths: Sequence[Any]) -> Estimates:
        """Each item of `paths` is `Events` or a list of them. Some may have no events."""

    def first_batch(self, job: Job) -> float:
        """How many paths to begin with: few if each is slow, `inf` if they are fitted at once."""
        return 4


def one_by_one(function: Callable[[Any], Any], paths: Sequence[Any], level: float) -> Estimates:
    """Apply a function of one data set. Where it raises an error, the row counts as failed."""
    rows = []
    for path in paths:
        raise_if_stopped()
        try:
            with collected_warnings():
                result = function(path)
        except MemoryError:
            raise
        except Exception as error:
            rows.append(failed_row(error, level))
        else:
            rows.append(as_row(result, level))
    return joined(rows)


def failed_row(error: Exception, level: float) -> Estimates:
    """A row with no estimates, whose reason says what was raised, and where."""
    reason = str(error)
    if not isinstance(error, InputError):
        _, *frames = traceback.extract_tb(error.__traceback__)
        where = "".join(f" at line {x.lineno} of {Path(x.filename).name}" for x in frames[:1])
        reason = f"The estimator raised {type(error).__name__}{where}: {error}"
    return dataclasses.replace(as_row(None, level), reasons=(reason,))


def b_value(model: Model, level: float) -> dict[str, Any]:
    """The b-value of a law that has one, with its interval if it was estimated."""
    facts = model.mark_facts()
    if "b_stderr" not in facts:
        return {B_VALUE: facts["b"]} if "b" in facts else {}
    b, factor = facts["b"], np.exp(critical_value(level) * facts["b_stderr"] / facts["b"])
    return {B_VALUE: (b, b / factor, b * factor)}


def as_row(result: Any, level: float) -> Estimates:
    """From a fit, a model, None for a failure, or a dictionary of values or (value, low, high)."""
    height, converged, boundary = np.nan, result is not None, False
    plain = isinstance(result, Mapping)
    stderr: dict[str, Array] = {}
    if isinstance(result, Fit):
        height, converged = result.log_likelihood, result.converged
        boundary = converged and any((x.status != REGULAR).any() for x in result.spreads)
    if hasattr(result, "params") and hasattr(result, "interval"):
        names = [*result.params, *(x for x in HEADLINES if x in getattr(result, "derived", ()))]
        law = b_value(result.model, level) if hasattr(result, "model") else {}
        if isinstance(result, Fit):
            stderr = {x: np.asarray(result.stderr[x], float)[None] for x in names}
            facts = result.model.mark_facts()
            stderr |= {B_VALUE: np.array([facts["b_stderr"]])} if "b_stderr" in facts else {}
        result = {x: (result.params[x], *result.interval(x, level)) for x in names} | law
    elif isinstance(result, Model):
        ratio = {"branching_ratio": result.branching_ratio} if result.parts else {}
        values = {name: entry.value for name, entry in entries(result).items()}
        result = values | ratio | b_value(result, level)
    elif not isinstance(result, Mapping | None):
        raise TypeError(
            "An estimator must return a fit, a model, None, or a dictionary by dotted name, "
            f"not this {type(result).__name__}."
        )
    columns: tuple[dict, dict, dict] = {}, {}, {}
    for name, found in (result or {}).items():
        for column, x in zip(columns, found if isinstance(found, tuple) else [found], strict=False):
            column[name] = np.asarray(x, float)[None]
    # A model with finite parameters can have an infinite branching ratio, and is an estimate still.
    reasons = tuple(
        f"The estimator returned a value of {name} that is not finite."
        for name, x in columns[0].items()
        if np.isnan(x).any() or (np.isinf(x).any() and (plain or name not in HEADLINES))
    )
    flags = np.array([height], float), np.array([converged and not reasons]), np.array([boundary])
    return Estimates(*columns, *flags, reasons[:1], stderr)
