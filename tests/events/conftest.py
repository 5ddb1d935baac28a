import pytest

import hawkes_jax as hj


@pytest.fixture
def read(tmp_path):
    """Read some text or bytes from a file whose name says nothing of its form."""

    def run(text, **options):
        (tmp_path / "events").write_bytes(text if isinstance(text, bytes) else text.encode())
        return hj.read_events(tmp_path / "events", **options)

    return run
