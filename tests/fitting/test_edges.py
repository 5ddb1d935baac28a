"""The default search invents no edges, and the tests of edges have their level."""

import direct
import jax
import numpy as np
import pytest
from scipy import optimize, stats
from shared import ROOT

import hawkes_jax as hj
from hawkes_jax.fitting.significance import p_value, q_values

WEIGHTS = np.array([[0.4, 0.0], [0.3, 0.3]])
TRUTH = hj.Hawkes([0.5, 0.8], hj.Exponential(WEIGHTS, [[4.0, 1], [2, 10]]), labels=["buy", "sell"])


@pytest.fixture(scope="module")
def events():
    return hj.simulate(TRUTH, 1500.0)


@pytest.fixture(scope="module")
def fit(events):
    return hj.fit(hj.Hawkes(), events)


def network(seed):
    """Five types, with 14 of 25 edges absent and a branching ratio of 0.6."""
    random = np.random.default_rng(seed)
    weight = random.uniform(0.2, 1.0, (5, 5)) + np.eye(5)
    weight.flat[random.permutation(np.flatnonzero(1 - np.eye(5)))[:14]] = 0.0
    weight *= 0.6 / np.abs(np.linalg.eigvals(weight)).max()
    return hj.Hawkes(np.full(5, 0.2), hj.Exponential(weight, 10 ** random.uniform(0, 1, (5, 5))))


def test_an_absent_edge_is_held_at_the_pooled_time_scale(fit):
    assert fit.held == ["kernel.decay[buy,sell]"]
    decays = fit.params["kernel.decay"]
    assert decays[0, 1] == pytest.approx(np.median(decays[WEIGHTS > 0]), rel=0.02)
    assert (fit.n_parameters, len(fit.free_names), fit.covariance.shape) == (9, 9, (9, 9))
    assert fit.aic == pytest.approx(18 - 2 * fit.log_likelihood)
    assert fit.table().loc[fit.held[0], "remark"] == "held"
    assert any("held at the pooled time scale" in text for text in fit.warnings)


def test_the_result_is_the_maximum_with_that_scale_fixed(fit, events):
    same = hj.fit(hj.Hawkes(), events, fixed={fit.held[0]: fit.params[fit.held[0]]}, search=False)
    assert fit.log_likelihood == pytest.approx(same.log_likelihood, abs=1e-6)
    np.testing.assert_allclose(fit.stderr["baseline"], same.stderr["baseline"], rtol=1e-3)
    raw = hj.fit(hj.Hawkes(), events, search="exhaustive")
    assert (raw.held, raw.n_parameters) == ([], 10)
    assert raw.log_likelihood > fit.log_likelihood - 1e-9


def test_the_table_of_edges(fit):
    edges = fit.edges().set_index(["source", "target"])
    assert edges.loc[("buy", "sell"), "weight"] == fit.params["kernel.weight[sell,buy]"]
    assert edges.loc[("buy", "sell"), "stderr"] == fit.stderr["kernel.weight[sell,buy]"]
    assert edges.loc[("buy", "sell"), "time_scale"] == 1 / fit.params["kernel.decay[sell,buy]"]
    assert list(edges.index[edges["q_value"] > 0.05]) == [("sell", "buy")]
    assert list(edges.index[edges["pooled"]]) == [("sell", "buy")]
    assert "buy → sell" in fit.summary()
    dots = fit.plot_matrix().collections[0].get_offsets().tolist()
    assert sorted(dots) == sorted(np.argwhere(WEIGHTS.T > 0).tolist())


def test_every_optimiser_pools_the_same_time_scale(fit, events):
    by_em = hj.fit(hj.Hawkes(), events, estimator="em")
    np.testing.assert_allclose(by_em.params["kernel.decay"], fit.params["kernel.decay"], rtol=1e-4)


def test_the_decay_of_a_weight_that_is_fixed_at_zero_is_not_counted(events):
    fit = hj.fit(hj.Hawkes(), events, fixed={"kernel.weight[buy,sell]": 0})
    assert (fit.held, fit.n_parameters) == (["kernel.decay[buy,sell]"], 8)
    assert np.isnan(fit.edges()["p_value"]).tolist() == [False, False, True, False]


