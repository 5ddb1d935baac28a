import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hawkes_jax as hj
from hawkes_jax.models.waits import wait_for

PAST = hj.Events([0.5, 1.2, 1.3, 2.9, 4.0], end=4.0)
MASSES = np.array([1e-4, 0.01, 0.7, 3.0, 30.0])


@jax.jit
def waits(model, masses):
    state = model.state(PAST, 1)
    found = jax.vmap(lambda mass: wait_for(model, state, mass))(masses)
    return found, jax.vmap(lambda wait: model.mass(state, wait).sum())(found)


@pytest.mark.parametrize(
    "model",
    [
        hj.Poisson(0.7),
        hj.Hawkes(0.7, hj.Exponential(0.6, 1.5)),
        hj.Hawkes(0.7, hj.Exponential(0.0, 1.5)),
        hj.Hawkes(1e-12, hj.Exponential(0.9, 5e4)),
        hj.Hawkes(0.7, hj.Weibull(0.6, 0.4, 1.0)),
        hj.Hawkes(1e-9, hj.Weibull(0.6, 4.0, 20.0)),
        hj.NonlinearHawkes(0.7, hj.Exponential(-3.0, 1.5), "relu"),
    ],
    ids=lambda model: model.title,
)
def test_the_wait_spends_the_mass(model):
    np.testing.assert_allclose(waits(model, MASSES)[1], MASSES, 1e-7)


@pytest.mark.parametrize("kernel", [hj.Exponential(0.6, 1.5), hj.Weibull(0.6, 1.0, 1 / 1.5)])
def test_a_process_with_no_baseline_may_never_get_there(kernel):
    pending = 0.6 * np.exp(-1.5 * (4.0 - PAST.times)).sum()
    found, _ = waits(hj.Hawkes(0.0, kernel), np.array([0.0, 0.5, 1.01, 50.0, np.inf]) * pending)
    np.testing.assert_allclose(found, [0.0, np.log(2) / 1.5, np.inf, np.inf, np.inf], 1e-10)


def test_two_derivatives_match_the_closed_form():
    def wait(weight):
        model = hj.Hawkes(0.0, hj.Exponential(weight, 1.5))
        return wait_for(model, model.state(PAST), 0.3)

    def closed(weight):
        return -jnp.log1p(-0.3 / (weight * np.exp(-1.5 * (4.0 - PAST.times)).sum())) / 1.5

    for derivative in (jax.grad, jax.hessian):
        np.testing.assert_allclose(jax.jit(derivative(wait))(0.6), derivative(closed)(0.6), 1e-10)
