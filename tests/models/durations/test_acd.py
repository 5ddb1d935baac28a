import functools
import pickle

import jax
import numpy as np
import plain_acd
import pytest
from assertions import assert_curvature
from numpy.testing import assert_allclose
from shared import reference

import hawkes_jax as hj
from hawkes_jax.events.padded import padded

SLOW = functools.partial(pytest.param, marks=pytest.mark.slow)
MODELS = {
    "exponential": hj.ACD(0.2, 0.15, 0.65, initial=1.3),
    "weibull": hj.ACD(0.2, [0.1, 0.05], [0.4, 0.25], errors="weibull", shape=0.8),
    "gamma": hj.LogACD(0.05, 0.1, 0.8, errors="generalised-gamma", shape=0.6, kappa=2.5, initial=2),
    "burr": hj.LogACD(-0.1, [0.1, -0.02], 0.7, variant=2, errors="burr", shape=1.2, tail=4.0),
}
FIRST = {"exponential": 1.3, "weibull": 1.0, "gamma": 2.0, "burr": np.exp(-0.02 / 0.3)}
TIMES = np.cumsum(np.random.default_rng(0).exponential(size=2100))
WINDOWS = [
    hj.Events(TIMES, end=TIMES[-1] + 2),
    hj.Events(TIMES[:1100], start=TIMES[1023] + 0.001, end=TIMES[1100]),  # history over a chunk
    hj.Events(TIMES[:30], start=TIMES[0]),  # an event at each edge
    hj.Events(TIMES[:3], start=TIMES[2] + 1, end=TIMES[2] + 2),
    hj.Events([], start=1.0, end=3.0),
]


@pytest.mark.parametrize("name", ["eacd_1_1", "eacd_1_1_crowley_start", "eacd_2_2", "wacd_1_1"])
def test_reference_cases(name):
    given, wanted = reference(name)
    law = {} if given["shape"] == 1 else {"errors": "weibull", "shape": given["shape"]}
    startup = "floor" if "crowley" in name else "stationary"
    model = hj.ACD(given["omega"], given["a"], given["b"], startup=startup, **law)
    events = hj.Events(given["times"], end=given["T"])
    found = {
        "psi": model.expected_durations(hj.Events([*given["times"], given["T"]])),
        "residuals": np.diff(model.compensator(events, events.times), prepend=0),
        "log_likelihood_to_last_event": model.log_likelihood(hj.Events(given["times"])),
        "log_likelihood": model.log_likelihood(events),
        "mean_duration": model.mean_duration,
        "variance_duration": model.duration_variance,
    }
    for key, value in wanted.items():
        assert_allclose(found[key], value, rtol=1e-10, err_msg=key)


@pytest.mark.parametrize("name", ["exponential", "weibull", SLOW("gamma"), SLOW("burr")])
def test_the_likelihood_is_the_plain_loops_in_every_window(name):
    wanted = [plain_acd.log_likelihood(MODELS[name], x, FIRST[name]) for x in WINDOWS]
    assert_allclose([MODELS[name].log_likelihood(x) for x in WINDOWS], wanted, rtol=1e-10)
    assert_allclose(MODELS[name].log_likelihood(WINDOWS), sum(wanted), rtol=1e-10)
    assert_allclose(MODELS[name].log_likelihood(padded(WINDOWS)), wanted, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["weibull", "gamma", "burr"])
def test_the_curvature_is_the_likelihoods(name):
    assert_curvature(MODELS[name], WINDOWS)


@pytest.mark.parametrize("name", ["weibull", SLOW("burr")])
def test_the_running_state_gives_the_same_process(name):
    model, events = MODELS[name], hj.Events(TIMES[:40], start=TIMES[0] + 0.01, end=TIMES[40])

    @jax.jit
    def walk(history, gaps):
        def step(state, gap):
            found = model.rate(state, gap)[0], model.mass(state, gap)[0]
            return model.jump(model.elapse(state, gap)), found

        return jax.lax.scan(step, model.state(history), gaps)[1]

    at = TIMES[1:41]
    history = hj.Events(TIMES[:1], start=events.start, end=events.start)
    rates, masses = walk(history, np.diff(at, prepend=events.start))
    assert_allclose(rates, model.intensity(events, at), rtol=1e-9)
    assert_allclose(np.cumsum(masses), model.compensator(events, at), rtol=1e-9)
    assert_allclose(np.log(rates[:-1]).sum() - masses.sum(), model.log_likelihood(events))
    last = jax.jit(lambda e: model.rate(model.state(e), 0.5))(events)
    assert_allclose(last, model.intensity(events, [events.end + 0.5]))


