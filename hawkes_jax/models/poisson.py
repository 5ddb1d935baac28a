"""The Poisson process."""

from collections.abc import Sequence
from typing import Any

from hawkes_jax.models.linear import LinearModel


class Poisson(LinearModel):
    """Events that trigger nothing: λ(t) = baseline.

    Args:
        baseline: Events per unit of time: a number, [M], or a moving baseline. Left out, it is
            fitted.
        n_types: The number of types, where no shape shows it.
        labels: The names of the types.

    Example:
        >>> round(float(hj.Poisson(baseline=0.7).log_likelihood(hj.Events([1.0], end=2.0))), 4)
        -1.7567
    """

    def __init__(
        self,
        baseline: Any = None,
        *,
        n_types: int | None = None,
        labels: Sequence[str] | None = None,
    ) -> None:
        self._set_baseline(baseline)
        self._settle_types(n_types, labels)
