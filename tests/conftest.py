import json
import os
import tempfile
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest

from hawkes_jax.cli import main


def pytest_configure(config):
    """Compiling is most of the tests' time, so their processes share one cache of programs."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # they may share a GPU, too
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(autouse=True, scope="session")
def _on_the_accelerator():
    """Small jobs would leave an accelerator for the CPU, and so not test it, unless it is named."""
    if jax.default_backend() != "cpu":
        jax.config.update("jax_default_device", jax.default_backend())


@pytest.fixture
def cpu():
    """For a test of something that only a CPU does."""
    with jax.default_device("cpu"):
        yield


@pytest.fixture(autouse=True)
def _room_for_compiled_programs(request):
    """Linux allows a process 65,530 memory mappings, and XLA crashes when its programs use all."""
    mappings, slow = Path("/proc/self/maps"), request.node.get_closest_marker("slow")
    if slow and mappings.exists() and mappings.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()


@pytest.fixture
def run(capsys):
    """Run the command in this process."""

    def call(*arguments):
        try:
            status = main([*map(str, arguments)])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return call


@pytest.fixture
def as_json(run):
    def refuse(word):
        raise AssertionError(f"{word} is not JSON")

    def call(*arguments):
        result = run(*arguments, "--json")
        assert result.status == 0, result.err
        return json.loads(result.out, parse_constant=refuse)

    return call
