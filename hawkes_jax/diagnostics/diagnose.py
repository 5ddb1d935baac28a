"""Rescaled residuals, and the test that they are unit exponentials."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.errors import HawkesWarning, InputError
from hawkes_jax.estimation.record import checksum
from hawkes_jax.estimation.result import Fit
from hawkes_jax.estimation.summary import Summary, number
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import count_ties
from hawkes_jax.models.base import Model, piece_rows, require_model
from hawkes_jax.numerics.arrays import Array, is_traced


class Test(NamedTuple):
    """A statistic, and the chance of one as large if the model is true."""

    statistic: float
    p_value: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """What `diagnose` returns.

    Attributes:
        residuals: [N] for each scored event, the integral of its type's intensity since that
            type's event before. Under the true model they are independent unit exponentials.
        types: [N] the type of each.
        tests: By name, on all types pooled. "ks" is the Kolmogorov–Smirnov test.
        by_type: The same for each type, by label or number.
        warnings: Every reason not to trust the p-values.
    """

    residuals: Array
    types: Array
    tests: dict[str, Test]
    by_type: dict[str | int, dict[str, Test]]
    warnings: tuple[str, ...]

    def summary(self) -> Summary:
        """The tests as text, which a notebook shows as a table."""
        groups = [("all", self.tests, self.residuals)]
        for k, (name, tests) in enumerate(self.by_type.items() if len(self.by_type) > 1 else ()):
            groups.append((str(name), tests, self.residuals[self.types == k]))
        table = [["type", "events", "mean", "KS distance", "p-value", ""]]
        for name, tests, gaps in groups:
            figures = gaps.mean() if len(gaps) else np.nan, *tests["ks"]
            table.append([name, f"{len(gaps):,}", *(number(x, 4) for x in figures), ""])
        facts = [("If it is true", "they are unit exponentials, with mean 1")]
        remarks = [f"Warning: {text}" for text in self.warnings]
        return Summary.of("The model's rescaled residuals", facts, table, remarks)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def diagnose(model: Model | Fit, events: Events | Sequence[Events]) -> Diagnosis:
    """Rescale time by the model's compensator, and test whether a Poisson process is left.

    Args:
        model: A complete model, or a fit, whose rule for ties is then applied to the events.
        events: One realisation or a list. A list is joined end to end in rescaled time, since
            dropping each one's unfinished last wait would make the residuals too short.

    The p-value is right for a model that was not fitted to these events.

    Example:
        >>> truth = hj.Hawkes(baseline=1.0, kernel=hj.Exponential(weight=0.5, decay=2.0))
        >>> events = hj.simulate(truth, end=500.0)
        >>> hj.diagnose(hj.Poisson(baseline=2.0), events).tests["ks"].p_value < 1e-6
        True
    """
    if is_traced(model, events):
        raise InputError("diagnose cannot run inside jit, grad or vmap. Use model.compensator.")
    found = []
    if isinstance(model, Fit):
        sample = Sample(model.prepared(events))
        if checksum(sample) == model.data.checksum:
            found.append(
                "The model was fitted to these events, so the p-value is too large: a small one "
                "counts against the model, but a large one says little. Test on held-out events."
            )
        model = model.model
    else:
        require_model(model)
        sample = Sample(model.realisations(events))
    if not sample.counts.sum():
        found.append("There are no events inside the window, so there is nothing to test.")
    residuals, types = _residuals(model, sample), sample.types[sample.scored]
    if count_ties(sample) and (zeros := np.count_nonzero(residuals == 0)):
        found.append(
            f"{zeros:,} residual(s) are zero because stamps are tied, which counts against any "
            'model. See ties="merge" or "jitter".'
        )
    for text in found:
        warnings.warn(text, HawkesWarning, stacklevel=2)
    pooled = {"ks": _ks(residuals)}
    by_type: dict[Any, dict[str, Test]] = {
        name: pooled if model.n_types == 1 else {"ks": _ks(residuals[types == k])}
        for k, name in enumerate(sample.labels or range(model.n_types))
    }
    return Diagnosis(residuals, types, pooled, by_type, tuple(found))


def _residuals(model: Model, sample: Sample) -> Array:
    gaps = np.zeros(len(sample.times))
    for receiver in range(model.n_types):
        times, last = sample.own_times_and_ends(receiver)
        table, take = model.queries(sample, times)
        masses = take(piece_rows(model.piece(receiver), table, "compensator"))
        earlier = np.concatenate([[0.0], np.cumsum(masses[last])[:-1]])
        rescaled = np.delete(masses + np.repeat(earlier, [len(x) for x in times]), last)
        gaps[sample.own(receiver)] = np.diff(rescaled, prepend=0.0)
    model.warn_if_inexact(sample)
    return gaps[sample.scored]


def _ks(gaps: Array) -> Test:
    from scipy.stats import kstwo

    if not len(gaps):
        return Test(np.nan, np.nan)
    excess = np.arange(1, len(gaps) + 1) / len(gaps) + np.expm1(-np.sort(gaps))
    distance = float(max(excess.max(), 1 / len(gaps) - excess.min()))
    return Test(distance, float(kstwo.sf(distance, len(gaps))))
