"""Users' models, kernels, baselines and laws, with arrays and networks in their fields."""

import runpy

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import own
import pytest
from assertions import assert_mean
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from shared import ROOT

import hawkes_jax as hj
from hawkes_jax.errors import collected_warnings
from hawkes_jax.events.sample import Sample
from hawkes_jax.parameters import entries, flatten, unflatten

WEIGHTS = np.array([[0.4, 0.2], [0.1, 0.3]])
PAIR = hj.Hawkes([0.6, 0.4], hj.Exponential(WEIGHTS, 3.0))
RENEWAL = own.Renewal(scale=0.5, shape=0.8, lean=0.6)


def warnings_of(function, *arguments):
    with collected_warnings() as caught:
        function(*arguments)
    return " ".join(caught)


def mixture_as_a_sum(model):
    """The built-in model that is the same process."""
    kernel, share = model.kernel, jax.nn.sigmoid(model.kernel.share)
    parts = [
        hj.Exponential(kernel.weight * x, kernel.rates[..., k])
        for k, x in enumerate([share, 1 - share])
    ]
    return hj.Hawkes(model.baseline, sum(parts))


# Models


def test_every_float_in_a_network_is_a_parameter_and_nothing_else_is_a_leaf():
    model = own.Recurrent(2)
    arrays = jax.tree.leaves(eqx.filter((model.cell, model.head), eqx.is_inexact_array))
    assert len(flatten(model)) == sum(x.size for x in arrays) == 66 + 20
    assert len(jax.tree.leaves(model)) == len(arrays)
    assert "head.layers.1.bias" in entries(model)


def test_a_rate_alone_gives_the_likelihood_and_the_gradient_of_the_closed_form():
    events = hj.simulate(PAIR, 40.0)

    def scored(build):
        return np.hstack([np.ravel(x) for x in jax.value_and_grad(build)(WEIGHTS)])

    found = scored(lambda w: own.Decaying(w, [0.6, 0.4], 3.0, n_types=2).log_likelihood(events))
    wanted = scored(lambda w: hj.Hawkes([0.6, 0.4], hj.Exponential(w, 3.0)).log_likelihood(events))
    assert_allclose(found, wanted, rtol=1e-9)


@pytest.mark.slow
def test_an_undeclared_matrix_is_fitted_with_the_errors_of_the_built_in_model():
    events = hj.simulate(PAIR, 1000.0)
    found = hj.fit(own.Decaying(np.full((2, 2), 0.2), decay=2.0, n_types=2), events)
    wanted = hj.fit(hj.Hawkes(kernel=hj.Exponential(decay=2.0)), events)
    assert found.converged
    assert_allclose(found.params["weights"], wanted.params["kernel.weight"], rtol=1e-4)
    assert_allclose(found.stderr["weights"], wanted.stderr["kernel.weight"], rtol=1e-3)


def test_a_declared_parameter_of_a_model_takes_the_shape_of_its_value():
    class Declared(own.Decaying):
        weights: jax.Array = hj.parameter("nonnegative")

    events = hj.simulate(PAIR, 40.0)
    model = Declared(WEIGHTS, [0.6, 0.4], 3.0, labels=["a", "b"])
    assert_allclose(model.log_likelihood(events), PAIR.log_likelihood(events), rtol=1e-9)
    with pytest.raises(hj.InputError, match="not negative"):
        Declared(-WEIGHTS, 1.0, 3.0, n_types=2)
    with pytest.raises(hj.InputError, match=r"rate gives shape \(2,\), but n_types is 1"):
        Declared(np.ones((1, 1)), [0.6, 0.4], 3.0).log_likelihood(hj.Events([1.0], end=2.0))


