"""Priors, the coordinates that carry them, and bad input."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import hawkes_jax as hj
from hawkes_jax.bayes.draw import values_at
from hawkes_jax.bayes.priors import Horseshoe, space_of
from hawkes_jax.bayes.problem import Beliefs, pose
from hawkes_jax.fitting.free import relabelled

EVENTS = hj.Events([0.5, 1.2, 1.3, 2.9, 4.0], end=5.0)
PAIR = EVENTS.replace(types=["a", "b", "a", "a", "b"], n_types=None)
MARKS = [3.5, 3.0, 5.0, 3.2, 4.0]


def marked(reference, kernel=None, law=None):
    return hj.Hawkes(kernel=kernel, marks=hj.Marks(law=law, reference=reference))


def test_default_priors_scale_with_the_unit_of_time():
    slow = hj.Events(60 * EVENTS.times, end=300.0)
    one, other = (hj.posterior(hj.Hawkes(), x, method="prior") for x in (EVENTS, slow))
    for name, power in {"baseline": 1, "kernel.weight": 0, "kernel.decay": 1}.items():
        np.testing.assert_allclose(one.draws[name], 60**power * other.draws[name], rtol=1e-9)
        assert f"{name} ~ {one.priors[name]}" in one.summary()
    assert one.priors["baseline"] == "Exponential(rate=1) (default)"
    assert abs(one.probability_stationary - (1 - np.exp(-1))) < 4 * 0.5 / 4000**0.5


def test_a_stationary_prior_is_cut_off_at_one():
    post = hj.posterior(hj.Hawkes(), EVENTS, method="prior", stationary=True)
    assert stats.kstest(post.draws["kernel.weight"].ravel(), stats.truncexpon(1).cdf).pvalue > 1e-3


def test_the_prior_on_the_fewest_entries_wins_and_counts_once():
    priors = {"kernel.weight[a,b]": dist.Beta(2.0, 3.0), "kernel.weight": dist.Normal(0.0, 2.0)}
    priors["baseline"] = dist.Gamma(2.0, 1.0)
    beliefs = Beliefs(priors, fixed={"kernel.decay": 1, "kernel.weight[b,a]": 0}, tied="symmetric")
    with pytest.raises(hj.InputError, match="is fixed"):
        pose(hj.Hawkes(), PAIR, beliefs)
    problem = pose(hj.Hawkes(), PAIR, Beliefs(priors, fixed={"kernel.decay": 1}, tied="symmetric"))
    expected = (
        stats.gamma(2).logpdf(0.7),
        stats.norm(0, 2).logpdf(0.4),
        stats.beta(2, 3).logpdf(0.2),
    )
    found = jax.jit(lambda space, x: space.log_priors(x))(problem.space, np.array([0.7, 0.4, 0.2]))
    np.testing.assert_allclose(found, expected)
    assert problem.space.high.tolist() == [np.inf, np.inf, 1.0]
    assert "cut off" in problem.priors["kernel.weight"]


@pytest.mark.parametrize("stationary", [False, True])
def test_the_default_prior_is_on_productivity_at_the_smallest_mark(stationary):
    events = EVENTS.replace(marks=MARKS)
    low, high = (
        hj.posterior(marked(x), events, method="prior", stationary=stationary) for x in (3.0, 6.0)
    )
    assert low.priors == high.priors
    assert low.priors["kernel.weight"] == "Exponential(rate=1) for an event of mark 3 (default)"
    moved = high.draws["kernel.weight"] * np.exp(-3 * high.draws["marks.alpha"])
    np.testing.assert_allclose(moved, low.draws["kernel.weight"], rtol=1e-9)


def test_the_density_of_an_amplitude_given_alpha():
    model = marked(4.0, law=hj.GutenbergRichter(threshold=2.5, b=1.0))
    problem = pose(model, EVENTS.replace(marks=MARKS), Beliefs())
    values, factor = np.array([1.0, 0.4, 2.0, 0.8]), np.exp(0.8 * 1.5)
    horseshoe = np.log(np.log1p((0.1 * factor / 0.4) ** 2) / (2 * np.pi * 0.1 * factor))
    own = {"kernel.weight": dist.Gamma(2.0, 3.0)}
    for given, sparse, density, rate in [
        (None, None, stats.expon(0, factor).logpdf(0.4), 1 / factor),
        (None, "spike-and-slab", stats.expon(0, factor / 4).logpdf(0.4), 4 / factor),
        (None, 0.1, horseshoe, 0.0),
        (own, None, stats.gamma(2, 0, 1 / 3).logpdf(0.4), 3.0),
    ]:
        space = space_of(problem.free, problem.sample, given, sparse, False)[0]
        found = jax.jit(lambda space, x: space.log_priors(x))(space, values)
        np.testing.assert_allclose([found[1], space.rates(values)[1]], [density, rate])


@pytest.mark.parametrize(
    ("model", "beliefs"),
    [
        (hj.Hawkes(), Beliefs({"baseline": dist.Uniform(0.5, 2.0)}, stationary=True)),
        (marked(4.0, hj.PowerLaw()), Beliefs(None, False, True, {"baseline[a]": 1}, None)),
        (marked(4.0, hj.PowerLaw.raw()), Beliefs(tied="symmetric")),
    ],
)
def test_the_coordinates_have_the_right_jacobian(model, beliefs):
    space = pose(model, PAIR.replace(marks=MARKS), beliefs).space
    outward = jax.jit(lambda x: (space.outward(x), jax.jacfwd(space.outward)(x)[0]))
    gaps = []
    for point in np.random.default_rng(0).normal(0, 2, (3, len(space.low))):
        (values, claimed), jacobian = jax.tree.map(np.asarray, outward(point))
        assert not space.stationary or space.model_at(values).branching_ratio < 1
        np.testing.assert_allclose(space.inward(values), point, rtol=1e-8)
        gaps.append(np.linalg.slogdet(jacobian)[1] - claimed)
    assert np.ptp(gaps) < 1e-9


def test_the_horseshoe_draws_from_its_density():
    law = Horseshoe(0.1)
    density = jax.jit(lambda x: 2 * jax.numpy.exp(law.log_prob(x)))
    share = np.mean(
        np.abs(jax.jit(lambda key: law.sample(key, (40_000,)))(jax.random.key(0))) < 0.05
    )
    assert abs(share - integrate.quad(density, 0, 0.05)[0]) < 4 * 0.5 / 200


def test_like_parts_are_sorted_pair_by_pair_unless_one_is_fixed():
    template = hj.Hawkes(kernel=hj.Exponential() + hj.Exponential())
    free = pose(template, PAIR, Beliefs()).free
    values = np.random.default_rng(0).uniform(0.1, 1, (5, 18))
    for before, after in zip(values, relabelled(free, values), strict=True):
        old, new = free.moved(before).model.kernel, free.moved(after).model.kernel
        assert (new[0].decay > new[1].decay).all()
        np.testing.assert_allclose(new(0.7), old(0.7))
    free = pose(template, EVENTS, Beliefs(fixed={"kernel.0.decay": 0.01})).free
    assert np.array_equal(relabelled(free, values[:, :4]), values[:, :4])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gibbs"}, "not known"),
        ({"chains": 0}, "chains"),
        ({"warmup": -1}, "warmup"),
        ({"draws": 10**10}, "fewer"),
        ({"target_accept": 1.0}, "target_accept"),
        ({"sparse": -1.0}, "sparse"),
        ({"priors": [dist.Exponential(1.0)]}, "dictionary"),
        ({"priors": {"kernel.wieght": dist.Exponential(1.0)}}, "Did you mean"),
        ({"priors": {"baseline": 1.0}}, "fixed="),
        ({"priors": {"baseline": stats.expon()}}, "numpyro distribution"),
        ({"priors": {"baseline": dist.Poisson(1.0)}}, "continuous"),
        ({"priors": {"baseline": dist.Exponential(np.ones(3))}}, "shape"),
        ({"priors": {"baseline": dist.Exponential(-1.0, validate_args=False)}}, "invalid rate"),
        ({"priors": {"baseline": dist.Uniform(-2.0, -1.0)}}, "outside its domain"),
        ({"fixed": {"baseline": 1, "kernel.weight": 0, "kernel.decay": 1}}, "Every parameter"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.posterior(hj.Hawkes(), EVENTS, **options)


@pytest.mark.parametrize("model", [hj.NonlinearHawkes(), hj.ACD()])
def test_branching_refuses_a_model_with_no_parents(model):
    with pytest.raises(hj.InputError, match='Use method="nuts"'):
        hj.posterior(model, EVENTS, method="branching")


def log_uniform(low, high):
    law = dist.Uniform(np.log(low), np.log(high))
    return dist.TransformedDistribution(law, dist.transforms.ExpTransform())


@pytest.mark.parametrize(
    "prior",
    [
        log_uniform(5, 10),
        dist.TransformedDistribution(dist.Beta(2, 2), dist.transforms.AffineTransform(10, -5)),
        dist.TransformedDistribution(log_uniform(0.1, 0.2), dist.transforms.PowerTransform(-1)),
        dist.FoldedDistribution(dist.Uniform(-10, -5)),
    ],
)
def test_a_transformed_prior_keeps_its_bounds(prior):
    beliefs = Beliefs(priors={"kernel.decay": prior})
    space = pose(hj.Hawkes(), EVENTS, beliefs).space
    ends = values_at(space, np.array([[-30.0] * 3, [30.0] * 3]))[:, 2]
    np.testing.assert_allclose(ends, [5, 10])


@pytest.mark.slow
def test_the_posterior_under_a_transformed_prior_equals_quadrature():
    priors = {"baseline": log_uniform(5, 10)}
    post = hj.posterior(hj.Poisson(), EVENTS, priors=priors, chains=2)
    mass, moment = (
        integrate.quad(lambda x, k=k: x ** (4 + k) * np.exp(-5 * x), 5, 10)[0] for k in (0, 1)
    )
    error = post.sd["baseline"] / post.ess["baseline"] ** 0.5
    assert abs(post.mean["baseline"] - moment / mass) < 4 * error
    assert post.draws["baseline"].min() >= 5
