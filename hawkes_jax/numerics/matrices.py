"""Matrix functions that work alike on the host and under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.numerics.arrays import Array, add_up, is_traced, namespace


def adjoint(matrices: Array) -> Array:
    """The conjugate transposes of [..., M, M]."""
    return matrices.conj().swapaxes(-1, -2)


def product(left: Array, right: Array) -> Array:
    """Of many [M, M] matrices. XLA is quicker on small ones if the sum is spelt out."""
    size = left.shape[-1]
    if size > 4:
        return left @ right
    return add_up(left[..., :, k, None] * right[..., None, k, :] for k in range(size))


def inverse(matrices: Array) -> Array:
    """Of many [M, M] matrices. Its derivatives need no further factorisation."""
    if matrices.shape[-1] == 1:
        return 1 / matrices
    return _inverse(matrices) if is_traced(matrices) else np.linalg.inv(matrices)


@jax.custom_jvp
def _inverse(matrices: Array) -> Array:
    return jnp.linalg.inv(matrices)


@_inverse.defjvp
def _inverse_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = _inverse(primals[0])
    return value, -product(product(value, tangents[0]), value)


def log_det_above_identity(matrices: Array) -> Array | float:
    """log det(I + X) of [..., M, M], with every digit of a small X. NaN if a pivot is negative."""
    xp = namespace(matrices)
    total: Array | float = 0.0
    while matrices.shape[-1]:
        pivot = matrices[..., :1, :1].real
        total += xp.log1p(pivot[..., 0, 0])
        matrices = matrices[..., 1:, 1:] - matrices[..., 1:, :1] * matrices[..., :1, 1:] / (
            1 + pivot
        )
    return total


def long_run_covariance(terms: Array, lags: int) -> Array:
    """The covariance of the sum of [K, k] centred terms in series, with Bartlett's weights."""
    padded = np.cumsum(np.pad(terms, ((lags + 1, lags), (0, 0))), 0)
    sums = padded[lags + 1 :] - padded[: -lags - 1]
    return sums.T @ sums / (lags + 1) / (1 - min((lags + 1) / len(terms), 0.5))


def exponentials(matrix: Array, times: Array) -> Array:
    """[Q, n, n] exp(matrix × time)."""
    scaled = times[:, None, None] * matrix[None]
    if is_traced(scaled):
        return jax.vmap(_traced_exponential)(scaled)
    from scipy.linalg import expm

    with np.errstate(over="ignore", invalid="ignore"):
        return expm(scaled)


def _traced_exponential(matrix: Array) -> Array:
    """Taylor's series and squaring, which compiles several times faster than JAX's own."""
    identity, norm = jnp.eye(len(matrix)), jnp.abs(jax.lax.stop_gradient(matrix)).sum(1).max()
    halvings = jnp.maximum(jnp.ceil(jnp.log2(norm)), 0.0)
    small = matrix * jnp.where(halvings > 48, jnp.nan, 0.5**halvings)
    value = jax.lax.fori_loop(0, 18, lambda k, x: identity + small @ x / (18 - k), identity)

    def square(k: Array, x: Array) -> Array:
        return x @ jnp.where(k < halvings, x, identity)

    return jax.lax.fori_loop(0, 48, square, value)


def lyapunov(drift: Array, noise: Array, rate: Array) -> Array:
    """The X with drift X + X driftᵀ + noise = 0, for a stable drift with eigenvalues near −rate.

    Smith's method: Cayley's transform turns it into a geometric series, summed by doubling.
    """
    xp = namespace(drift, noise, rate)
    shift = rate * xp.eye(len(drift))
    back = xp.linalg.inv(shift - drift)

    def double(_: int, state: tuple) -> tuple:
        power, total = state
        return power @ power, total + power @ total @ power.T

    state = back @ (shift + drift), 2 * rate * back @ noise @ back.T
    if xp is jnp:
        return jax.lax.fori_loop(0, 56, double, state)[1]
    while np.abs(state[0]).max() > 1e-12:
        state = double(0, state)
    return state[1]