def test_a_held_entry_has_no_profile(fit, events):
    with pytest.raises(hj.InputError, match="exhaustive"):
        hj.profile(fit, events, fit.held[0])
    low, high = hj.profile(fit, events, "baseline[buy]")
    assert (low, high) == pytest.approx(fit.interval("baseline[buy]"), rel=0.02)


def test_a_further_term_that_is_not_needed_is_held_at_zero():
    events, twice = hj.sample_events(), hj.Hawkes(kernel=hj.Exponential() + hj.Exponential())
    one, two = hj.fit(hj.Hawkes(), events), hj.fit(twice, events)
    assert two.aic == pytest.approx(one.aic, abs=1e-6)
    assert two.edges()["stderr"][0] == pytest.approx(one.stderr["kernel.weight"], rel=1e-4)


def test_a_few_tight_pairs_are_evidence():
    """Their z-score is only 2, so the p-value must come from the likelihood ratio."""
    parents = np.linspace(10.0, 990.0, 30)
    events = hj.Events(np.sort([*parents, *(parents[::8] + 1e-3)]), end=1000.0)
    assert hj.fit(hj.Hawkes(), events).edges()["p_value"][0] < 1e-6


def test_excitation_and_inhibition_that_cancel_are_drawn_apart():
    model = hj.NonlinearHawkes(1.0, hj.Exponential(-0.5, 20.0) + hj.Exponential(0.5, 2.0))
    ax = model.plot_matrix()
    assert ax.images[0].get_array().tolist() == [[0.5]]
    assert ax.patches[0].get_facecolor() == ax.images[0].to_rgba(-0.5)


def test_a_fit_from_before_the_tests_of_edges_says_so():
    with pytest.warns(hj.HawkesWarning, match="Fit it again"):
        edges = hj.load(ROOT / "tests/storage/samples/v1_fit.json").edges()
    assert edges["p_value"].isna().all()


def test_q_values_are_scipys():
    chances = np.random.default_rng(0).random(20) ** 3
    found = q_values(np.append(chances, np.nan))
    np.testing.assert_allclose(found[:-1], stats.false_discovery_control(chances))
    assert np.isnan(found[-1])


def test_the_searched_p_value_bounds_the_maximum_of_its_gaussian_process():
    logs, count = np.linspace(0, 15, 151), 40_000
    levels, axes = np.linalg.eigh(1 / np.cosh((logs[:, None] - logs) / 2))
    paths = np.random.default_rng(0).normal(size=(count, 151)) @ (axes * levels.clip(0) ** 0.5).T
    share, bound = np.mean(paths.max(1) > 3), p_value(4.5, 1, False, 1, 15.0)
    assert abs(share - bound) < 4 * (bound / count) ** 0.5
    assert p_value(4.5, 1, False) == pytest.approx(stats.norm.sf(3))
    assert p_value(4.5, 2, True) == pytest.approx(stats.chi2.sf(9, 2))


def test_a_rare_type_keeps_some_baseline():
    """Each rare event follows another closely, so the raw maximum gives it no baseline."""
    times = hj.simulate(hj.Poisson(1.0), 1500.0).times
    rare = times[50::200] + 1e-3
    types = [0] * len(times) + [1] * len(rare)
    events, later = hj.Events([*times, *rare], types, sort=True), hj.Events([1.0], [1])
    raw, fit = (hj.fit(hj.Hawkes(), events, search=x) for x in ("exhaustive", "auto"))
    assert raw.model.log_likelihood(later) == -np.inf
    assert np.isfinite(fit.model.log_likelihood(later))
    assert np.isfinite(hj.diagnose(raw, later).log_likelihood)


