import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import hawkes_jax as hj
from hawkes_jax.numerics import xla
from hawkes_jax.numerics.loops import repeat
from hawkes_jax.numerics.xla import one_kernel


def test_a_quick_jit_works_at_any_size_and_inside_any_trace():
    total = xla.quick_jit(lambda x: jnp.sum(x**2))
    assert total(np.ones(3)) == jax.jit(lambda: total(np.ones(3)))() == 3
    assert total(np.ones(40_000)) == 40_000
    assert jax.jit(jax.grad(total))(3.0) == 6


def test_an_option_that_xla_lacks_is_left_out(monkeypatch):
    monkeypatch.setattr(xla, "_QUICK", (("xla_no_such_option", True),))
    assert xla.quick_jit(lambda x: x + 1)(1.0) == 2
    assert xla._understood(xla._WIDE + xla._QUICK) == dict(xla._WIDE)


def powers(x, unused):
    return lax.scan(lambda total, _: (total * x,) * 2, jnp.ones_like(x), unused)[1]


def test_one_kernel_survives_unused_arguments_and_every_transformation():
    x, unused = np.linspace(1, 2, 300), np.zeros(3)

    def cubes(x):
        return one_kernel(powers)(x, unused)[-1].sum()

    def in_a_loop(x):  # JAX prunes no argument there
        return lax.while_loop(lambda total: total < 1, lambda total: total + cubes(x), 0.0)

    for function in (cubes, jax.jit(cubes), jax.jit(in_a_loop)):
        np.testing.assert_allclose(function(x), (x**3).sum())
    np.testing.assert_allclose(jax.jit(jax.grad(jax.checkpoint(cubes)))(x), 3 * x**2)
    np.testing.assert_allclose(jax.jit(jax.hessian(cubes))(x), np.diag(6 * x))
    np.testing.assert_allclose(jax.jit(jax.vmap(cubes))(x[:, None]), x**3)
    assert jax.jit(cubes)(x[:0]) == 0


def test_one_kernel_survives_constant_and_repeated_arguments_and_unused_results():
    both = one_kernel(lambda x, y: (powers(x, np.zeros(3))[-1], powers(y, np.zeros(2))[-1]))
    x = np.linspace(1, 2, 300)
    np.testing.assert_allclose(jax.jit(lambda: both(x, 2.0)[0])(), x**3)
    np.testing.assert_allclose(jax.jit(lambda x: sum(both(x, x)))(x), x**3 + x**2)
    np.testing.assert_allclose(jax.jit(lambda x, y: both(x, y)[1])(2 * x, x), x**2)


def test_a_wide_loop_is_compiled_as_one_kernel():
    with jax.default_device("cpu"):
        lowered = jax.jit(one_kernel(powers)).lower(np.ones(300), np.zeros(100))
        assert "xla_cpu_small_call" in lowered.compile().as_text()


def test_a_loop_of_unknown_length_has_derivatives_in_what_it_closes_over():
    def cube(x):
        return repeat(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x), (0, 1.0), 9, True)[1]

    assert [jax.jit(f)(2.0) for f in (cube, jax.grad(cube), jax.hessian(cube))] == [8, 12, 12]


def test_a_fused_likelihood_compiles_among_constants_and_inside_a_loop():
    events = hj.sample_events()  # two chunks, which is when the pass is one kernel

    def slope(weight):
        return jax.grad(lambda x: hj.Hawkes(1.0, hj.Exponential(x, 2.0)).log_likelihood(events))(
            weight
        )

    def in_a_loop(weight):
        return lax.while_loop(lambda x: x[0] < 1, lambda x: (1, slope(x[1])), (0, weight))[1]

    low, high = (
        hj.Hawkes(1.0, hj.Exponential(0.4 + x, 2.0)).log_likelihood(events) for x in (-1e-5, 1e-5)
    )
    for found in (jax.jit(lambda: slope(0.4))(), jax.jit(in_a_loop)(0.4)):
        np.testing.assert_allclose(found, (high - low) / 2e-5, rtol=1e-6)
