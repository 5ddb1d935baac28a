import re

import jax
import numpy as np
import pytest

import hawkes_jax as hj
from hawkes_jax.numerics import recurrence
from hawkes_jax.numerics.reductions import sum_log


@pytest.mark.parametrize("shape", [(1,), (2,), (17,), (1000,), (50, 3, 2)])
def test_blocked_and_sequential_forms_equal_a_loop(shape):
    random = np.random.default_rng(0)
    factor, inflow, state = random.random(shape), random.random(shape), random.random(shape[1:])
    factor[len(factor) // 2] = 0.0
    forms = [
        jax.jit(f)(factor, inflow, np.array(state))
        for f in (recurrence.blocked, recurrence.sequential)
    ]
    expected = [state := a * state + b for a, b in zip(factor, inflow, strict=True)]
    for values in forms:
        np.testing.assert_allclose(values, expected, rtol=1e-13)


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

    def other_platform(*arguments, cpu, default):
        taken.append(default)
        return default(*arguments)

    monkeypatch.setattr(jax.lax, "platform_dependent", other_platform)
    np.testing.assert_allclose(run(), on_cpu, rtol=1e-11)
    jax.clear_caches()
    assert recurrence.blocked in taken


@pytest.mark.parametrize("n_types", [1, 2])
def test_the_gradient_lowers_for_cuda_with_short_loops(n_types):
    model = hj.Hawkes(1.0, hj.Exponential(0.3, 2.0), n_types=n_types)
    events = hj.Events(np.arange(1.0, 901), np.arange(900) % n_types)
    function = jax.jit(lambda m, e: jax.tree.leaves(jax.grad(lambda x: x.log_likelihood(e))(m)))

    def longest_loop(platform):
        text = jax.export.export(function, platforms=[platform])(model, events).mlir_module()
        assert "callback" not in text
        # A scan over n rows slices them from an array whose first axis is n.
        lengths = re.findall(r"call @dynamic_index_in_dim\w*\(.*?: \(tensor<(\d+)x", text)
        return max(map(int, lengths))

    assert longest_loop("cuda") <= 32 < 900 <= longest_loop("cpu")


@pytest.mark.parametrize("size", [1e-200, 1.0, 1e200])
def test_logs_of_products_do_not_overflow(size):
    values = size * np.linspace(1, 2, 16)
    np.testing.assert_allclose(jax.jit(sum_log)(values), np.log(values).sum(), rtol=1e-14)


@pytest.mark.parametrize(("odd", "wanted"), [(0.0, -np.inf), (-1.0, np.nan), (np.nan, np.nan)])
def test_logs_of_products_fail_as_a_logarithm_does(odd, wanted):
    np.testing.assert_equal(float(jax.jit(sum_log)(np.r_[odd, odd, np.ones(14)])), wanted)
