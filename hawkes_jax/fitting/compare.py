"""Fits of the same events, side by side."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.fitting.result import Fit
from hawkes_jax.models.base import require_comparable


def reported_ratio(fit: Fit) -> float:
    """The branching ratio; NaN for a model whose measure of stability is something else."""
    return float(fit.model.branching_ratio) if fit.model.parts or fit.model.branches else math.nan


def told_apart(names: list[str]) -> list[str]:
    """The names of some rows, with its position after any that is repeated."""
    return [f"{x} #{k + 1}" if names.count(x) > 1 else x for k, x in enumerate(names)]


def compare(fits: Sequence[Fit] | Mapping[str, Fit]) -> Any:
    """Return a pandas frame with a row a fit, in the order given. `delta_aic` is 0 for the best.

    Args:
        fits: A list, or a dictionary whose keys name the rows. Log-likelihoods depend on the
            events, the window, the unit and the rule for ties, so these must be the same.

    Example:
        >>> events = hj.sample_events()
        >>> table = hj.compare([hj.fit(hj.Poisson(), events), hj.fit(hj.Hawkes(), events)])
        >>> table["aic"].idxmin()
        'Hawkes(Exponential)'
    """
    import pandas as pd

    return pd.DataFrame(compared(fits)).set_index("model")


def compared(fits: Sequence[Fit] | Mapping[str, Fit]) -> dict[str, Any]:
    """The columns of `compare`."""
    items = list(fits.values()) if isinstance(fits, Mapping) else fits
    if not (isinstance(items, Sequence) and items and all(isinstance(x, Fit) for x in items)):
        raise InputError("compare takes a list or a dictionary of results of hj.fit.")
    names = told_apart(list(fits) if isinstance(fits, Mapping) else [x.model.title for x in items])
    for name, item in zip(names, items, strict=True):
        item.require_maximum("AIC")
        if math.isnan(item.log_likelihood):
            raise InputError(
                f"{name!r} was fitted with estimator={item.settings.estimator!r}, which has no "
                "likelihood to compare. Use hj.study to compare estimators."
            )
        if item.data.checksum != items[0].data.checksum:
            raise InputError(
                f"{names[0]!r} and {name!r} were fitted to different events, so their likelihoods "
                "cannot be compared. Use the same window, unit and rule for ties."
            )
    require_comparable([x.model for x in items])
    fields = "n_parameters", "log_likelihood", "aic", "bic"
    columns = {field: np.array([getattr(x, field) for x in items]) for field in fields}
    return {
        "model": names,
        **columns,
        "delta_aic": columns["aic"] - columns["aic"].min(),
        "delta_bic": columns["bic"] - columns["bic"].min(),
        "branching_ratio": [reported_ratio(x) for x in items],
        "converged": [x.converged for x in items],
        "warnings": [len(x.warnings) for x in items],
    }
