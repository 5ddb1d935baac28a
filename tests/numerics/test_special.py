import jax
import numpy as np

from hawkes_jax.numerics.special import vector_log


def test_the_vectorised_logarithm_is_numpys():
    random = np.random.default_rng(0)
    near_one = 1 + random.choice([-1, 1], 10**4) * 2.0 ** random.uniform(-53, -1, 10**4)
    x = np.hstack([1.0, 0.5**0.5, near_one, random.random(10**5), np.geomspace(1e-300, 1e300, 999)])
    np.testing.assert_array_max_ulp(np.asarray(jax.jit(vector_log)(x)), np.log(x), 3)
    assert jax.grad(vector_log)(0.25) == 4
