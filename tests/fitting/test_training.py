"""Minibatches, validation, penalties, and a user's own loop over padded events."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import own
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from shared import ROOT

import hawkes_jax as hj
from hawkes_jax.parameters import flatten

TRUTH = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0))
ACD = hj.ACD(0.05, 0.3, 0.6)


def sequences(count, seed, truth=ACD):
    return list(hj.simulate(truth, count=24, paths=count, seed=seed))


@pytest.fixture(scope="module")
def trained():
    """So few events that the network soon learns their noise."""
    train, check = sequences(16, 0), sequences(16, 1)
    return hj.fit(own.Recurrent(), train, validation=check, batch_size=8), train, check


def test_training_keeps_the_model_that_scored_the_validation_set_best(trained):
    fit, train, check = trained
    scores = fit.training["validation"]
    assert fit.converged
    assert not fit.warnings
    assert_allclose(fit.model.log_likelihood(check) / (16 * 24), scores.max(), rtol=1e-10)
    assert_allclose(fit.model.log_likelihood(train), fit.log_likelihood, rtol=1e-10)
    assert scores[-10:].max() < scores[:-10].max() + 1e-4
    assert np.isnan(fit.stderr["cell.bias"]).all()
    assert "in networks" in fit.summary()


def test_it_learns_most_of_what_the_truth_gains_over_a_constant_rate(trained):
    fit, train, _ = trained
    test = sequences(200, 2)
    flat, found = hj.fit(hj.Poisson(), train).model, fit.model
    low, middle, high = (x.log_likelihood(hj.pad(test)).sum() for x in (flat, found, ACD))
    assert middle - low > 0.5 * (high - low) > 0


def test_a_seed_repeats_it_from_a_list_or_a_padded_and_fixed_holds_a_network(trained):
    _, train, check = trained

    def fitted(events, **options):
        given = {"validation": check, "batch_size": 8, "max_steps": 30}
        return hj.fit(own.Recurrent(), events, **given, **options)

    first = fitted(train)
    assert_array_equal(flatten(first.model), flatten(fitted(hj.pad(train)).model))
    assert not np.array_equal(flatten(first.model), flatten(fitted(train, seed=1).model))
    assert first.training["step"].tolist() == [25, 30]
    assert not first.converged
    assert "Raise max_steps" in first.warnings[0]
    held = fitted(train, fixed="cell").model
    assert_array_equal(held.cell.weight_hh, own.Recurrent().cell.weight_hh)
    assert not np.array_equal(held.head.layers[0].bias, own.Recurrent().head.layers[0].bias)


def test_a_network_without_validation_is_doubted(trained):
    fit = hj.fit(own.Recurrent(), trained[1], batch_size=8, max_steps=25)
    assert any("With no validation set" in x for x in fit.warnings)


def test_a_trained_fit_opens_whole_from_its_class_alone(trained, tmp_path):
    fit, train, _ = trained
    hj.save(fit, tmp_path / "fit.json")
    again = hj.load(tmp_path / "fit.json", custom=[own.Recurrent])
    assert again.summary() == fit.summary()
    assert again.model.log_likelihood(train) == fit.model.log_likelihood(train)
    assert_array_equal(again.training["validation"], fit.training["validation"])


def test_a_stored_trained_fit_opens_with_its_network():
    fit = hj.load(ROOT / "tests/fitting/samples/own/v2_trained_fit.json", custom=[own.Recurrent])
    events = hj.Events(np.arange(1.0, 9.0) ** 1.5, end=25.0)
    assert_allclose(fit.model.log_likelihood(events), fit.log_likelihood, rtol=1e-10)
    assert_allclose(fit.penalty, np.sum(fit.params["cell.bias"] ** 2))
    assert fit.training["step"].tolist() == [25, 50]


def test_it_can_be_the_truth_of_a_study_of_another_model(trained):
    found = hj.study(trained[0].model, 10.0, paths=16, model=hj.Poisson())
    assert_allclose(found.estimates["baseline"], found.counts / 10, rtol=1e-6)


def test_minibatches_of_a_plain_model_end_at_the_maximum_with_its_errors():
    paths = hj.simulate(hj.Poisson(2.0), 10.0, paths=16)
    found, count = hj.fit(hj.Poisson(0.5), paths, batch_size=4), paths.counts.sum()
    assert_allclose(found.params["baseline"], count / 160, rtol=1e-6)
    assert_allclose(found.stderr["baseline"], count**0.5 / 160, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"optimizer": "lbfgs"}], ids=["Newton", "L-BFGS"])
def test_a_penalty_that_couples_types_gives_the_penalised_maximum(options):
    def penalty(model):
        return 40 * (model.baseline[0] - model.baseline[1]) ** 2

    events = hj.simulate(hj.Poisson([1.0, 3.0]), 50.0)
    counts, fit = (
        np.bincount(events.types),
        hj.fit(hj.Poisson(), events, penalty=penalty, **options),
    )
    wanted = optimize.fsolve(lambda x: counts / x - 50 - 80 * (x - x[::-1]), [2.0, 2.0])
    assert_allclose(fit.params["baseline"], wanted, rtol=1e-5)
    assert_allclose(fit.log_likelihood, fit.model.log_likelihood(events), rtol=1e-12)
    assert_allclose(fit.penalty, 40 * (wanted[0] - wanted[1]) ** 2, rtol=1e-4)
    assert np.isnan(fit.stderr["baseline"]).all()
    for verb in (
        hj.debias,
        lambda x: hj.profile(x, events, "baseline[0]"),
        lambda x: hj.compare([x]),
    ):
        with pytest.raises(hj.InputError, match="was penalised"):
            verb(fit)


def test_a_penalty_on_a_kernel_balances_the_score():
    events = hj.sample_events()
    fit = hj.fit(hj.Hawkes(), events, penalty=lambda model: 500 * model.kernel.weight**2)
    score = jax.grad(lambda model: model.log_likelihood(events))(fit.model)
    assert_allclose(flatten(score), [0, 1000 * fit.params["kernel.weight"], 0], atol=1e-2)


def test_a_penalty_has_the_same_weight_on_minibatches():
    """The maximum of N log b − (T + 100) b, with a validation set that asks for less still."""
    paths, quiet = hj.simulate(hj.Poisson(2.0), 10.0, paths=16), hj.Events([1.0], end=10.0)
    options = {"validation": quiet, "batch_size": 4, "optimizer": optax.sgd(0.1)}
    fit = hj.fit(hj.Poisson(3.0), paths, penalty=lambda model: 100 * model.baseline, **options)
    error = 1 / np.sqrt(100 * 20)  # relative; a round averages 100 paths of 20 events
    assert_allclose(fit.params["baseline"], paths.counts.sum() / 260, rtol=4 * error)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": 0.1}, "must be a function"),
        ({"penalty": lambda model: jnp.ones(2)}, "one number"),
        ({"penalty": lambda model: np.square(model.baseline)}, "jax.numpy"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"batch_size": 4, "estimator": "em"}, "batch_size= does not apply"),
        ({"validation": [1.0]}, "In validation=: Expected Events"),
        ({"validation": hj.Events([1.0]), "stationary": True}, "takes no estimator="),
    ],
)
def test_bad_arguments_are_refused_by_name(options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.fit(hj.Hawkes(), hj.sample_events(), **options)


def test_a_start_that_is_not_finite_is_refused():
    with pytest.raises(hj.InputError, match="not finite at the starting values"):
        hj.fit(
            hj.Poisson(), hj.sample_events(), batch_size=1, penalty=lambda x: jnp.log(-x.baseline)
        )


MAGNITUDES = hj.Marks(1.0, hj.GutenbergRichter(3.0, 1.0, 6.0))


@pytest.mark.parametrize(
    "model",
    [
        own.Recurrent(),
        pytest.param(hj.Hawkes(1.0, hj.Exponential(0.2, 2.0), marks=MAGNITUDES), id="marked"),
    ],
)
def test_a_users_loop_over_a_padded_is_traced_once(model):
    batch, traces = hj.pad(hj.simulate(model, list(np.linspace(3, 10, 12)))), []
    optimizer = optax.adam(0.01)

    @jax.jit
    def step(model, state, paths):
        traces.append(1)
        gradient = jax.grad(lambda x: -x.log_likelihood(paths).sum())(model)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(model, updates), state

    moved, state, random = model, optimizer.init(model), np.random.default_rng(0)
    for _ in range(5):
        moved, state = step(moved, state, batch[random.permutation(12)[:4]])
    assert len(traces) == 1
    assert moved.log_likelihood(batch).sum() > model.log_likelihood(batch).sum()


def test_a_ragged_list_is_compiled_as_one_sequence():
    items = hj.simulate(TRUTH, list(np.linspace(0.01, 30, 32)))

    def scans(events):
        return str(jax.make_jaxpr(TRUTH.log_likelihood)(events)).count("scan[")

    assert scans(items) == scans(items[-2:]) > 0
    assert_allclose(jax.jit(TRUTH.log_likelihood)(items), TRUTH.log_likelihood(items), rtol=1e-12)


def test_a_padded_keeps_its_labels_and_is_matched_by_them():
    items = [hj.Events([0.5, 1.0, 1.5], ["b", "a", "b"], end=2.0), hj.Events([0.2], ["a"], end=1.0)]
    model, batch = hj.Poisson([3.0, 1.0], labels=["b", "a"]), hj.pad(items)
    assert_allclose(model.log_likelihood(batch).sum(), 2 * np.log(3) - 12)
    assert hj.fit(hj.Poisson(), batch).model.labels == ("a", "b")
    with pytest.raises(hj.InputError, match="the Padded's are"):
        hj.estimate(model, batch)


@pytest.mark.parametrize("quick", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_every_verb_for_a_list_takes_a_padded(quick):
    items = hj.simulate(TRUTH, [60.0, 80.0])
    fit, flat = hj.fit(hj.Hawkes(), items), hj.Poisson()
    verbs = {
        "fit": lambda x: hj.fit(hj.Hawkes(), x).log_likelihood,
        "binned": lambda x: hj.theory.periodogram(x)[1],
        "profile": lambda x: hj.profile(fit, x, "baseline"),
        "diagnose": lambda x: hj.diagnose(fit, x).tests["ks"].statistic,
        "intensity": lambda x: fit.model.intensity(x, [1.0, 2.0]),
        "hold_out": lambda x: [len(y) for part in hj.hold_out(x, 0.3) for y in part],
        "resolve_ties": lambda x: [len(y) for y in hj.resolve_ties(x, "merge")],
        "pad": lambda x: hj.pad(x).times,
        "mean_count": lambda x: hj.theory.mean_count(TRUTH, 90.0, history=x),
        "simulate": lambda x: [len(y) for y in hj.simulate(TRUTH, 90.0, history=x)],
    }
    slower = {
        "fit_many": lambda x: hj.fit_many(flat, x).log_likelihood,
        "fit_sparse": lambda x: hj.fit_sparse(hj.Hawkes(), x, strength=1.0).log_likelihood,
        "select": lambda x: hj.select(x, [flat]).held_out,
        "rolling": lambda x: hj.rolling(flat, x, window=20.0).log_likelihood,
        "debias": lambda x: hj.debias(hj.fit(flat, x), x, bootstrap=10).bias["baseline"],
        "posterior": lambda x: hj.posterior(flat, x, method="laplace").mean["baseline"],
        "as_distribution": lambda x: hj.as_distribution(TRUTH, x).observed,
        "decluster": lambda x: np.hstack([y.immigrant for y in hj.decluster(fit, x)]),
        "forecast": lambda x: [y.mean for y in hj.forecast(TRUTH, x, 1.0, paths=16)],
        "next_event": lambda x: hj.next_event(TRUTH, x).mean,
        "backtest": lambda x: hj.backtest(fit, x).levels,
    }
    for name, verb in (verbs if quick else slower).items():
        assert_array_equal(verb(hj.pad(items)), verb(items), name)
