"""Every method against closed forms, and its traced form against its host form."""

import direct
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from scipy import integrate, linalg, stats
from scipy.integrate import quad
from shared import reference

import hawkes_jax as hj
from hawkes_jax.simulation.stationary import births

MODEL = hj.Hawkes(0.7, hj.Exponential(0.6, 1.5))
VALUES = (
    np.array([0.1, 0.5]),
    np.array([[[1 / 12, 0.7], [0.625, 1 / 3]]]),
    np.array([[[1.2, 1], [0.8, 0.6]]]),
)
CHEN = hj.Hawkes(VALUES[0], hj.Exponential(VALUES[1][0], VALUES[2][0]))
FROM_EMPTY = "dassios-zhao", "ogata", "inverse", "cluster"
STATIONARY = "moller-rasmussen", "ancestors"


def moments(model, end, burn=0.0):
    """The mean and variance of the total count, from the moment equations of the Markov state."""
    baseline, (weight,), (decay,) = model.exponentials()
    size = len(baseline)
    jumps = np.zeros((size**2 + 2, size))  # the state is each pair's excitation, the count, and 1
    for i, j in np.ndindex(size, size):
        jumps[i * size + j, j] = weight[i, j] * decay[i, j]
    rates = np.hstack(
        [np.kron(np.eye(size), np.ones(size)), np.zeros((size, 1)), baseline[:, None]]
    )
    second = np.zeros((size**2 + 2,) * 2)
    second[-1, -1] = 1.0
    for span, counted in ((burn, 0.0), (end, 1.0)):
        jumps[-2] = counted
        drift, eye = jumps @ rates - np.diag([*decay.ravel(), 0, 0]), np.eye(len(second))
        noise = np.einsum("aj,bj,jc,d->abcd", jumps, jumps, rates, eye[-1]).reshape(second.size, -1)
        flow = np.kron(drift, eye) + np.kron(eye, drift) + noise
        second = (linalg.expm(span * flow) @ second.ravel()).reshape(second.shape)
    return second[-2, -1], second[-2, -2] - second[-2, -1] ** 2


def assert_moments(counts, mean, variance):
    for sample, wanted in ((counts, mean), ((counts - mean) ** 2, variance)):
        assert abs(sample.mean() - wanted) < 4 * stats.sem(sample)


def test_the_moment_equations_give_the_published_values():
    assert moments(MODEL, 5.0)[0] == pytest.approx(7.08712736964)
    assert moments(MODEL, 5.0, burn=100.0) == pytest.approx((8.75, 40.1373644844))


@pytest.mark.parametrize("method", FROM_EMPTY + STATIONARY)
def test_counts_have_the_closed_form_mean_and_variance(method):
    counts = hj.simulate(MODEL, 5.0, paths=10_240, method=method).counts
    assert_moments(counts, *moments(MODEL, 5.0, burn=100.0 * (method in STATIONARY)))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ogata", "inverse", "cluster", "ancestors"])
def test_chens_two_types_have_them_too(method):
    counts = hj.simulate(CHEN, 5.0, paths=2048, method=method).counts
    assert_moments(counts, *moments(CHEN, 5.0, burn=400.0 * (method in STATIONARY)))
    path = hj.simulate(CHEN, 200.0, method=method)
    rescaled = direct.compensator(*VALUES, path.times, path.types, 0.0, path.times)
    for kind in range(2):
        gaps = np.diff(rescaled[(path.types == kind) & (path.times > 20), kind])
        assert stats.kstest(gaps, "expon").pvalue > 1e-3


@pytest.mark.parametrize("method", FROM_EMPTY + STATIONARY)
def test_rescaled_gaps_are_unit_exponentials(method):
    paths = hj.simulate(MODEL, 40.0 if method == "ancestors" else 100.0, paths=256, method=method)
    rescaled = [  # a stationary path's unseen past has died away after 10
        path.times * 0.7 + zoo.summed(spent, path.times, path.times) for path in paths
    ]
    gaps = [np.diff(x[path.times > 10])[:8] for x, path in zip(rescaled, paths, strict=True)]
    assert stats.kstest(np.concatenate(gaps), "expon").pvalue > 1e-3


def spent(lag):
    return -0.6 * np.expm1(-1.5 * lag)


