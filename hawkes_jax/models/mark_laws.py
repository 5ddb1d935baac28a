"""Laws of marks, to simulate from and to average over."""

import abc
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.numerics.arrays import Array, as_floats, as_number, is_traced, namespace
from hawkes_jax.numerics.special import exprel

_LN10 = math.log(10)


class MarkLaw(eqx.Module):
    """Marks are drawn from it independently of everything else."""

    @property
    @abc.abstractmethod
    def complete(self) -> bool:
        """Whether it has all its values."""

    @abc.abstractmethod
    def completed(self, scored: Array, every: Array) -> "MarkLaw":
        """Estimate what was left out, from the marks inside the windows and from all."""

    @abc.abstractmethod
    def quantile(self, level: Any) -> Array:
        """The marks at which the distribution function reaches `level`, of any shape."""

    @abc.abstractmethod
    def mean_exponential(self, alpha: Array, reference: float) -> Array:
        """E exp(alpha × (mark − reference))."""

    @abc.abstractmethod
    def facts(self) -> dict[str, Any]:
        """Its name and values, for a summary."""

    def blank(self) -> "MarkLaw":
        """The same kind of law with none of its values."""
        return type(self)()

    def warnings(self, marks: Array) -> list[str]:
        """Why these marks cannot have come from it."""
        return []


class Resampled(MarkLaw):
    """Marks drawn from given values, each as likely as any other.

    Args:
        values: [N] marks. Left out, a fit takes the observed ones.

    Example:
        >>> hj.Resampled([3.0, 1.0]).quantile(0.75).tolist()
        3.0
    """

    values: Array

    def __init__(self, values: Any = None) -> None:
        if values is not None:
            values = as_floats(values, "values")
            if (
                values.ndim != 1
                or not values.size
                or not (is_traced(values) or np.isfinite(values).all())
            ):
                raise InputError("Resampled takes a list of one or more finite marks.")
            values = namespace(values).sort(values)
        self.values = values

    @property
    def complete(self) -> bool:
        return self.values is not None

    def completed(self, scored: Array, every: Array) -> MarkLaw:
        return self if self.complete else Resampled(scored)

    def quantile(self, level: Any) -> Array:
        ranks = jnp.floor(jnp.asarray(level) * len(self.values)).astype(int)
        return jnp.asarray(self.values)[ranks]

    def mean_exponential(self, alpha: Array, reference: float) -> Array:
        return namespace(self, alpha).exp(alpha * (self.values - reference)).mean()

    def facts(self) -> dict[str, Any]:
        return {"law": "resampled", "values": len(self.values)}


