import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats
from shared import reference

import hawkes_jax as hj

MODEL = hj.Hawkes(0.7, hj.Exponential(0.6, 1.5))
PAST = hj.Events([0.5, 1.2, 1.3, 2.9, 4.0])
PAIR = hj.Hawkes(
    [0.3, 0.6], hj.Exponential([[0.5, 0.1], [0.0, 0.3]], [[90.0, 2], [3, 0.4]]), labels=["a", "b"]
)


@pytest.mark.parametrize("name", ["next_event_exponential", "next_event_power_law"])
def test_the_reference_cases(name):
    given, wanted = reference(name)
    kernel = hj.Exponential(given["n"], given["beta"]) if "beta" in given else None
    model = hj.Hawkes(given["mu"], kernel or hj.PowerLaw(given["n"], given["c"], given["p"]))
    wait = hj.next_event(model, hj.Events(given["times"], end=given["now"]))
    levels, quantiles = np.array(given["quantile_levels"]), wanted["waiting_time_quantiles"]
    np.testing.assert_allclose(wait.quantile(levels), quantiles, 1e-12)
    np.testing.assert_allclose(wait.survivor(quantiles), 1 - levels, 1e-12)
    assert wait.mean == pytest.approx(wanted["expected_waiting_time"], 1e-9)


def test_the_reference_case_that_overflows():
    given, wanted = reference("next_event_overflow")
    model = hj.Hawkes(given["mu"], hj.Exponential(given["pending_mass_A"], given["beta"]))
    wait = hj.next_event(model, hj.Events([1.0]))
    assert wait.quantile(0.5) == pytest.approx(wanted["waiting_time"], 1e-13)
    assert wait.mean == pytest.approx(wanted["expected_waiting_time"], 1e-9)


@pytest.mark.slow
def test_the_mean_and_its_gradient_match_the_hypergeometric_form():
    def closed(baseline, weight, decay):
        pending = weight * np.exp(-decay * (4.0 - PAST.times)).sum()
        return special.hyp1f1(1, 1 + baseline / decay, -pending) / baseline

    slopes = jax.grad(lambda model: hj.next_event(model, PAST).mean)(MODEL)
    point, steps = np.array([0.7, 0.6, 1.5]), 1e-5 * np.eye(3)
    wanted = [(closed(*(point + x)) - closed(*(point - x))) / 2e-5 for x in steps]
    np.testing.assert_allclose(jax.tree.leaves(slopes), wanted, 1e-6)


def test_a_quantile_has_a_gradient_in_the_times_of_the_events():
    def median(shift):
        return hj.next_event(MODEL, hj.Events(PAST.times + shift, end=5.0)).quantile(0.5)

    assert jax.jit(jax.grad(median))(0.0) == pytest.approx((median(1e-5) - median(-1e-5)) / 2e-5)


def test_type_probabilities_match_quadrature_of_the_intensity():
    past = hj.Events([0.5, 1.0, 1.0], ["b", "a", "b"])

    def density(wait):
        rates = PAIR.baseline + (jumps * np.exp(-PAIR.kernel.decay * wait)).sum(1)
        spent = (jumps / PAIR.kernel.decay * -np.expm1(-PAIR.kernel.decay * wait)).sum()
        return rates * np.exp(-0.9 * wait - spent)

    jumps = PAIR.kernel.jump * (1 + np.array([0, 1]) * np.exp(-0.5 * PAIR.kernel.decay))
    wait = hj.next_event(PAIR, past)
    np.testing.assert_allclose(wait.type_probabilities, integrate.quad_vec(density, 0, 60)[0], 1e-7)
    np.testing.assert_allclose(wait.intensity(), density(0.0))


@pytest.mark.slow
def test_a_night_with_no_events_is_integrated_across():
    daily = hj.Poisson(hj.PiecewiseConstant([1.0, 10.0], [1.0, 0.0, 2.0]))
    mean = 1 - np.exp(-1) + np.exp(-1) * 9.5
    assert hj.next_event(daily, hj.Events([])).mean == pytest.approx(mean, 1e-6)


def test_a_process_that_may_die_out_says_so():
    wait = hj.next_event(hj.Hawkes(0.0, hj.Exponential(0.6, 1.5)), hj.Events([1.0]))
    assert wait.mean == wait.quantile(0.5) == np.inf
    assert wait.survivor(np.inf) == pytest.approx(np.exp(-0.6))
    assert wait.type_probabilities == pytest.approx([1 - np.exp(-0.6)])


def test_a_list_gives_a_forecast_from_each_and_a_long_record_is_read_whole():
    items = [PAST, hj.Events([], end=2.0), hj.simulate(MODEL, 800.0).replace(start=3.0)]
    wanted = [MODEL.intensity(x, x.end + np.array([0.1, 0.2])) for x in items]
    np.testing.assert_allclose(hj.next_event(MODEL, items).intensity([0.1, 0.2]), wanted)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [PAIR, hj.Hawkes(1.0, hj.PowerLaw(0.3, 0.1, 1.5), marks=hj.Marks(1.0, hj.Resampled([0, 1.0])))],
    ids=["two types", "marked power law"],
)
def test_a_backtest_agrees_with_the_likelihood_and_with_single_forecasts(model):
    events = hj.simulate(model, 120.0).replace(start=5.0)
    result, first = hj.backtest(model, events), int(np.sum(events.times < 5))
    whole = model.log_likelihood(events.replace(end=events.times[-1]), exact=True)
    assert result.log_scores.sum() == pytest.approx(whole, 1e-6)
    low, high = result.interval(0.8)
    assert result.coverage(0.8) == np.mean((low <= result.waits) & (result.waits <= high))
    count = len(events) - 1
    marks = None if events.marks is None else events.marks[:count]
    past = events.replace(
        times=events.times[:count], types=events.types[:count], marks=marks, end=None
    )
    assert high[count - first] == pytest.approx(hj.next_event(model, past).quantile(0.9))


