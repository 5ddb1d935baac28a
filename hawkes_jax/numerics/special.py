"""Special functions, the inverses of those that rise, and careful reductions."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.numerics.arrays import Array, PyTree, add_up, namespace
from hawkes_jax.numerics.xla import computed_once

# --------------------------------------------------------------------------------------------------
# Special functions with the derivatives and the accuracy that JAX's own lack.


def exprel(x: Array) -> Array:
    """(exp(x) − 1) / x, smooth through 0."""
    xp = namespace(x)
    small = xp.abs(x) < 0.02
    near, far = xp.where(small, x, 0.0), xp.where(small, 1.0, x)
    series: Array | float = 1.0
    for k in range(9, 1, -1):
        series = 1 + series * near / k
    return xp.where(small, series, xp.expm1(far) / far)


def poisson_terms(x: Array, count: int) -> list[Array]:
    """x^k exp(−x) / k! for k below `count`."""
    terms: list[Array] = [jnp.exp(-x)]
    for k in range(1, count):
        terms.append(terms[-1] * x / k)
    return terms


def erlang_cdfs(x: Array, count: int) -> list[Array]:
    """The Gamma(k + 1) distribution function for k below `count`, without cancellation near 0."""
    terms, near = poisson_terms(x, count + 1), jnp.minimum(x, 1.0)
    series: Array | float = 1.0
    for k in range(count + 16, count, -1):
        series = 1 + series * near / k
    last = jnp.where(x < 1, terms[-1] * series, 1 - sum(terms[:-1]))
    return [sum(terms[k + 1 : -1], last) for k in range(count)]


def log_gamma(x: Array) -> Array:
    """log Γ(x) by Stirling's series at x + 10, whose derivatives compile faster than JAX's own."""
    far = x + 10
    series: Array | float = 0.0
    for coefficient in (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = coefficient + series / far**2
    early = x * (x + 9)  # x (x + 1) ... (x + 9), in pairs from both ends
    rising = early * (early + 8) * (early + 14) * (early + 18) * (early + 20)
    return (far - 0.5) * jnp.log(far) - far + 0.9189385332046728 + series / far - jnp.log(rising)


def _digamma(x: Array) -> Array:
    return jax.jvp(log_gamma, (x,), (jnp.ones_like(x),))[1]


def gamma_density(shape: Array, x: Array) -> Array:
    """The density of a Gamma variable with unit scale."""
    return jnp.exp((shape - 1) * jnp.log(x) - x - log_gamma(shape))


def gamma_cdf(shape: Array, x: Array) -> Array:
    """Its distribution function. Unlike `gammainc`, it has a second derivative in the shape."""
    return _gamma_jets(jnp.asarray(shape, float), jnp.asarray(x, float))[0]


@jax.custom_jvp
@jax.jit
def _gamma_jets(shape: Array, x: Array) -> tuple[Array, Array, Array]:
    """x^a exp(−x) / Γ(a + 1) × Σ x^n / ((a + 1) ... (a + n)), with two derivatives in a."""
    whole, none = x > shape + 9 * jnp.sqrt(shape) + 36, x <= 0
    x = jnp.where(whole | none, 1e-3, x)

    def step(state: tuple) -> tuple:
        n, first, second, term, sums = state
        for _ in range(4):
            n, inverse = n + 1, 1 / (shape + n + 1)
            first, second, term = first + inverse, second + inverse**2, term * x * inverse
            sums = sums[0] + term, sums[1] + term * first, sums[2] + term * (first**2 + second)
        return n, first, second, term, sums

    ones, zeros = jnp.ones_like(x), jnp.zeros_like(shape)
    state = jnp.zeros(()), zeros, zeros, ones, (ones, 0 * ones, 0 * ones)
    sums = lax.while_loop(lambda s: (s[3] > 1e-18 * s[4][0]).any(), step, state)[4]
    digamma, trigamma = jax.jvp(_digamma, (shape + 1,), (jnp.ones_like(shape),))
    front, slope = gamma_density(shape + 1, x), jnp.log(x) - digamma
    twice = (slope**2 - trigamma) * sums[0] - 2 * slope * sums[1] + sums[2]
    front = jnp.where(whole | none, 0.0, front)
    return (
        jnp.minimum(front * sums[0] + whole, 1.0),
        front * (slope * sums[0] - sums[1]),
        front * twice,
    )


@_gamma_jets.defjvp
def _gamma_tangents(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (shape, x), values = primals, _gamma_jets(*primals)
    along = gamma_density(shape, x) * tangents[1]
    first = values[1] * tangents[0] + along
    second = values[2] * tangents[0] + (jnp.log(x) - _digamma(shape)) * along
    return values, (first, second, jnp.full_like(first, jnp.nan))


def log_beta(a: Array, b: Array) -> Array:
    """log B(a, b)."""
    return log_gamma(a) + log_gamma(b) - log_gamma(a + b)


def log_beta_survivor(a: Array, b: Array, logit: Array) -> Array:
    """log P(X > x) for X of the law Beta(a, b), at x = 1 / (1 + exp(−logit)).

    Unlike `betainc`, it has derivatives in a and b. The continued fraction gives whichever tail is
    the smaller, and is long enough while a or b is at most 1,000.
    """
    low = logit < lax.stop_gradient(jnp.log((a + 1) / (b + 1)))
    p, q, logit = jnp.where(low, a, b), jnp.where(low, b, a), jnp.where(low, logit, -logit)
    log_x, log_rest = -jnp.logaddexp(0.0, -logit), -jnp.logaddexp(0.0, logit)
    x = jnp.exp(log_x)

    def deeper(rest: PyTree, m: Array) -> tuple[PyTree, None]:
        even = (m + 1) * (q - m - 1) * x / ((p + 2 * m + 1) * (p + 2 * m + 2))
        odd = -(p + m) * (p + q + m) * x / ((p + 2 * m) * (p + 2 * m + 1))
        return 1 + odd / (1 + even / rest), None

    fraction = lax.scan(deeper, jnp.ones_like(x), jnp.arange(95.0, -1.0, -1.0))[0]
    tail = p * log_x + q * log_rest - log_beta(a, b) - jnp.log(p * fraction)
    return jnp.where(low, jnp.log1p(-jnp.exp(jnp.where(low, tail, -1.0))), tail)


def power_integral(lag: Array, c: Array, p: Array) -> Array:
    """∫ (c + t)^(−p) from 0 to `lag`, smooth through p = 1."""
    growth = jnp.log1p(lag / c)
    return c ** (1 - p) * growth * exprel((1 - p) * growth)


def binary_parts(x: Array) -> tuple[Array, Array]:
    """(m, e) with x = 2ᵉ m and m within a factor √2 of 1, for positive normal floats below 1e308.

    m is a product, so it has a derivative even where JAX drops the rule of `vector_log`, as 0.10
    does for a second derivative inside a scan.
    """
    bits = lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    return x * lax.bitcast_convert_type((1024 - power) << 52, float) * 0.5, power


@jax.custom_jvp
def vector_log(*factors: Array) -> Array:
    """The logarithm of a product of positive normal floats, to 3 ulp. XLA's is not vectorised.

    Powers of two are added apart, so the product cannot overflow. For the rest, which is near 1,
    log m = 2 artanh((m − 1) / (m + 1)), whose series is short.
    """
    near_one, power = binary_parts(factors[0])
    if len(factors) > 1:
        for more, powers in map(binary_parts, factors[1:]):
            near_one, power = near_one * more, power + powers
        near_one, powers = binary_parts(near_one)
        power += powers
    return _twice_artanh((near_one - 1) / (near_one + 1), 11) + power.astype(jnp.int32) * np.log(2)


def _twice_artanh(x: Array, terms: int) -> Array:
    square = x * x
    series: Any = 2 / (2 * terms - 1)
    for odd in range(2 * terms - 3, 0, -2):
        series = series * square + 2 / odd
    return x * series


@vector_log.defjvp
def _log_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return vector_log(*primals), add_up(dx / x for x, dx in zip(primals, tangents, strict=True))


def log_product(factors: Sequence[Array]) -> Array:
    """`vector_log` for any floats: −inf if one is 0, and NaN if one is negative or not finite."""
    least, most = (functools.reduce(pick, factors) for pick in (jnp.minimum, jnp.maximum))
    logs = jnp.where(least > 0, vector_log(*factors), -jnp.inf)
    return jnp.where((least >= 0) & (most < jnp.inf), logs, jnp.nan)


@jax.custom_jvp
def vector_exp(x: Array) -> Array:
    """exp(x) for x up to 709, to 2 ulp, and 0 below −708. XLA's takes half as long again.

    With x = k log 2 + r, adding 1.5 × 2⁵² leaves the whole number k in the last bits.
    """
    shifted = x * (1 / np.log(2)) + 1.5 * 2.0**52
    bits = lax.bitcast_convert_type(shifted, jnp.int64)
    whole = (bits - np.float64(1.5 * 2.0**52).view(np.int64)).astype(jnp.int32).astype(float)
    rest = x - whole * 0.6931471803691238 - whole * 1.9082149292705877e-10
    series: Any = 1 / math.factorial(12)
    for k in range(11, -1, -1):
        series = series * rest + 1 / math.factorial(k)
    power = lax.bitcast_convert_type((1023 + bits) << 52, float)
    return computed_once(jnp.where(x < -708, 0.0, series * power))


@vector_exp.defjvp
def _exp_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = vector_exp(*primals)
    return value, value * tangents[0]


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + eˣ), by the series of log(1 + y) = 2 artanh(y / (2 + y)). XLA's is not vectorised."""
    small = jnp.exp(jnp.where(x > 0, -x, x))
    ratio = small / (2 + small)
    return computed_once(jnp.where(x > 0, x, 0.0) + _twice_artanh(ratio, 17))


softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))


# --------------------------------------------------------------------------------------------------
# Inverting a rising function of a positive number.


def invert(
    function: Callable, slope: Callable, target: Array, high: Array | float, guess: Array | float
) -> Array:
    """The t in (0, high] at which `function` is `target`, entry by entry. It has no gradient.

    Newton steps in log t, with bisection wherever a step would leave the bracket or be slow.
    """

    def step(state: tuple) -> tuple:
        here, low, top, stride, count = state
        t = jnp.exp(here)
        miss = function(t) - target
        low, top = jnp.where(miss < 0, here, low), jnp.where(miss < 0, top, here)
        newton = jnp.where(miss == 0, here, here - miss / (t * slope(t)))
        trusted = (newton >= low) & (newton <= top) & (jnp.abs(newton - here) < 0.9 * stride)
        # The bracket starts 700 wide, but roots are seldom far below a point that overshot.
        middle = jnp.maximum((low + top) / 2, top - 2.0 - count**2)
        there = jnp.where(stride > 1e-13, jnp.where(trusted, newton, middle), here)
        return there, low, top, jnp.abs(there - here), count + 1

    top = jnp.broadcast_to(jnp.log(high), jnp.shape(target))
    first = jnp.minimum(jnp.log(guess), top), jnp.full_like(top, -700.0), top
    state = *first, jnp.where(target > 0, 2.0, 0.0), jnp.zeros(())
    root = lax.while_loop(lambda x: (x[3] > 1e-13).any() & (x[4] < 200), step, state)[0]
    return jnp.where(target > 0, jnp.exp(root), 0.0)


