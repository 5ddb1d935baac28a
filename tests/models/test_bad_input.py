import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hawkes_jax as hj

MODEL, EVENTS = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0)), hj.Events([1.0, 2.0], end=3.0)


def known(function, antiderivative):
    return hj.Poisson(hj.KnownBaseline(function, antiderivative, 1.0))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: hj.Hawkes(-1.0), "baseline must be finite and not negative"),
        (lambda: hj.Exponential(0.5, 0.0), "decay must be finite and positive"),
        (lambda: hj.Exponential(0.5, np.nan), "decay must be"),
        (lambda: hj.Hawkes(1.0, hj.Exponential(-0.1, 1.0)), "weight must not be negative"),
        (lambda: hj.Exponential([0.1, 0.2]), "ambiguous"),
        (lambda: hj.Exponential(np.ones((2, 3))), r"shape \(2, 3\)"),
        (lambda: hj.Hawkes([1, 1, 1], hj.Exponential(np.ones((2, 2)))), "same number of types"),
        (lambda: hj.Exponential(0.5, 1.0, jump=1.0), "without weight"),
        (lambda: hj.Hawkes(1.0, 0.5), "kernel must be a kernel"),
        (lambda: hj.Hawkes(1.0, hj.Exponential(0.5)).log_likelihood(EVENTS), "kernel.decay has no"),
        (lambda: MODEL.log_likelihood(np.array([1.0])), "hj.Events"),
        (lambda: MODEL.log_likelihood(hj.Events([1, 2], [0, 1])), "1 type.*have 2"),
        (lambda: MODEL.intensity(EVENTS, np.nan), "NaN"),
        (lambda: MODEL.compensator(EVENTS, -1.0), "window's start"),
        (lambda: hj.fit(eqx.tree_at(lambda m: m.baseline, MODEL, -1.0), EVENTS), "baseline must"),
        (lambda: known(jnp.exp, jnp.sin).log_likelihood(EVENTS), "as its derivative"),
        (lambda: known(jnp.cos, jnp.sin).log_likelihood(EVENTS), "not be negative"),
        (lambda: known(np.exp, np.exp).log_likelihood(EVENTS), "jax.numpy"),
        (lambda: hj.simulate(known(jnp.exp, jnp.exp), 1.0), "maximum="),
    ],
)
def test_the_error_names_the_cause(action, message):
    with pytest.raises(hj.InputError, match=message):
        action()


def test_32_bit_mode_is_refused():
    with jax.enable_x64(False), pytest.raises(hj.InputError, match="64-bit"):
        MODEL.log_likelihood(EVENTS)


def test_unsorted_times_in_a_trace_give_nan():
    value = jax.jit(lambda times: MODEL.log_likelihood(hj.Events(times, end=3.0)))
    assert np.isnan(value(np.array([2.0, 1.0])))
    assert np.isfinite(value(np.array([1.0, 2.0])))


def test_labels_are_matched_by_name():
    model = hj.Poisson([1.0, 2.0], labels=["sell", "buy"])
    found = model.log_likelihood(hj.Events([1.0], ["buy"], end=1.0))
    np.testing.assert_allclose(found, np.log(2.0) - 3.0)
