"""Bias-corrected estimates and intervals, by the parametric bootstrap."""

import dataclasses
import functools
from statistics import NormalDist
from typing import Any

import jax
import numpy as np

from hawkes_jax.errors import InputError, warn
from hawkes_jax.events.events import Events
from hawkes_jax.fitting import estimators
from hawkes_jax.fitting.estimates import B_VALUE, Estimates, joined
from hawkes_jax.fitting.free import base_name, entry_names, index_facts, printed_labels
from hawkes_jax.fitting.replicas import as_refits, batches, job_of, replicas
from hawkes_jax.fitting.result import Fit, Named, critical_value
from hawkes_jax.fitting.summary import Shown, Summary, number
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.random import as_key, seed_words
from hawkes_jax.numerics.workers import progress_bar
from hawkes_jax.parameters import entries, with_values
from hawkes_jax.studies.result import count_wild


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Debiased(Shown):
    """A fit less the bias that its estimator shows on data simulated from it.

    Attributes:
        params: The corrected estimates by dotted name, "branching_ratio" included.
        bias: What was taken from each estimate.
        stderr: The spread of the refits.
        model: The model with the corrected values.
        warnings: Every reason not to trust the result.
        fit: The fit that was corrected.

    Example:
        >>> fit = hj.fit(hj.Hawkes(), hj.sample_events())
        >>> low, high = hj.debias(fit, bootstrap=100).interval("kernel.weight")
        >>> bool(low < fit.params["kernel.weight"] < high)
        True
    """

    fit: Fit
    refits: Estimates
    seed: tuple[int, ...]

    @functools.cached_property
    def _draws(self) -> dict[str, Array]:
        values, used = self.refits.values, self.refits.converged
        return {name: x[used] for name, x in values.items() if name != B_VALUE}

    def _named(self, values: dict[str, Array]) -> Named:
        return Named(
            {name: np.asarray(x)[()] for name, x in values.items()}, {}, self.fit.model.labels
        )

    @functools.cached_property
    def _corrections(self) -> dict[str, tuple[Array, Array, Array]]:
        """For each name: the value, where it left its domain, and where wild refits swamp it."""
        model = self.fit.model
        found: dict[str, tuple[Array, Array, Array]] = {}
        for name, draws in self._draws.items():
            entry, estimate = entries(model).get(name), self.fit.params[name]
            floor = 0.0 if entry is None else model.lower_limit(name)
            logged = entry is not None and not entry.spec.closed
            with np.errstate(all="ignore"):
                errors = (
                    np.log((draws - floor) / (estimate - floor)) if logged else draws - estimate
                )
                errors = np.where(draws == estimate, 0.0, errors)
                swamped = np.apply_along_axis(count_wild, 0, errors) > 0
                bias = np.where(swamped, np.median(errors, 0), errors.mean(0))
                value = floor + (estimate - floor) * np.exp(-bias) if logged else estimate - bias
            children = name == "branching_ratio" or (name.endswith(".weight") and not value.ndim)
            ceiling = 1 - 1e-6 if children and self.fit.settings.stationary else np.inf
            found[name] = (
                np.clip(value, floor, ceiling),
                (value < floor) | (value > ceiling),
                swamped,
            )
        return found

    @functools.cached_property
    def params(self) -> Named:
        return self._named({name: x[0] for name, x in self._corrections.items()})

    @property
    def bias(self) -> Named:
        return self._named({name: self.fit.params[name] - x for name, x in self.params.items()})

    @functools.cached_property
    @np.errstate(invalid="ignore")
    def stderr(self) -> Named:
        return self._named({name: x.std(0, ddof=1) for name, x in self._draws.items()})

    @property
    def model(self) -> Model:
        return with_values(self.fit.model, {k: np.asarray(x) for k, x in self.params.items()})

    def interval(self, name: str, level: float = 0.95) -> tuple[Array, Array]:
        """The ends of Efron's bias-corrected percentile interval, shaped like `params[name]`."""
        normal, radius = NormalDist(), critical_value(level)

        def of_entry(draws: Array) -> Array:
            estimate, draws = draws[0], draws[1:]
            below = ((draws < estimate).sum() + (draws <= estimate).sum() + 1) / (
                2 * len(draws) + 2
            )
            levels = [normal.cdf(2 * normal.inv_cdf(float(below)) + x) for x in (-radius, radius)]
            return np.quantile(draws, levels, method="weibull")

        base = base_name(name)
        self.params[name]  # refuses an unknown name
        with np.errstate(invalid="ignore"):
            both = np.concatenate([[self.fit.params[base]], self._draws[base]])
            low, high = (
                self._named({base: x})[name] for x in np.apply_along_axis(of_entry, 0, both)
            )
        return low, high

    @property
    def warnings(self) -> tuple[str, ...]:
        used, found = self.refits.converged, list(self.fit.warnings)
        if (~used).mean() > 0.01:
            found.append(f"{(~used).sum():,} of {len(used):,} refits failed, and were left out.")
        texts = {
            1: "The correction of {} would leave its domain, and stops on the boundary.",
            2: "A few wild refits dominate the mean of {}, so its median bias was removed instead.",
        }
        for k, text in texts.items():
            if names := [name for name, x in self._corrections.items() if x[k].any()]:
                found.append(text.format(", ".join(names)))
        return tuple(found)

    def summary(self, level: float = 0.95) -> Summary:
        """The result as text, which a notebook shows as a table."""
        table = [
            ["parameter", "fitted", "corrected", "stderr", f"{100 * level:g}% low", "high", ""]
        ]
        model = self.fit.model
        for name, value in self.params.items():
            axes = len(entries(model)[name].type_shape) if name in entries(model) else 0
            names = entry_names(name, np.shape(value), axes, printed_labels(model.labels))
            columns = self.fit.params[name], value, self.stderr[name], *self.interval(name, level)
            for text, *row in zip(names, *map(np.ravel, columns), strict=True):
                table.append([text, *map(number, row), ""])
        count = int(self.refits.converged.sum())
        noise = f"the corrections are uncertain by {count**-0.5:.2g} standard errors"
        facts = [("Refits", f"{count:,} on simulated data; {noise}")]
        facts += index_facts(model.n_types, self.params)
        remarks = [f"Warning: {text}" for text in self.warnings]
        return Summary.of(f"{model.title}, corrected for bias", facts, table, remarks)


