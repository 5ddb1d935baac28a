"""The further ACD forms and covariates, against a plain loop and through the verbs."""

import functools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import plain_acd
import pytest
import zoo
from assertions import assert_curvature
from numpy.testing import assert_allclose
from scipy import integrate, stats

import hawkes_jax as hj
from hawkes_jax.events.padded import padded
from hawkes_jax.events.sample import Sample
from hawkes_jax.models.durations import DurationModel

SLOW = functools.partial(pytest.param, marks=pytest.mark.slow)
LONG = functools.partial(pytest.param, marks=pytest.mark.exhaustive)
RANDOM = np.random.default_rng(0)
TIMES = np.cumsum(RANDOM.exponential(size=2100))
WINDOWS = [
    hj.Events(TIMES, end=TIMES[-1] + 2),
    hj.Events(TIMES[:1100], start=TIMES[1023] + 0.001, end=TIMES[1100]),  # history over a chunk
    hj.Events(TIMES[:30], start=TIMES[0]),  # an event at each edge
    hj.Events([], start=1.0, end=3.0),
]
# Half of its steps come at the very times of events.
STEPS = np.sort(np.concatenate([[0.0], TIMES[::6], TIMES[3::6] + 0.1]))
NEWS = hj.acd.Covariates(STEPS, RANDOM.uniform(size=(len(STEPS), 2)), [0.1, -0.05])

A, B = [0.1, 0.05], [0.5, 0.2]
POWERS = {"delta1": 1.4, "delta2": 0.7}
REGIMES = [0.1, 0.2], [[0.2, 0.1], [0.0, 0.05]], [0.8, 0.6]
MODELS = {
    "EXACD": hj.acd.EXACD(-0.1, A, 0.8, delta=[-0.03, 0.02], initial=1.3),
    "AMACD": hj.acd.AMACD(0.1, 0.05, B, nu=0.1, initial=1.3, errors="weibull", shape=0.8),
    "BCACD": hj.acd.BCACD(-0.1, A, B, delta=0.6, initial=1.3),
    "BACD": hj.acd.BACD(0.2, A, B, **POWERS, initial=1.3, covariates=NEWS),
    "ABACD": hj.acd.ABACD(0.2, A, B, **POWERS, c=-0.3, nu=0.8, initial=1.3),
    "AACD": hj.acd.AACD(0.2, A, 0.6, **POWERS, c=0.4, nu=0.3, initial=1.3),
    "TACD": hj.acd.TACD(*REGIMES, breaks=1.0, initial=1.3),
    "TAMACD": hj.acd.TAMACD(*REGIMES, nu=[[0.1, 0], [0.02, 0.03]], breaks=[1.0], initial=1.3),
    "SNIACD": hj.acd.SNIACD(0.2, A, B, c=[[-0.05, -0.02], [0.02, 0.0]], initial=1.3),
    "LSNIACD": hj.acd.LSNIACD(-0.1, 0.2, order=(1, 0), c=[-0.1], breaks=[1.0], initial=1.3),
    "ACD": hj.ACD(0.2, 0.15, 0.65, initial=1.3, covariates=NEWS),
    "LogACD": hj.LogACD(0.05, A, 0.8, initial=1.3, covariates=NEWS),
}
TRUTHS = {
    "EXACD": hj.acd.EXACD(-0.1, 0.2, 0.9, delta=-0.1),
    "AMACD": hj.acd.AMACD(0.05, 0.05, 0.8, nu=0.1),
    "BCACD": hj.acd.BCACD(-0.25, 0.3, 0.9, delta=0.6),
    "BACD": hj.acd.BACD(0.02, 0.2, 0.8, delta1=0.8, delta2=0.6),
    "ABACD": hj.acd.ABACD(0.05, 0.25, 0.8, delta1=1.0, delta2=0.8, c=-0.3, nu=1.0),
    "AACD": hj.acd.AACD(0.15, 0.25, 0.7, delta1=1.0, delta2=1.2, c=-0.3, nu=1.0),
    "TACD": hj.acd.TACD([0.05, 0.36], [0.3, 0.1], [0.8, 0.6], breaks=1.0),
    "TAMACD": hj.acd.TAMACD([0.05, 0.2], [0.2, 0.05], [0.8, 0.6], nu=[0.1, 0.1], breaks=1.0),
    "SNIACD": hj.acd.SNIACD(0.02, 0.3, 0.8, c=[-0.15, -0.1]),
    "LSNIACD": hj.acd.LSNIACD(-0.2, 0.3, 0.9, c=[-0.15, -0.1]),
}