def test_a_wait_in_closed_form_has_the_likelihood_of_its_laws():
    times, marks = np.array([0.2, 0.9, 1.4, 2.6]), np.array([1.0, 0.3, -0.5, 0.8])
    law = stats.weibull_min(0.8, scale=0.5)
    wanted = law.logpdf(np.diff(times)).sum() - law.logsf(0.3) + law.logsf(0.4)
    wanted += stats.norm.logpdf(marks[1:], 0.6 * marks[:-1]).sum()
    events = hj.Events(times, marks=marks, start=0.5, end=3.0)
    assert_allclose(RENEWAL.log_likelihood(events), wanted, rtol=1e-12)
    assert_allclose(RENEWAL.intensity(events, 2.0), law.pdf(0.6) / law.sf(0.6), rtol=1e-12)
    with pytest.raises(hj.InputError, match="has a mark_law, but the events have no marks"):
        RENEWAL.log_likelihood(hj.Events(times))


def test_an_event_that_opens_the_window_ends_no_wait():
    events = hj.Events([0.5, 1.2], marks=[1.0, 0.3], start=0.5, end=1.2)
    wanted = stats.weibull_min.logpdf(0.7, 0.8, scale=0.5) + stats.norm.logpdf(0.3, 0.6)
    assert_allclose(RENEWAL.log_likelihood(events), wanted, rtol=1e-12)


def test_its_waits_and_marks_are_simulated_from_those_laws():
    events = hj.simulate(RENEWAL, count=4000)
    law = stats.weibull_min(0.8, scale=0.5)
    assert stats.kstest(np.diff(events.times), law.cdf).pvalue > 1e-4
    assert stats.kstest(events.marks[1:] - 0.6 * events.marks[:-1], "norm").pvalue > 1e-4


@pytest.mark.slow
def test_the_law_of_its_marks_is_fitted_with_the_times_and_is_forecast():
    events = hj.simulate(RENEWAL, count=1000)
    fit, marks = hj.fit(own.Renewal(), events), events.marks
    shape, _, scale = stats.weibull_min.fit(np.diff(events.times, prepend=0), floc=0)
    squares = marks[:-1] @ marks[:-1]
    assert_allclose(flatten(fit.model), [scale, shape, marks[1:] @ marks[:-1] / squares], rtol=1e-4)
    assert_allclose(fit.stderr["lean"], squares**-0.5, rtol=1e-6)
    assert not fit.warnings
    flat = hj.fit(hj.Poisson(), events)
    for compared in (
        lambda: hj.compare([fit, flat]),
        lambda: hj.select(events, [own.Renewal(), hj.Poisson()]),
        lambda: hj.likelihood_ratio(flat, fit, events),
    ):
        with pytest.raises(hj.InputError, match="Renewal scores the marks and Poisson does not"):
            compared()
    largest = hj.forecast(RENEWAL, events, 2.0, paths=256).largest_marks.ravel()
    paths = hj.simulate(RENEWAL, events.end + 2, history=events, paths=256, seed=1)
    others = [x.marks[1000:].max(initial=-np.inf) for x in paths]
    assert stats.ks_2samp(largest, others).pvalue > 1e-4


def test_the_compensator_of_each_type_is_the_integral_of_its_intensity():
    model, events = own.Recurrent(2), hj.Events([0.5, 1.2, 2.0], [0, 1, 1], end=3.0)
    edges = np.array([0, 0.5, 1.2, 2.0, 3.0])
    rates = model.intensity(events, edges[1:])  # each is constant over a wait
    assert_allclose(model.compensator(events, 3.0), np.diff(edges) @ rates, rtol=1e-10)


@pytest.mark.slow
def test_the_benchmarks_model_has_easytpps_score_by_a_plain_loop():
    kind = runpy.run_path(ROOT / "benchmarks/taxi_model.py")["RecurrentMixture"]
    model, times, types = kind(3, 4, 2, -1.0, jax.random.key(0)), [0, 0.3, 0.4, 1.5], [2, 0, 1, 1]
    hidden, wanted = model.update(jnp.zeros(4), 1e-30, types[0], None), 0.0
    for wait, own_type in zip(np.diff(times), types[1:], strict=True):
        shares, means, log_scales = np.reshape(model.head(hidden), (3, 2, 3))
        density = stats.lognorm.pdf(wait, np.exp(log_scales), scale=np.exp(means - 1))
        wanted += np.log((special.softmax(shares) * density)[:, own_type].sum())
        hidden = model.update(hidden, wait, own_type, None)
    events = hj.Events(times, types, start=1e-12, end=1.5)
    assert_allclose(model.log_likelihood(events), wanted, rtol=1e-9)


