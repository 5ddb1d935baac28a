"""The laws of an ACD model's errors. Each is scaled to a mean of 1."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax

from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.numerics.arrays import Array, Parameter, PyTree
from hawkes_jax.numerics.special import gamma_cdf, log_gamma, log_product
from hawkes_jax.parameters import Parametric, parameter, specs


class Errors(Parametric):
    """The law of a duration divided by its expectation. Methods see positive errors only."""

    name: ClassVar[str]
    memoryless: ClassVar[bool] = False
    """Whether the hazard is 1 throughout."""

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


LAWS: dict[str, Any] = {
    kind.name: kind  # type: ignore[attr-defined]
    for kind in (ExponentialErrors, WeibullErrors, GeneralisedGammaErrors, BurrErrors)
}


def as_errors(errors: Any, **values: Any) -> Errors:
    """The argument `errors=` of a model, with the values that were given beside it."""
    given = {name: x for name, x in values.items() if x is not None}
    if isinstance(errors, Errors) and not given:
        return errors
    errors = "generalised-gamma" if errors == "generalized-gamma" else errors
    require_choice("errors", errors, LAWS)
    for name in given.keys() - specs(LAWS[errors]).keys():
        owners = " or ".join(repr(x) for x, kind in LAWS.items() if name in specs(kind))
        raise InputError(f"{errors} errors have no {name}. Drop it, or give errors={owners}.")
    return LAWS[errors](**given)