def template_of(truth, **more):
    breaks = {"breaks": truth.breaks} if hasattr(truth, "breaks") else {}
    return type(truth)(**breaks, **more)


class Capped(hj.acd.Form):
    cap: float = hj.parameter("positive", start=3.0)
    logarithmic = True

    def term(self, duration, error, level):
        return self.alpha * self.cap * jnp.tanh(error / self.cap) + self.beta * level


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_is_the_plain_loops(name):
    wanted = sum(plain_acd.log_likelihood(MODELS[name], x, 1.3) for x in WINDOWS)
    assert_allclose(MODELS[name].log_likelihood(WINDOWS), wanted, rtol=1e-11)


@pytest.mark.slow
def test_in_a_trace_too_with_a_gradient_in_the_times():
    model = MODELS["BACD"]
    wanted = [plain_acd.log_likelihood(model, x, 1.3) for x in WINDOWS]
    assert_allclose(model.log_likelihood(padded(WINDOWS)), wanted, rtol=1e-10)

    def stretched(factor):
        return hj.Events(TIMES[:30] * factor, end=50.0)

    slope = jax.jit(jax.grad(lambda x: model.log_likelihood(stretched(x))))(1.01)
    up, down = (plain_acd.log_likelihood(model, stretched(1.01 + x), 1.3) for x in (1e-6, -1e-6))
    assert_allclose(slope, (up - down) / 2e-6, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        hj.acd.BACD(0.2, A, 0.7, **POWERS, covariates=NEWS, errors="weibull", shape=0.8),
        LONG(MODELS["TAMACD"]),
        LONG(hj.LogACD(0.05, 0.1, 0.8, startup="fitted", initial=1.3)),
    ],
    ids=lambda x: x.title,
)
def test_the_curvature_is_the_likelihoods(model):
    assert_curvature(model, WINDOWS)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        hj.ACD(0.2, A, 0.6),
        LONG(hj.ACD(0.2, 0.1, B, startup="floor")),
        LONG(hj.LogACD(0.05, 0.1, B)),
        LONG(hj.LogACD(-0.1, A, 0.7, variant=2)),
    ],
    ids=lambda x: x.title,
)
def test_the_closed_forms_of_the_classic_models_are_those_of_their_formulas(model):
    table, curvature = model.table(Sample(WINDOWS), 0), jax.jit(lambda x, y: x.curvature(y))
    fast, general = (curvature(x, table) for x in (model.piece(0), DurationModel.piece(model, 0)))
    assert_allclose(fast.packed(), general.packed(), rtol=1e-9)
    assert_allclose(DurationModel.persistence.fget(model), model.persistence, rtol=1e-12)


@pytest.mark.slow
def test_the_running_state_reads_the_same_covariates():
    model, events = MODELS["BACD"], hj.Events(TIMES[:40], end=TIMES[40])

    @jax.jit
    def walk(gaps):
        def step(state, gap):
            return model.jump(model.elapse(state, gap)), model.rate(state, gap)[0]

        return jax.lax.scan(step, model.state(hj.Events([], end=0.0)), gaps)[1]

    wanted = 1 / plain_acd.expected(model, np.append(0.0, events.times), 1.3)
    assert_allclose(walk(np.diff(TIMES[:41], prepend=0.0)), wanted, rtol=1e-12)
    assert_allclose(model.intensity(events, TIMES[:41]), wanted, rtol=1e-12)
    assert_allclose(hj.next_event(model, events).quantile(0.5), np.log(2) / wanted[-1])


def test_covariates_by_duration_enter_their_own_row():
    waits, values = np.diff(TIMES[:21]), np.arange(20.0)
    first = hj.Events.from_durations(waits[:12], history=2)
    second = hj.Events(100 + np.cumsum(waits[12:]), start=100.0)
    rows = hj.acd.Covariates.per_duration([first, second], values, 1.0)
    found = hj.ACD(0.5, 0.0, 0.0, covariates=rows, initial=7.0).expected_durations([first, second])
    assert_allclose(found, np.where(values == 12, 7.0, 0.5 + values)[2:], rtol=1e-12)


def test_the_persistence_is_the_mean_slope():
    def slope(error):
        news = (abs(error - 0.3) + 0.4 * (error - 0.3)) ** 0.7
        return (0.15 * news + 0.6) * np.exp(-error)

    wanted = integrate.quad(slope, 0, 50, points=[0.3])[0]
    assert_allclose(MODELS["AACD"].persistence, wanted, rtol=1e-5)
    assert_allclose(MODELS["TAMACD"].persistence, 0.1 + 0.05 + 0.6)