def test_a_quadrature_that_is_too_coarse_says_so_and_its_cure_works():
    class Finer(own.Decaying):
        quadrature_nodes = 128

    events, values = hj.Events(np.arange(1.0, 20.0), end=20.0), (np.full((1, 1), 0.5), 1.0, 1e6)
    assert "quadrature_nodes = 128" in warnings_of(own.Decaying(*values).log_likelihood, events)
    assert not warnings_of(Finer(*values).log_likelihood, events)
    assert_allclose(Finer(*values).log_likelihood(events), -20 - 19 * 0.5, rtol=1e-6)


@pytest.mark.parametrize("mistake", ["mass", "elapse", "survivor"])
def test_formulas_that_contradict_one_another_are_named(mistake):
    class Mass(own.Decaying):
        def mass(self, excess, wait):
            return self.rate(excess, wait) * wait

    class Elapse(own.Decaying):
        def rate(self, excess, wait):
            return self.baseline + excess * jnp.exp(-wait)

    class Survivor(own.Renewal):  # twice a law
        def log_survivor(self, last, wait):
            return super().log_survivor(last, wait) + jnp.log(2.0)

    values = np.full((1, 1), 0.5), 1.0, 3.0
    model = {"mass": Mass(*values), "elapse": Elapse(*values), "survivor": Survivor(1.0, 1.0, 0.0)}
    events = hj.Events([0.5, 1.2, 2.0], marks=[0.0, 1.0, 0.5], end=3.0)
    assert "do not describe one process" in warnings_of(model[mistake].log_likelihood, events)


def test_whole_numbers_are_refused_as_parameters_and_kept_as_data():
    class Listed(own.Decaying):
        order: jax.Array = hj.constant()

    with pytest.raises(hj.InputError, match=r"weights holds an array of int64.*hj.constant"):
        own.Decaying(np.ones((1, 1), int))
    assert list(entries(Listed(WEIGHTS, order=np.arange(3)))) == ["weights", "baseline", "decay"]


# Kernels


def test_a_kernel_with_vectors_has_the_values_of_the_sum_that_it_is():
    rates = np.array([[[1.0, 9.0], [2.0, 20.0]], [[0.7, 5.0], [3.0, 30.0]]])
    model, lags = hj.Hawkes(0.5, own.Mixture(WEIGHTS, rates, 0.4)), np.array([[[0.1]], [[2.0]]])
    assert_allclose(model.kernel(lags), mixture_as_a_sum(model).kernel(lags), rtol=1e-12)
    events = hj.simulate(PAIR, 30.0)
    wanted = mixture_as_a_sum(model).log_likelihood(events)
    assert_allclose(model.log_likelihood(events, exact=True), wanted, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["vectors", "network"])
def test_such_a_kernel_has_the_hessian_of_the_plain_sum(name):
    kernels = {
        "vectors": own.Mixture(WEIGHTS, [1.0, 9.0], 0.4),
        "network": own.NetworkKernel(WEIGHTS, own.network(1)),
    }
    model, events = hj.Hawkes([0.5, 0.3], kernels[name]), hj.simulate(PAIR, 20.0)
    lags, piece = events.times[:, None] - events.times, model.piece(0)

    def plain(vector):
        moved = unflatten(piece, vector)
        kernel = moved.parts[0].picked(lambda x: x[events.types])
        rates = moved.baseline + kernel(lags).sum(1)
        spent = moved.baseline * 20 + kernel.integral(20 - events.times).sum()
        return jnp.log(rates[events.types == 0]).sum() - spent

    found = jax.jit(type(piece).curvature)(piece, model.table(Sample([events]), 0))
    for derivative, wanted in zip(found, (lambda f: f, jax.grad, jax.hessian), strict=False):
        assert_allclose(derivative, jax.jit(wanted(plain))(flatten(piece)), 1e-5, 1e-6)


