"""The Bartlett spectrum, from the kernel's Fourier transform Φ."""

import numpy as np

from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.matrices import adjoint, inverse, product


def exponential_transform(weights: Array, decays: Array, frequencies: Array) -> Array:
    """[W, M, M] Φ of exponentials with [P, M, M] weights and decays."""
    turns = 1j * frequencies[:, None, None, None]
    return ((weights * decays)[None] / (decays[None] + turns)).sum(1)


def descendants(transform: Array) -> Array:
    """(I − Φ)⁻¹ − I, the transform of the rate of all an event's descendants."""
    return product(inverse(np.eye(transform.shape[-1]) - transform), transform)


def poisson(rates: Array) -> Array:
    """[1, M, M] diag(rates): the spectrum of the pairs of each event with itself."""
    return (np.eye(len(rates)) * rates[None])[None]


def direct(offspring: Array, rates: Array) -> Array:
    """The spectrum of the pairs in which one event is the other's offspring."""
    pairs = offspring * rates[..., None, :]
    return pairs + adjoint(pairs)


def shared(offspring: Array, rates: Array, mark_variance: Array | float = 0.0) -> Array:
    """That of the pairs with an ancestor in common, which is the intensity's own spectrum."""
    return (1 + mark_variance) * product(offspring * rates[..., None, :], adjoint(offspring))


def excess(transform: Array, rates: Array, mark_variance: Array | float = 0.0) -> Array:
    """2π S − diag(rates), the transform of the covariance density, with no cancellation."""
    offspring = descendants(transform)
    return direct(offspring, rates) + shared(offspring, rates, mark_variance)
