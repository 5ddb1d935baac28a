"""A baseline driven by covariates."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.numerics.arrays import Array, as_floats, is_traced, namespace
from hawkes_jax.parameters import parameter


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
    intercept: Array = parameter("real")
    coefficients: Array = parameter("real", start=0.0)

    log_factor: ClassVar[str | None] = "intercept"

    def __init__(
        self, times: Any, covariates: Any, intercept: Any = None, coefficients: Any = None
    ) -> None:
        times, values = as_floats(times, "times"), as_floats(covariates, "covariates")
        values = values[:, None] if values.ndim == 1 else values
        if times.ndim != 1 or values.ndim != 2 or len(times) != len(values) or not values.size:
            raise InputError(
                f"covariates has shape {values.shape}, and times {times.shape}. "
                "Give one row a time."
            )
        if not is_traced(times, values) and not (
            np.isfinite(values).all() and np.isfinite(times).all() and (np.diff(times) > 0).all()
        ):
            raise InputError("LogLinear needs finite covariates, at finite times that rise.")
        self.times, self.covariates, self.intercept = times, values, intercept
        single = coefficients is not None and np.ndim(coefficients) == 0
        self.coefficients = [coefficients] if single else coefficients

    def own_shape(self, field: str) -> tuple[int, ...]:
        return np.shape(self.covariates)[-1:] if field == "coefficients" else ()

    def _step(self, time: Array) -> Array:
        return jnp.maximum(jnp.searchsorted(jnp.asarray(self.times), time) - 1, 0)

    def _levels(self, steps: Array = ...) -> Array:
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
        if not is_traced(self.times) and start < self.times[0]:
            raise InputError(
                f"The covariates begin at {self.times[0]:.10g}, after the window's start, "
                f"{start:.10g}. Give earlier covariates, or a later start."
            )