def test_the_gamma_survivor_keeps_its_digits_far_out():
    errors = np.geomspace(1e-6, 300, 60)
    for shape, kappa in [(0.6, 2.5), (1.5, 0.05), (0.05, 600.0)]:
        model = hj.ACD(errors="generalised-gamma", shape=shape, kappa=kappa)
        wanted = -plain_acd.law_of(model).logsf(errors)
        assert_allclose(jax.jit(model.errors.spent)(errors), wanted, rtol=1e-7)


@pytest.mark.slow
def test_a_time_of_day_changes_the_clock_and_the_likelihood_stays_comparable():
    pattern = hj.TimeOfDay([0.0, 10.0, 25.0], [2.0, 0.5, 1.0], period=30.0)
    plain, daily = MODELS["exponential"], hj.ACD(0.2, 0.15, 0.65, initial=1.3, time_of_day=pattern)
    events = hj.Events(TIMES[:60], start=TIMES[5] + 0.01, end=TIMES[60])
    jacobian = np.log(pattern.rate(TIMES[6:60])).sum()
    wanted = plain.log_likelihood(pattern.adjust(events)) + jacobian
    assert_allclose(daily.log_likelihood(events), wanted, rtol=1e-11)
    logs = np.log(daily.intensity(events, TIMES[6:60])).sum()
    assert_allclose(logs - daily.compensator(events, events.end), wanted, rtol=1e-11)
    mass = jax.jit(lambda e: daily.mass(daily.state(e), 7.0))(events)
    assert_allclose(mass, np.diff(daily.compensator(events, [events.end, events.end + 7])))


def test_models_are_saved_and_pickled(tmp_path):
    pattern = hj.TimeOfDay([0.0, 10.0], [2.0, 0.5], period=30.0)
    others = hj.ACD(order=(2, 0), time_of_day=pattern), hj.ACDHawkes(baseline=pattern.baseline())
    for model in (*MODELS.values(), *others):
        hj.save(model, tmp_path / "model.json")
        for copy in (hj.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
            assert jax.tree.structure(copy) == jax.tree.structure(model)
            assert all(map(np.array_equal, jax.tree.leaves(copy), jax.tree.leaves(model)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.ACD(alpha=-0.1), "not negative"),
        (lambda: hj.ACD(alpha=[0.1, 0.1], order=(1, 1)), "shape"),
        (lambda: hj.ACD(order=2), "pair"),
        (lambda: hj.ACD(order=(0, 1)), "1 or more"),
        (lambda: hj.ACD(errors="weibul"), "Did you mean 'weibull'"),
        (lambda: hj.ACD(shape=0.8), "no shape"),
        (lambda: hj.ACD(errors="burr", tail=0.9), "above 1"),
        (lambda: hj.ACD(initial=0.0), "positive"),
        (lambda: hj.ACD(startup="floor", initial=1.0), "Drop it"),
        (lambda: hj.LogACD(variant=3), "variant"),
        (lambda: hj.ACD().mean_duration, "template"),
        (lambda: hj.ACD(0.1, 0.5, 0.6).log_likelihood(WINDOWS[2]), "initial="),
        (lambda: hj.fit(hj.ACD(), hj.Events([1.0, 2.0, 2.0, 3.0])), 'ties="merge"'),
        (lambda: hj.fit(hj.ACD(), hj.Events([1.0, 2.0], [0, 1])), "one stream"),
        (lambda: hj.ACDHawkes(hj.Exponential()), "kernel="),
        (lambda: hj.ACDHawkes(hj.ACD(errors="weibull")), "exponential errors"),
        (lambda: hj.ACDHawkes(kernel=hj.Exponential(-0.1, 1.0)), "negative"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(hj.InputError, match=message):
        call()


def test_second_derivatives_pass_through_the_fast_logarithm_inside_a_scan():
    events = hj.simulate(hj.ACD(0.2, 0.15, 0.65), 1500.0)  # two chunks

    def value(alpha):
        model = hj.ACD(0.2, alpha, 0.65, errors="weibull", shape=0.8)
        return model.log_likelihood(events)

    function = jax.jit(lambda x: jax.jvp(jax.value_and_grad(value), (x,), (1.0,)))
    (_, slope), found = function(0.15)
    wanted = (function(0.15 + 1e-6)[0][1] - function(0.15 - 1e-6)[0][1]) / 2e-6
    np.testing.assert_allclose(found, [slope, wanted], rtol=1e-6)
