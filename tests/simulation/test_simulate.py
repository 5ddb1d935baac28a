import direct
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hawkes_jax as hj

MODEL = hj.Hawkes(0.7, hj.Exponential(0.6, 1.5))
CHEN = (
    np.array([0.1, 0.5]),
    np.array([[[1 / 12, 0.7], [0.625, 1 / 3]]]),
    np.array([[[1.2, 1], [0.8, 0.6]]]),
)


def assert_mean(counts, wanted):
    assert abs(counts.mean() - wanted) < 4 * stats.sem(counts)


@pytest.mark.parametrize("initial", [None, 0.0, 5.0])
def test_the_mean_count_equals_the_closed_form(initial):
    model = hj.Hawkes(0.7, MODEL.kernel, initial_intensity=initial)
    excess = (0.7 if initial is None else initial) - 1.75
    assert_mean(hj.simulate(model, 5.0, paths=20_000).counts, 8.75 - excess * np.expm1(-3.0) / 0.6)


def test_a_moving_baseline():
    wave = hj.KnownBaseline(lambda t: 1 + jnp.sin(t), lambda t: t - jnp.cos(t), 1.0, maximum=2.0)
    assert_mean(hj.simulate(hj.Poisson(wave), np.pi, paths=4000).counts, np.pi + 2)
    low = hj.KnownBaseline(wave.function, wave.antiderivative, 1.0, maximum=1.0)
    with pytest.raises(hj.InputError, match="upper bound"):
        hj.simulate(hj.Poisson(low), 50.0)


def test_rescaled_gaps_of_two_types_are_unit_exponentials():
    path = hj.simulate(hj.Hawkes(CHEN[0], hj.Exponential(CHEN[1][0], CHEN[2][0])), 500.0)
    rescaled = direct.compensator(*CHEN, path.times, path.types, 0.0, path.times)
    for kind in range(2):
        assert stats.kstest(np.diff(rescaled[path.types == kind, kind]), "expon").pvalue > 1e-3


def test_a_history_excites_and_is_not_scored():
    history = hj.Events([0.5, 1.0], end=1.0)
    paths = hj.simulate(MODEL, 6.0, history=history, paths=20_000)
    excess = 0.7 + 0.9 * (1 + np.exp(-0.75)) - 1.75
    assert_mean(paths.counts, 8.75 - excess * np.expm1(-3.0) / 0.6)
    assert paths[0].times[:2].tolist() == [0.5, 1.0]
    assert np.count_nonzero(paths[0].times >= paths[0].start) == paths.counts[0]


def test_a_main_shock_at_zero_is_history():
    path = hj.simulate(hj.Hawkes(0.0, hj.Exponential(0.0, 1.5)), 1.0, history=hj.Events([0.0]))
    assert MODEL.log_likelihood(path) == pytest.approx(-0.7 + 0.6 * np.expm1(-1.5))


def test_a_path_depends_on_the_seed_and_its_number_alone():
    many, few = (hj.simulate(MODEL, 400.0, seed=3, paths=count) for count in (300, 5))
    np.testing.assert_array_equal(many[4].times, few[4].times)
    np.testing.assert_array_equal(
        many[0].times, hj.simulate(MODEL, 400.0, seed=jax.random.key(3)).times
    )
    np.testing.assert_array_equal(many[1].times, hj.simulate(MODEL, [9.0, 400.0], seed=3)[1].times)
    assert len({path.times[0] for path in many}) == 300
    assert many[0].times[0] != hj.simulate(MODEL, 400.0, seed=4).times[0]


def test_empty_windows_silent_types_and_labels():
    assert len(hj.simulate(MODEL, 0.0)) == len(hj.simulate(hj.Poisson(0.0), 9.0)) == 0
    path = hj.simulate(hj.Poisson([0.0, 1.0], labels=["z", "a"]), 30.0, start=10.0)
    assert (path.labels, set(path.types), path.start) == (("z", "a"), {1}, 10)
    assert path.times.min() > 10


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (hj.Hawkes(1.0, hj.Exponential(2.0, 2.0)), {"end": 100.0, "paths": 500}, "explosive"),
        (MODEL, {"end": 100.0, "max_events": 10}, "max_events"),
        (MODEL, {"end": -1.0}, "before the start"),
        (MODEL, {"end": np.inf}, "finite"),
        (MODEL, {"end": 1.0, "paths": 0}, "paths must be"),
        (MODEL, {"end": 1.0, "seed": 0.5}, "seed must be"),
        (hj.Hawkes(), {"end": 1.0}, "template"),
    ],
)
def test_the_error_names_the_cause(model, options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.simulate(model, **options)


@pytest.mark.parametrize(
    ("method", "cap"), [(None, None), pytest.param("cluster", 10**6, marks=pytest.mark.slow)]
)
def test_one_explosive_model_among_many_is_refused(method, cap):
    models = [hj.Hawkes(1.0, hj.Exponential(1.2 if k == 77 else 0.5, 20.0)) for k in range(256)]
    with pytest.raises(hj.InputError, match=r"1\.2 can be explosive"):
        hj.simulate(models, 20.0, method=method, max_events=cap)


def test_a_long_path_that_doubles_steadily_but_fits_is_kept():
    models = [hj.Hawkes(1e4, hj.Exponential(weight, 1.0)) for weight in (0.5, 2.0, 0.5)]
    count, wanted = hj.simulate(models, 4.25).counts[1], 1e4 * (2 * np.expm1(4.25) - 4.25)
    # Each immigrant's family has a second moment below 5 times its squared mean, (2 eᵗ)².
    assert count > 10**6
    assert abs(count - wanted) < 4 * (1e4 * 10 * np.exp(2 * 4.25)) ** 0.5


def test_events_too_fast_for_the_floats_near_start_are_refused():
    fast = hj.Hawkes(1e6, hj.Exponential(0.5, 2e6))
    with pytest.raises(hj.InputError, match="start=0"):
        hj.simulate(fast, 1.7e9 + 0.01, start=1.7e9)
    assert_mean(hj.simulate(fast, 1e-4, paths=256).counts, 199)
    slow = hj.simulate(MODEL, 1.7e9 + 5, start=1.7e9, paths=256).counts
    assert_mean(slow, 8.75 + 1.05 * np.expm1(-3.0) / 0.6)


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_a_function_under_jit_may_close_over_its_key(make):
    key = make(3)
    found = jax.jit(lambda model: hj.simulate(model, 5.0, seed=key, capacity=64))(MODEL)
    wanted = hj.simulate(MODEL, 5.0, seed=3).times
    np.testing.assert_allclose(found.times.ravel()[: len(wanted)], wanted, rtol=1e-12)
