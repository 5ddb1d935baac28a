"""The estimators by name."""

from typing import Any

from hawkes_jax.errors import require_choice
from hawkes_jax.estimation.binned.methods import GMM, Coarse, Method, Whittle

_BINNED: dict[str, Any] = {kind.name: kind for kind in (GMM, Whittle, Coarse)}
NAMES = ("mle", "em", *_BINNED)


def chosen(estimator: Any, options: dict[str, Any] | None = None) -> str | Method:
    """Return "mle", "em", or an estimator on counts with its options."""
    if isinstance(estimator, Method):
        return estimator
    require_choice("estimator", estimator, NAMES)
    return _BINNED[estimator](**options or {}) if estimator in _BINNED else estimator
