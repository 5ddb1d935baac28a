"""One fixture takes every kernel through every check."""

import equinox as eqx
import jax
import numpy as np
import pytest
import zoo
from jax.flatten_util import ravel_pytree
from scipy import stats

import hawkes_jax as hj
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.data_sets import packed_curvature

NAMES = [pytest.param(x, marks=() if x == "piecewise" else pytest.mark.slow) for x in zoo.CASES]


@pytest.fixture(scope="module", params=NAMES)
def case(request):
    return zoo.CASES[request.param]


@pytest.fixture(scope="module")
def model(case):
    return hj.Hawkes(1.0, case.kernel)


@pytest.fixture(scope="module")
def path(model):
    return hj.simulate(model, 1800.0)


def cut(path, end, tick):
    """The start of a path, with history, and with ties unless the tick is 0."""
    times = path.times[path.times < end]
    return hj.Events(np.floor(times / tick) * tick if tick else times, start=20.0, end=end)


@pytest.mark.parametrize("name", zoo.CASES)
def test_its_functions_equal_scipys(name):
    case = zoo.CASES[name]
    kernel, lags = case.kernel, np.array([1e-6, 0.3, 1.0, 2.5])
    np.testing.assert_allclose(kernel(lags), case.value(lags), rtol=1e-11)
    np.testing.assert_allclose(kernel.integral(lags), case.integral(lags), rtol=1e-9)
    np.testing.assert_allclose(kernel.survivor(lags), case.integral(np.inf) - case.integral(lags))
    np.testing.assert_allclose(
        kernel.hazard(lags) * kernel.survivor(lags).clip(0, 9),
        case.value(lags) * np.isfinite(kernel.total),
    )
    assert kernel(0.0) == kernel.integral(-1.0) == 0
    (line,) = kernel.plot().lines
    np.testing.assert_allclose(line.get_ydata(), case.value(line.get_xdata()), atol=1e-12)


@pytest.mark.parametrize("name", ["exponential", "power law", "weibull", "user's"])
def test_quantiles_invert_the_delays_law(name):
    case, levels = zoo.CASES[name], [0.1, 0.5, 0.99]
    spent = case.integral(np.asarray(case.kernel.quantile(levels)))
    np.testing.assert_allclose(spent / case.integral(np.inf), levels, rtol=1e-10)


@pytest.mark.parametrize(("squeeze", "tick"), [(1.0, 0), (1.0, 0.05), (1e-2, 0)])
def test_the_fast_form_equals_the_direct_sum(case, model, path, squeeze, tick):
    """Squeezed events crowd a window of lags, so that exponentials take its place."""
    events = cut(path, 600.0, tick)
    events = hj.Events(events.times * squeeze, start=20 * squeeze, end=600 * squeeze)
    wanted = zoo.log_likelihood(case, 1.0, events)
    assert abs(model.log_likelihood(events) - wanted) < 1e-7 * len(events)
    np.testing.assert_allclose(model.log_likelihood(events, exact=True), wanted, rtol=1e-10)
    at = np.concatenate(
        [[events.start, events.end * 1.1], events.times[events.times > events.start][::7]]
    )
    np.testing.assert_allclose(
        model.intensity(events, at), 1 + zoo.summed(case.value, events.times, at), rtol=1e-6
    )
    masses = at + zoo.summed(case.integral, events.times, at)
    np.testing.assert_allclose(
        model.compensator(events, at), masses - masses[0], rtol=1e-6, atol=1e-6
    )


