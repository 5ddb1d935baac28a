"""Parents, against the table of all pairs and against simulated clusters."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from shared import reference

import hawkes_jax as hj

MODEL = hj.Hawkes(0.7, hj.Exponential(0.6, 1.5))
EVENTS = hj.Events([0.5, 1.2, 1.3, 2.9, 4.0], end=5.0)


class NoPeak(hj.Kernel):
    scale: float = hj.parameter("positive", time=1)

    def density(self, lag):
        return lag / self.scale**2 * jnp.exp(-lag / self.scale)

    def cdf(self, lag):
        return 1 - (1 + lag / self.scale) * jnp.exp(-lag / self.scale)


def assert_drawn_from(families, rates):
    """`rates` is [child, 1 + parent]. Cells that are too rare for a χ² test are pooled."""
    trees, scored = len(families.parents), ~np.isnan(families.immigrant)
    chances = (rates / rates.sum(1, keepdims=True))[scored]
    counts = np.array([np.bincount(x + 1, minlength=rates.shape[1]) for x in families.parents.T])
    counts, common = counts[scored], trees * chances > 5
    assert not counts[chances == 0].any()
    seen, due = (np.append(x[common], x[~common].sum()) for x in (counts, trees * chances))
    spread = ((seen - due) ** 2 / np.maximum(due, 1e-9)).sum()
    assert stats.chi2.sf(spread, common.sum() + 1 - len(chances)) > 1e-3
    np.testing.assert_allclose(families.immigrant[scored], chances[:, 0], rtol=1e-5)
    best = -np.sort(-chances[:, 1:])[:, :2]
    np.testing.assert_allclose(families.likely_probabilities[scored, :2], best, 1e-5, 0.01)


def test_the_reference_probabilities():
    _, outputs = reference("branching")
    families = hj.decluster(MODEL, EVENTS, trees=1000)
    table = np.array(outputs["parent_probability"])
    np.testing.assert_allclose(families.immigrant, outputs["immigrant_probability"], rtol=1e-12)
    assert families.likely_parents[4].tolist() == [3, 2, 1]
    np.testing.assert_allclose(families.likely_probabilities[4], table[4, 3:0:-1], rtol=1e-12)
    assert_drawn_from(families, np.column_stack([outputs["immigrant_probability"], table]))


def test_clusters_and_generations_follow_the_parents():
    families = hj.decluster(hj.Hawkes(0.05, MODEL.kernel), EVENTS)
    for tree in range(20):
        for event in range(5):
            line = [event]
            while families.parents[tree, line[-1]] >= 0:
                line.append(families.parents[tree, line[-1]])
            found = families.roots(tree)[event], families.generations(tree)[event]
            assert found == (line[-1], len(line) - 1)
    assert families.plot(3).get_ylabel() == "generation"
    assert families.table()["parent"].tolist() == [-1, 0, 1, 2, 3]


def test_an_empty_window_and_bad_input():
    assert hj.decluster(MODEL, hj.Events([], end=1.0), trees=2).parents.shape == (2, 0)
    with pytest.raises(hj.InputError, match="linear Hawkes"):
        hj.decluster(hj.NonlinearHawkes(1.0, MODEL.kernel), EVENTS)
    with pytest.raises(hj.InputError, match="no intensity"):
        hj.decluster(hj.Hawkes(0.0, MODEL.kernel), EVENTS)
    with pytest.raises(hj.InputError, match="template"):
        hj.decluster(hj.Hawkes(), EVENTS)
    with pytest.raises(hj.InputError, match="Raise trees"):
        hj.decluster(MODEL, EVENTS).roots(100)


@pytest.mark.slow
def test_types_marks_sums_ties_history_and_several_windows():
    random = np.random.default_rng(0)
    weight, baseline = np.array([[0.3, 0.0], [0.2, 0.1]]), np.array([0.2, 0.4])
    kernel = hj.PowerLaw(weight, 0.3, 1.4) + hj.PolynomialExponential([0.0, 0.0, 0.2], 1.0)
    model = hj.Hawkes(baseline, kernel, marks=hj.Marks(1.5))
    days = []
    for size in (90, 30):
        columns = random.integers(0, 2, size), random.exponential(0.7, size)
        days.append(hj.Events(np.sort(random.integers(0, 200, size)) / 10, *columns, 3.0, 20.0))
    for day, families in zip(days, hj.decluster(model, days, trees=2000), strict=True):
        lags = day.times[:, None] - day.times
        added = weight[day.types[:, None], day.types] * stats.lomax(0.4, 0, 0.3).pdf(lags)
        added = (added + 0.2 * stats.gamma(3).pdf(lags)) * np.exp(1.5 * day.marks) * (lags > 0)
        assert_drawn_from(families, np.column_stack([baseline[day.types], added]))
        assert (families.parents[:, day.times < 3] == -1).all()
        assert set(np.unique(families.components)) == {-1, 0, 3}


@pytest.mark.slow
def test_a_kernel_with_no_known_peak():
    families = hj.decluster(hj.Hawkes(0.3, NoPeak(0.8, 0.5)), EVENTS, trees=2000)
    added = 0.8 * stats.gamma(2, 0, 0.5).pdf(EVENTS.times[:, None] - EVENTS.times)
    assert_drawn_from(families, np.column_stack([np.full(5, 0.3), added]))


@pytest.mark.slow
def test_probabilities_are_calibrated_against_the_true_parents():
    truth = hj.Hawkes([0.3, 0.2], hj.Exponential([[0.4, 0.2], [0.3, 0.3]], [[3, 1], [0.5, 2]]))
    paths = hj.simulate(truth, 6000.0, paths=1, method="cluster")
    post = hj.posterior(hj.Hawkes(), paths[0], method="laplace")
    families, parents = hj.decluster(post, paths[0]), paths.parents(0)
    claims = [(families.immigrant, parents < 0)]
    pairs = zip(families.likely_probabilities.T, families.likely_parents.T, strict=True)
    claims += [(chance, (parents == named) & (named >= 0)) for chance, named in pairs]
    for chance, right in claims:
        bins = np.minimum((10 * chance).astype(int), 9)
        variance = np.bincount(bins, chance * (1 - chance))
        scores = np.bincount(bins, right - chance)[variance > 5] / np.sqrt(variance[variance > 5])
        assert len(scores) >= 2
        assert np.abs(scores).max() < 4
