import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.numerics import compiling
from hawkes_jax.numerics.loops import repeat


def test_a_quick_jit_works_at_any_size_and_inside_any_trace():
    total = compiling.quick_jit(lambda x: jnp.sum(x**2))
    assert total(np.ones(3)) == jax.jit(lambda: total(np.ones(3)))() == 3
    assert total(np.ones(40_000)) == 40_000
    assert jax.jit(jax.grad(total))(3.0) == 6


def test_an_option_that_xla_lacks_is_left_out(monkeypatch):
    monkeypatch.setattr(compiling, "_OPTIONS", {"xla_no_such_option": True})
    monkeypatch.setattr(compiling, "_understood", compiling._understood.__wrapped__)
    assert compiling.quick_jit(lambda x: x + 1)(1.0) == 2


def test_a_loop_of_unknown_length_has_derivatives_in_what_it_closes_over():
    def cube(x):
        return repeat(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x), (0, 1.0), 9, True)[1]

    assert [jax.jit(f)(2.0) for f in (cube, jax.grad(cube), jax.hessian(cube))] == [8, 12, 12]
