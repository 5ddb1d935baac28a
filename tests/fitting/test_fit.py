"""Where the optimiser ends up."""

import direct
import jax
import numpy as np
import optax
import pytest
from scipy import optimize

import hawkes_jax as hj
from hawkes_jax.fitting import maximise
from hawkes_jax.fitting.data_sets import packed_curvature

TRUTH = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0))
PAIR = hj.Hawkes(
    [0.5, 0.8],
    hj.Exponential([[0.3, 0.2], [0.15, 0.4]], [[4.0, 1], [2, 10]]),
    labels=["buy", "sell"],
)
EVENTS = hj.sample_events()


def order(count):
    return hj.Hawkes(kernel=sum(hj.Exponential() for _ in range(count)))


@pytest.fixture(scope="module")
def pair():
    return hj.simulate(PAIR, 1500.0)


def assert_recovered(fit, truth):
    assert fit.converged
    for name, value in zip(fit.params, jax.tree.leaves(truth), strict=True):
        assert np.all(np.abs(fit.params[name] - value) < 4 * fit.stderr[name]), name


def test_the_optimum_equals_scipys_on_the_double_sum():
    events = hj.simulate(TRUTH, 100.0).replace(start=5.0)

    def loss(logs):
        values = np.exp(logs).reshape(3, 1, 1, 1)
        return -direct.log_likelihood(
            values[0, 0, 0], *values[1:], events.times, events.types, 5.0, 100.0, np
        )

    theirs = optimize.minimize(loss, np.log([1, 0.5, 2]), method="Nelder-Mead", tol=1e-9)
    fit = hj.fit(hj.Hawkes(), events)
    np.testing.assert_allclose(fit.log_likelihood, -theirs.fun, atol=1e-7)
    np.testing.assert_allclose(list(fit.params.values()), np.exp(theirs.x), rtol=1e-4)
    np.testing.assert_allclose(fit.model.log_likelihood(events), fit.log_likelihood, rtol=1e-12)


def test_poisson_has_its_closed_form():
    fit = hj.fit(hj.Poisson(), [hj.Events([1, 2, 3], end=4), hj.Events([], end=2)])
    np.testing.assert_allclose([fit.params["baseline"], fit.stderr["baseline"]], [0.5, 3**0.5 / 6])
    np.testing.assert_allclose([fit.aic, fit.bic], np.array([2, np.log(3)]) + 6 - 6 * np.log(0.5))


def test_two_types_are_recovered(pair):
    fit = hj.fit(hj.Hawkes(), pair)
    assert_recovered(fit, PAIR)
    assert fit.params["kernel.decay[sell,buy]"] == fit.model.kernel.decay[1, 0]
    assert not fit.warnings


@pytest.mark.slow
def test_a_long_record_and_many_realisations_are_recovered():
    assert_recovered(hj.fit(hj.Hawkes(), hj.simulate(TRUTH, 60_000.0)), TRUTH)
    assert_recovered(hj.fit(hj.Hawkes(), hj.simulate(TRUTH, 10.0, paths=300)), TRUTH)


def test_an_initial_intensity_is_recovered():
    truth = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0), initial_intensity=9.0)
    assert_recovered(
        hj.fit(hj.Hawkes(initial_intensity=1.0), hj.simulate(truth, 10.0, paths=200)), truth
    )


def test_decays_four_decades_apart_are_found_and_ordered():
    truth = hj.Hawkes(0.3, hj.Exponential(0.3, 2000.0) + hj.Exponential(0.4, 0.2))
    assert_recovered(hj.fit(order(2), hj.simulate(truth, 6000.0)), truth)


@pytest.mark.parametrize("seed", range(4))
def test_a_higher_order_is_never_worse(seed):
    events = hj.simulate(TRUTH, 150.0, seed=seed)
    heights = [hj.fit(x, events).log_likelihood for x in (hj.Poisson(), *map(order, (1, 2, 3)))]
    assert np.diff(heights).min() > -1e-7


