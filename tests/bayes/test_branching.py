"""The branching sampler, against sums over pairs, quadrature and importance sampling."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import signal, special, stats

import hawkes_jax as hj
from hawkes_jax.bayes.branching import columns, conjugate, sampler
from hawkes_jax.bayes.problem import Beliefs, pose
from hawkes_jax.fitting.free import flats
from hawkes_jax.parameters import unflatten

SPIKE = "spike-and-slab"
TIMES = np.array([0.2, 0.5, 0.6, 0.7, 1.9, 2.0, 2.1, 3.4, 3.5, 3.6, 4.4, 5.5, 5.6, 5.7])
TYPES = np.array([0, 0, 1, 1, 0, 1, 1, 1, 0, 1, 0, 0, 1, 0])
PAIR = hj.Events(TIMES, TYPES, end=6.0)


def assert_mean(draws, expected, error=0.0):
    """Within four standard errors, from the means of 40 batches."""
    batches = draws.reshape(40, -1, *draws.shape[2:]).mean(1)
    limit = 4 * np.hypot(stats.sem(batches), error)
    assert (np.abs(batches.mean(0) - expected) <= limit).all(), (batches.mean(0), expected, limit)


# --------------------------------------------------------------------------------------------------
# The parts.


@pytest.mark.parametrize(
    ("size", "kernel", "shared"),
    [
        (3, hj.Exponential(0.1, [[1.0, 2.0, 3.0]]) + hj.Exponential(0.1, 0.2), True),
        (3, hj.Exponential(0.1, 1 + np.eye(3)) + hj.PolynomialExponential([0.1, 0.1], 2.0), False),
        pytest.param(1, hj.PowerLaw(0.2, 0.3, 1.4), False, marks=pytest.mark.slow),
    ],
    ids=["shared", "stored", "one type"],
)
def test_the_columns_with_ties_marks_history_and_several_windows(size, kernel, shared):
    random, days = np.random.default_rng(0), []
    for count in (700, 0, 5, 40, 9):
        types = random.choice(3, count, p=[0.8, 0.15, 0.05]) % size
        times, marks = np.sort(random.integers(0, 400, count)) / 10, random.random(count)
        days.append(hj.Events(times, types, marks, 3.0, 41.0, n_types=size))
    model = hj.Hawkes(0.3, kernel, marks=hj.Marks(0.7), n_types=size)
    setting = sampler.setting_of(problem := pose(model, days, Beliefs()))
    layout, model = setting.layout, problem.space.model
    assert layout.blocks.shared == shared
    assert np.bincount(layout.blocks.receiver[layout.blocks.n_rows > 0]).max() > len(days)

    @jax.jit
    def of_columns(amplitudes):
        design = columns.design_of(model, layout)
        logs = layout.total_log(
            jnp.where(layout.scored, 0.3 + columns.excitation(design, layout, amplitudes), 1)
        )
        return logs.sum() - (amplitudes * design.exposure).sum()

    found = of_columns(flats(problem.free, problem.free.values)[setting.roles.amplitudes])
    expected = model.log_likelihood(days, exact=True) + 0.3 * size * 5 * 38
    assert found == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("shape", [0.3, 1.0, 40.0])
def test_gamma_draws(shape):
    levels = np.random.default_rng(0).random((4, 20_000))
    values, drawn = jax.jit(conjugate._gammas)(np.full(20_000, shape), levels)
    assert drawn.mean() > 0.9
    assert stats.kstest(values[drawn], stats.gamma(shape).cdf).pvalue > 1e-3


# --------------------------------------------------------------------------------------------------
# Which edges exist.


def enumerated(events, decay):
    """[2, 2, 2] each receiver's evidence, by whether each source's edge exists; and the same
    integrals times each weight. The priors are Gamma(2, 2) for a baseline and Gamma(2, 4)."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    nodes, weights = 4 * (nodes + 1), 4 * weights
    lags = events.times[:, None] - events.times
    sources = events.types[:, None] == np.arange(2)
    sums = np.where(lags > 0, decay * np.exp(-decay * np.abs(lags)), 0.0) @ sources
    exposure = -np.expm1(-decay * (events.end - events.times)) @ sources
    found = np.zeros((3, 2, 2, 2))
    for receiver, *present in itertools.product(range(2), repeat=3):
        axes = [(nodes, weights * stats.gamma(2, 0, 1 / 2).pdf(nodes))]
        slab = nodes, weights * stats.gamma(2, 0, 1 / 4).pdf(nodes)
        axes += [slab if x else ([0.0], [1.0]) for x in present]
        (base, *edges), masses = (np.meshgrid(*x, indexing="ij") for x in zip(*axes, strict=True))
        edges = np.stack(edges, -1)
        rates = base[..., None] + edges @ sums[events.types == receiver].T
        mass = np.prod(masses, 0) * rates.prod(-1) * np.exp(-base * events.end - edges @ exposure)
        found[:, receiver, *present] = mass.sum(), *np.tensordot(mass, edges, 3)
    return found[0], found[1:]