def debias(
    fit: Fit, events: Any = None, *, bootstrap: int = 1000, seed: Any = 0, progress: bool = False
) -> Debiased:
    """Simulate the fitted model on the same windows, refit, and take off the bias that shows.

    Args:
        fit: A result of `fit`. Its estimator and constraints apply to every refit.
        events: Those that were fitted. They are needed only if they have a history or marks.
        bootstrap: How many data sets to simulate.
        seed: It is mixed with the events' checksum, so fits of other events get other draws.
        progress: Show a bar on a terminal, once the work has taken a second.

    A value that must be positive, such as a decay, is corrected in its logarithm.

    Example:
        >>> fit = hj.fit(hj.Hawkes(), hj.sample_events())
        >>> bool(abs(hj.debias(fit, bootstrap=100).bias["kernel.weight"]) < 0.02)
        True
    """
    if not isinstance(fit, Fit) or not fit.converged or fit.selection is not None:
        raise InputError("debias needs a result of hj.fit that has converged.")
    count, job, estimator = (
        as_refits(bootstrap, 10),
        job_of(fit),
        estimators.of_fit(fit),
    )
    if events is None and (fit.data.n_history or fit.model.mark_facts()):
        raise InputError("The refits must start from the fitted events' history. Pass events.")
    windows = [Events([], start=low, end=high) for low, high in fit.data.windows]
    items, found = fit.prepared(windows if events is None else events), []
    key = jax.random.fold_in(as_key(seed), fit.data.checksum)
    with progress_bar(progress, "Refitting", "paths", count) as bar:
        for number_, size in batches(count, fit.n_events + fit.data.n_history):
            own = replicas(fit.model, items, size, jax.random.fold_in(key, number_), fit.n_events)
            found.append(estimator.estimate(job, own))
            bar.update(size)
    result = Debiased(fit, dataclasses.replace(joined(found), stderr={}), seed_words(seed))
    if result.refits.converged.sum() < max(count / 2, 2):
        raise InputError("Most refits failed, so there is no bias to measure. Simplify the model.")
    warn(*result.warnings[len(fit.warnings) :])
    return result