# --------------------------------------------------------------------------------------------------
# Reductions that need more care than one NumPy call.


def sum_log(values: Array) -> Array:
    """Σ log(values), with one logarithm for every few values."""
    return log_product(list(values.reshape(math.gcd(len(values), 8), -1))).sum()


def spectral_radius(matrix: Array) -> Array:
    """The largest eigenvalue of a square matrix with no negative entry; `inf` if one is."""
    if matrix.shape == (1, 1):
        return matrix[0, 0]
    xp = namespace(matrix)
    finite = xp.isfinite(matrix).all()
    radius = xp.linalg.eigvals(xp.where(finite, matrix, 0.0)).real.max()
    return xp.where(finite, radius, matrix.max())[()]


# XLA's CPU backend is up to ten times slower on products with axes of length 1, and on sums over
# a short last axis. These give it flat operands, and spell out the smallest cases.


def _dot(left: Array, right: Array) -> Array:
    return jnp.sum(sum((left * right).reshape(math.gcd(len(left), 4), -1)))


def row_sums(columns: Array, weights: Array) -> Array:
    """Σ weights × columns over the axes of `weights`, which are the last of `columns`."""
    flat = columns.reshape(*columns.shape[: columns.ndim - weights.ndim], weights.size)
    if weights.size <= 8:
        return add_up(flat[..., k] * weight for k, weight in enumerate(weights.ravel()))
    return flat @ weights.ravel()


def column_sums(weights: Array, columns: Array) -> Array:
    """Σ weights × columns over the first axis."""
    flat = columns.reshape(len(weights), -1)
    sums = _dot(weights, flat[:, 0]) if flat.shape[1] == 1 else weights @ flat
    return sums.reshape(columns.shape[1:])


def gram(columns: list[Array], scale: Array) -> Array:
    """XᵀX, where X is the [C, ...] columns side by side, with each row times its `scale`."""
    flat = [x.reshape(len(scale), -1) for x in columns if x.size]
    if sum(x.shape[1] for x in flat) <= 4:
        scaled = [x[:, k] * scale for x in flat for k in range(x.shape[1])]
        return jnp.array([[_dot(a, b) for a in scaled] for b in scaled])
    joined = jnp.concatenate(flat, axis=1) * scale[:, None]
    return joined.T @ joined