@pytest.mark.parametrize("density", [None, 0.3])
def test_two_types_match_enumeration_with_quadrature(density):
    priors = {"baseline": dist.Gamma(2.0, 2.0), "kernel.weight": dist.Gamma(2.0, 4.0)}
    options = {"priors": priors, "fixed": "kernel.decay", "edge_density": density, "draws": 5000}
    post = hj.posterior(hj.Hawkes(kernel=hj.Exponential(decay=6.0)), PAIR, sparse=SPIKE, **options)
    evidence, moments = enumerated(PAIR, 6.0)
    total, chances, means, learnt = 0.0, np.zeros((2, 2)), np.zeros((2, 2)), 0.0
    for graph in map(np.array, itertools.product(itertools.product((0, 1), repeat=2), repeat=2)):
        count, own = graph.sum(), ([0, 1], *graph.T)
        prior = special.beta(1 + count, 5 - count) if density is None else (3 / 7) ** count
        mass = prior * evidence[own].prod()
        total, chances, learnt = (
            total + mass,
            chances + mass * graph,
            learnt + mass * (1 + count) / 6,
        )
        means += mass * (moments[:, *own] / evidence[own]).T
    draws, edges = post.draws["kernel.weight"], post.edges()
    assert (post.method, post.converged) == ("branching", True)
    assert np.ptp(chances / total) > 0.4
    assert_mean(draws > 0, chances / total)
    assert_mean(draws, means / total)
    if density is None:
        assert_mean(post.draws["edge_density"], learnt / total)
    assert np.array_equal(edges.probability, (draws > 0).mean((0, 1))[edges.target, edges.source])
    first = draws[..., 1, 0][draws[..., 1, 0] > 0]
    expected = first.mean(), *np.quantile(first, [0.025, 0.975], method="inverted_cdf"), 1 / 6
    np.testing.assert_allclose(
        edges.loc[1, ["weight", "low", "high", "time_scale"]].tolist(), expected
    )
    assert np.array_equal(post.plot_edges().images[0].get_array(), (draws > 0).mean((0, 1)))
    assert np.array_equal(post.model.kernel.weight > 0, chances / total > 0.5)


# --------------------------------------------------------------------------------------------------
# Any linear model: draws from the prior, weighted by the likelihood, are the reference.

LAWS = {
    "baseline": dist.Gamma(4.0, 6.0),
    "baseline.levels": dist.Gamma(4.0, 6.0),
    "baseline.level": dist.Gamma(4.0, 6.0),
    "baseline.k": dist.LogNormal(-0.5, 0.7),
    "baseline.c": dist.LogNormal(-0.5, 0.7),
    "baseline.intercept": dist.Normal(0.0, 0.5),
    "baseline.coefficients": dist.Normal(0.0, 0.5),
    "initial_intensity": dist.LogNormal(0.0, 0.5),
    "weight": dist.Gamma(2.0, 6.0),
    "decay": dist.Gamma(3.0, 0.7),
    "scale": dist.LogNormal(-1.5, 0.7),
    "exponent": dist.Uniform(1.2, 3.0),
    "marks.alpha": dist.Normal(0.0, 0.7),
}
E, MARKS = hj.Exponential, hj.Marks(law=hj.Resampled([0.0, 1.0]), reference=0.0)
MARKED = hj.Events(TIMES, marks=np.roll(1.0 * TYPES, -1), start=0.55, end=6.0)
DAYS = [PAIR.replace(start=0.55), hj.Events([0.4, 0.5, 2.5], [1, 0, 1], end=3.0)]
STAMPS = [x.replace(times=np.floor(2 * x.times) / 2, start=0.5 * (x.start > 0)) for x in DAYS]
CASES = {
    "decays by pair": (hj.Hawkes(), PAIR, {"sparse": SPIKE, "edge_density": 0.6}),
    "a tick": (hj.Hawkes(kernel=E(decay=1.0)), STAMPS, {"tick": 0.5}),
    "marks and steps": (hj.Hawkes(hj.PiecewiseConstant([2.0]), marks=MARKS), MARKED, {}),
    "decays by receiver": (hj.Hawkes(kernel=E(decay=[[1.0], [2.0]])), DAYS, {"stationary": True}),
    "tied": (hj.Hawkes(), PAIR, {"tied": "symmetric"}),
    "a start": (hj.Hawkes(initial_intensity=1.0), PAIR, {"fixed": {"kernel.weight[0,1]": 0}}),
    "two components": (
        hj.Hawkes(kernel=hj.PolynomialExponential(np.full((2, 2, 2), 0.1), 1.0)),
        PAIR,
        {"sparse": SPIKE, "edge_density": 0.75, "stationary": True},
    ),
    "Omori": (hj.Hawkes(hj.Omori()), MARKED, {"fixed": {"baseline.p": 1.2}}),
    "covariates": (hj.Hawkes(hj.LogLinear([0.0, 3.0], [0.0, 1.0])), MARKED, {}),
    "a tick, a power law, marks and steps": (
        hj.Hawkes(hj.PiecewiseConstant([2.2]), hj.PowerLaw(), marks=MARKS),
        MARKED.replace(times=np.floor(2 * TIMES) / 2, start=0.5),
        {"tick": 0.5},
    ),
    "a tick and a spike": (
        hj.Hawkes(),
        STAMPS,
        {"tick": 0.5, "sparse": SPIKE, "edge_density": 0.5},
    ),
}
IN_CI = "decays by pair", "a tick", "marks and steps"