@pytest.mark.slow
def test_a_backtest_is_calibrated_on_its_own_model():
    result = hj.backtest(PAIR, hj.simulate(PAIR, 500.0, paths=2))
    count = len(result.waits)
    assert stats.kstest(result.levels, "uniform").pvalue > 1e-3
    assert abs(result.coverage(0.9) - 0.9) < 4 * 0.3 / count**0.5
    for misses in (result.waits - result.mean, result.types - result.type_probabilities[:, 1]):
        assert abs(misses.mean()) < 4 * misses.std() / count**0.5


@pytest.mark.slow
def test_a_backtest_has_gradients():
    def loss(weight):
        result = hj.backtest(hj.Hawkes(0.7, hj.Exponential(weight, 1.5)), PAST)
        return result.quantile(0.5).sum() + result.log_score

    assert jax.jit(jax.grad(loss))(0.6) == pytest.approx((loss(0.60001) - loss(0.59999)) / 2e-5)


def test_a_backtest_warns_of_ties_and_refuses_no_events():
    with pytest.warns(hj.HawkesWarning, match="tied"):
        assert hj.backtest(MODEL, hj.Events([1.0, 1.0])).levels[1] == 0
    with pytest.raises(hj.InputError, match="no events"):
        hj.backtest(MODEL, hj.Events([], end=1.0))


def test_a_live_state_follows_the_events_without_growing(tmp_path):
    events = hj.simulate(PAIR, 100.0)
    state = hj.live(PAIR).update(events.times[:100], events.types[:100])
    for time, kind in zip(events.times[100:], events.types[100:], strict=True):
        state = state.update(time, "ab"[kind])
    state = state.update(end=100.0)
    hj.save(state, tmp_path / "live.json")
    for copy in (state, hj.load(tmp_path / "live.json"), pickle.loads(pickle.dumps(state))):
        np.testing.assert_allclose(copy.intensity, PAIR.intensity(events, 100.0))
    assert state.next_event().quantile(0.5) == pytest.approx(
        hj.next_event(PAIR, events).quantile(0.5)
    )
    assert sum(map(np.size, state.memory)) == sum(map(np.size, hj.live(PAIR).memory))


def test_a_live_state_of_the_first_format_still_opens():
    state = hj.load(Path(__file__).parent / "samples" / "v1_live.json")
    assert state.update(end=5.0).intensity == pytest.approx(MODEL.intensity(PAST, 5.0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.next_event(hj.Hawkes(), PAST), "template"),
        (lambda: hj.next_event(PAST, MODEL), "Expected a model"),
        (lambda: hj.next_event(MODEL, PAST).quantile(95), "between 0 and 1"),
        (lambda: hj.next_event(MODEL, PAST).survivor(-1), "length of time"),
        (lambda: hj.live(hj.Hawkes(1.0, hj.Gamma(0.5, 2.0, 1.0))), "Gamma must remember"),
        (lambda: hj.live(MODEL, PAST).update(3.0), "before the state's own time"),
        (lambda: hj.live(MODEL, PAST).update([6.0, 5.0]), "not sorted"),
        (lambda: hj.live(PAIR).update(1.0), "types="),
        (lambda: hj.live(PAIR).update(1.0, "c"), "not among the labels"),
        (lambda: hj.live(hj.Hawkes(1.0, MODEL.kernel, marks=hj.Marks(1.0))).update(1.0), "marks="),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(hj.InputError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        hj.ACD(0.1, 0.1, 0.8, errors="weibull", shape=0.8),
        hj.ACDHawkes(hj.ACD(0.05, 0.15, 0.88), hj.Exponential(0.4, 20.0)),
        hj.NonlinearHawkes(1.0, hj.Exponential(-1.0, 2.0), "relu"),
    ],
    ids=lambda model: type(model).__name__,
)
def test_other_models_are_tested_and_forecast_through_their_states(model):
    events = hj.simulate(model, 300.0)
    result, scores = hj.diagnose(model, events), hj.backtest(model, events)
    assert min(x.p_value for x in result.tests.values()) > 1e-3
    np.testing.assert_allclose(scores.levels, -np.expm1(-result.residuals), atol=1e-7)
    assert ((scores.waits <= scores.quantile(0.5)) == (scores.levels <= 0.5)).all()
    later = events.replace(times=np.append(events.times, 301.0), types=None, end=301.9)
    state = hj.live(model, events).update(301.0, end=301.9)
    assert state.intensity == pytest.approx(model.intensity(later, 301.9))
