"""Baselines of a given form: a known shape, Omori's law, and a function of covariates."""

from collections.abc import Callable
from types import EllipsisType
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.baselines.base import Baseline
from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.numerics.arrays import Array, Parameter, as_floats, as_number, is_traced, namespace
from hawkes_jax.numerics.special import power_integral
from hawkes_jax.parameters import parameter

# --------------------------------------------------------------------------------------------------
# A baseline of a known shape.


class KnownBaseline(Baseline):
    """b(t) = level × function(t).

    Args:
        function: Of an array of times, written with `jax.numpy`. It must not be negative.
        antiderivative: Any function whose derivative that is. The two are checked against each
            other on the events.
        level: A number, or [M]. Left out, it is fitted.
        maximum: An upper bound on `function`. Only simulation needs it.

    Example:
        >>> import jax.numpy as jnp
        >>> wave = hj.KnownBaseline(lambda t: 2 + jnp.sin(t), lambda t: 2 * t - jnp.cos(t), 0.35)
        >>> round(float(hj.Poisson(wave).compensator(hj.Events([], end=5.0), at=5.0)), 4)
        3.7507
    """

    function: Callable[[Array], Array] = eqx.field(static=True)
    antiderivative: Callable[[Array], Array] = eqx.field(static=True)
    level: Parameter = parameter("nonnegative", time=-1)
    maximum: float | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not (callable(self.function) and callable(self.antiderivative)):
            raise InputError("KnownBaseline takes a function of time, and then its antiderivative.")

    def rate(self, time: Array, start: Array) -> Array:
        return jnp.broadcast_to(self.level * self.function(time), jnp.shape(time))

    def integral(self, time: Array, start: Array) -> Array:
        return self.level * (self.antiderivative(time) - self.antiderivative(start))

    def ceiling(self, time: Array, wait: Array, start: Array) -> Array:
        if self.maximum is None:
            raise InputError(
                "To simulate a KnownBaseline, give it maximum=, a bound on its function."
            )
        return self.level * self.maximum

    def starts(self, rate: Array, sample: Sample) -> dict[str, Array]:
        masses = self.antiderivative(sample.ends) - self.antiderivative(sample.starts)
        xp = namespace(rate)
        return {"level": rate * sample.duration / xp.maximum(xp.asarray(masses).sum(), 1e-300)}

    def check_window(self, start: float, end: float) -> None:
        times: Any = start + (end - start) * (np.arange(1, 17) * 0.6180339887 % 1)
        try:
            with jax.ensure_compile_time_eval():
                slopes = np.asarray(jax.jvp(self.antiderivative, (times,), (np.ones(16),))[1])
                values = np.asarray(jax.jvp(self.function, (times,), (np.ones(16),))[0])
        except (TypeError, jax.errors.JAXTypeError) as error:
            raise InputError(
                "A KnownBaseline's functions must take arrays and be written with jax.numpy: "
                + str(error).splitlines()[0]
            ) from None
        if end > start and not (values >= 0).all():
            raise InputError("A KnownBaseline's function must not be negative inside the window.")
        if end > start and not np.allclose(slopes, values, 1e-6, 1e-9 * np.max(values)):
            raise InputError(
                "A KnownBaseline's antiderivative does not have its function as its derivative. "
                "Check the two formulas."
            )


# --------------------------------------------------------------------------------------------------
# Omori's law: the aftershocks of one main shock.


class Omori(Baseline):
    """b(t) = level + k / (t − origin + c)^p after the main shock at `origin`, and level before.

    Each value is a number or [M], and is fitted if left out. `level` is per unit of time, and
    `c` and `origin` are in that unit. `origin` is not fitted.

    Example:
        >>> decay = hj.Poisson(hj.Omori(level=1.0, k=6.0, c=1.0, p=1.0))
        >>> round(float(decay.intensity(hj.Events([], end=5.0), at=2.0)), 9)
        3.0
    """

    level: Parameter = parameter("nonnegative", time=-1)
    k: Parameter = parameter("nonnegative")
    c: Parameter = parameter("positive", time=1)
    p: Parameter = parameter("positive", limits=(0.05, 20.0))
    origin: float = eqx.field(static=True, default=0.0)

    def __init__(
        self, level: Any = None, k: Any = None, c: Any = None, p: Any = None, *, origin: Any = 0.0
    ) -> None:
        self.level, self.k, self.c, self.p = level, k, c, p
        self.origin = as_number(origin, "origin")

    def _since(self, time: Array) -> Array:
        return jnp.maximum(time - self.origin, 0.0)

    def _excess(self, time: Array) -> Array:
        return self.k * jnp.exp(-self.p * jnp.log(self._since(time) + self.c))

    def rate(self, time: Array, start: Array) -> Array:
        return self.level + jnp.where(time > self.origin, self._excess(time), 0.0)

    def integral(self, time: Array, start: Array) -> Array:
        late, early = (power_integral(self._since(x), self.c, self.p) for x in (time, start))
        return self.level * (time - start) + self.k * (late - early)

    def ceiling(self, time: Array, wait: Array, start: Array) -> Array:
        return self.level + jnp.where(time + wait > self.origin, self._excess(time), 0.0)

    def elastic(self, field: str) -> bool:
        return field == "k"

    def starts(self, rate: Array, sample: Sample) -> dict[str, Array]:
        length = sample.duration / (sample.ends > sample.starts).sum()
        return {"level": rate / 2, "k": rate * length / 14, "c": length / 1000}