def weighted_prior(post, priors, events, options, count=200_000):
    """[count, D] draws from the prior, and their weights. With a tick, each draws true times."""
    free, random = post.free, np.random.default_rng(0)
    laws = [priors[name.split("[")[0]] for name in free.names]
    keys = jax.random.split(jax.random.key(1), len(laws))
    values = np.array([law.sample(key, (count,)) for law, key in zip(laws, keys, strict=True)]).T
    if "sparse" in options:
        terms = post.model.kernel.amplitudes.shape[-1]
        absent = random.random(values.shape) < (1 - options["edge_density"]) ** (1 / terms)
        values = np.where(absent & ["weight" in name for name in free.names], 0.0, values)

    def height(row):
        model, total = unflatten(post.model, row[0]), 0.0
        for day, times in zip(events, row[1], strict=True):
            total += model.log_likelihood(day.replace(times=times, sort=True))
        return jnp.where(post.stationary and model.branching_ratio >= 1, -np.inf, total)

    times = [x.times + options.get("tick", 0) * random.random((count, len(x))) for x in events]
    logs = np.asarray(jax.lax.map(height, (flats(free, values), times), batch_size=100))
    return values, special.softmax(logs)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [x if x in IN_CI else pytest.param(x, marks=pytest.mark.exhaustive) for x in CASES]
)
def test_any_linear_model_matches_importance_sampling(name):
    template, events, options = CASES[name]
    names = hj.posterior(template, events, method="prior", draws=4).draws
    priors = {x: LAWS[x.removeprefix("kernel.")] for x in names if x != "baseline.p"}
    post = hj.posterior(template, events, method="branching", priors=priors, draws=4000, **options)
    assert post.converged
    events = events if isinstance(events, list) else [events]
    values, weights = weighted_prior(post, priors, events, options)
    assert 1 / (weights**2).sum() > 1000
    for function in (lambda x: x, lambda x: x > np.median(values, 0)):
        mean = weights @ function(values)
        assert_mean(
            function(post.values), mean, np.sqrt(weights**2 @ (function(values) - mean) ** 2)
        )


# --------------------------------------------------------------------------------------------------
# What is refused, and what is said.

FLOORED = hj.Events([0.0, 1.0, 1.0, 3.0], end=4.0)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (hj.Hawkes(), {"sparse": "spike"}, "not known"),
        (hj.Hawkes(), {"sparse": SPIKE, "method": "nuts"}, 'Leave out method="nuts"'),
        (hj.Hawkes(), {"sparse": SPIKE, "edge_density": 1.0}, "between 0 and 1"),
        (hj.Hawkes(), {"edge_density": 0.1}, "applies only with sparse"),
        (hj.Hawkes(), {"sparse": SPIKE, "fixed": {"kernel.weight": 0.5}}, "needs a free weight"),
        (hj.Hawkes(), {"sparse": SPIKE, "priors": {"kernel.weight": dist.Normal()}}, "HalfNormal"),
        (hj.Hawkes(n_types=2), {"sparse": SPIKE, "tied": "symmetric"}, "some are shared"),
        (hj.NonlinearHawkes(), {"sparse": SPIKE}, "needs a linear Hawkes"),
        (hj.Poisson(), {"sparse": SPIKE}, "has none"),
        (hj.ACD(), {"tick": 1.0}, "needs a linear Hawkes"),
        (hj.Hawkes(), {"tick": 1.0, "method": "laplace"}, "needs the branching sampler"),
        (hj.Hawkes(), {"tick": 0.0}, "positive length"),
        (hj.Hawkes(), {"tick": 1.0, "ties": "merge"}, 'leave out ties="merge"'),
        (hj.Hawkes(), {"tick": 2.0}, "Two timestamps lie 1 apart"),
    ],
)
def test_bad_input(model, options, message):
    events = FLOORED.replace(types=[0, 1, 0, 1], n_types=2) if model.n_types == 2 else FLOORED
    with pytest.raises(hj.InputError, match=message):
        hj.posterior(model, events, **options)