@pytest.mark.parametrize("factor", [1e-6, 1e9])
def test_the_unit_of_time_does_not_matter(factor, pair):
    plain = hj.fit(hj.Hawkes(), pair)
    scaled = hj.fit(hj.Hawkes(), pair.replace(times=pair.times * factor, end=pair.end * factor))
    for name, power in (("baseline", 1), ("kernel.weight", 0), ("kernel.decay", 1)):
        np.testing.assert_allclose(
            scaled.params[name] * factor**power, plain.params[name], rtol=1e-6
        )
        np.testing.assert_allclose(
            scaled.stderr[name] * factor**power, plain.stderr[name], rtol=1e-5
        )


def test_a_bad_start_does_not_matter():
    fit = hj.fit(hj.Hawkes(1e3, hj.Exponential(0.0, 1e9)), EVENTS)
    np.testing.assert_allclose(fit.log_likelihood, hj.fit(hj.Hawkes(), EVENTS).log_likelihood)


@pytest.mark.parametrize("optimizer", ["lbfgs", optax.adam(0.05)], ids=["lbfgs", "adam"])
def test_optax_reaches_the_same_peak(optimizer):
    fit = hj.fit(hj.Hawkes(), EVENTS, optimizer=optimizer)
    assert fit.converged
    assert abs(fit.log_likelihood - hj.fit(hj.Hawkes(), EVENTS).log_likelihood) < 1e-4


def test_fixed_entries_leave_the_free_vector(pair):
    model = hj.Hawkes(kernel=hj.Exponential(decay=PAIR.kernel.decay))
    assert hj.fit(model, pair, fixed="kernel.decay").n_parameters == 6
    fit = hj.fit(hj.Hawkes(), pair, fixed={"kernel.weight[buy,sell]": 0.25})
    assert (fit.params["kernel.weight[0,1]"], fit.n_parameters) == (0.25, 9)
    assert np.isnan(fit.stderr["kernel.weight"]).tolist() == [[False, True], [False, False]]


def test_symmetry_equals_scipys_optimum_under_that_constraint(pair):
    def loss(logs):
        base, own, cross, fast, slow = np.exp(logs)
        kernel = hj.Exponential([[own, cross], [cross, own]], [[fast, slow], [slow, fast]])
        return -hj.Hawkes(base, kernel).log_likelihood(pair)

    theirs = optimize.minimize(loss, np.log([0.6, 0.3, 0.2, 5, 1]), method="BFGS", jac="3-point")
    fit = hj.fit(hj.Hawkes(), pair, tied="symmetric")
    assert fit.n_parameters == 5
    np.testing.assert_allclose(fit.log_likelihood, -theirs.fun, atol=1e-5)
    named = hj.fit(hj.Hawkes(), pair, tied=[("baseline[0]", "baseline[1]")])
    assert named.params["baseline[0]"] == named.params["baseline[1]"]


def test_many_lengths_compile_few_objectives():
    jax.clear_caches()
    times = hj.simulate(TRUTH, 3000.0).times
    for length in range(500, 5001, 500):
        hj.fit(hj.Hawkes(), hj.Events(times[:length]))
    assert packed_curvature._cache_size() == 1


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (hj.Events([], end=1.0), {}, "no events"),
        (hj.Events([1.0], start=1.0), {}, "no length"),
        (EVENTS, {"ties": "drop"}, "ties='drop'"),
        (EVENTS, {"fixed": {"kernel.decy": 1}}, "Did you mean 'kernel.decay'"),
        (EVENTS, {"fixed": "kernel.decay"}, "no value"),
        (EVENTS, {"fixed": {"kernel.decay": -1}}, "positive"),
        (EVENTS, {"fixed": {"baseline": 0}}, "no intensity"),
        (EVENTS, {"tied": [("baseline", "kernel.weight")]}, "units"),
        (EVENTS, {"optimizer": "newton"}, "optax"),
    ],
)
def test_the_error_names_the_cause(events, options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.fit(hj.Hawkes(), events, **options)


def test_growing_on_the_opening_of_a_long_record_reaches_the_same_peak(pair, monkeypatch):
    whole, starts, scouted = hj.fit(hj.Hawkes(), pair), [], maximise._from_the_opening
    monkeypatch.setattr(maximise, "_OPENING", 0)
    monkeypatch.setattr(
        maximise, "_from_the_opening", lambda *x: starts.append(scouted(*x)) or starts[-1]
    )
    found = hj.fit(hj.Hawkes(), pair)
    assert any(x is not None for x in starts)
    assert found.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-6)
