"""The laws of an ACD model's errors. Each is scaled to a mean of 1."""

import abc
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr

from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.numerics.arrays import Array, Parameter, PyTree, is_traced, namespace
from hawkes_jax.numerics.special import (
    gamma_cdf,
    log_beta,
    log_beta_survivor,
    log_gamma,
    log_product,
)
from hawkes_jax.parameters import Entry, Parametric, map_entries, parameter, specs, unchecked


class Errors(Parametric):
    """The law of a duration divided by its expectation. Methods see positive errors only."""

    name: ClassVar[str]
    memoryless: ClassVar[bool] = False
    """Whether the hazard is 1 throughout."""

    stepwise: ClassVar[bool] = True
    """Whether its formulas are short enough to trace for each pair of parameters."""

    upper: ClassVar[dict[str, float]] = {}
    """The upper ends of those values' domains that have one."""

    def __check_init__(self) -> None:
        self.check()

    def check(self) -> None:
        """Refuse values that are each in their domain, but give no law with a mean of 1."""
        for name, limit in self.upper.items():
            if self._known(name) and getattr(self, name) > limit:
                raise InputError(f"{name} must not be above {limit:g}, not {getattr(self, name)}.")

    def _known(self, *names: str) -> bool:
        values = [getattr(self, name) for name in names]
        return all(x is not None for x in values) and not is_traced(values)

    def completed(self) -> Self:
        """With starts for the values left out."""

        def start(name: str, entry: Entry) -> Array:
            value = entry.spec.start if entry.value is None else entry.value
            return namespace(value).asarray(value)

        return map_entries(start, self)

    def nested_laws(self) -> list[tuple[Self, tuple[str, ...]]]:
        """Further starts for a fit, each with the names that it holds at first."""
        return []

    def _at(self, **values: float) -> Self:
        return self.rebuilt(**{name: np.asarray(x, float) for name, x in values.items()})

    @abc.abstractmethod
    def log_density(self, error: Array) -> Array:
        """The logarithm of the density."""

    @abc.abstractmethod
    def spent(self, error: Array) -> Array:
        """The integral of the hazard, which is minus the logarithm of the survivor."""

    @abc.abstractmethod
    def log_moment(self, power: Array | float) -> Array:
        """log E error^power; `inf` where there is no such moment."""

    def hazard(self, error: Array) -> Array:
        """The density over the survivor."""
        return jnp.exp(self.log_density(error) + self.spent(error))

    def reaching(self, mass: Array) -> Array | None:
        """The inverse of `spent`; None if it has no closed form."""
        return None

    def mass(self, error: Array) -> Array:
        """`spent`, for errors that may be zero."""
        return jnp.where(error <= 0, 0.0, self.spent(jnp.where(error <= 0, 1.0, error)))


def _log_gamma_or_inf(x: Array | float) -> Array:
    return jnp.where(x > 0, log_gamma(jnp.where(x > 0, x, 1.0)), jnp.inf)


class ExponentialErrors(Errors):
    """A constant intensity between events."""

    name: ClassVar[str] = "exponential"
    memoryless: ClassVar[bool] = True

    def log_density(self, error: Array) -> Array:
        return -error

    def spent(self, error: Array) -> Array:
        return error

    def reaching(self, mass: Array) -> Array | None:
        return mass

    def log_moment(self, power: Array | float) -> Array:
        return _log_gamma_or_inf(1.0 + power)


class _Powered(Errors):
    """A law under which z = (error / scale)^shape has a standard form."""

    shape: Parameter = parameter("positive", limits=(0.02, 50.0))

    @abc.abstractmethod
    def _standard_moment(self, power: Array) -> Array:
        """log E z^power."""

    @abc.abstractmethod
    def _standard_density(self, log_z: Array) -> Array:
        """The logarithm of the density of log z."""

    def _log_z(self, error: Array) -> Array:
        return self.shape * (jnp.log(error) + self._standard_moment(1 / self.shape))

    def _error_at(self, log_z: Array) -> Array:
        return jnp.exp(log_z / self.shape - self._standard_moment(1 / self.shape))

    def log_density(self, error: Array) -> Array:
        logs = log_product([error])
        log_z = self.shape * (logs + self._standard_moment(1 / self.shape))
        return self._standard_density(log_z) + jnp.log(self.shape) - logs

    def log_moment(self, power: Array | float) -> Array:
        moment = self._standard_moment
        return moment(power / self.shape) - power * moment(1 / self.shape)


