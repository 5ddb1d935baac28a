"""The ACD model of Engle and Russell, and the log-ACD models of Bauwens and Giot."""

from typing import Any

import equinox as eqx
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.models.baselines.time_of_day import TimeOfDay
from hawkes_jax.models.durations import moments
from hawkes_jax.models.durations.described import DescribedModel
from hawkes_jax.models.durations.laws import Errors, as_errors
from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.parameters import parameter, require_complete


class ACD(DescribedModel):  # type: ignore[misc]  # it has its own __init__
    """Durations x_i = ψ_i ε_i, with ψ_i = omega + Σ alpha_j x_(i−j) + Σ beta_j ψ_(i−j).

    Each realisation restarts. Its first duration counts from the window's start, or from its first
    event if that is no later. Values left out make this a template for `fit`.

    Args:
        omega: In units of time.
        alpha, beta: A number, or [r] and [q] for more lags.
        order: (r, q), where no shape shows it. The default is (1, 1).
        errors: The law of ε: "exponential", "weibull", "generalised-gamma" or "burr".
        shape, kappa, tail: Its values. All but the first law have a shape; kappa is the gamma's
            second one, and tail is the power below which the Burr law has moments.
        startup: The rule for the first max(r, q) values of ψ: the "mean" duration of the fitted
            events; the "stationary" mean of the model; or the "floor", omega / (1 − Σ beta). The
            default is "mean" in a fit, and otherwise "stationary".
        initial: Those values as a number instead. A fit with "mean" leaves its own here.
        time_of_day: A pattern from `hj.time_of_day`, by which the durations are adjusted. The
            log-likelihood stays in clock time.

    Example:
        >>> model = hj.ACD(omega=0.2, alpha=0.15, beta=0.65, errors="weibull", shape=0.8)
        >>> round(float(model.log_likelihood(hj.Events([0.5, 1.2, 1.3, 2.9, 4.0], end=5.0))), 6)
        -5.680213
    """

    omega: Array = parameter("positive", time=1)
    alpha: Array = parameter("nonnegative")
    beta: Array = parameter("nonnegative")
    errors: Errors = None  # type: ignore[assignment]

    def __init__(
        self,
        omega: Any = None,
        alpha: Any = None,
        beta: Any = None,
        *,
        order: tuple[int, int] | None = None,
        errors: Any = "exponential",
        shape: Any = None,
        kappa: Any = None,
        tail: Any = None,
        startup: str | None = None,
        initial: Any = None,
        time_of_day: TimeOfDay | None = None,
    ) -> None:
        self.omega, self.errors = omega, as_errors(errors, shape=shape, kappa=kappa, tail=tail)
        self._settle((alpha, beta), order, startup, initial, time_of_day)

    @property
    def _form(self) -> int:
        return 0

    @property
    def persistence(self) -> Array:
        """Σ alpha + Σ beta. Below 1, the durations are stationary with a finite mean."""
        require_complete(self)
        return self.alpha.sum() + self.beta.sum()

    @property
    def mean_duration(self) -> Array:
        """omega / (1 − persistence), the stationary mean of the durations; or infinite."""
        xp, room = namespace(self), 1 - self.persistence
        return xp.where(room > 0, self.omega / xp.where(room > 0, room, 1.0), xp.inf)[()]

    def derived(self, horizon: float) -> dict[str, Array]:
        return super().derived(horizon) | {"mean_duration": self.mean_duration}

    def _omega_for(self, mean: Array, alpha: float, beta: float) -> Array:
        return mean * namespace(alpha, beta).maximum(1 - alpha - beta, 0.01)

    def _stationary_moments(self) -> moments.Moments:
        return moments.of_linear(float(self.mean_duration), self.alpha, self.beta, self.errors)


class LogACD(DescribedModel):  # type: ignore[misc]
    """An ACD model with log ψ_i = omega + Σ alpha_j g(ε_(i−j)) + Σ beta_j log ψ_(i−j).

    The values may have any sign. `variant` is 1 for g(ε) = log ε, or 2 for g(ε) = ε. The other
    arguments are as for `ACD`. The "stationary" start-up is the ψ that errors of 1 would keep up,
    and the "floor" is exp(omega / (1 − Σ beta)).

    Example:
        >>> model = hj.LogACD(omega=0.0, alpha=0.1, beta=0.9)
        >>> model.expected_durations(hj.Events([2.0, 3.0])).round(4).tolist()
        [1.0, 1.0718]
    """

    omega: Array = parameter("real")
    alpha: Array = parameter("real")
    beta: Array = parameter("real")
    errors: Errors = None  # type: ignore[assignment]
    variant: int = eqx.field(static=True, default=1)

    def __init__(
        self,
        omega: Any = None,
        alpha: Any = None,
        beta: Any = None,
        *,
        variant: int = 1,
        order: tuple[int, int] | None = None,
        errors: Any = "exponential",
        shape: Any = None,
        kappa: Any = None,
        tail: Any = None,
        startup: str | None = None,
        initial: Any = None,
        time_of_day: TimeOfDay | None = None,
    ) -> None:
        if variant not in (1, 2):
            raise InputError(f"variant must be 1 (log errors) or 2 (errors), not {variant!r}.")
        self.omega, self.errors = omega, as_errors(errors, shape=shape, kappa=kappa, tail=tail)
        self.variant = int(variant)
        self._settle((alpha, beta), order, startup, initial, time_of_day)

    @property
    def _form(self) -> int:
        return self.variant

    @property
    def title(self) -> str:
        return f"{super().title[:-1]}, variant {self.variant})"

    @property
    def persistence(self) -> Array:
        """|Σ beta|. With one lag, log ψ is stationary if this is below 1."""
        require_complete(self)
        return abs(self.beta.sum())

    def instability(self, horizon: float) -> list[str]:
        found = super().instability(horizon)
        if found or moments.radius(self.beta) < 1:
            return found
        return ["The betas make log ψ oscillate ever wider: it is not stationary. Lower the order."]

    def _omega_for(self, mean: Array, alpha: float, beta: float) -> Array:
        news = 1.0 if self.variant == 2 else -np.euler_gamma
        return (1 - beta) * namespace(mean).log(mean) - alpha * news

    def _stationary_moments(self) -> moments.Moments:
        return moments.of_logarithmic(self.omega, self.alpha, self.beta, self.errors, self.variant)
