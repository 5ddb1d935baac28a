"""Gradients of means over simulated paths, against closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import own
import pytest
from assertions import assert_mean
from numpy.testing import assert_allclose
from scipy import stats

import hawkes_jax as hj
from hawkes_jax.parameters import entries, flatten, unflatten

MODEL = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0))


def count(path):
    return path.counts


def stacked(by_name):
    return np.array(list(by_name.values()))


def assert_within(found, wanted, error):
    """Within four standard errors, which are small enough to tell the answer from 0."""
    assert np.all(np.abs(found - wanted) < 4 * error), (found, wanted, error)
    assert np.any(np.abs(wanted) > 8 * error)


def test_the_gradient_of_the_mean_count_is_the_closed_forms():
    def closed(model):
        rate, weight, decay = model.baseline, model.kernel.weight, model.kernel.decay
        settling = -jnp.expm1(-(1 - weight) * decay * 5) / ((1 - weight) * decay)
        return rate * (5 - weight * settling) / (1 - weight)

    found, wanted = hj.expectation(count, MODEL, 5.0, paths=8192, stderr=True), jax.grad(closed)
    assert_within(found.value, closed(MODEL), found.stderr)
    for name, entry in entries(wanted(MODEL)).items():
        assert abs(found.gradient[name] - entry.value) < 4 * found.gradient_stderr[name] < 4
    gradient = jax.grad(lambda x: hj.expectation(count, x, 5.0, paths=8192))(MODEL)
    assert_allclose(flatten(gradient), [found.gradient[x] for x in entries(MODEL)], rtol=1e-9)


def test_the_gradient_of_the_variance_of_counts_is_the_closed_forms():
    """The window is the last 3 of 15, by when the empty start is forgotten to e^−12."""

    def closed(model):
        rate, weight, decay = model.baseline, model.kernel.weight, model.kernel.decay
        gain, fading = 1 / (1 - weight), (1 - weight) * decay
        return rate * gain * (3 * gain**2 + (gain**2 - 1) * jnp.expm1(-3 * fading) / fading)

    def square(path):  # about the true mean, which is 6; there a change of centre has no effect
        return (jnp.sum(path.used & (path.times > 12)) - 6.0) ** 2

    found = hj.expectation(square, MODEL, 15.0, paths=32768, stderr=True)
    assert_within(found.value, closed(MODEL), found.stderr)
    assert_within(
        stacked({x: found.gradient[x] for x in entries(MODEL)}),
        flatten(jax.grad(closed)(MODEL)),
        stacked({x: found.gradient_stderr[x] for x in entries(MODEL)}),
    )


@pytest.mark.slow
def test_four_paths_give_an_unbiased_gradient_and_second_derivative_and_honest_errors():
    """For a Poisson count with mean 3b, E N² = 3b + 9b²."""

    def square(rate, seed, **options):
        given = {"paths": 4, "capacity": 32, "seed": seed} | options
        return hj.expectation(lambda path: path.counts**2, hj.Poisson(rate), 3.0, **given)

    seeds = jnp.arange(4000)
    for derivative, wanted in (jax.grad(square), 21), (jax.grad(jax.grad(square)), 18):
        assert_mean(jax.jit(jax.vmap(derivative, (None, 0)))(1.0, seeds), wanted)
    found = jax.jit(jax.vmap(lambda x: square(1.0, x, paths=2000, stderr=True)))(seeds[:100])
    low, high = stats.chi2.interval(1 - 1e-4, 100)
    assert low < np.sum(((found.value - 12) / found.stderr) ** 2) < high
    squares = ((found.gradient["baseline"] - 21) / found.gradient_stderr["baseline"]) ** 2
    assert low < squares.sum() < high


def test_a_statistic_may_be_a_pytree_and_may_use_the_parameters():
    def both(rate):
        def statistic(path):
            return {"none": path.counts == 0, "scaled": rate * path.counts * jnp.ones(2)}

        found = hj.expectation(statistic, hj.Poisson(rate), 1.0, paths=20_000)
        return jnp.append(found["none"], found["scaled"])

    assert_allclose(jax.jacobian(both)(1.0), [-np.exp(-1), 2, 2], atol=4 * 2 / 20_000**0.5)


def etas(values):
    baseline, weight, scale, exponent, alpha, b = values
    marks = hj.Marks(alpha, hj.GutenbergRichter(3.0, b, 6.0, 0.1))
    return hj.Hawkes(baseline, hj.PowerLaw(weight, scale, exponent), marks=marks)


DIFFERENCED = {
    "ETAS": (etas, [1.0, 0.3, 0.05, 1.3, 1.0, 1.0]),
    "ACD": (
        lambda x: hj.ACD(*x[:3], errors="weibull", shape=x[3], initial=1.0),
        [0.2, 0.2, 0.5, 0.9],
    ),
    "own, marked": (lambda x: own.Renewal(*x), [0.5, 0.8, 0.6]),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["ACD", *(pytest.param(x, marks=pytest.mark.exhaustive) for x in ("ETAS", "own, marked"))],
)
def test_the_gradient_is_that_of_differences_of_plain_simulations(name):
    build, point = DIFFERENCED[name][0], np.array(DIFFERENCED[name][1])

    def statistic(path):
        return path.counts if path.marks is None else jnp.sum(path.used * path.marks**2)

    def mean(values, seed):
        return hj.expectation(statistic, build(values), 8.0, paths=2048, capacity=192, seed=seed)

    slope = jax.jit(jax.grad(mean))
    found, differences = np.array([slope(point, seed) for seed in range(24)]), []
    for step in np.diag(0.03 * point):
        pair = (hj.simulate(build(point + x), 8.0, paths=40_000, seed=99) for x in (step, -step))
        high, low = (jax.vmap(statistic)(x.padded(192)) for x in pair)
        differences.append((high - low) / (2 * step.sum()))
    error = np.hypot(stats.sem(found), stats.sem(differences, 1))
    assert_within(found.mean(0), np.mean(differences, 1), error)


@pytest.mark.slow
def test_a_history_is_continued():
    past = hj.Events([0.5, 0.9, 1.0], end=1.0)
    found = hj.expectation(count, MODEL, 2.0, history=past, paths=8192, stderr=True)
    wanted = jax.grad(lambda x: hj.theory.mean_count(x, 2.0, history=past))(MODEL)
    name = "kernel.weight"
    assert_within(found.gradient[name], wanted.kernel.weight, found.gradient_stderr[name])


def test_a_path_that_does_not_fit_is_an_error_or_nan_and_never_dropped():
    def mean(model):
        return hj.expectation(count, model, 20.0, paths=16, capacity=32)

    with pytest.raises(hj.InputError, match="Raise capacity"):
        mean(MODEL)
    value, gradient = jax.jit(jax.value_and_grad(mean))(MODEL)
    assert np.isnan([value, *flatten(gradient)]).all()
    with pytest.raises(hj.InputError, match="needs capacity="):
        jax.jit(lambda x: hj.expectation(count, x, 20.0))(MODEL)


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, lambda f: jax.grad(jax.jit(f))])
@pytest.mark.parametrize("capacity", [None, 64])
def test_simulate_refuses_a_gradient_and_points_to_expectation(transform, capacity):
    def counted(vector):
        return hj.simulate(unflatten(MODEL, vector), 5.0, paths=2, capacity=capacity).counts.mean()

    with pytest.raises(hj.InputError, match="use hj.expectation|needs capacity="):
        transform(counted)(flatten(MODEL))


def test_the_window_has_no_gradient_and_held_paths_are_plain_data():
    with pytest.raises(hj.InputError, match="in the model alone"):
        jax.grad(lambda end: hj.expectation(count, MODEL, end, capacity=64))(5.0)

    def score(rate):
        path = hj.simulate(jax.lax.stop_gradient(hj.Poisson(rate)), 5.0, capacity=64)
        return hj.Poisson(rate).log_likelihood(path)

    wanted = len(hj.simulate(hj.Poisson(2.0), 5.0)) / 2 - 5
    assert_allclose(jax.grad(jax.jit(score))(2.0), wanted)