class WeibullErrors(_Powered):
    """z is exponential. With a shape below 1, the intensity falls between events."""

    name: ClassVar[str] = "weibull"

    def _standard_moment(self, power: Array) -> Array:
        return _log_gamma_or_inf(1 + power)

    def _standard_density(self, log_z: Array) -> Array:
        return log_z - jnp.exp(log_z)

    def spent(self, error: Array) -> Array:
        return jnp.exp(self._log_z(error))

    def hazard(self, error: Array) -> Array:
        return self.shape * self.spent(error) / error

    def reaching(self, mass: Array) -> Array | None:
        return self._error_at(jnp.log(mass))


class GeneralisedGammaErrors(_Powered):
    """z is Gamma(kappa). A kappa of 1 is the Weibull law, and a large one nears the log-normal."""

    kappa: Parameter = parameter("positive", limits=(0.02, 1000.0))
    name: ClassVar[str] = "generalised-gamma"

    def _standard_moment(self, power: Array) -> Array:
        return _log_gamma_or_inf(self.kappa + power) - log_gamma(self.kappa)

    def _standard_density(self, log_z: Array) -> Array:
        return self.kappa * log_z - jnp.exp(log_z) - log_gamma(self.kappa)

    def nested_laws(self) -> list[tuple[Self, tuple[str, ...]]]:
        return [(self._at(kappa=1.0, shape=1.0), ("kappa",))]

    def spent(self, error: Array) -> Array:
        """Far out 1 − c.d.f. has no digits left, and Legendre's continued fraction takes over."""
        kappa, z = self.kappa, jnp.exp(self._log_z(error))
        edge = lax.stop_gradient(kappa + 4 * jnp.sqrt(kappa) + 4)
        near, far = jnp.where(z < edge, z, edge), jnp.where(z < edge, edge, z)

        def deeper(rest: PyTree, n: Array) -> tuple[PyTree, None]:
            return far + 2 * n - 1 - kappa - n * (n - kappa) / rest, None

        fraction = lax.scan(deeper, far + 41 - kappa, jnp.arange(20.0, 0.0, -1.0))[0]
        tail = jnp.log(fraction) - self._standard_density(jnp.log(far))
        return jnp.where(z < edge, -jnp.log1p(-gamma_cdf(kappa, near)), tail)


class BurrErrors(_Powered):
    """The survivor is (1 + z)^(−tail / shape), so moments below the power `tail` exist."""

    tail: Parameter = parameter("above_one", start=5.0, limits=(1.001, 10_000.0))
    name: ClassVar[str] = "burr"

    def _standard_moment(self, power: Array) -> Array:
        k = self.tail / self.shape
        return _log_gamma_or_inf(k - power) + _log_gamma_or_inf(1 + power) - log_gamma(k)

    def _standard_density(self, log_z: Array) -> Array:
        k = self.tail / self.shape
        return jnp.log(k) + log_z - (k + 1) * jnp.logaddexp(0.0, log_z)

    def spent(self, error: Array) -> Array:
        return self.tail / self.shape * jnp.logaddexp(0.0, self._log_z(error))

    def reaching(self, mass: Array) -> Array | None:
        return self._error_at(jnp.log(jnp.expm1(mass * self.shape / self.tail)))


class GeneralisedFErrors(_Powered):
    """z is Gamma(kappa) over Gamma(tail / shape), so moments below the power `tail` exist.

    A kappa of 1 is the Burr law, and a large tail nears the generalised gamma.
    """

    kappa: Parameter = parameter("positive", limits=(0.02, 1000.0))
    tail: Parameter = parameter("above_one", start=5.0, limits=(1.001, 10_000.0))
    name: ClassVar[str] = "generalised-f"
    stepwise: ClassVar[bool] = False

    def nested_laws(self) -> list[tuple[Self, tuple[str, ...]]]:
        burr, gamma = (self._at(kappa=1.0, shape=1.0, tail=x) for x in (5.0, 10_000.0))
        return [(burr, ("kappa",)), (gamma, ("tail",))]

    def _standard_moment(self, power: Array) -> Array:
        kappa, eta = self.kappa, self.tail / self.shape
        exists = (kappa + power > 0) & (eta - power > 0)
        power = jnp.where(exists, power, 0.0)
        found = log_beta(kappa + power, eta - power) - log_beta(kappa, eta)
        return jnp.where(exists, found, jnp.inf)

    def _standard_density(self, log_z: Array) -> Array:
        kappa, eta = self.kappa, self.tail / self.shape
        return kappa * log_z - (kappa + eta) * jnp.logaddexp(0.0, log_z) - log_beta(kappa, eta)

    def spent(self, error: Array) -> Array:
        return -log_beta_survivor(self.kappa, self.tail / self.shape, self._log_z(error))


