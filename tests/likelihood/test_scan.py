"""Every override of the log-likelihood equals its definition, and that equals a double sum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo

import hawkes_jax as hj
from hawkes_jax.events.padded import padded
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.data_sets import ManyDataSets, OneDataSet, packed_curvature
from hawkes_jax.likelihood import scan
from hawkes_jax.numerics.batches import take
from hawkes_jax.parameters import flatten, unflatten

MARKS = hj.Marks(0.8, hj.GutenbergRichter(2.0, 1.0))
PAIR = hj.Exponential([[0.3, 0.2], [0.1, 0.4]], [[4.0, 1.0], [2.0, 9.0]])
ACD = {"omega": 0.2, "alpha": 0.15, "beta": 0.65}
MODELS = {
    "exponential": hj.Hawkes(0.7, hj.Exponential(0.6, 1.5), initial_intensity=2.0),
    "two types, marks": hj.Hawkes([0.5, 0.3], PAIR, marks=MARKS),
    "Weibull ACD": hj.ACD(**ACD, errors="weibull", shape=0.8),
    "ETAS, Omori": hj.Hawkes(hj.Omori(0.5, 2, 0.3, 1.1), hj.PowerLaw(0.3, 0.05, 1.6), marks=MARKS),
    "sum, spline": hj.Hawkes(
        hj.PeriodicSpline(7.0, 3, [0.3, 0.9, 0.5]),
        hj.Exponential(0.3, 9.0) + hj.PowerLaw(0.2, 1, 3),
    ),
    "Gamma": hj.Hawkes(0.7, hj.Gamma(0.5, 2.0, 0.3)),
    "softplus": hj.NonlinearHawkes(0.7, hj.Exponential(-0.4, 1.5)),
    "log-ACD(2, 1)": hj.LogACD(0.0, [0.1, 0.05], 0.7, variant=2),
    "hybrid": hj.ACDHawkes(hj.ACD(**ACD), hj.Exponential(0.3, 5.0)),
}
QUICK = list(MODELS)[:3]
EACH = [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in MODELS]


def observed(model, history=True, seed=0):
    """With a history, and with ties unless the model is one of durations."""
    events = hj.simulate(model, 30.0, seed=seed).replace(start=4.0 * history)
    tied = model.parts and not isinstance(model, hj.ACDHawkes)
    return events.replace(times=np.floor(5 * events.times) / 5) if tied else events


def as_path(events):
    return take(padded([events]), 0)


def test_the_scan_is_the_double_sum():
    case = zoo.CASES["exponential"]
    events = observed(model := hj.Hawkes(0.7, case.kernel))
    assert len(set(events.times)) < len(events)
    found = jax.jit(scan.log_likelihood)(model, as_path(events))
    np.testing.assert_allclose(found, zoo.log_likelihood(case, 0.7, events), rtol=1e-12)


@pytest.mark.parametrize("name", EACH)
def test_a_model_has_the_values_and_the_gradient_of_the_scan(name):
    events = observed(model := MODELS[name])
    path, times = as_path(events), np.array([4.0, events.times[-3], 17.3, 31.0])
    times.sort()

    def defined(vector):
        return scan.log_likelihood(unflatten(model, vector), path).sum()

    def overridden(vector):
        return unflatten(model, vector).log_likelihood(events)

    wanted, found = (jax.jit(jax.value_and_grad(x))(flatten(model)) for x in (defined, overridden))
    np.testing.assert_allclose(np.hstack(found), np.hstack(wanted), rtol=1e-6)
    rates, masses = jax.jit(scan.intensity_and_compensator)(model, path, times)
    np.testing.assert_allclose(model.intensity(events, times), rates.squeeze(), rtol=1e-7)
    np.testing.assert_allclose(model.compensator(events, times), masses.squeeze(), 1e-7, 1e-12)


@pytest.mark.parametrize("name", EACH)
def test_paths_side_by_side_have_the_derivatives_of_one_at_a_time(name):
    model = MODELS[name]
    history = bool(model.parts)  # without one, an ACD takes its own side-by-side form
    items = [observed(model, history, seed) for seed in range(4)]
    paths = jax.tree.map(lambda x: x.reshape(2, 2, *x.shape[1:]), padded(items, 264))
    models = jax.tree.map(lambda x: np.stack([x, x]), model)
    many, one = ManyDataSets(models, paths, history), OneDataSet(model, Sample(items[2:]))
    receiver = model.n_types - 1
    rows = np.array([1]), np.array([receiver]), flatten(model.piece(receiver))[None]
    np.testing.assert_allclose(many.curvature(*rows), one.curvature(*rows), 1e-6, 1e-7)
    if model.branches:
        decays = np.geomspace(0.05, 40, 28)[None]
        found, wanted = (jax.tree.leaves(x.probe(*rows, decays)) for x in (many, one))
        for pair in zip(found, wanted, strict=True):
            np.testing.assert_allclose(*pair, rtol=2e-4)  # one time scale is tried in 32 bits


@pytest.mark.parametrize("stepwise", [8, pytest.param(0, marks=pytest.mark.slow)])
def test_the_differentiated_step_gives_the_hessian_of_the_scan(stepwise, monkeypatch):
    monkeypatch.setattr(scan, "MOST_STEPWISE", stepwise)
    model = hj.Hawkes(0.7, hj.Exponential(0.6, 1.5))
    events = observed(model)
    piece = hj.Model.piece(model, 0)
    value, gradient, hessian, information = jax.jit(scan.ScanPiece.curvature)(
        piece, padded([events])
    )
    wanted = model.piece(0).curvature(model.table(Sample([events]), 0))
    np.testing.assert_allclose(jnp.hstack([value, gradient]), np.hstack(wanted[:2]), rtol=1e-10)
    np.testing.assert_allclose(hessian, wanted.hessian, rtol=1e-10)
    assert np.linalg.eigvalsh(information).min() > 0


@pytest.mark.usefixtures("cpu")
@pytest.mark.parametrize(("decay", "split"), [(2.0, True), (0.01, False)])
def test_a_long_record_is_scored_in_halves_only_where_that_is_exact(decay, split):
    times = np.random.default_rng(0).exponential(0.5, 140_000).cumsum()
    events, model = hj.Events(times, start=50.0), hj.Hawkes(1.0, hj.Exponential(0.5, decay))
    data = OneDataSet(model, Sample([events]))
    piece, table = data.inputs(0)
    assert (data._halves(piece, table, flatten(piece)) is not None) == split
    found = data.curvature(np.zeros(1, int), np.zeros(1, int), flatten(piece)[None])[0]
    np.testing.assert_allclose(found, packed_curvature(flatten(piece), piece, table), rtol=1e-9)
    excess, rates = 0.0, [1.0]
    for gap in np.diff(times).tolist():
        excess = (excess + 0.5 * decay) * np.exp(-decay * gap)
        rates.append(1.0 + excess)
    np.testing.assert_allclose(data.intensity(0, piece), rates, rtol=1e-10)
