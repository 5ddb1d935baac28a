"""Laws of marks, to simulate from and to average over."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from hawkes_jax.errors import InputError
from hawkes_jax.numerics.arrays import (
    Array,
    as_floats,
    as_number,
    bucket,
    is_traced,
    namespace,
    pad,
)
from hawkes_jax.numerics.descent import lowest_point
from hawkes_jax.numerics.modules import is_ours
from hawkes_jax.parameters import (
    UNDECLARED,
    Entry,
    Parametric,
    entries,
    flatten,
    map_entries,
    unchecked,
    with_values,
)


def as_setting(value: Any, name: str) -> Any:
    """None, or one finite number. It may come from the data, so it is a leaf and may be traced.

    It is not Python's float, which an optimiser's step would give a new type, and so compile anew.
    """
    return value if value is None or is_traced(value) else np.float64(as_number(value, name))


def held(setting: Any) -> Any:
    """A setting with no gradient, so that an optimiser over a whole model leaves it alone."""
    return lax.stop_gradient(setting) if is_traced(setting) else setting


class MarkLaw(Parametric):
    """A law of marks. Subclass it to write your own.

    Declare its values with `hj.parameter`, and write `log_density` and `quantile` with
    `jax.numpy`, for one number. In `hj.Marks`, a law with a value left out is fitted to the marks
    by maximum likelihood.

    Example:
        >>> import jax.numpy as jnp
        >>> class Sizes(hj.MarkLaw):
        ...     mean: float = hj.parameter("positive")
        ...     def log_density(self, mark):
        ...         return -jnp.log(self.mean) - mark / self.mean
        ...     def quantile(self, level):
        ...         return -self.mean * jnp.log1p(-level)
        >>> model = hj.Hawkes(1.0, hj.Exponential(0.3, 2.0), marks=hj.Marks(1.0, Sizes(0.5)))
        >>> round(float(model.branching_ratio), 6)
        0.6
    """

    written_for_one_number: ClassVar[tuple[str, ...]] = "log_density", "quantile"

    @abc.abstractmethod
    def log_density(self, mark: Any) -> Array:
        """The logarithm of the density at a mark; or of its probability, if marks lie on a grid."""

    @abc.abstractmethod
    def quantile(self, level: Any) -> Array:
        """The mark at which the distribution function reaches `level`. It draws the marks."""

    @property
    def complete(self) -> bool:
        """Whether it has all its values."""
        return all(entry.value is not None for entry in entries(self).values())

    def completed(self, scored: Array, every: Array) -> "MarkLaw":
        """Estimate what was left out, from the marks inside the windows and from all.

        In a trace `scored` is padded with `inf`, and marks that would be refused give NaN.
        """
        if self.complete:
            return self
        if is_traced(self, scored):
            return _most_likely(self, scored)
        law = jax.tree.map(np.asarray, _most_likely(self, pad(scored, bucket(len(scored)), np.inf)))
        if np.isnan(flatten(law)).any():
            raise InputError(
                f"{type(self).__name__}'s log_density has no maximum on these marks that could be "
                "found. Check that it is finite at each mark, declare better starting values, or "
                "give its values."
            )
        return law

    def mean_exponential(self, alpha: Array, reference: float) -> Array:
        """E exp(alpha × (mark − reference))."""
        return _mean_exponential(self, alpha, reference)

    def facts(self) -> dict[str, Any]:
        """Its name and values, for a summary."""
        values = {name: x.value for name, x in entries(self).items() if not np.ndim(x.value)}
        return {"law": type(self).__name__} | {f"law.{k}": float(x) for k, x in values.items()}

    def blank(self) -> "MarkLaw":
        """The same kind of law with none of its values."""
        if is_ours(type(self)):
            return type(self)()
        return map_entries(lambda _, x: x.value if x.spec is UNDECLARED else None, self)

    def padded(self) -> "MarkLaw":
        """The same law in one of a few shapes, so that other marks compile nothing."""
        return self

    def warnings(self, marks: Array) -> list[str]:
        """Why these marks cannot have come from it."""
        return []


@jax.jit
def _most_likely(template: MarkLaw, marks: Array) -> MarkLaw:
    """With the values left out at their maximum; NaN if there is none. Padding is `inf`."""
    real, open_entries = (
        marks < np.inf,
        {k: x for k, x in entries(template).items() if x.value is None},
    )
    marks = jnp.where(real, marks, marks.min())

    def coordinate(entry: Entry) -> Array:
        start, floor = np.full(entry.own_shape, entry.start(1.0), float), entry.spec.lower
        return start if floor == -np.inf else np.log(np.maximum(start - floor, 1e-3))

    first, unravel = ravel_pytree({name: coordinate(x) for name, x in open_entries.items()})

    def law_at(point: Any) -> MarkLaw:
        floors = ((name, open_entries[name].spec.lower, x) for name, x in unravel(point).items())
        values = {name: x if low == -np.inf else low + jnp.exp(x) for name, low, x in floors}
        return with_values(template, values)

    def loss(point: Array) -> Array:
        return -law_at(point).log_density(marks).mean(where=real)

    point = lowest_point(loss, first)
    gradient = jax.grad(loss)(point)
    gain = real.sum() * gradient @ jnp.linalg.solve(jax.hessian(loss)(point), gradient) / 2
    return law_at(jnp.where(jnp.abs(gain) < 1e-4, point, jnp.nan))


@jax.jit
def _mean_exponential(law: MarkLaw, alpha: Array, reference: float) -> Array:
    """By the trapezium rule in the logit of the level. Beyond its last, the terms are taken for a
    geometric series, which is exact for an exponential tail and infinite for a heavy one."""
    step = 1 / 16
    levels = jax.nn.sigmoid(np.arange(-24, 24 + step, step))
    terms = jnp.exp(alpha * (law.quantile(levels) - reference)) * levels * (1 - levels) * step
    total = terms.sum()
    for last, before in (terms[-1], terms[-33]), (terms[0], terms[32]):
        matters = last > 1e-14 * total
        ratio = (jnp.where(matters, last, 0.5) / jnp.where(matters, before, 1.0)) ** (1 / 32)
        total += jnp.where(ratio < 1, last * ratio / jnp.where(ratio < 1, 1 - ratio, 1.0), jnp.inf)
    return total


class Resampled(MarkLaw):
    """Marks drawn from given values, each as likely as any other.

    Args:
        values: [N] marks. Left out, a fit takes the observed ones.

    Example:
        >>> hj.Resampled([3.0, 1.0]).quantile(0.75).tolist()
        3.0
    """

    values: Array  # sorted; padding is `inf`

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

    def log_density(self, mark: Any) -> Array:
        values = jnp.asarray(self.values)
        alike = values.searchsorted(mark, "right") - values.searchsorted(mark)
        return jnp.log(alike / jnp.isfinite(values).sum())

    def quantile(self, level: Any) -> Array:
        count = jnp.isfinite(self.values).sum()
        ranks = jnp.floor(jnp.asarray(level) * count).astype(int)
        return jnp.asarray(self.values)[ranks]

    def mean_exponential(self, alpha: Array, reference: float) -> Array:
        xp, real = namespace(self, alpha, reference), self.values < np.inf
        return xp.exp(alpha * xp.where(real, self.values - reference, 0.0)).mean(where=real)

    def padded(self) -> MarkLaw:
        size = bucket(len(self.values), 4096)
        return unchecked(Resampled, values=pad(self.values, size, np.inf))

    def survivor(self, mark: float) -> float:
        """The chance of at least this mark."""
        return float(np.mean(self.values >= mark - 1e-9))

    def facts(self) -> dict[str, Any]:
        return {"law": "resampled", "values": len(self.values)}