# --------------------------------------------------------------------------------------------------
# A baseline driven by covariates.


def as_covariates(times: Any, covariates: Any, coefficients: Any) -> tuple[Array, Array, Any]:
    """The [S] times and [S, D] rows of a step function, checked; and one coefficient as a list."""
    times, values = as_floats(times, "times"), as_floats(covariates, "covariates")
    values = values[:, None] if values.ndim == 1 else values
    if times.ndim != 1 or values.ndim != 2 or len(times) != len(values) or not values.size:
        raise InputError(
            f"covariates has shape {values.shape}, and times {times.shape}. Give one row for each "
            "time."
        )
    if not is_traced(values) and not np.isfinite(values).all():
        row = int(np.argmin(np.isfinite(values).all(1)))
        raise InputError(f"Row {row} of the covariates is not finite. Give finite covariates.")
    if not is_traced(times) and not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise InputError(
            "The times of the covariates must be finite and increasing. Sort the rows."
        )
    single = coefficients is not None and np.ndim(coefficients) == 0
    return times, values, [coefficients] if single else coefficients


def require_covered(times: Array, start: Array | float) -> None:
    """Refuse a window that starts before the first of the covariates' times."""
    if not is_traced(times, start) and start < times[0]:
        raise InputError(
            f"The covariates begin at {times[0]:.10g}, after the window's start, {start:.10g}. "
            "Give earlier covariates, or a later start."
        )


class LogLinear(Baseline):
    """b(t) = exp(intercept + covariates(t) · coefficients).

    Args:
        times: [S] rising times, on the events' own axis; the first is not after any window's
            start. Each row of covariates holds from just after its time until the next.
        covariates: [S, D], or [S] for one.
        intercept: A number or [M]: the logarithm of a rate. Left out, it is fitted.
        coefficients: [D] or [M, D]. Left out, they are fitted.

    Example:
        >>> news = hj.LogLinear([0.0, 2.0], [0.0, 1.0], intercept=0.0, coefficients=[1.0])
        >>> hj.Poisson(news).intensity(hj.Events([], end=5.0), at=[1.0, 3.0]).round(4).tolist()
        [1.0, 2.7183]
    """

    times: Array
    covariates: Array
    intercept: Parameter = parameter("real")
    coefficients: Parameter = parameter("real", start=0.0)

    log_factor: ClassVar[str | None] = "intercept"

    def __init__(
        self, times: Any, covariates: Any, intercept: Any = None, coefficients: Any = None
    ) -> None:
        self.times, self.covariates, self.coefficients = as_covariates(
            times, covariates, coefficients
        )
        self.intercept = intercept

    def own_shape(self, field: str) -> tuple[int, ...]:
        return np.shape(self.covariates)[-1:] if field == "coefficients" else ()

    def _step(self, time: Array) -> Array:
        return jnp.maximum(jnp.searchsorted(jnp.asarray(self.times), time) - 1, 0)

    def _levels(self, steps: Array | EllipsisType = ...) -> Array:
        return jnp.exp(self.intercept + jnp.asarray(self.covariates)[steps] @ self.coefficients)

    def rate(self, time: Array, start: Array) -> Array:
        return self._levels(self._step(time))

    def integral(self, time: Array, start: Array) -> Array:
        edges, levels = jnp.asarray(self.times), self._levels()
        masses = jnp.append(0.0, jnp.cumsum(levels[:-1] * jnp.diff(edges)))

        def antiderivative(at: Array) -> Array:
            step = self._step(at)
            return masses[step] + levels[step] * (at - edges[step])

        return antiderivative(time) - antiderivative(start)

    def ceiling(self, time: Array, wait: Array, start: Array) -> Array:
        steps = jnp.arange(len(self.times))
        passed = (steps >= self._step(time)) & (steps <= self._step(time + wait))
        return jnp.max(jnp.where(passed, self._levels(), 0.0))

    def starts(self, rate: Array, sample: Sample) -> dict[str, Array]:
        xp = namespace(rate)
        return {"intercept": xp.log(xp.maximum(rate, 1e-9 / sample.duration))}

    def check_window(self, start: float, end: float) -> None:
        require_covered(self.times, start)
