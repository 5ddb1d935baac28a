import jax
import numpy as np
import pytest

import hawkes_jax as hj
from hawkes_jax.likelihood import moments
from hawkes_jax.numerics import workers
from hawkes_jax.numerics.special import sum_log


@pytest.mark.parametrize("shape", [(1,), (2,), (8,), (17,), (1000,), (50, 3, 2)])
def test_blockwise_and_sequential_forms_equal_a_loop(shape):
    random = np.random.default_rng(0)
    factor, inflow, state = random.random(shape), random.random(shape), random.random(shape[1:])
    factor[len(factor) // 2] = 0.0
    forms = [
        jax.jit(f)(factor, inflow, np.array(state)) for f in (moments.blockwise, moments.sequential)
    ]
    expected = [state := a * state + b for a, b in zip(factor, inflow, strict=True)]
    for values in forms:
        np.testing.assert_allclose(values, expected, rtol=1e-13)


def test_the_blockwise_form_has_the_derivatives_of_the_sequential_one():
    def derivatives(form):
        def total(x):
            return (form(x[:11], x[11:22], x[22]) ** 2).sum()

        point = np.random.default_rng(0).random(23)
        return np.vstack(jax.jit(lambda x: (jax.grad(total)(x), jax.hessian(total)(x)))(point))

    found, wanted = derivatives(moments.blockwise), derivatives(moments.sequential)
    np.testing.assert_allclose(found, wanted, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("n_types", [1, 2])
def test_the_accelerator_form_gives_the_same_likelihood_and_gradient(n_types, monkeypatch):
    model = hj.Hawkes(1.0, hj.Exponential(0.3, 2.0), n_types=n_types)
    events = hj.simulate(model, end=100.0)

    def run():
        jax.clear_caches()
        return jax.tree.leaves(
            jax.jit(jax.value_and_grad(lambda m: m.log_likelihood(events)))(model)
        )

    on_cpu, taken = run(), []

    blockwise = moments.blockwise
    monkeypatch.setattr(moments, "blockwise", lambda *x: taken.append(1) or blockwise(*x))
    monkeypatch.setattr(workers, "on_cpu", lambda: False)
    np.testing.assert_allclose(run(), on_cpu, rtol=1e-11)
    jax.clear_caches()
    assert taken


@pytest.mark.parametrize("size", [1e-200, 1.0, 1e200])
def test_logs_of_products_do_not_overflow(size):
    values = size * np.linspace(1, 2, 16)
    np.testing.assert_allclose(jax.jit(sum_log)(values), np.log(values).sum(), rtol=1e-14)


@pytest.mark.parametrize(("odd", "wanted"), [(0.0, -np.inf), (-1.0, np.nan), (np.nan, np.nan)])
def test_logs_of_products_fail_as_a_logarithm_does(odd, wanted):
    np.testing.assert_equal(float(jax.jit(sum_log)(np.r_[odd, odd, np.ones(14)])), wanted)