def test_the_prior_has_absent_edges():
    kernel = hj.Exponential() + hj.Exponential()
    options = {"method": "prior", "sparse": SPIKE}
    for density in (0.3, None):
        post = hj.posterior(hj.Hawkes(kernel=kernel), PAIR, edge_density=density, **options)
        present = (post.draws["kernel.0.weight"] + post.draws["kernel.1.weight"] > 0).sum((2, 3))
        law = stats.binom(4, density) if density else stats.randint(0, 5)
        assert stats.chisquare(np.bincount(present.ravel()), 4000 * law.pmf(range(5))).pvalue > 1e-3
    cut = hj.posterior(hj.Hawkes(), FLOORED, stationary=True, edge_density=0.5, **options)
    assert_mean(cut.draws["kernel.weight"] == 0, 1 / (2 - np.exp(-4)))


def test_without_indicators_an_edge_has_no_probability():
    post = hj.posterior(hj.Hawkes(), PAIR, method="prior")
    assert post.edges().probability.isna().all()
    with pytest.raises(hj.InputError, match="every edge exists"):
        post.plot_edges()


@pytest.mark.slow
def test_the_command_on_rounded_stamps_of_a_sparse_network(as_json, tmp_path):
    truth = hj.Hawkes(0.3, hj.Exponential([[0.0, 0.0], [0.7, 0.0]], 8.0))
    events, path, out = hj.simulate(truth, 600.0), tmp_path / "trades.csv", tmp_path / "post.json"
    rows = (f"{int(t)},{'ab'[k]}" for t, k in zip(events.times, events.types, strict=True))
    path.write_text("\n".join(["time,side", *rows]))
    flags = "--type", "side", "--decays", "shared", "--sparse", SPIKE, "--tick", 1, "--out", out
    found = as_json("posterior", path, *flags, "--chains", 2, "--draws", 400)
    chances = {x["source"] + x["target"]: x["probability"] for x in found["edges"]}
    assert chances.pop("ab") > 0.5 > max(chances.values())
    assert any("far below the tick" in text for text in found["warnings"])
    post, stamps = hj.load(out), hj.read_events(path, type="side")
    assert "a → b" in post.summary()
    assert "true times drawn" in post.summary()
    with pytest.raises(hj.InputError, match="no closed form"):
        post.log_predictive(stamps)
    with pytest.warns(hj.HawkesWarning, match="jittered for this"):
        assert (np.diff(hj.decluster(post, stamps, trees=2).times) > 0).all()


@pytest.mark.slow
def test_a_network_under_the_dense_prior_says_that_its_ratio_is_too_high():
    events = hj.simulate(hj.Hawkes(0.5, hj.Exponential(0.4 * np.eye(8), 2.0)), count=4000)
    template, options = hj.Hawkes(kernel=hj.Exponential(decay=1.0)), {"chains": 2, "draws": 500}
    with pytest.warns(hj.HawkesWarning, match="weights could be zero"):
        dense = hj.posterior(template, events, method="branching", **options)
    post = hj.posterior(template, events, sparse=SPIKE, **options)
    assert post.mean["branching_ratio"] < dense.interval("branching_ratio")[0]
    chances = post.edges().probability.to_numpy().reshape(8, 8)
    assert chances.diagonal().min() == 1
    assert chances[np.eye(8) == 0].mean() < post.mean["edge_density"] / 2
    assert not any("could be zero" in text for text in post.warnings)


@pytest.mark.slow
def test_a_study_of_floored_stamps():
    truth, estimator = hj.Hawkes(1.0, hj.Exponential(0.5, 10.0)), hj.PosteriorEstimator(tick=0.1)
    run = hj.study(
        truth, end=200.0, paths=24, estimator=estimator, observe=hj.Observation(tick=0.1)
    )
    decays = run.estimates["kernel.decay"]
    assert run.converged.all()
    assert abs(decays.mean() - 10) < 4 * stats.sem(decays) < 1.5  # jitter gives about 7.5


def test_the_sweeps_in_a_draw_follow_the_slowest_variable():
    noise = np.random.default_rng(0).standard_normal((2000, 50))
    assert [sampler._sweeps_needed(k, noise) for k in (1, 3, 8)] == [1, 2, 4]
    assert sampler._sweeps_needed(1, noise.reshape(25, -1)) == 1  # a short warm-up, a large network
    noise[:, 7] = signal.lfilter([1.0], [1.0, -0.9], noise[:, 7])
    assert 0.2 < 0.9 ** sampler._sweeps_needed(1, noise) < 0.5