# --------------------------------------------------------------------------------------------------
# The q-Weibull law, and the mixtures.


class _WithQWeibull(Errors):
    """The q-Weibull density is proportional to e^(a − 1) (1 + (q − 1) (e / scale)^a)^(1 / (1 − q)).

    For 1 < q < 2 that is the Burr law with shape a and tail a (2 − q) / (q − 1).
    """

    a: Parameter = parameter("positive", limits=(0.02, 50.0))
    q: Parameter = parameter("above_one", start=1.2, limits=(1.0001, 1.999))

    @property
    def _burr(self) -> BurrErrors:
        return unchecked(BurrErrors, shape=self.a, tail=self.a * (2 - self.q) / (self.q - 1))

    def check(self) -> None:
        super().check()
        if self._known("a", "q") and not self._burr.tail > 1:
            raise InputError(
                f"With a = {self.a:g}, the q-Weibull distribution has a mean only for q below "
                f"{(2 * self.a + 1) / (self.a + 1):.6g}, not {self.q:g}. Lower q, or raise a."
            )

    def completed(self) -> Self:
        """The one of a and q that is left out starts where the tail is 4."""
        law = super().completed()
        if self.q is None:
            return law.rebuilt(q=namespace(law.a).asarray((2 * law.a + 4) / (law.a + 4)))
        if self.a is None:
            return law.rebuilt(a=namespace(law.q).asarray(4 * (law.q - 1) / (2 - law.q)))
        return law


class QWeibullErrors(_WithQWeibull):
    """The Burr law, under the names of the q-Weibull."""

    name: ClassVar[str] = "q-weibull"
    upper: ClassVar[dict[str, float]] = {"q": 2.0}

    def log_density(self, error: Array) -> Array:
        return self._burr.log_density(error)

    def spent(self, error: Array) -> Array:
        return self._burr.spent(error)

    def log_moment(self, power: Array | float) -> Array:
        return self._burr.log_moment(power)

    def reaching(self, mass: Array) -> Array | None:
        return self._burr.reaching(mass)


class QWeibullExponentialErrors(_WithQWeibull):
    """With probability `share` a q-Weibull, and otherwise an exponential of mean `other_mean`.

    The q-Weibull's mean is what makes the whole mean 1.
    """

    share: Parameter = parameter("positive", start=0.5, limits=(1e-4, 1 - 1e-4))
    other_mean: Parameter = parameter("positive", limits=(1e-4, 1e4))
    name: ClassVar[str] = "q-weibull-exponential"
    stepwise: ClassVar[bool] = False
    upper: ClassVar[dict[str, float]] = {"q": 2.0, "share": 1.0}

    @property
    def _other(self) -> Errors:
        return ExponentialErrors()

    @property
    def _parts(self) -> list[tuple[Errors, Array, Array]]:
        """Each one's law, the logarithm of its probability, and its mean."""
        own = (1 - (1 - self.share) * self.other_mean) / self.share
        return [
            (self._burr, jnp.log(self.share), jnp.where(own > 0, own, jnp.nan)),
            (self._other, jnp.log1p(-self.share), self.other_mean),
        ]

    def check(self) -> None:
        super().check()
        if self._known("share", "other_mean") and not (1 - self.share) * self.other_mean < 1:
            raise InputError(
                "The mixture's mean is 1, so (1 − share) × other_mean must be below 1, not "
                f"{(1 - self.share) * self.other_mean:g}. Raise share, or lower other_mean."
            )

    def completed(self) -> Self:
        law = super().completed()
        if self.share is not None or self.other_mean is None:
            return law
        xp = namespace(self.other_mean)
        return law.rebuilt(share=xp.asarray(1 - 0.5 / xp.maximum(self.other_mean, 1.0)))

    def nested_laws(self) -> list[tuple[Self, tuple[str, ...]]]:
        """The q-Weibull as a hump of short durations, and as one of long durations."""
        return [(self._at(a=3.0, q=1.4, share=0.4, other_mean=x), ()) for x in (1.45, 0.4)]

    def log_density(self, error: Array) -> Array:
        parts = self._parts
        return jnp.logaddexp(*(p + x.log_density(error / m) - jnp.log(m) for x, p, m in parts))

    def spent(self, error: Array) -> Array:
        """Near zero, the distribution function keeps the digits that the survivor loses."""
        parts = [(p, x.spent(error / mean)) for x, p, mean in self._parts]
        below = -sum(jnp.exp(p) * jnp.expm1(-x) for p, x in parts)
        far = -jnp.logaddexp(*(p - x for p, x in parts))
        return jnp.where(below < 0.5, -jnp.log1p(-jnp.minimum(below, 0.5)), far)

    def log_moment(self, power: Array | float) -> Array:
        parts = self._parts
        return jnp.logaddexp(*(p + x.log_moment(power) + power * jnp.log(m) for x, p, m in parts))


