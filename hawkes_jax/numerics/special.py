"""Special functions with the derivatives and the accuracy that JAX's own lack."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln

from hawkes_jax.numerics.arrays import Array, namespace


def exprel(x: Array) -> Array:
    """(exp(x) − 1) / x, smooth through 0."""
    xp = namespace(x)
    small = xp.abs(x) < 0.02
    near, far = xp.where(small, x, 0.0), xp.where(small, 1.0, x)
    series: Array = 1.0
    for k in range(9, 1, -1):
        series = 1 + series * near / k
    return xp.where(small, series, xp.expm1(far) / far)


def poisson_terms(x: Array, count: int) -> list[Array]:
    """x^k exp(−x) / k! for k below `count`."""
    terms = [jnp.exp(-x)]
    for k in range(1, count):
        terms.append(terms[-1] * x / k)
    return terms


def erlang_cdfs(x: Array, count: int) -> list[Array]:
    """The Gamma(k + 1) distribution function for k below `count`, without cancellation near 0."""
    terms, near = poisson_terms(x, count + 1), jnp.minimum(x, 1.0)
    series: Array = 1.0
    for k in range(count + 16, count, -1):
        series = 1 + series * near / k
    last = jnp.where(x < 1, terms[-1] * series, 1 - sum(terms[:-1]))
    return [sum(terms[k + 1 : -1], last) for k in range(count)]


def gamma_density(shape: Array, x: Array) -> Array:
    """The density of a Gamma variable with unit scale."""
    return jnp.exp((shape - 1) * jnp.log(x) - x - gammaln(shape))


def gamma_cdf(shape: Array, x: Array) -> Array:
    """Its distribution function. Unlike `gammainc`, it has a second derivative in the shape."""
    return _gamma_cdf(*jnp.broadcast_arrays(jnp.asarray(shape, float), jnp.asarray(x, float)))


_gamma_cdf = jax.custom_jvp(lambda shape, x: lax.igamma(shape, x))
_by_shape = jax.custom_jvp(lambda shape, x: lax.igamma_grad_a(shape, x))


@_gamma_cdf.defjvp
def _first(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    change = _by_shape(*primals) * tangents[0] + gamma_density(*primals) * tangents[1]
    return _gamma_cdf(*primals), change


@_by_shape.defjvp
def _second(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """A central difference in the shape, right to about nine digits."""
    shape, x = primals
    step = math.ulp(1.0) ** (1 / 3) * jnp.minimum(shape, jnp.sqrt(shape))
    shapes = jnp.stack([shape - step, shape, shape + step])
    below, here, above = _by_shape(shapes, jnp.broadcast_to(x, shapes.shape))
    mixed = gamma_density(shape, x) * (jnp.log(x) - lax.digamma(shape))
    return here, (above - below) / (2 * step) * tangents[0] + mixed * tangents[1]


def power_integral(lag: Array, c: Array, p: Array) -> Array:
    """∫ (c + t)^(−p) from 0 to `lag`, smooth through p = 1."""
    growth = jnp.log1p(lag / c)
    return c ** (1 - p) * growth * exprel((1 - p) * growth)
