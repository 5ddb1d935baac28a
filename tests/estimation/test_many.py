"""Fits side by side must equal `fit`, which shares neither their sums nor their optimiser."""

import jax
import numpy as np
import pytest

import hawkes_jax as hj
from hawkes_jax.estimation import many
from hawkes_jax.estimation.estimates import Job, one_by_one

TRUTH = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0))
TWO_SCALES = hj.Hawkes(0.6, hj.Exponential(0.3, 300.0) + hj.Exponential(0.35, 0.5))
PAIR = hj.Hawkes(
    [0.3, 0.4], hj.Exponential([[0.4, 0.3], [0.25, 0.35]], [[4.0], [9.0]]), labels=["buy", "sell"]
)


def assert_as_fit(job, paths, monkeypatch, share=1.0):
    """A search may miss a weak peak that the other finds, on all but `share` of the paths."""
    options = job.constraints
    wanted = one_by_one(lambda path: hj.fit(job.template, path, **options), paths, job.level)
    monkeypatch.setattr(many, "fit", lambda *_, **__: pytest.fail("it fell back on fit"))
    found = many.estimates_for(job, paths)
    same = np.abs(found.log_likelihood - wanted.log_likelihood) < 1e-5
    assert (same | (found.log_likelihood > wanted.log_likelihood)).mean() >= share
    np.testing.assert_array_equal(found.boundary[same], wanted.boundary[same])
    clear = same & ~wanted.boundary
    assert clear.mean() > 0.5
    for ours, theirs in ((found.values, wanted.values), (found.high, wanted.high)):
        assert list(ours) == list(theirs)
        for name in theirs:
            np.testing.assert_allclose(ours[name][clear], theirs[name][clear], rtol=1e-2)


@pytest.mark.parametrize("stationary", [False, True])
def test_short_paths_with_boundary_fits(stationary, monkeypatch):
    paths = hj.simulate(TRUTH, 50.0, paths=256)[:40]
    assert_as_fit(Job(hj.Hawkes(), stationary=stationary), paths, monkeypatch)


def test_the_higher_of_two_distant_peaks_in_any_unit(monkeypatch):
    paths = hj.simulate(TWO_SCALES, 80.0, paths=16)
    paths = [hj.Events(x.times * 1e9, end=80e9) for x in paths]
    assert_as_fit(Job(hj.Hawkes()), paths, monkeypatch)


@pytest.mark.slow
def test_history_ties_and_unequal_numbers_of_realisations(monkeypatch):
    days = [
        x.replace(times=np.floor(20 * x.times) / 20, start=10.0)
        for x in hj.simulate(TRUTH, 50.0, paths=256)[:30]
    ]
    sets = [days[k : k + 1 + k % 2] for k in range(20)]
    assert_as_fit(Job(hj.Hawkes(), level=0.8), sets, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "job"),
    [
        (TRUTH, Job(hj.Hawkes(), fixed={"kernel.decay": 1.0})),
        (TWO_SCALES, Job(hj.Hawkes(kernel=hj.Exponential() + hj.Exponential()))),
        (PAIR, Job(hj.Hawkes())),
        (PAIR, Job(hj.Hawkes(), tied="symmetric")),
    ],
    ids=["fixed", "order 2", "two types", "tied"],
)
def test_sums_types_and_constraints(truth, job, monkeypatch):
    assert_as_fit(job, hj.simulate(truth, 300.0, paths=16), monkeypatch, share=0.9)


def test_an_empty_path_fails_alone():
    path = hj.simulate(TRUTH, 50.0)
    found = many.estimates_for(Job(hj.Hawkes()), [path, hj.Events([], end=50.0), path])
    assert found.converged.tolist() == [True, False, True]
    assert np.isnan(found.values["baseline"]).tolist() == [False, True, False]
    assert "no events" in found.reasons[0]


def test_simulating_and_refitting_lower_for_cuda_as_one_step(monkeypatch):
    calls, climb = [], search.climb
    monkeypatch.setattr(search, "climb", lambda *given: calls.append(given) or climb(*given))
    many.estimates_for(Job(hj.Hawkes()), hj.simulate(TRUTH, 50.0, paths=256))
    layout, rows, climbers, _ = calls[0]
    lanes, capacity = rows.times.shape

    def step(key):
        paths = hj.simulate(TRUTH, 50.0, seed=key, paths=lanes, capacity=capacity)
        own = rows._replace(times=paths.times, lengths=paths.lengths)
        values = climb(layout, own, climbers, 0).values
        return values, search.probe(layout, own, values, np.ones((16, lanes)))

    lowered = jax.export.export(jax.jit(step), platforms=["cuda"])(jax.random.key(0))
    assert "while" in lowered.mlir_module()
    assert "callback" not in lowered.mlir_module()