def test_the_stationary_start_is_kept_up_by_errors_of_one():
    assert_allclose(TRUTHS["BACD"].typical_duration, (0.22 / 0.2) ** (1 / 0.8))
    assert_allclose(TRUTHS["TACD"].typical_duration, 0.36 / 0.3)


def test_a_psi_that_is_not_positive_has_no_likelihood():
    news = hj.acd.Covariates(NEWS.times, NEWS.values, [-2.0, 0.0])
    assert hj.ACD(0.2, 0.15, 0.65, initial=1.3, covariates=news).log_likelihood(WINDOWS) == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("law", [{}, {"errors": "generalised-gamma", "shape": 1, "kappa": 1}])
def test_a_simulation_stops_when_psi_is_not_positive(law):
    with pytest.raises(hj.InputError, match="ψ became negative"):
        hj.simulate(hj.acd.AMACD(-0.3, 0.0, 0.5, nu=0.8, **law), count=1000)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", TRUTHS)
def test_a_fit_finds_the_truth_in_any_unit_of_time(name):
    truth = TRUTHS[name]
    events = hj.simulate(truth, count=20_000)
    fit = hj.fit(template_of(truth), events)
    zoo.assert_recovered(fit, truth)
    unit = 1000.0
    template = type(truth)(breaks=unit) if name in ("TACD", "TAMACD") else template_of(truth)
    other = hj.fit(template, hj.Events(events.times * unit))
    gap = other.log_likelihood + len(events) * np.log(unit) - fit.log_likelihood
    assert abs(gap) < truth.ripple


STEPPED = hj.acd.Covariates(np.arange(0.0, 3000.0, 20.0), np.arange(150) % 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "template"),
    [
        LONG(
            hj.acd.AMACD(
                0.1, 0.05, 0.7, nu=0.1, covariates=STEPPED.rebuilt(coefficients=np.ones(1) / 9)
            ),
            hj.acd.AMACD(covariates=STEPPED),
        ),
        LONG(Capped(-0.2, 0.3, 0.8, cap=1.5), Capped()),
    ],
    ids=["covariates", "own form"],
)
def test_every_verb_takes_them(truth, template, tmp_path):
    events = hj.simulate(truth, count=2000)
    fit = hj.fit(template, events)
    zoo.assert_recovered(fit, truth)
    assert_allclose(hj.estimate(template, events).log_likelihood, fit.log_likelihood, atol=1e-5)
    both = hj.fit_many(template, [events, hj.simulate(truth, count=2000, seed=1)])
    assert abs(both.estimates["beta"][0] - fit.params["beta"]) < 0.01 * fit.stderr["beta"]
    assert hj.diagnose(truth, events).tests["ks"].p_value > 0.001
    draws = hj.posterior(template, events, chains=1, warmup=150, draws=200).draws["beta"]
    assert abs(draws.mean() - fit.params["beta"]) < fit.stderr["beta"]
    estimates = hj.study(truth, end=float(events.end), paths=16).estimates["beta"]
    assert 0.4 < estimates.std() / fit.stderr["beta"] < 2
    median = float(hj.next_event(truth, events).quantile(0.5))
    counts = hj.forecast(truth, events, median, paths=2000).counts
    assert abs(np.mean(counts == 0) - 0.5) < 4 * 0.5 / 2000**0.5
    assert hj.forecast(fit, events, median, paths=200).counts.shape == (200,)
    hj.save(fit, tmp_path / "fit.json")
    assert eqx.tree_equal(hj.load(tmp_path / "fit.json", custom=[Capped]).params, fit.params)


