import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from scipy import stats

from hawkes_jax.numerics.random import as_key, fold_in, stream, threefry, uniforms


def test_the_cipher_is_jaxs():
    words = np.random.default_rng(0).integers(2**32, size=10, dtype=np.uint32)
    ours = jax.jit(threefry)(words[:2], words[2:6], words[6:])
    wanted = jax.extend.random.threefry_2x32(jnp.asarray(words[:2]), words[2:])
    np.testing.assert_array_equal(np.concatenate(ours), wanted)


def test_neighbouring_addresses_are_independent_uniforms():
    def table(path, step, column):
        return uniforms(stream(np.zeros(2, np.uint32), path), step, column - 20)

    found = np.asarray(jax.jit(table)(*np.indices((40, 40, 40))))
    for axis in range(3):
        assert stats.kstest(np.diff(found, axis=axis).ravel() % 1, "uniform").pvalue > 1e-3


def test_the_hosts_keys_and_numbers_are_jaxs():
    for seed in 0, -3, 2**40 + 5:
        ours, theirs = fold_in(as_key(seed), 7), jax.random.fold_in(jax.random.key(seed), 7)
        np.testing.assert_array_equal(jax.random.key_data(ours), jax.random.key_data(theirs))

    def numbers(words, paths):
        return uniforms(stream(words, paths), 3 * paths, 5)

    given = np.array([1, 2], np.uint32), np.arange(50)
    assert isinstance(numbers(*given), np.ndarray)
    np.testing.assert_array_equal(numbers(*given), jax.jit(numbers)(*given))