class QWeibullWeibullErrors(QWeibullExponentialErrors):
    """The same mixture with a Weibull law of this `shape` in place of the exponential."""

    shape: Parameter = parameter("positive", limits=(0.02, 50.0))
    name: ClassVar[str] = "q-weibull-weibull"

    @property
    def _other(self) -> Errors:
        return unchecked(WeibullErrors, shape=self.shape)

    def nested_laws(self) -> list[tuple[Self, tuple[str, ...]]]:
        starts = [self.completed(), *(law for law, _ in super().nested_laws())]
        return [(law._at(shape=1.0), ("shape",)) for law in starts]


class InverseGaussianMixtureErrors(Errors):
    """An inverse Gaussian y of mean 1 and variance 1 / `shape`, mixed with its length-biased law.

    The density of y is (1 − share + share × y) times the inverse Gaussian's. The error is y over
    its mean, 1 + share / shape. A share of 1/2 is the Birnbaum–Saunders law.
    """

    shape: Parameter = parameter("positive", limits=(1e-4, 1e4))
    share: Parameter = parameter("nonnegative", start=0.5, limits=(0.0, 1.0))
    name: ClassVar[str] = "inverse-gaussian-mixture"
    stepwise: ClassVar[bool] = False
    upper: ClassVar[dict[str, float]] = {"share": 1.0}

    @property
    def _mean(self) -> Array:
        return 1 + self.share / self.shape

    def log_density(self, error: Array) -> Array:
        y = error * self._mean
        front = jnp.log(self._mean) + 0.5 * jnp.log(self.shape / (2 * np.pi))
        bias = log_product([1 - self.share + self.share * y])
        return front + bias - 1.5 * log_product([y]) - self.shape * (y - 1) ** 2 / (2 * y)

    def spent(self, error: Array) -> Array:
        y = error * self._mean
        root = jnp.sqrt(self.shape / y)
        first, second = log_ndtr(root * (1 - y)), 2 * self.shape + log_ndtr(-root * (1 + y))
        return -first - jnp.log1p((2 * self.share - 1) * jnp.exp(second - first))

    def log_moment(self, power: Array | float) -> Array:
        """On the host only."""
        from scipy.special import kve

        plain, biased = (kve(np.asarray(power) + x, self.shape) for x in (-0.5, 0.5))
        moment = ((1 - self.share) * plain + self.share * biased) / kve(0.5, self.shape)
        return np.log(moment) - power * np.log(self._mean)


LAWS: dict[str, Any] = {
    kind.name: kind  # type: ignore[attr-defined]
    for kind in (
        ExponentialErrors,
        WeibullErrors,
        GeneralisedGammaErrors,
        BurrErrors,
        GeneralisedFErrors,
        QWeibullErrors,
        QWeibullExponentialErrors,
        QWeibullWeibullErrors,
        InverseGaussianMixtureErrors,
    )
}
LAW_VALUES = frozenset(name for kind in LAWS.values() for name in specs(kind))
"""The names of the values of all the laws."""


def as_errors(errors: Any, **values: Any) -> Errors:
    """The argument `errors=` of a model, with the values that were given beside it."""
    given = {name: x for name, x in values.items() if x is not None}
    if isinstance(errors, Errors) and not given:
        return errors
    errors = errors.replace("generalized", "generalised") if isinstance(errors, str) else errors
    require_choice("errors", errors, LAWS)
    for name in given.keys() - specs(LAWS[errors]).keys():
        owners = " or ".join(repr(x) for x, kind in LAWS.items() if name in specs(kind))
        raise InputError(f"{errors} errors have no {name}. Drop it, or give errors={owners}.")
    return LAWS[errors](**given)