@pytest.mark.slow
def test_scipy_finds_that_maximum_on_the_double_sum():
    events = hj.simulate(TRUTH, 200.0)
    fit = hj.fit(hj.Hawkes(), events)
    held = np.isin([f"kernel.decay[{a},{b}]" for a in TRUTH.labels for b in TRUTH.labels], fit.held)
    assert held.any()

    def loss(x):
        decays = jax.numpy.where(held, fit.params["kernel.decay"].ravel(), x[6:]).reshape(1, 2, 2)
        columns = events.times, events.types, 0.0, 200.0
        return -direct.log_likelihood(x[:2], x[2:6].reshape(1, 2, 2), decays, *columns)

    start = np.hstack([TRUTH.baseline, WEIGHTS.ravel(), TRUTH.kernel.decay.ravel()])
    function, bounds = jax.jit(jax.value_and_grad(loss)), [(1e-9, None)] * 10
    theirs = optimize.minimize(function, start, jac=True, bounds=bounds, tol=1e-13)
    assert fit.log_likelihood == pytest.approx(-theirs.fun, abs=1e-4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_batches_and_traces_hold_the_same_terms():
    paths = hj.simulate(TRUTH, 150.0, paths=12)
    many = hj.fit_many(hj.Hawkes(), paths).estimates["kernel.decay"]
    traced = jax.vmap(lambda x: hj.estimate(hj.Hawkes(), x))(hj.pad(paths)).params["kernel.decay"]
    singly = [hj.fit(hj.Hawkes(), x).params["kernel.decay"] for x in paths]
    np.testing.assert_allclose(many, singly, rtol=1e-3)
    np.testing.assert_allclose(traced, singly, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("paths", [16, pytest.param(200, marks=pytest.mark.exhaustive)])
def test_a_network_with_absent_edges_is_recovered(paths):
    rows = []
    for seed in range(paths):
        truth = network(seed)
        fit = hj.fit(hj.Hawkes(), hj.simulate(truth, 20_000 / truth.mean_rate.sum(), seed=seed))
        (low, high), edges = fit.interval("baseline"), fit.edges()
        real, found = truth.kernel.weight[edges.target, edges.source] > 0, edges.q_value <= 0.05
        covered, false = np.mean((low < 0.2) & (high > 0.2)), (found & ~real).sum() / found.sum()
        rows.append(
            (abs(fit.model.branching_ratio - 0.6) < 0.05, covered, 1 - false, found[real].mean())
        )
    means, errors = np.mean(rows, 0), np.std(rows, 0) / paths**0.5
    assert (means > np.array([0.95, 0.9, 0.95, 0.95]) - 2 * errors).all(), means


@pytest.mark.slow
def test_independent_poisson_types_show_no_excitation():
    fits = [hj.fit(hj.Hawkes(), x) for x in hj.simulate(hj.Poisson(np.ones(10)), 300.0, paths=10)]
    assert sum(any("No evidence of excitation" in x for x in fit.warnings) for fit in fits) >= 9
    assert max(fit.model.branching_ratio for fit in fits) < 1
    assert sum(fit.interval("branching_ratio")[0] > 0 for fit in fits) <= 1


@pytest.mark.slow
def test_a_searched_p_value_has_its_level_on_poisson_events():
    paths = hj.simulate(hj.Poisson(1.0), 500.0, paths=400)
    chances = np.array([hj.fit(hj.Hawkes(), x, check=False).edge_p_values[0, 0] for x in paths])
    for level in 0.05, 0.2:
        assert 0 < np.mean(chances <= level) < level + 3 * (level / 400) ** 0.5


@pytest.mark.slow
def test_weak_real_edges_are_not_erased():
    truth = hj.Hawkes(0.5, hj.Exponential([[0.3, 0.2], [0.2, 0.3]], 2.0))
    paths = hj.simulate(truth, 100.0, paths=200)
    ours, raw = (
        hj.fit_many(hj.Hawkes(), paths, search=x).estimates["kernel.weight"] - truth.kernel.weight
        for x in ("auto", "exhaustive")
    )
    assert np.abs(ours).mean() < np.abs(raw).mean()
    assert np.mean(ours + truth.kernel.weight == 0) < 0.1


@pytest.mark.slow
def test_an_edge_whose_parts_cancel_is_found():
    kernel = hj.Exponential(-0.4, 20.0) + hj.Exponential(0.4, 2.0)
    events = hj.simulate(hj.NonlinearHawkes(2.0, kernel), 1000.0)
    fit = hj.fit(hj.NonlinearHawkes(kernel=hj.Exponential() + hj.Exponential()), events)
    (edge,) = fit.edges().itertuples()
    assert abs(edge.weight) < 4 * edge.stderr
    assert edge.q_value < 1e-6
    assert edge.inhibition < -0.2 < 0.2 < edge.excitation
