"""The Gutenberg–Richter law, its b-value, and the magnitude from which a catalogue follows it."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.models.mark_laws import MarkLaw, as_setting, held
from hawkes_jax.numerics.arrays import Array, Parameter, as_floats, is_traced, namespace
from hawkes_jax.numerics.special import exprel, invert
from hawkes_jax.numerics.xla import tiny_jit

WRONG_RATIO = "a fitted b is too low and the branching ratio is wrong"
_LN10 = math.log(10)
_GRIDS = np.array([1, 0.5, 0.1, 0.05, 0.01])  # the steps that magnitudes may be rounded to
_LEAST_RISE = 0.2  # from one magnitude to the next, for it to count in b-positive
ESTIMATORS = "classic", "b-positive"

# --------------------------------------------------------------------------------------------------
# The law.


class GutenbergRichter(MarkLaw):
    """Magnitudes whose frequency falls by a factor of 10^b with each unit above a threshold.

    Args:
        threshold: The smallest magnitude. Left out, a fit takes the smallest observed.
        b: Left out, a fit estimates it by maximum likelihood, and sets `b_stderr`.
        maximum: The largest magnitude; `inf` for none. Left out, there is none, unless `b` is
            fitted: then it is the largest observed, which keeps the branching ratio finite.
        step: The grid of the magnitudes, such as 0.1, or 0 for none. Left out, there is none,
            unless `b` is fitted: then it is measured.
        estimator: Of `b`: "classic", or "b-positive", which withstands missing small events.

    Example:
        >>> round(float(hj.GutenbergRichter(threshold=3.0, b=1.0).quantile(0.99)), 6)
        5.0
    """

    threshold: Any
    b: Parameter
    maximum: Any
    step: Any
    b_stderr: Parameter
    estimator: str = eqx.field(static=True, default="classic")

    def __init__(
        self,
        threshold: Any = None,
        b: Any = None,
        maximum: Any = None,
        step: Any = None,
        *,
        b_stderr: Any = None,
        estimator: str = "classic",
    ) -> None:
        require_choice("estimator", estimator, ESTIMATORS)
        self.estimator = estimator
        self.threshold, self.step = as_setting(threshold, "threshold"), as_setting(step, "step")
        unbounded = not is_traced(maximum) and maximum == math.inf
        self.maximum = np.float64(math.inf) if unbounded else as_setting(maximum, "maximum")
        self.b, self.b_stderr = (None if x is None else as_floats(x, "b") for x in (b, b_stderr))
        if b is not None and (self.b.ndim or not (is_traced(self.b) or 0 < self.b < math.inf)):
            raise InputError(f"b must be one positive number, not {b!r}.")
        if is_traced(threshold, maximum, step):
            return
        if (self.step or 0) < 0 or (
            None not in (threshold, maximum) and self.maximum <= self.threshold
        ):
            raise InputError(
                "GutenbergRichter needs a maximum above its threshold, and a step of 0 or more."
            )

    @property
    def complete(self) -> bool:
        return self.threshold is not None and self.b is not None

    def blank(self) -> MarkLaw:
        return GutenbergRichter(estimator=self.estimator)

    def replace(self, **changes: Any) -> "GutenbergRichter":
        """A checked copy with some values changed."""
        return GutenbergRichter(**self.__dict__ | changes)

    @property
    def _grid(self) -> tuple[Array | float, Array]:
        """The step; and the range of the excess over the threshold, before it is rounded down."""
        xp, step = namespace(self), 0.0 if self.step is None else held(self.step)
        width = math.inf if self.maximum is None else held(self.maximum - self.threshold)
        cells = xp.floor(width / xp.where(step > 0, step, 1.0) + 1e-6) + 1
        return step, xp.where(step > 0, xp.where(step > 0, step, 1.0) * cells, width)

    def _weight(self, rate: Array) -> Array:
        """Σ exp(−rate × excess) over the grid, times its step; with no grid, the integral."""
        xp, (step, width) = namespace(self, rate), self._grid
        finite = xp.where(width < math.inf, width, 1.0)
        unbounded = xp.where(rate > 0, 1 / xp.where(rate > 0, rate, 1.0), xp.inf)
        whole = xp.where(width < math.inf, finite * exprel(-rate * finite), unbounded)
        return whole / exprel(-rate * step)

    def completed(self, scored: Array, every: Array) -> MarkLaw:
        xp, real = namespace(scored), scored < np.inf
        threshold = every.min() if self.threshold is None else self.threshold
        below = every.min() < threshold - 1e-9
        if xp is np and below:
            raise InputError(
                f"A mark of {every.min():g} is below the threshold, {threshold:g}. Leave such "
                f'events out, as with where="magnitude >= {threshold:g}" (--where).'
            )
        if self.b is not None:
            b = self.b if xp is np else xp.where(below, np.nan, self.b)
            return self.replace(threshold=threshold, b=b)
        maximum = every.max() if self.maximum is None else self.maximum
        largest = scored.max(where=real, initial=-np.inf)
        unfit = (largest > maximum) | (largest <= scored.min())
        if xp is np and unfit:
            raise InputError(
                "To fit a b-value, the marks must differ, and must not exceed the maximum. Give b "
                "instead."
            )
        excess, step = xp.where(real, scored - threshold, 0.0), self.step
        step = _step_of(excess, real) if step is None else step
        if self.estimator == "b-positive":
            b, error = b_positive(scored, step)
        else:
            law = GutenbergRichter(threshold, 1.0, maximum, step)
            b, error = _b_value(law, excess.sum() / real.sum(), real.sum())
        if xp is np and np.isnan(b):
            raise InputError(
                "The marks do not grow rarer with size, so they have no b-value. "
                "Use hj.Resampled()."
            )
        b = xp.where(below | unfit, np.nan, b)
        return GutenbergRichter(
            threshold, b, maximum, step, b_stderr=error, estimator=self.estimator
        )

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
            return _misfit(marks)
        return [
            f"The threshold, {self.threshold:g}, lies well below the smallest mark, {least:g}. The "
            f"law expects many marks between the two, so {WRONG_RATIO}. Give threshold={least:g}, "
            "or leave it out."
        ]

    def log_density(self, mark: Any) -> Array:
        rate, (step, width), excess = self.b * _LN10, self._grid, mark - held(self.threshold)
        inside = (excess > -1e-9) & (excess <= width - step + 1e-9)
        logs = jnp.log(jnp.where(step > 0, step, 1.0) / self._weight(rate)) - rate * excess
        return jnp.where(inside, logs, -jnp.inf)

    def survivor(self, mark: Any) -> Array:
        """The chance of at least this magnitude."""
        rate, (step, width) = self.b * _LN10, self._grid
        excess = np.maximum(mark - self.threshold, 0.0)
        excess = np.minimum(step * np.ceil(excess / step - 1e-6) if step else excess, width)
        return np.exp(-rate * excess) * np.expm1(rate * (excess - width)) / np.expm1(-rate * width)

    def quantile(self, level: Any) -> Array:
        rate, (step, width), threshold = self.b * _LN10, self._grid, held(self.threshold)
        xp = namespace(self, level)
        share = xp.expm1(-rate * xp.where(width < math.inf, width, 1.0))
        with np.errstate(divide="ignore"):
            excess = -xp.log1p(xp.asarray(level) * xp.where(width < math.inf, share, -1.0)) / rate
        cell = xp.where(step > 0, step, 1.0)
        rounded = threshold + cell * xp.floor(excess / cell)
        return xp.where(step > 0, xp.round(rounded, 10), threshold + excess)[()]

    def mean_exponential(self, alpha: Array, reference: float) -> Array:
        shift = namespace(self, alpha, reference).exp(alpha * (held(self.threshold) - reference))
        return shift * self._weight(self.b * _LN10 - alpha) / self._weight(self.b * _LN10)

    def facts(self) -> dict[str, Any]:
        values = {
            name: getattr(self, name) for name in ("b", "b_stderr", "threshold", "maximum", "step")
        }
        name = "Gutenberg-Richter" + " (b-positive)" * (self.estimator == "b-positive")
        return {"law": name} | {k: float(x) for k, x in values.items() if x is not None}


@tiny_jit
def _b_value(law: GutenbergRichter, mean: Array, count: Array) -> tuple[Array, Array]:
    """The b whose mean excess is `mean`, and its error. NaN if the marks do not grow rarer."""

    def log_weight(scaled: Array) -> Array:
        return jnp.log(law._weight(scaled / mean))

    def score(scaled: Array) -> Array:
        return jax.jvp(log_weight, (scaled,), (1.0,))[1]

    @jax.jit  # traced once, for both its uses
    def information(scaled: Array) -> Array:
        return jax.jvp(score, (scaled,), (1.0,))[1]

    scaled = invert(lambda x: 2 + score(x), information, jnp.ones(()), 30.0, 1.0)
    b = jnp.where(scaled < 1e-3, jnp.nan, scaled / (mean * _LN10))
    return b, (count * information(scaled)) ** -0.5 / (mean * _LN10)


def _step_of(excess: Array, real: Array) -> Array:
    """The coarsest grid that holds most marks. Catalogues mix agencies that round differently."""
    xp, cells = namespace(excess, real), excess[None] / _GRIDS[:, None]
    on_it = ((abs(cells - xp.round(cells)) <= 1e-6) & real[None]).sum(1)
    shares = np.where(_GRIDS == 0.1, 0.9, 1.0)
    return xp.where(on_it >= shares * real.sum(), _GRIDS, 0.0).max()


def b_positive(marks: Array, step: Array) -> tuple[Array, Array]:
    """b and its error, from the rises between [N] marks in order of time. Padding is `inf`.

    An event that is larger than the one before is seldom missed.
    """
    xp, real = namespace(marks, step), marks < np.inf
    least = xp.where(step > _LEAST_RISE, step, _LEAST_RISE)
    excess = xp.diff(xp.where(real, marks, 0.0)) - least
    used = real[1:] & real[:-1] & (excess > -1e-9)
    mean = xp.where(used, excess, 0.0).sum() / xp.maximum(used.sum(), 1)
    return _b_value(GutenbergRichter(0.0, 1.0, math.inf, step), mean, used.sum())


# --------------------------------------------------------------------------------------------------
# The test of the law, and the completeness magnitude.

_CELL = 0.1  # the width in which magnitudes are counted, and the spacing of the thresholds
FEWEST = 50  # marks, for a test


class Check(NamedTuple):
    """How well the marks from a threshold on follow the law that fits them best."""

    threshold: float
    size: int
    distance: float  # Kolmogorov and Smirnov's; NaN if there are too few marks

    @property
    def fails(self) -> bool:
        """Whether the misfit is both beyond chance and large enough to bias b."""
        return self.distance > 0.02 + 1.2 / max(self.size, 1) ** 0.5

    @property
    def passes(self) -> bool:
        """Whether it is small enough to recommend the threshold, which asks for more."""
        return self.distance < 0.01 + 0.7 / max(self.size, 1) ** 0.5


def check(marks: Array, threshold: float) -> Check:
    """The marks are counted in cells, so that their rounding plays no part."""
    excess = marks[marks >= threshold - 1e-9] - threshold
    step = float(_step_of(excess, excess > -1))
    cells = np.floor(excess / max(step, _CELL) + (0.5 if step >= _CELL else 1e-6))
    if len(cells) < FEWEST or not 1 < cells.max() < 1e4:
        return Check(threshold, len(cells), math.nan)
    law = GutenbergRichter(0.0, 1.0, cells.max(), 1.0)
    law = law.rebuilt(
        b=np.nan_to_num(_b_value(law, cells.mean(), np.int64(len(cells)))[0], nan=1e-9)
    )
    seen = np.cumsum(np.bincount(cells.astype(int))[::-1])[::-1] / len(cells)
    return Check(threshold, len(cells), float(abs(seen - law.survivor(np.arange(len(seen)))).max()))


def completeness_magnitude(marks: Array) -> float | None:
    """The smallest mark, or else the lowest multiple of 0.1, from which the law holds."""
    if len(marks) < FEWEST or np.ptp(marks) > 1e4 * _CELL:
        return None
    tried = (
        np.arange(math.ceil(marks.min() / _CELL), np.sort(marks)[-FEWEST] / _CELL + 1e-6) * _CELL
    )
    coarse = _step_of(marks - marks.min(), marks < np.inf) >= _CELL  # it must then be a mark itself
    tried = np.unique(marks) if coarse else np.append(marks.min(), tried.round(1))
    return next((float(x) for x in tried if check(marks, x).passes), None)


def _misfit(marks: Array) -> list[str]:
    found = check(marks, float(marks.min()))
    if not found.fails:
        return []
    cure = "No threshold makes the law fit. Check that these are magnitudes, and all of one kind."
    if (threshold := completeness_magnitude(marks)) is not None:
        cure = (
            f"The law holds from {threshold:g} on, which leaves {check(marks, threshold).size:,} "
            f"events. Give min_magnitude={threshold:g} (--min-magnitude {threshold:g})."
        )
    return [
        f"The magnitudes do not follow the Gutenberg–Richter law from {found.threshold:g} on: "
        f"their distribution is off by {found.distance:.0%}. Small events are probably missing, "
        f"which biases b, alpha and the branching ratio. {cure}"
    ]
