"""What both bootstraps share: repeating a fit, and turning repetitions into a p-value."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from hawkes_jax.errors import InputError
from hawkes_jax.estimation.estimates import Estimates
from hawkes_jax.estimation.estimators import of_fit
from hawkes_jax.estimation.replicas import job_of
from hawkes_jax.estimation.result import Fit
from hawkes_jax.numerics.arrays import Array


def require_repeatable(fit: Any) -> None:
    """Refuse a result whose estimation cannot be repeated on other events."""
    if not isinstance(fit, Fit) or fit.selection is not None:
        raise InputError(
            "Only a result of hj.fit can be refitted. Split the events with hj.hold_out, estimate "
            "on the earlier part, and diagnose on the later."
        )


def refitter(fit: Any) -> Callable[[Sequence[Any]], Estimates]:
    """The function that fits many data sets with this fit's estimator and constraints."""
    require_repeatable(fit)
    return functools.partial(of_fit(fit).estimate, job_of(fit))


def share_as_extreme(as_extreme: Array, usable: Array) -> Array:
    """The Monte Carlo p-value, from flags on a first axis. The observed data count as one."""
    return (1 + (as_extreme & usable).sum(0)) / (1 + usable.sum(0))


def doubts(failed: int, count: int) -> list[str]:
    """Why a bootstrap of `count` data sets may mislead."""
    found = []
    if failed > 0.05 * count:
        found.append(
            f"{failed:,} of the bootstrap's {count:,} refits failed and were left out, which may "
            "bias the p-values. Simplify the model."
        )
    if count - failed < 19:
        found.append(
            f"With {count - failed} simulated data sets no p-value can fall to 0.05. "
            "Use bootstrap=199 or more."
        )
    return found