def test_lewis_shedler_counts_are_poisson():
    wave = hj.KnownBaseline(
        lambda t: 2 + jnp.sin(t), lambda t: 2 * t - jnp.cos(t), 1.0, maximum=4.0
    )
    paths = hj.simulate(hj.Poisson(wave), 4 * np.pi, paths=4096, method="lewis-shedler")
    assert_moments(paths.counts, 8 * np.pi, 8 * np.pi)
    rescaled = [2 * x.times + 1 - np.cos(x.times) for x in paths[:400]]
    gaps = np.concatenate([np.diff(x[:5], prepend=0) for x in rescaled])
    assert stats.kstest(gaps, "expon").pvalue > 1e-3
    assert set(paths.candidates(3).bounds) == {4.0}


def test_the_law_of_a_clusters_length():
    """The rate at which the stationary start thins must integrate to the reference's age."""
    reach = -np.log1p(-reference("cluster_length")[1]["survival"]) / 0.6
    age = integrate.quad(lambda x: (1 + births(0.6, x)) / 1.5, 0, -np.log(reach))[0]
    assert age == pytest.approx(1.0, abs=1e-9)


@pytest.mark.slow
def test_a_heavy_tail_starts_stationary():
    model = hj.Hawkes(1.0, hj.PowerLaw(0.5, 1.0, 1.3) + hj.Exponential(0.1, 4.0))
    paths = hj.simulate(model, 4.0, paths=5120, stationary_start=True)
    for count in (paths.counts / 4, (paths.padded().times < 1).sum(1)):
        assert abs(count.mean() - 2.5) < 4 * stats.sem(count)


@pytest.mark.parametrize("method", ["dassios-zhao", "cluster"])
def test_stopping_at_a_count_keeps_the_law(method):
    """The third event comes by time 5 as often as three events do."""
    paths = hj.simulate(MODEL, count=3, paths=5120, method=method)
    ends = paths.padded().end
    assert set(paths.counts) == {3}
    assert paths[7].end == paths[7].times[-1] == ends[7]
    timed = hj.simulate(MODEL, 5.0, paths=10_240, seed=1).counts
    assert abs(stats.ttest_ind(ends <= 5, timed >= 3).statistic) < 4
    both = hj.simulate(MODEL, 1.0, count=3, paths=256, method=method)
    assert all((len(x) == 3) == (x.end < 1) for x in both)
    assert both.counts.max() == 3


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("dassios-zhao", {"history": hj.Events([-1.0, 0.0], start=-2.0)}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                *((method, {}) for method in ("ogata", "inverse", *STATIONARY)),
                ("cluster", {"history": hj.Events([-1.0, 0.0], start=-2.0)}),
                ("cluster", {"count": 12}),
                ("ogata", {"count": 12}),
            ]
        ),
    ],
)
def test_a_trace_makes_the_same_draws_and_lowers_for_cuda(method, options):
    def traced(model, key):
        return hj.simulate(model, 5.0, seed=key, paths=256, method=method, capacity=16, **options)

    found = jax.jit(traced)(MODEL, jax.random.key(4))
    paths = hj.simulate(MODEL, 5.0, seed=4, paths=256, method=method, **options)
    fits = np.array([len(path) <= 16 for path in paths])
    if method == "ancestors" or "count" in options:  # their scratch space may run out sooner
        fits &= np.asarray(found.complete)
    np.testing.assert_array_equal(found.complete, fits)
    assert fits.mean() > 0.5
    for k in np.flatnonzero(fits):
        np.testing.assert_allclose(found[k].times, paths[k].times, rtol=1e-12)
        np.testing.assert_allclose([found[k].start, found[k].end], [paths[k].start, paths[k].end])
    lowered = jax.export.export(jax.jit(lambda key: traced(MODEL, key).times), platforms=["cuda"])
    assert "callback" not in lowered(jax.random.key(4)).mlir_module()


def test_a_path_from_each_model_in_a_list_or_under_vmap():
    models = [hj.Hawkes(0.1 + k, hj.Exponential(0.05 * k, 1.5)) for k in range(8)]
    paths = hj.simulate(models, 9.0)
    for k, model in enumerate(models):
        np.testing.assert_allclose(paths[k].times, hj.simulate(model, 9.0, paths=8)[k].times)
    stacked = jax.tree.map(lambda *values: np.stack(values), *models)
    found = jax.vmap(lambda model: hj.simulate(model, 9.0, capacity=256))(stacked)
    np.testing.assert_allclose(found[7].times, hj.simulate(models[7], 9.0).times)
    wanted = [MODEL.log_likelihood(found[k]) for k in range(8)]
    np.testing.assert_allclose(MODEL.log_likelihood(found), wanted)


