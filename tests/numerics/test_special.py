import jax
import numpy as np
from scipy.special import expit

from hawkes_jax.numerics.special import softplus, vector_log


def test_the_vectorised_logarithm_is_numpys():
    random = np.random.default_rng(0)
    near_one = 1 + random.choice([-1, 1], 10**4) * 2.0 ** random.uniform(-53, -1, 10**4)
    x = np.hstack([1.0, 0.5**0.5, near_one, random.random(10**5), np.geomspace(1e-300, 1e300, 999)])
    np.testing.assert_array_max_ulp(np.asarray(jax.jit(vector_log)(x)), np.log(x), 3)
    assert jax.grad(vector_log)(0.25) == 4


def test_softplus_and_its_derivatives_are_right_to_rounding():
    x = np.array([-700.0, -40.0, -3.0, -1e-9, 0.0, 1e-9, 0.3, 5.0, 40.0, 1e300])
    chance, rest = expit(x), expit(-x)
    slope = jax.vmap(jax.grad(softplus))
    np.testing.assert_allclose(softplus(x), np.logaddexp(0, x), rtol=1e-15)
    np.testing.assert_allclose(slope(x), chance, rtol=1e-15)
    np.testing.assert_allclose(jax.grad(lambda x: slope(x).sum())(x), chance * rest, atol=1e-16)
    np.testing.assert_array_equal(softplus(np.array([-np.inf, np.inf])), [0.0, np.inf])
