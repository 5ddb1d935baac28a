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
    wanted = pd.read_csv(sample.with_suffix(".csv"), index_col="name", dtype={"remark": str})
    wanted["remark"] = wanted["remark"].fillna("")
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
        (lambda text: text.replace('"version": 2', '"version": 3'), "newer"),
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


def test_a_stored_fit_keeps_how_its_file_was_read():
    assert hj.load(SAMPLES / "v1_fit.json").data.reading is None
    wanted = {"mark": "magnitude", "where": "magnitude >= 2.5", "start": 1.0}
    assert hj.load(SAMPLES / "v2_fit.json").data.reading == wanted


@pytest.mark.skipif(os.name != "posix", reason="needs permission bits")
@pytest.mark.parametrize("mode", [0o600, 0o640])
def test_the_draft_is_no_more_readable_than_the_file_it_replaces(mode, path, monkeypatch):
    hj.save(MODEL, path)
    path.chmod(mode)
    seen = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: seen.append(os.fstat(descriptor).st_mode))
    hj.save(hj.Poisson(1.0), path)
    assert seen[0] & 0o777 & ~mode == 0
    assert path.stat().st_mode & 0o777 == mode


@pytest.mark.skipif(not Path("/dev/fd").exists(), reason="needs /dev/fd")
@pytest.mark.parametrize("linked", [False, True])
def test_a_descriptor_that_appends_keeps_what_was_there(linked, path, tmp_path):
    """As with `--out /dev/stdout >> all.csv`, where /dev/stdout is such a link."""
    path.write_text("earlier\n")
    with path.open("a") as stream:
        name = Path(f"/dev/fd/{stream.fileno()}")
        (tmp_path / "stdout").symlink_to(name)
        hj.save(MODEL, tmp_path / "stdout" if linked else name)
    earlier, saved = path.read_text().split("\n", 1)
    assert (earlier, json.loads(saved)["format"]) == ("earlier", "hawkes_jax")