class GutenbergRichter(MarkLaw):
    """Magnitudes whose frequency falls by a factor of 10^b with each unit above a threshold.

    Args:
        threshold: The smallest magnitude. Left out, a fit takes the smallest observed.
        b: Left out, a fit estimates it by maximum likelihood, and sets `b_stderr`.
        maximum: The largest magnitude; `inf` for none. Left out, there is none, unless `b` is
            fitted: then it is the largest observed, which keeps the branching ratio finite.
        step: The grid of the magnitudes, such as 0.1, or 0 for none. Left out, there is none,
            unless `b` is fitted: then it is measured.

    Example:
        >>> round(float(hj.GutenbergRichter(threshold=3.0, b=1.0).quantile(0.99)), 6)
        5.0
    """

    threshold: Any = eqx.field(static=True)
    b: Array
    maximum: Any = eqx.field(static=True)
    step: Any = eqx.field(static=True)
    b_stderr: Array

    def __init__(
        self,
        threshold: Any = None,
        b: Any = None,
        maximum: Any = None,
        step: Any = None,
        *,
        b_stderr: Any = None,
    ) -> None:
        self.threshold = None if threshold is None else as_number(threshold, "threshold")
        self.maximum = maximum if maximum in (None, math.inf) else as_number(maximum, "maximum")
        self.step = None if step is None else as_number(step, "step")
        self.b, self.b_stderr = (None if x is None else as_floats(x, "b") for x in (b, b_stderr))
        if b is not None and (self.b.ndim or not (is_traced(self.b) or 0 < self.b < math.inf)):
            raise InputError(f"b must be one positive number, not {b!r}.")
        if (self.step or 0) < 0 or (
            None not in (threshold, maximum) and self.maximum <= self.threshold
        ):
            raise InputError(
                "GutenbergRichter needs a maximum above its threshold, and a step of 0 or more."
            )

    @property
    def complete(self) -> bool:
        return self.threshold is not None and self.b is not None

    @property
    def _width(self) -> float:
        """The range of the excess over the threshold, before it is rounded down to the grid."""
        width = math.inf if self.maximum is None else self.maximum - self.threshold
        return (
            self.step * (math.floor(width / self.step + 1e-6) + 1)
            if self.step and width < math.inf
            else width
        )

    def _weight(self, rate: Array) -> Array:
        """Σ exp(−rate × excess) over the grid, times its step; with no grid, the integral."""
        xp = namespace(rate)
        if self._width < math.inf:
            whole = self._width * exprel(-rate * self._width)
        else:
            whole = xp.where(rate > 0, 1 / xp.where(rate > 0, rate, 1.0), xp.inf)
        return whole / exprel(-rate * (self.step or 0.0))

    def completed(self, scored: Array, every: Array) -> MarkLaw:
        threshold = every.min() if self.threshold is None else self.threshold
        if every.min() < threshold - 1e-9:
            raise InputError(
                f"A mark of {every.min():g} is below the threshold, {threshold:g}. Leave such "
                f'events out, as with where="magnitude >= {threshold:g}" (--where).'
            )
        if self.b is not None:
            return GutenbergRichter(
                threshold, self.b, self.maximum, self.step, b_stderr=self.b_stderr
            )
        from scipy.optimize import minimize_scalar

        excess, maximum = scored - threshold, every.max() if self.maximum is None else self.maximum
        if scored.max() > maximum or not np.ptp(scored) > 0:
            raise InputError(
                "To fit a b-value, the marks must differ, and not pass the maximum. Give b."
            )
        grids = (
            x
            for x in (1, 0.5, 0.1, 0.05, 0.01)
            if np.allclose(excess / x, np.round(excess / x), 0, 1e-6)
        )
        law = GutenbergRichter(
            threshold, 1.0, maximum, next(grids, 0) if self.step is None else self.step
        )

        def loss(scaled: float) -> float:
            return scaled + math.log(law._weight(np.float64(scaled / excess.mean())))

        best = minimize_scalar(
            loss, bounds=(1e-6, 30), method="bounded", options={"xatol": 1e-10}
        ).x
        if best < 1e-3:
            raise InputError(
                "The marks do not grow rarer with size, so they have no b-value. "
                "Use hj.Resampled()."
            )
        bend = (loss(best + 1e-3) - 2 * loss(best) + loss(best - 1e-3)) / 1e-6
        b, error = np.array([best, (len(scored) * bend) ** -0.5]) / (excess.mean() * _LN10)
        return GutenbergRichter(threshold, b, maximum, law.step, b_stderr=error)

    def warnings(self, marks: Array) -> list[str]:
        if not (self.complete and len(marks)):
            return []
        least = marks.min()
        if below := np.count_nonzero(marks < self.threshold - 1e-9):
            return [
                f"{below:,} mark(s) are below the model's threshold, {self.threshold:g}, so these "
                "are not events of the kind that it describes. Leave them out, as with "
                f'where="magnitude >= {self.threshold:g}" (--where).'
            ]
        # About this share of the marks should lie in the gap. None does, with a chance of e^−count.
        share = self.b * _LN10 * (least - self.threshold)
        if share < 0.02 or share * len(marks) < 14:
            return []
        return [
            f"The threshold, {self.threshold:g}, lies well below the smallest mark, {least:g}. The "
            "law expects many marks between the two, so a fitted b is too low and the branching "
            f"ratio is wrong. Give threshold={least:g}, or leave it out."
        ]

    def quantile(self, level: Any) -> Array:
        rate = self.b * _LN10
        excess = -jnp.log1p(jnp.asarray(level) * jnp.expm1(-rate * self._width)) / rate
        if not self.step:
            return self.threshold + excess
        return jnp.round(self.threshold + self.step * jnp.floor(excess / self.step), 10)

    def mean_exponential(self, alpha: Array, reference: float) -> Array:
        shift = namespace(alpha).exp(alpha * (self.threshold - reference))
        return shift * self._weight(self.b * _LN10 - alpha) / self._weight(self.b * _LN10)

    def facts(self) -> dict[str, Any]:
        values = {
            name: getattr(self, name) for name in ("b", "b_stderr", "threshold", "maximum", "step")
        }
        return {"law": "Gutenberg-Richter"} | {
            k: float(x) for k, x in values.items() if x is not None
        }