@pytest.mark.slow
def test_a_kernel_with_vectors_is_fitted_from_no_starts_to_the_maximum_of_that_sum():
    truth = hj.Hawkes(0.5, own.Mixture(0.6, [1.0, 30.0], 0.0))
    events = hj.simulate(truth, 1000.0)
    found = hj.fit(hj.Hawkes(kernel=own.Mixture()), events)
    wanted = hj.fit(mixture_as_a_sum(truth), events, search="exhaustive")
    assert_allclose(found.log_likelihood, wanted.log_likelihood, rtol=0, atol=1e-3)
    errors = [wanted.stderr[f"kernel.{k}.decay"] for k in (0, 1)]
    assert_allclose(np.sort(found.stderr["kernel.rates"]), np.sort(errors), rtol=1e-2)
    assert np.all(abs(np.sort(found.params["kernel.rates"]) - [1, 30]) < 4 * np.sort(errors))


def test_an_undeclared_array_in_a_kernel_stays_a_constant_and_a_fit_says_so():
    class Tabled(hj.Exponential):
        table: jax.Array = None

    kernel = Tabled(0.5, 2.0)
    object.__setattr__(kernel, "table", np.ones(3))
    assert list(entries(kernel)) == ["weight", "decay"]
    assert "table is not declared" in hj.fit(hj.Hawkes(1.0, kernel), hj.sample_events()).warnings[0]


def test_a_users_formulas_may_be_static_or_be_called_with_names():
    class Unit(hj.Kernel):
        density = staticmethod(lambda lag: jnp.exp(-lag))
        cdf = staticmethod(lambda lag: -jnp.expm1(-lag))

    assert_allclose(Unit(0.5)(1.0), 0.5 / np.e)
    assert_allclose(own.Wave(2.0, 0.0).rate(start=0.0, time=np.ones(2)), [2, 2])


def test_a_vector_for_a_plain_parameter_is_refused_with_the_cure():
    with pytest.raises(hj.InputError, match=r"hj.parameter\(shape=\(3,\)\)"):
        own.Mixture(0.5, [1.0, 2.0], [0.0, 1.0, 2.0])
    with pytest.raises(hj.InputError, match=r"has shape \(3,\), which does not fit"):
        own.Mixture(0.5, [1.0, 2.0, 3.0], 0.0)


# Baselines


@pytest.mark.slow
def test_a_baseline_with_a_rate_alone_has_its_integral_and_is_simulated():
    model, at = hj.Poisson(own.Wave([1.0, 2.0], 3.0)), np.array([0.3, 41.0, 100.0])
    wanted = (2.5 * at - 3.75 * np.sin(2 * at / 5))[:, None] * [1, 2]
    assert_allclose(model.compensator(hj.Events([], end=100.0, n_types=2), at), wanted, rtol=1e-10)
    paths = hj.simulate(model, 41.0, paths=200)
    assert_mean([np.sum(x.times[x.types == 1] < 20) for x in paths], 100 - 7.5 * np.sin(8))


def test_a_baseline_that_is_negative_or_too_rough_says_so():
    class Falling(hj.Baseline):
        def rate(self, time, start):
            return 1 - time

    with pytest.raises(hj.InputError, match="rate is -1 somewhere in the window"):
        hj.Poisson(Falling()).log_likelihood(hj.Events([0.5], end=2.0))
    long = hj.Events([1.0], end=1e5)
    assert "quadrature_nodes" in warnings_of(hj.Poisson(own.Wave(1.0, 3.0)).log_likelihood, long)