@pytest.mark.parametrize("squeeze", [1.0, 1e-2])
def test_the_gradient_and_hessian_equal_differences(model, path, squeeze):
    events = cut(path, 600.0, 0)
    events = hj.Events(events.times * squeeze, start=20 * squeeze, end=600 * squeeze)
    point, rebuild = ravel_pytree(model)
    point, table, size = np.asarray(point), model.table(Sample([events]), 0), len(point)

    def packed(x):
        return np.asarray(packed_curvature(x, jax.device_put(model.piece(0)), table))

    def differences(function):
        return np.array(
            [
                (function(point + x) - function(point - x)) / (2 * x.sum())
                for x in np.diag(1e-4 * point)
            ]
        )

    found = packed(point)
    slopes = differences(lambda x: rebuild(x).log_likelihood(events, exact=True))
    np.testing.assert_allclose(found[1 : size + 1] * point, slopes * point, rtol=1e-5, atol=1e-4)
    bends, scale = differences(lambda x: packed(x)[1 : size + 1]), np.outer(point, point)
    hessian = found[size + 1 :].reshape(2, size, size)[0]
    np.testing.assert_allclose(hessian * scale, bends * scale, rtol=1e-4, atol=1e-2)


def test_simulated_gaps_rescale_to_unit_exponentials(case, path):
    times = path.times[:2500]
    gaps = np.diff(times + zoo.summed(case.integral, times, times))
    assert stats.kstest(gaps, "expon").pvalue > 1e-3


def test_a_fit_from_nothing_recovers_it_and_is_saved(case, model, path, tmp_path):
    fit = hj.fit(hj.Hawkes(kernel=case.template), path)
    assert fit.log_likelihood > model.log_likelihood(path)
    zoo.assert_recovered(fit, model)
    hj.save(fit, tmp_path / "fit.json")
    assert eqx.tree_equal(hj.load(tmp_path / "fit.json", custom=[zoo.Rayleigh]).model, fit.model)
    assert hj.diagnose(fit, path).tests["ks"].p_value > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", zoo.CASES)
def test_thinning_and_clusters_agree(name):
    model = hj.Hawkes(1.0, zoo.CASES[name].kernel)
    history = hj.Events([-0.4, -0.1], start=0.0, end=0.0)
    counts = [
        hj.simulate(model, 8.0, history=history, paths=4000, method=method, seed=k).counts
        for k, method in enumerate(["ogata", "cluster"])
    ]
    assert abs(stats.ttest_ind(*counts).statistic) < 4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["raw", "weibull"])
def test_two_types_with_marks_under_every_transformation(name):
    """Every pair has the case's kernel, so each type sees the pooled events' excitation."""
    case = zoo.CASES[name]
    model = hj.Hawkes(1.0, case.kernel, marks=hj.Marks(0.3), n_types=2)
    random = np.random.default_rng(0)
    times, marks = np.sort(random.uniform(-1, 9, 150)), random.normal(size=150)
    events = hj.Events(times, random.integers(2, size=150), marks, end=9.0)

    def direct(times, marks, alpha):
        amounts = np.exp(alpha * marks)
        spent = 9 + np.diff(zoo.summed(case.integral, times, [0, 9], amounts))[0]
        return zoo.log_likelihood(case, 1.0, hj.Events(times, end=9.0), amounts) - spent

    def ours(times, marks, alpha):
        moved = eqx.tree_at(lambda m: m.marks.alpha, model, alpha)
        return moved.log_likelihood(events.replace(times=times, marks=marks))

    value, slopes = jax.jit(jax.value_and_grad(ours, (0, 1, 2)))(times, marks, 0.3)
    np.testing.assert_allclose(
        [value, model.log_likelihood(events)], direct(times, marks, 0.3), rtol=1e-7
    )
    ways = np.sin(times), np.cos(times), 1.0
    ends = [
        direct(*(x + h * way for x, way in zip((times, marks, 0.3), ways, strict=True)))
        for h in (-1e-6, 1e-6)
    ]
    found = sum(np.sum(slope * way) for slope, way in zip(slopes, ways, strict=True))
    np.testing.assert_allclose(found, np.diff(ends)[0] / 2e-6, rtol=1e-5)
    bend = jax.jit(jax.hessian(lambda alpha: ours(times, marks, alpha)))(0.3)
    heights = [direct(times, marks, 0.3 + h) for h in (-1e-3, 0, 1e-3)]
    np.testing.assert_allclose(bend, np.diff(heights, 2)[0] / 1e-6, rtol=1e-4)