@pytest.mark.parametrize("options", [{}, {"count": 40}, {"method": "ancestors"}])
def test_clusters_that_outgrow_their_batch_keep_their_draws(monkeypatch, options):
    options = {"method": "cluster", "paths": 8} | options
    whole = hj.simulate(MODEL, 400.0, **options)
    monkeypatch.setattr("hawkes_jax.simulation.cluster.Growth._likely_count", lambda *_: 10)
    monkeypatch.setattr("hawkes_jax.simulation.generations.CELLS", 64)
    assert whole.counts.sum() > 128
    for path, same in zip(hj.simulate(MODEL, 400.0, **options), whole, strict=True):
        np.testing.assert_allclose(path.times, same.times, rtol=1e-13)


@pytest.mark.parametrize("p", [0.6, 1.0, 1.0 + 1e-9, 2.5])
def test_omoris_delay_inverts_its_integral(p):
    kernel, lags = hj.PowerLaw.raw(1.0, 0.02, p), np.geomspace(1e-6, 10.0, 8)
    masses = [quad(lambda t: (0.02 + t) ** -p, 0, x, epsabs=0, epsrel=1e-13)[0] for x in lags]
    np.testing.assert_allclose(kernel.delay(0, np.array(masses), 20.0), lags, rtol=1e-8)


def test_candidates_are_accepted_under_the_intensity():
    paths = hj.simulate(CHEN, 10.0, paths=16)
    found, path = paths.candidates(5), paths[5]
    np.testing.assert_allclose(found.times[found.accepted], path.times)
    earlier = np.nextafter(found.times, 0) - 1e-12
    rates = direct.intensity(*VALUES, path.times, path.types, earlier)
    np.testing.assert_array_equal(found.accepted, found.heights < rates.sum(1))
    np.testing.assert_array_equal((found.heights > rates[:, 0])[found.accepted], path.types)
    assert (found.bounds >= rates.sum(1)).all()
    _, accepted, rejected = paths.plot_thinning(5).lines
    assert (len(accepted.get_xdata()), len(rejected.get_xdata())) == (
        len(path),
        len(found.times) - len(path),
    )


def test_parents_come_first_at_the_kernels_delays():
    paths = hj.simulate(MODEL, 1500.0, paths=1, method="cluster")
    times, parents = paths[0].times, paths.parents(0)
    young = np.flatnonzero(parents >= 0)
    assert stats.kstest(1.5 * (times[young] - times[parents[young]]), "expon").pvalue > 1e-3
    assert abs(len(times) - len(young) - 1050) < 4 * 1050**0.5
    assert len(paths.plot_families().collections[0].get_segments()) == len(young)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (CHEN, {"method": "dassios-zhao"}, "one exponential"),
        (CHEN, {"method": "moller-rasmussen"}, "ancestors"),
        (MODEL, {"method": "lewis-shedler"}, "not a Poisson"),
        (MODEL, {"method": "ogata", "stationary_start": True}, "no stationary start"),
        (MODEL, {"stationary_start": True, "history": hj.Events([0.5])}, "no history"),
        (
            hj.Hawkes(1.0, hj.Exponential(1.0, 1.0)),
            {"stationary_start": True},
            "no stationary state",
        ),
        (hj.NonlinearHawkes(1.0, MODEL.kernel), {"method": "cluster"}, "not linear"),
        (hj.Hawkes(0.0, MODEL.kernel), {"end": None, "count": 3}, "died out"),
        (MODEL, {"end": None}, "where to stop"),
        ([MODEL, CHEN], {}, "values alone"),
        (
            hj.Hawkes(1.0, hj.Exponential(2.0, 2.0)),
            {"end": 99.0, "method": "cluster", "max_events": 2000},
            "explosive",
        ),
    ],
)
def test_what_cannot_work_says_so(model, options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.simulate(model, **{"end": 1.0} | options)


def test_an_empty_path_may_have_any_end():
    assert len(hj.simulate(hj.Poisson(0.0), end=1e100)) == 0
