import json
from types import SimpleNamespace

import pytest

from hawkes_jax.cli import main


@pytest.fixture
def run(capsys):
    """Run the command in this process."""

    def call(*arguments):
        try:
            status = main([*map(str, arguments), "--no-cache"])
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