@pytest.mark.slow
def test_a_fit_finds_the_effect_of_a_covariate():
    truth = hj.ACD(0.1, 0.1, 0.7, covariates=hj.acd.Covariates(STEPPED.times, STEPPED.values, 0.2))
    zoo.assert_recovered(hj.fit(hj.ACD(covariates=STEPPED), hj.simulate(truth, 3000.0)), truth)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_stationarity_can_be_imposed():
    growing = hj.simulate(hj.ACD(0.1, 0.3, 0.75, initial=1.0), count=400)
    assert hj.fit(hj.acd.AMACD(), growing).model.persistence > 1
    assert 0.99 < hj.fit(hj.acd.AMACD(), growing, stationary=True).model.persistence < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "truth",
    [
        hj.ACD(0.1, 0.1, 0.8, errors="weibull", shape=0.8),
        LONG(hj.LogACD(0.05, 0.1, 0.8)),
        LONG(TRUTHS["BCACD"]),
    ],
    ids=lambda x: x.title,
)
def test_the_lagrange_multiplier_tests_keep_their_level(truth):
    paths = hj.simulate(truth, count=4000, paths=100)
    template = template_of(truth, errors=truth.errors.name)
    tables = [hj.acd.lm_tests(hj.fit(template, x, check=False), x) for x in paths]
    p_values = np.array([x[["robust_p_value", "plain_p_value"]] for x in tables]).reshape(100, 6)
    assert stats.kstest(p_values, "uniform").pvalue.min() > 0.001 / 6


@pytest.mark.slow
def test_the_lagrange_multiplier_test_finds_a_change_of_omega():
    halves = [
        hj.simulate(hj.ACD(x, 0.1, 0.7), count=8000, seed=k) for k, x in enumerate([0.1, 0.3])
    ]
    found = hj.acd.lm_tests(hj.fit(hj.ACD(), halves), halves)["robust_p_value"]
    assert found["varying parameters"] < 1e-4


def test_models_are_saved_and_pickled(tmp_path):
    templates = (
        hj.acd.TACD(breaks=[1, 2], order=(2, 0)),
        hj.ACD(startup="fitted", covariates=STEPPED),
    )
    for model in (*MODELS.values(), *templates):
        hj.save(model, tmp_path / "model.json")
        for copy in (hj.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
            assert eqx.tree_equal(copy, model)


DAYS = [hj.Events([1.0, 2.0]), hj.Events([1.5, 3.0])]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.acd.EXACD(detla=0.1), "Did you mean 'delta'"),
        (lambda: hj.acd.EXACD(alpha=A, delta=[0.1] * 3), "shape"),
        (lambda: hj.acd.BCACD(delta=-1.0), "positive"),
        (lambda: hj.acd.TACD(), "needs breaks="),
        (lambda: hj.acd.TACD(breaks=[2.0, 1.0]), "rise"),
        (lambda: hj.acd.SNIACD(breaks=[0.0]), "positive"),
        (lambda: hj.acd.TACD(omega=0.1, breaks=1.0), r"shape \(\)"),
        (lambda: hj.acd.TACD(alpha=0.1, breaks=1.0), r"shape \(\)"),
        (lambda: TRUTHS["EXACD"].mean_duration, "no closed form"),
        (lambda: MODELS["ACD"].mean_duration, "covariates"),
        (lambda: hj.simulate(hj.acd.AMACD(-0.5, 0.1, 0.5, nu=0.1), 5.0), "initial="),
        (lambda: hj.ACD(covariates=np.ones(5)), "per_duration"),
        (lambda: hj.acd.Covariates([0.0, 1.0], [1.0]), "one row for each time"),
        (lambda: hj.acd.Covariates([0.0, 1.0], [1.0, np.nan]), "Row 1"),
        (lambda: hj.acd.Covariates([1.0, 1.0], [1.0, 2.0]), "increasing"),
        (lambda: hj.acd.Covariates([0.0], [1.0], [1.0, 2.0]), "shape"),
        (lambda: hj.acd.Covariates.per_duration(DAYS[0], [1.0]), "2 durations"),
        (lambda: hj.acd.Covariates.per_duration(DAYS, np.ones(4)), "one axis"),
        (lambda: hj.fit(hj.ACD(covariates=hj.acd.Covariates([0.5], [1.0])), DAYS), "begin at 0.5"),
        (lambda: hj.ACDHawkes(hj.acd.EXACD()), "not this EXACD"),
        (lambda: hj.ACDHawkes(hj.ACD(covariates=NEWS)), "LogLinear"),
        (lambda: hj.ACDHawkes(hj.ACD(startup="fitted")), "another rule"),
        (lambda: hj.acd.lm_tests(hj.Poisson(1.0), DAYS), "for ACD models"),
        (lambda: hj.acd.lm_tests(MODELS["ACD"], DAYS), "at least 60"),
        (lambda: hj.acd.lm_tests(MODELS["ACD"], DAYS, order=0), "1 or more"),
        (lambda: hj.acd.lm_tests(MODELS["ACD"], WINDOWS[0], times=[1.0]), "2,100 finite"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(hj.InputError, match=message):
        call()
