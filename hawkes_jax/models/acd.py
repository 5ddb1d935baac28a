"""The base of the ACD forms; the ACD and log-ACD models; and their stationary moments."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.likelihood.acd import DurationPiece, Recursion
from hawkes_jax.likelihood.error_laws import Errors
from hawkes_jax.models.durations import DurationModel
from hawkes_jax.numerics.arrays import Array, Parameter, is_traced, namespace, pad
from hawkes_jax.parameters import parameter, require_complete, unchecked
from hawkes_jax.plots import axes_or_new, legend

# --------------------------------------------------------------------------------------------------
# The stationary mean, variance and autocorrelation of the durations, on the host.


class Moments(NamedTuple):
    """What does not exist is infinite, or NaN for an autocorrelation."""

    mean: float
    variance: float
    autocorrelation: Callable[[Array], Array]  # at positive lags


def _missing(mean: float = np.inf) -> Moments:
    return Moments(mean, np.inf, lambda lags: np.full(len(lags), np.nan))


def _companion(weights: Array) -> Array:
    matrix = np.eye(len(weights), k=1)
    matrix[:, 0] = weights
    return matrix


def radius(weights: Array) -> float:
    """The factor by which a linear recursion with these weights forgets, at each step."""
    return float(np.abs(np.linalg.eigvals(_companion(np.append(weights, 0.0)))).max())


def linear_moments(mean: float, alpha: Array, beta: Array, errors: Errors) -> Moments:
    """The durations are an ARMA process, driven by their surprises x − ψ."""
    from scipy.linalg import solve_discrete_lyapunov

    if np.isinf(mean):
        return _missing()
    lags = max(alpha.size, beta.size)
    alpha, beta = pad(alpha.ravel(), lags), pad(beta.ravel(), lags)
    matrix = _companion(alpha + beta)
    spread = solve_discrete_lyapunov(matrix, np.outer(alpha, alpha))
    excess = float(np.expm1(errors.log_moment(2.0)))
    if np.isinf(excess) or not excess * spread[0, 0] < 1:
        return _missing(mean)
    first = (alpha + matrix @ spread[:, 0]) / (1 + spread[0, 0])
    return Moments(
        mean,
        mean**2 * ((1 + excess) / (1 - excess * spread[0, 0]) - 1),
        lambda lags: np.array([np.linalg.matrix_power(matrix, k - 1)[0] @ first for k in lags]),
    )


def logarithmic_moments(
    omega: Array, alpha: Array, beta: Array, errors: Errors, form: int
) -> Moments:
    """ψ is a product of independent factors, one for each earlier error."""
    from scipy.signal import lfilter

    if not (memory := radius(beta)) < 1:
        return _missing()
    length = min(int(-45 / np.log(max(memory, 0.1))), 10**7) + alpha.size
    effects = lfilter([1.0], [1.0, *-beta.ravel()], pad(alpha.ravel(), length))
    centre = float(omega / (1 - beta.sum()))

    def tilt(power: int, sizes: Array) -> Array:
        """log E[error^power × exp(size × news)]"""
        if form == 1:
            return np.asarray(errors.log_moment(power + sizes))
        return _exponential_tilt(errors, power, sizes)

    with np.errstate(over="ignore"):
        mean = float(np.exp(centre + tilt(0, effects).sum()))
        square = float(np.exp(2 * centre + tilt(0, 2 * effects).sum() + errors.log_moment(2.0)))
    if not np.isfinite(square):
        return _missing(mean)

    def at(lag: int) -> float:
        sizes = pad(effects, length + lag) + np.append(np.zeros(lag), effects)
        total = np.delete(tilt(0, sizes), lag - 1).sum() + tilt(1, sizes[lag - 1 : lag])[0]
        return (np.exp(2 * centre + total) - mean**2) / (square - mean**2)

    return Moments(mean, square - mean**2, lambda lags: np.array([at(k) for k in lags]))


def _exponential_tilt(errors: Errors, power: int, sizes: Array) -> Array:
    """log E[error^power × exp(size × error)] for a power of 0 or 1, by quadrature in log error.

    It is smooth in the size, so a few sizes are integrated and the rest interpolated.
    """
    from scipy.special import logsumexp

    logs = np.arange(-600.0, 200.0, 0.02)
    weights = np.asarray(errors.log_density(np.exp(logs))) + (1 + power) * logs
    weights = np.where(np.isnan(weights), -np.inf, weights)
    low, high = min(sizes.min(), 0.0), max(sizes.max(), 0.0)
    if low == high:
        return np.zeros(len(sizes))
    if not weights[-1] + high * np.exp(logs[-1]) < -40:
        return np.full(len(sizes), np.inf)

    def slope(points: Array) -> Array:
        tilted = logsumexp(weights[None] + points[:, None] * np.exp(logs)[None], 1)
        return (tilted - logsumexp(weights)) / points

    return sizes * np.polynomial.Chebyshev.interpolate(slope, 47, (low, high))(sizes)  # type: ignore[arg-type]


# --------------------------------------------------------------------------------------------------
# What an ACD model tells its users: its moments, its expected durations and the Weibull plot.

inverse_expected = jax.jit(lambda piece, table: piece.recursion.rate(piece.levels(table)))
"""1 / ψ in each row of a table."""


class Form(DurationModel):
    """The base of every ACD model, and of your own: x_i = ψ_i ε_i, with independent errors ε.

        level_i = omega + Σ_j term(x_(i−j), ε_(i−j), level_(i−j))

    Write `term` in `jax.numpy`, for one lag and single numbers; every order and verb follows. The
    level is ψ, or log ψ with `logarithmic = True`, or else what your `to_level` and `from_level`
    make it. `omega`, `alpha` and `beta` are there already, and may have any sign. Declare more
    with `hj.parameter`, and add those that have an entry for each of the r lags to `lagged`.
    Where ψ is not positive, the log-likelihood is −inf.

    The arguments are those of `hj.ACD`, and your own values by name. With a time of day, the
    moments and the expected durations are about the adjusted durations.

    Notes:
        With more lags, each adds a term with its own weights, on a first axis, and the powers are
        shared. The persistence is the mean slope of the level in its own last value. `nested` lists
        groups of values that give a simpler form at their starts, and a fit tries each.

    Example:
        >>> import jax.numpy as jnp
        >>> class Capped(hj.acd.Form):  # long durations move log ψ by at most alpha × cap
        ...     cap: float = hj.parameter("positive", start=3.0)
        ...     logarithmic = True
        ...     def term(self, duration, error, level):
        ...         return self.alpha * self.cap * jnp.tanh(error / self.cap) + self.beta * level
        >>> model = Capped(omega=-0.1, alpha=0.1, beta=0.9, cap=2.0, initial=1.0)
        >>> model.expected_durations(hj.Events([2.0, 3.0])).round(4).tolist()
        [1.0, 1.0537]
    """

    def _stationary_moments(self) -> Moments:
        """For a complete model on the host."""
        raise InputError(
            f"The moments of {self.title} have no closed form here. Take them from a long path of "
            "hj.simulate."
        )

    @property
    def _moments(self) -> Moments:
        require_complete(self)
        if is_traced(self):
            raise InputError("These moments are not available inside jit, grad or vmap.")
        if self.covariates is not None:
            raise InputError("With covariates the durations have no stationary moments.")
        return jax.tree.map(np.asarray, self)._stationary_moments()

    @property
    def mean_duration(self) -> Array | float:
        """The stationary mean of the durations; infinite if there is none.

        Example:
            >>> round(float(hj.ACD(omega=0.4, alpha=0.15, beta=0.65).mean_duration), 9)
            2.0
        """
        return self._moments.mean

    @property
    def mean_rate(self) -> Array | float:
        """The stationary number of events per unit of time."""
        return 1 / self.mean_duration

    @property
    def duration_variance(self) -> float:
        """The stationary variance of the durations; infinite if there is none.

        Example:
            >>> round(float(hj.ACD(omega=0.2, alpha=0.15, beta=0.65).duration_variance), 6)
            1.133333
        """
        return self._moments.variance

    def autocorrelation(self, lags: Any) -> Array:
        """The correlation of durations this many events apart; NaN if the variance is infinite.

        Example:
            >>> hj.ACD(omega=0.2, alpha=0.15, beta=0.65).autocorrelation([1, 2]).round(4).tolist()
            [0.1882, 0.1506]
        """
        steps = np.asarray(lags)
        if steps.dtype.kind not in "iu" or (steps < 0).any() or (steps > 10**6).any():
            raise InputError(f"lags must be whole numbers from 0 to a million, not {lags!r}.")
        values = self._moments.autocorrelation(np.maximum(steps, 1).ravel().tolist())
        return np.where(steps == 0, 1.0, values.reshape(steps.shape))[()]

    def _scored(self, events: Any) -> tuple[Array, Array]:
        table = self.table(Sample(self.realisations(events)), 0)
        scored = np.asarray(table.scored)
        return np.asarray(table.durations)[scored], np.asarray(
            inverse_expected(self.piece(0), table)
        )[scored]

    def expected_durations(self, events: Events | Sequence[Events]) -> Array:
        """[N] ψ for each duration that ends inside a window, realisation after realisation.

        Example:
            >>> model = hj.ACD(omega=0.2, alpha=0.15, beta=0.65)
            >>> model.expected_durations(hj.Events([0.5, 1.2, 1.3])).round(5).tolist()
            [1.0, 0.925, 0.90625]
        """
        return 1 / self._scored(events)[1]

    def standardised_durations(self, events: Events | Sequence[Events]) -> Array:
        """[N] those durations over their ψ. Under the model they are its independent errors.

        Example:
            >>> model = hj.ACD(omega=0.2, alpha=0.15, beta=0.65)
            >>> model.standardised_durations(hj.Events([0.5, 1.2])).round(4).tolist()
            [0.5, 0.7568]
        """
        return np.multiply(*self._scored(events))

    def plot_weibull(self, events: Events | Sequence[Events], *, ax: Any = None) -> Any:
        """Draw the standardised durations on axes where a Weibull law is a line of slope `shape`.

        The curve is the model's own law. Returns the axes.

        Example:
            >>> model = hj.ACD(omega=0.2, alpha=0.15, beta=0.65)
            >>> model.plot_weibull(hj.Events([0.5, 1.2, 1.3])).get_xlabel()
            'log(duration / ψ)'
        """
        errors = np.sort(self.standardised_durations(events))
        if not len(errors):
            raise InputError("No duration ends inside the window, so there is nothing to draw.")
        spent = np.log(-np.log1p(-(np.arange(len(errors)) + 0.5) / len(errors)))
        shown = np.unique(spent.searchsorted(np.linspace(spent[0], spent[-1], 1000)))
        ax, grid = axes_or_new(ax), np.geomspace(errors[0], errors[-1], 200)
        ax.plot(np.log(errors[shown]), spent[shown], ".", ms=3, label="data")
        curve = np.log(np.maximum(self.errors.spent(grid), 1e-300))
        ax.plot(np.log(grid), curve, label=f"{self.errors.name} errors")
        ax.set(xlabel="log(duration / ψ)", ylabel="log(−log survivor)")
        legend(ax)
        return ax


# --------------------------------------------------------------------------------------------------
# The ACD model of Engle and Russell, and the log-ACD models of Bauwens and Giot.


class _Classic(Form):
    """A form whose derivatives `Recursion` has in closed form."""

    @property
    def _plain(self) -> bool:
        """Whether omega and the weights are all the parameters of its recursion."""
        return self.covariates is None and self.startup != "fitted"

    @property
    def _form(self) -> int:
        """As in `Recursion`."""
        return 0

    def piece(self, receiver: Array | int) -> DurationPiece:
        if not self._plain:
            return super().piece(receiver)
        fields = {name: getattr(self, name) for name in ("omega", "alpha", "beta", "initial")}
        recursion = unchecked(Recursion, **fields, form=self._form, floor=self.startup == "floor")
        return unchecked(DurationPiece, recursion=recursion, errors=self.errors)

    @property
    def can_start(self) -> bool:
        if not self._plain:
            return super().can_start
        return self.initial is not None or is_traced(self) or bool(self.piece(0).recursion.room > 0)

    def _first_by_rule(self) -> Array:
        recursion = self.piece(0).recursion
        return 1 / recursion.rate(recursion.start)

    def _alpha_unit(self, mean: Array) -> float:
        return 1.0


class ACD(_Classic):
    """Durations x_i = ψ_i ε_i, with ψ_i = omega + Σ alpha_j x_(i−j) + Σ beta_j ψ_(i−j).

    Each realisation restarts. Its first duration counts from the window's start, or from its first
    event if that is no later. Values left out make this a template for `fit`.

    Args:
        omega: In units of time.
        alpha, beta: A number, or [r] and [q] for more lags.
        order: (r, q), where no shape shows it. The default is (1, 1).
        errors: The law of ε: "exponential", "weibull", "generalised-gamma", "burr",
            "generalised-f", "q-weibull", "q-weibull-exponential", "q-weibull-weibull" or
            "inverse-gaussian-mixture".
        values: The law's values, by name: `shape`; `kappa`, the gamma's second shape; `tail`, the
            power below which moments exist; the q-Weibull's `a` and `q`; and a mixture's `share`
            and `other_mean`. The manual lists those of each law.
        covariates: `hj.acd.Covariates`, whose effect is added to the right side.
        startup: The rule for the first max(r, q) values of ψ: the "mean" duration of the fitted
            events; the "stationary" mean of the model; or the "floor", omega / (1 − Σ beta). With
            "fitted" they are one more parameter, "initial.psi". The default is "mean" in a fit,
            and otherwise "stationary".
        initial: Those values as a number instead. A fit with "mean" leaves its own here.
        time_of_day: A pattern from `hj.time_of_day`, by which the durations are adjusted. The
            log-likelihood stays in clock time.

    Example:
        >>> model = hj.ACD(omega=0.2, alpha=0.15, beta=0.65, errors="weibull", shape=0.8)
        >>> round(float(model.log_likelihood(hj.Events([0.5, 1.2, 1.3, 2.9, 4.0], end=5.0))), 6)
        -5.680213
    """

    omega: Parameter = parameter("positive", time=1)
    alpha: Parameter = parameter("nonnegative")
    beta: Parameter = parameter("nonnegative")

    def term(self, duration: Array, error: Array, level: Array) -> Array:
        return self.alpha * duration + self.beta * level

    @property
    def persistence(self) -> Array:
        """Σ alpha + Σ beta. Below 1, the durations are stationary with a finite mean."""
        require_complete(self)
        return self.alpha.sum() + self.beta.sum()

    @property
    def mean_duration(self) -> Array | float:
        """omega / (1 − persistence), the stationary mean of the durations; or infinite."""
        if self.covariates is not None:
            return super().mean_duration
        xp, room = namespace(self), 1 - self.persistence
        return xp.where(room > 0, self.omega / xp.where(room > 0, room, 1.0), xp.inf)[()]

    def derived(self, horizon: Array | float) -> dict[str, Array]:
        mean: dict = {"mean_duration": self.mean_duration} if self.covariates is None else {}
        return super().derived(horizon) | mean

    def _balancing_omega(self, mean: Array) -> Array:
        room = 1 - self.alpha.sum() - self.beta.sum()
        return mean * namespace(room).maximum(room, 0.01)

    def _stationary_moments(self) -> Moments:
        return linear_moments(float(self.mean_duration), self.alpha, self.beta, self.errors)


def _as_variant(variant: Any) -> int:
    if variant not in (1, 2):
        raise InputError(f"variant must be 1 (log errors) or 2 (errors), not {variant!r}.")
    return int(variant)


class LogACD(_Classic):
    """An ACD model with log ψ_i = omega + Σ alpha_j g(ε_(i−j)) + Σ beta_j log ψ_(i−j).

    The values may have any sign. `variant` is 1 for g(ε) = log ε, or 2 for g(ε) = ε. The other
    arguments are as for `ACD`. The "stationary" start-up is the ψ that errors of 1 would keep up,
    and the "floor" is exp(omega / (1 − Σ beta)).

    Example:
        >>> model = hj.LogACD(omega=0.0, alpha=0.1, beta=0.9)
        >>> model.expected_durations(hj.Events([2.0, 3.0])).round(4).tolist()
        [1.0, 1.0718]
    """

    variant: int = eqx.field(static=True, default=1, converter=_as_variant)
    logarithmic: ClassVar[bool] = True

    def term(self, duration: Array, error: Array, level: Array) -> Array:
        return self.alpha * (jnp.log(error) if self.variant == 1 else error) + self.beta * level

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
        if found or radius(self.beta) < 1:
            return found
        return [
            "The betas make log ψ oscillate with growing amplitude, so it is not stationary. "
            "Lower the order."
        ]

    def _balancing_omega(self, mean: Array) -> Array:
        news = 1.0 if self.variant == 2 else -np.euler_gamma
        return (1 - self.beta.sum()) * namespace(mean).log(mean) - self.alpha.sum() * news

    def _stationary_moments(self) -> Moments:
        return logarithmic_moments(self.omega, self.alpha, self.beta, self.errors, self.variant)
