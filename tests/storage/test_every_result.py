"""Every kind of model and result comes back whole from a file, and from a pickle."""

import pickle

import pytest
from shared import ROOT
from zoo import CASES, Rayleigh

import hawkes_jax as hj
from hawkes_jax.reading.read import SAMPLE
from hawkes_jax.storage.files import encode
from hawkes_jax.storage.names import BUILT_IN

KERNEL = hj.Exponential(0.5, 2.0)
SAMPLES = sorted(ROOT.glob("tests/*/samples/*.json"))
MODELS = {
    **{name: hj.Hawkes(1.0, case.kernel) for name, case in CASES.items()},
    **{f"{name} template": hj.Hawkes(kernel=case.template) for name, case in CASES.items()},
    "omori": hj.Hawkes(hj.Omori(origin=-1.0), KERNEL),
    "spline": hj.Poisson(hj.PeriodicSpline(24.0, 6)),
    "steps": hj.Poisson(hj.PiecewiseConstant([1.0, 2.0])),
    "covariates": hj.Poisson(hj.LogLinear([0.0, 1.0], [[1.0], [2.0]])),
    "marks": hj.Hawkes(1.0, KERNEL, marks=hj.Marks()),
    "nonlinear": hj.NonlinearHawkes(1.0, hj.Exponential(-0.5, 2.0)),
    "ACD": hj.ACD(),
    "log-ACD": hj.LogACD(),
    "hybrid": hj.ACDHawkes(),
}


def assert_survives(result, path):
    summary = str(result.summary()) if hasattr(result, "summary") else None
    hj.save(result, path)
    for copy in (hj.load(path, custom=[Rayleigh]), pickle.loads(pickle.dumps(result))):
        assert type(copy) is type(result)
        assert encode(copy, BUILT_IN) == encode(result, BUILT_IN)
        assert summary is None or str(copy.summary()) == summary


@pytest.mark.parametrize("name", MODELS)
def test_a_model(name, tmp_path):
    assert_survives(MODELS[name], tmp_path / "model.json")


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_a_stored_result(sample, tmp_path):
    assert_survives(hj.load(sample), tmp_path / "result.json")


@pytest.mark.slow
def test_fresh_results_keep_their_seeds(tmp_path):
    truth, path = hj.Hawkes(1.0, KERNEL), tmp_path / "result.json"
    events = hj.simulate(truth, end=100.0)
    fit = hj.fit(hj.Hawkes(), events, ties="jitter", seed=12_345)
    assert_survives(fit, path)
    assert 12_345 in hj.load(path).settings.seed
    for result in (
        hj.study(truth, end=100.0, paths=300, seed=12_345),
        hj.posterior(hj.Hawkes(), events, chains=2, warmup=20, draws=150, seed=12_345),
    ):
        assert_survives(result, path)
        assert 12_345 in hj.load(path).seed


def test_events_pickle():
    events = hj.read_events(SAMPLE, unit="d")
    copy = pickle.loads(pickle.dumps(events))
    assert (copy.times.tolist(), copy.notes) == (events.times.tolist(), events.notes)
