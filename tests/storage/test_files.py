import json
import os
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj

SAMPLES = Path(__file__).parent / "samples"
MODEL = hj.Hawkes(
    [0.1, 1 / 3],
    hj.Exponential(0.2, [[1.0], [2.0]]) + hj.Exponential(0.1, 9.0),
    initial_intensity=1.0,
    labels=["é", "=1"],
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.json"


@pytest.mark.parametrize("model", [MODEL, hj.Poisson(2.0), hj.Hawkes()])
def test_models_and_templates_come_back_bit_for_bit(model, path):
    hj.save(model, path)
    assert eqx.tree_equal(hj.load(path), model)


def test_a_fit_comes_back_whole(path):
    stamps = pd.Timestamp("2024-05-17") + pd.to_timedelta(hj.sample_events().times.round(1), "min")
    frame = pd.DataFrame({"time": stamps, "side": np.resize(["buy", "sell"], len(stamps))})
    events = hj.read_events(frame, type="side", unit="min")
    fit = hj.fit(hj.Hawkes(), events, ties="jitter", seed=5, fixed={"kernel.decay[0,0]": 2.0})
    hj.save(fit, path)
    loaded = hj.load(path)
    assert loaded.summary() == fit.summary()
    assert (loaded.data.unit, loaded.model.labels) == ("min", ("buy", "sell"))
    pd.testing.assert_frame_equal(loaded.table(), fit.table(), check_exact=True)
    np.testing.assert_array_equal(loaded.covariance, fit.covariance)
    np.testing.assert_array_equal(loaded.prepared(events)[0].times, fit.prepared(events)[0].times)


@pytest.mark.parametrize("sample", sorted(SAMPLES.glob("*fit*.json")), ids=lambda x: x.name)
def test_stored_fits_still_open(sample):
    """Each comes with the table that it gave when it was saved."""
    wanted = pd.read_csv(sample.with_suffix(".csv"), index_col="name").fillna({"remark": ""})
    pd.testing.assert_frame_equal(
        hj.load(sample).table().loc[wanted.index], wanted, check_dtype=False, rtol=1e-10
    )


def test_a_stored_model_still_opens():
    assert eqx.tree_equal(hj.load(SAMPLES / "v1_model.json"), MODEL)


def test_code_is_named_and_never_stored(path):
    def wave(t):
        return 2 + jnp.sin(t)

    def area(t):
        return 2 * t - jnp.cos(t)

    model = hj.Poisson(hj.KnownBaseline(wave, area, 0.5, maximum=3.0))
    hj.save(model, path)
    with pytest.raises(hj.InputError, match="'wave'.*custom="):
        hj.load(path)
    assert eqx.tree_equal(hj.load(path, custom=[wave, area]), model)
    with pytest.raises(hj.InputError, match="def"):
        hj.save(hj.Poisson(hj.KnownBaseline(lambda t: t, area)), path)


def unsealed(text):
    return json.dumps({k: v for k, v in json.loads(text).items() if k != "checksum"})


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-20], "damaged"),
        (lambda text: text.replace("9.0", "8.0"), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "newer"),
        (lambda text: "[1]", "not a saved"),
        (lambda text: unsealed(text).replace("9.0", "-9.0"), "decay must be"),
        (lambda text: unsealed(text).replace('"Sum"', '"Path"'), "no class 'Path'"),
        (lambda text: unsealed(text).replace('"shape"', '"form"'), "damaged"),
        (lambda text: unsealed(text).replace('"decay"', '"novelty"'), "no field 'novelty'.*newer"),
    ],
)
def test_a_damaged_file_is_refused(damage, message, path):
    hj.save(MODEL, path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(hj.InputError, match=message):
        hj.load(path)


def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    hj.save(MODEL, path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(hj.InputError, match="No space"):
        hj.save(hj.Poisson(1.0), path)
    assert eqx.tree_equal(hj.load(path), MODEL)
    assert list(path.parent.iterdir()) == [path]


def test_a_name_may_begin_with_a_tilde(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hj.save(MODEL, "~model.json")
    assert eqx.tree_equal(hj.load(tmp_path / "~model.json"), MODEL)


def test_a_name_that_is_too_long_is_refused(tmp_path):
    with pytest.raises(hj.InputError, match="Cannot write"):
        hj.save(MODEL, tmp_path / ("a" * 300))
