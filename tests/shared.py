"""Worked reference cases, and real data, which lies beside the checkout and may be absent."""

import functools
import json
import os
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("HAWKES_JAX_SHARED", ROOT.parent / "shared"))


def data(name):
    path = SHARED / "data" / name
    if not path.exists():
        pytest.skip(f"{path.name} is absent; set HAWKES_JAX_SHARED to the folder that holds it")
    return str(path)


def reference(name):
    """The inputs and outputs of one case."""
    case = json.loads((ROOT / "tests" / "reference_values.json").read_text())["cases"][name]
    return case["inputs"], case["outputs"]


@functools.cache
def model_of_the_manual():
    """The class that the page on extending writes from the contract alone, and its source."""
    text = (ROOT / "docs" / "extending.md").read_text()
    source = re.search(r"```python\n(.*?)```", text, re.DOTALL)[1]
    names = {"__name__": __name__}
    exec(source, names)
    globals()["StressRelease"] = names["StressRelease"]  # so that it pickles
    return names["StressRelease"], source
