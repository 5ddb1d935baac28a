"""The saved format: whatever goes in comes back, and no damage or crash goes unseen."""

import contextlib
import dataclasses
import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import hawkes_jax as hj
from hawkes_jax.likelihood.error_laws import LAWS
from hawkes_jax.models.base import Model
from hawkes_jax.parameters import Parametric
from hawkes_jax.storage.files import decode, encode
from hawkes_jax.storage.names import BUILT_IN

DTYPES = st.sampled_from(["f8", ">f8", "f4", "i8", "i4", "i1", "u4", "u8", "?", "U3"])
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text()
    | arrays.arrays(DTYPES, arrays.array_shapes(min_dims=0, max_dims=2, min_side=0, max_side=40)),
    lambda inner: (
        st.lists(inner, max_size=3).map(tuple)
        | st.dictionaries(st.sampled_from(["dtype", "class", "float", "é"]), inner)
    ),
    max_leaves=5,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Box:
    value: object


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(BUILT_IN, "Box", Box)
        patch.setattr("hawkes_jax.storage.files.RESULTS", (Box,))
        yield tmp_path_factory.mktemp("format") / "saved.json"


def exactly(value):
    """A form that differs wherever a type, a shape or a digit does."""
    if isinstance(value, np.ndarray):
        kind = "text" if value.dtype.kind == "U" else value.dtype.name
        return "array", kind, value.shape, repr(value.tolist())
    if isinstance(value, dict):
        return {name: exactly(item) for name, item in value.items()}
    return tuple(map(exactly, value)) if isinstance(value, tuple) else repr(value)


@settings(max_examples=100)
@given(VALUES)
def test_any_value_comes_back_exactly(path, value):
    hj.save(Box(value), path)
    assert exactly(hj.load(path).value) == exactly(value)
    json.load(io.StringIO(path.read_text()), parse_constant=pytest.fail)


def test_large_arrays_are_compact(path):
    value = np.random.default_rng(0).normal(size=(10**5, 3)), np.ones(10**6, bool)
    hj.save(Box(value), path)
    assert path.stat().st_size < 11 * value[0].size
    np.testing.assert_equal(hj.load(path).value, value)


@settings(max_examples=300)
@given(st.floats(0, 1), st.integers(0, 3), st.binary(max_size=2) | st.sampled_from([b"7", b"e9"]))
def test_damage_is_refused_or_changes_nothing(path, place, cut, insert):
    value = (np.arange(3) / 7, np.zeros(300), {"seed": (1, 2)})
    hj.save(Box(value), path)
    raw = path.read_bytes()
    k = int(place * len(raw))
    path.write_bytes(raw[:k] + insert + raw[k + cut :])
    loaded = value
    with contextlib.suppress(hj.InputError):
        loaded = hj.load(path).value
    assert exactly(loaded) == exactly(value)


def test_every_class_of_a_model_can_be_named_in_a_file():
    def descendants(kind):
        return {x for child in kind.__subclasses__() for x in (child, *descendants(child))}

    public = {x for x in descendants(Parametric) if getattr(hj, x.__name__, None) is x}
    models = {x for x in descendants(Model) if x.piece is not Model.piece}
    models = {x for x in models if x.__module__.startswith("hawkes_jax")}
    models = {x for x in models if hasattr(sys.modules[x.__module__], x.__name__)}  # no example's
    public |= {getattr(hj.acd, x) for x in hj.acd.__all__ if x not in ("Form", "lm_tests")}
    kinds = {*public, *LAWS.values()} | {x for x in models if not x.__subclasses__()}
    bases = {"Baseline", "Kernel", "MarkLaw", "Model", "WaitModel"}
    assert {x.__name__ for x in kinds if BUILT_IN.get(x.__name__) is not x} == bases


def test_stored_acd_forms_and_laws_still_open():
    """Each line is a saved model, after the log-likelihood that it had on these events."""
    events = hj.Events([0.5, 1.2, 1.3, 2.9, 4.0], end=5.0)
    lines = (Path(__file__).parent / "samples" / "v2_acd_models.jsonl").read_text().splitlines()
    assert len(lines) == 16
    for number, (wanted, document) in enumerate(map(json.loads, lines)):
        model = decode(document["content"], BUILT_IN, {})
        assert encode(model, BUILT_IN)["fields"].items() >= document["content"]["fields"].items()
        if number == len(lines) - 1:  # each would have to be compiled
            np.testing.assert_allclose(model.log_likelihood(events), wanted, rtol=1e-12)


def test_a_renamed_class_changes_no_file(tmp_path, request):
    hj.save(hj.Poisson(2.0), tmp_path / "before.json")
    request.addfinalizer(lambda: setattr(hj.Poisson, "__name__", "Poisson"))
    hj.Poisson.__name__ = "Renamed"
    hj.save(hj.Poisson(2.0), tmp_path / "after.json")
    assert (tmp_path / "after.json").read_text() == (tmp_path / "before.json").read_text()


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_process_killed_while_saving_leaves_the_earlier_file(tmp_path):
    """The file size limit stops the writer part of the way, and it is then killed outright."""
    target = tmp_path / "model.json"
    hj.save(hj.Poisson(2.0), target)
    script = f"""
import os, resource, signal
import numpy as np
import hawkes_jax as hj
from pathlib import Path
Path.unlink = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
hj.save(hj.Poisson(np.random.default_rng(0).random(1000)), {str(target)!r})
"""
    assert subprocess.run([sys.executable, "-B", "-c", script]).returncode == -9
    assert [x.stat().st_size for x in tmp_path.glob(".*.part")] == [5000]
    assert hj.load(target).baseline == 2.0