@pytest.mark.slow
def test_a_baseline_that_is_not_linear_is_fitted_alike_alone_and_in_a_batch():
    paths = hj.simulate(
        truth := hj.Hawkes(own.Wave(1.0, 3.0), hj.Exponential(0.3, 5.0)), 200, paths=2
    )
    template = hj.Hawkes(own.Wave())
    alone, many = hj.fit(template, paths[0]), hj.fit_many(template, paths)
    errors = np.hstack(list(alone.stderr.values()))
    assert np.all(abs(flatten(alone.model) - flatten(truth)) < 4 * errors)
    assert_allclose([many.stderr[x][0] for x in alone.params], errors, rtol=1e-3)
    for verb, option in (hj.fit, {"estimator": "em"}), (hj.posterior, {"method": "branching"}):
        with pytest.raises(hj.InputError, match="your own"):
            verb(template, paths[0], **option)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel",
    [
        hj.Exponential(),
        pytest.param(own.NetworkKernel(net=own.network(8, 1)), marks=pytest.mark.exhaustive),
    ],
)
def test_networks_in_a_baseline_and_a_kernel_are_trained_saved_and_used(kernel, tmp_path):
    truth = hj.Hawkes(hj.PiecewiseConstant([50.0], [0.3, 1.5]), hj.Exponential(0.5, 5.0))
    train, check, test = (list(hj.simulate(truth, 100.0, paths=16, seed=k)) for k in range(3))
    start = hj.Hawkes(own.NetworkBaseline(own.network(8)), kernel)
    fit = hj.fit(start, train, validation=check, batch_size=2, max_steps=300)
    plain = hj.fit(hj.Hawkes(), train)
    scores = [x.log_likelihood(test) for x in (plain.model, fit.model, truth)]
    assert scores[1] - scores[0] > 0.7 * (scores[2] - scores[0]) > 0
    assert_mean(
        hj.simulate(fit.model, 100.0, paths=64).counts, hj.theory.mean_count(fit.model, 100)
    )
    hj.save(fit, tmp_path / "fit.json")
    again = hj.load(tmp_path / "fit.json", custom=[own.NetworkBaseline, own.NetworkKernel])
    assert again.model.log_likelihood(test) == scores[1]


# Laws of marks


@pytest.mark.slow
def test_a_users_law_is_fitted_drawn_from_and_averaged_over():
    truth = hj.Hawkes(1.0, hj.Exponential(0.1, 2.0), marks=hj.Marks(0.8, own.Sizes(1.0, 0.7)))
    assert_allclose(truth.branching_ratio, 0.1 * np.exp(0.8 + (0.8 * 0.7) ** 2 / 2), rtol=1e-7)
    events = hj.simulate(truth, 300.0)
    assert stats.kstest(events.marks, stats.norm(1.0, 0.7).cdf).pvalue > 1e-4
    law = hj.fit(hj.Hawkes(marks=hj.Marks(law=own.Sizes())), events).model.marks.law
    assert_allclose([law.centre, law.spread], stats.norm.fit(events.marks), rtol=1e-6)


@pytest.mark.parametrize(("alpha", "wanted"), [(0.9, 10.0), (1.1, np.inf), (-2.0, 1 / 3)])
def test_the_mean_productivity_under_a_users_law_follows_its_tail(alpha, wanted):
    class Exponential(hj.MarkLaw):
        def log_density(self, mark):
            return -mark

        def quantile(self, level):
            return -jnp.log1p(-level)

    assert_allclose(hj.Marks(alpha, Exponential()).mean_amount, wanted, rtol=1e-4)


def test_the_built_in_laws_densities_add_up_to_one_and_match_their_quantiles():
    smooth, rounded = (hj.GutenbergRichter(3.0, 1.1, 6.0, step) for step in (0.0, 0.1))
    density = jax.jit(lambda x: jnp.exp(smooth.log_density(x)))
    assert_allclose(integrate.quad(density, 3.0, smooth.quantile(0.8))[0], 0.8)
    assert_allclose(special.logsumexp(rounded.log_density(np.linspace(2, 7, 51))), 0, atol=1e-12)
    assert_allclose(np.exp(hj.Resampled([1, 2, 2, 5]).log_density(np.array([2.0, 3]))), [0.5, 0])
