"""A baseline of a known shape."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.parameters import parameter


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
    level: Array = parameter("nonnegative", time=-1)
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
