"""Marks that scale an event's offspring, as magnitudes do in ETAS."""

from typing import Any, Self

import jax.numpy as jnp

from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.models.magnitudes import GutenbergRichter
from hawkes_jax.models.mark_laws import MarkLaw, Resampled, as_setting, held
from hawkes_jax.numerics.arrays import (
    Array,
    Parameter,
    is_traced,
    namespace,
)
from hawkes_jax.parameters import (
    Parametric,
    constant,
    parameter,
)


class Marks(Parametric):
    """An event with mark m has exp(alpha × (m − reference)) times the kernel's children.

    For offspring that grow as a power of a size, use the logarithm of the size as the mark.

    Args:
        alpha: Per unit of the marks. Left out, it is fitted.
        law: `GutenbergRichter`, `Resampled` or your own `MarkLaw`, the same for all types. It
            serves simulation and the branching ratio, and is no part of the log-likelihood.
            Left out, a fit resamples the observed marks.
        reference: The mark to which the kernel applies as it stands. The default is the law's
            threshold; failing that 0, or the smallest mark if `alpha` is left to a fit.

    Example:
        >>> magnitudes = hj.Marks(alpha=1.0, law=hj.GutenbergRichter(threshold=3.0, b=1.0))
        >>> etas = hj.Hawkes(0.5, hj.PowerLaw(0.3, scale=0.01, exponent=1.2), marks=magnitudes)
        >>> round(float(etas.branching_ratio), 4)
        0.5303
    """

    alpha: Parameter = parameter("real", start=0.0)
    law: Any = constant()
    reference: Any = None

    def __init__(
        self, alpha: Any = None, law: MarkLaw | None = None, reference: Any = None
    ) -> None:
        if not isinstance(law, MarkLaw | None):
            raise InputError(
                f"law must be hj.GutenbergRichter(...), hj.Resampled(...) or a MarkLaw: {law!r}."
            )
        if reference is None:
            reference = law.threshold if isinstance(law, GutenbergRichter) else None
        if reference is None and alpha is not None:
            reference = 0.0
        self.alpha, self.law = alpha, law
        self.reference = as_setting(reference, "reference")

    def excess(self, marks: Array) -> Array:
        """Over the reference."""
        return marks - held(self.reference)

    def amount(self, marks: Array) -> Array:
        """The factors on the kernel."""
        return jnp.exp(self.alpha * self.excess(marks))

    def stride(self, field: str, sample: Sample) -> Array | float:
        # At a large alpha only the largest event has children, and the likelihood is a plateau
        # from which no gradient leads back. Short steps do not overshoot onto it.
        return 3 / _unless_zero(namespace(sample.marks).ptp(sample.marks))

    def search_range(self, field: str, sample: Sample) -> tuple[Array | float, Array | float]:
        limit = 200 / _unless_zero(abs(sample.marks - self.reference).max())  # short of overflow
        return -limit, limit

    @property
    def complete_law(self) -> MarkLaw:
        """The law, which must have all its values."""
        if self.law is None or not self.law.complete:
            raise InputError(
                "This needs the law of the marks, with all its values. Give hj.Marks a law such as "
                "hj.GutenbergRichter(threshold=3.0, b=1.0), or use a fitted model."
            )
        return self.law

    @property
    def mean_amount(self) -> Array | float:
        """The mean factor under the law; it may be infinite."""
        mean = self.complete_law.mean_exponential(self.alpha, held(self.reference))
        return mean if is_traced(mean) else float(mean)

    def completed(self, sample: Sample) -> Self:
        """Fit the law, and settle the reference."""
        marks: Any = sample.marks
        traced = is_traced(marks)
        scored = jnp.where(sample.scored, marks, jnp.inf) if traced else marks[sample.scored]
        if not traced and sample.rises.any():  # as if the threshold had not risen
            scored = scored - sample.rises[sample.scored]
        law = (self.law or Resampled()).completed(scored, marks)
        least = as_setting(marks.min(), "reference")
        least = law.threshold if isinstance(law, GutenbergRichter) else least
        return self.rebuilt(law=law, reference=least if self.reference is None else self.reference)


def _unless_zero(size: Array) -> Array:
    return size + (size == 0)
