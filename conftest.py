"""Settings for all tests, the examples in docstrings included."""

import jax
import jax.extend
import matplotlib.pyplot as plt
import pytest
from hypothesis import HealthCheck, settings

import hawkes_jax

plt.switch_backend("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _package_name(doctest_namespace):
    doctest_namespace["hj"] = hawkes_jax
    doctest_namespace["__name__"] = "__main__"  # an example's classes are a user's
    yield
    plt.close("all")


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Each compiled function holds memory maps, of which a process may have only so many."""
    yield
    if len(jax.extend.backend.get_backend().live_executables()) > 1000:
        jax.clear_caches()
